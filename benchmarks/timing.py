"""How the benchmarks time short work: in samples of a second or more, with the sides in turn.

A sample repeats its work until a second of processor time has passed. Each turn takes one sample of
every side and gives one ratio, so a drift in the machine's speed mostly cancels. A figure is the
median and the range over the turns.
"""

import argparse
import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import threadpool_limits

if TYPE_CHECKING:
    from ebleak.parallel.comm import Comm

SAMPLE_SECONDS, REPEATS = 1.0, 3
Work = Callable[[], object]
# The seconds that one call of each side took, in each turn.
Samples = dict[str, NDArray[np.float64]]


def add_repeats(parser: argparse.ArgumentParser, default: int = REPEATS) -> None:
    """Give a benchmark the option `--repeats`."""
    text = f"the samples of each side (default {default})"
    parser.add_argument("--repeats", type=int, default=default, help=text)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Hold ducc0, and the BLAS and OpenMP libraries that are already loaded, to one thread."""
    import ducc0

    ducc0.misc.resize_thread_pool(1)
    with threadpool_limits(1):
        yield


def _caches() -> list[Any]:
    """Return ebleak's functions that remember their results."""
    modules = [module for name, module in sys.modules.items() if name.startswith("ebleak.")]
    found = (value for module in modules for value in vars(module).values())
    return [value for value in found if hasattr(type(value), "cache_clear")]


def sample(work: Work, *, keep_tables: bool = False, comm: "Comm | None" = None) -> float:
    """Return the mean processor time of one call, over calls that last SAMPLE_SECONDS in all.

    Parameters
    ----------
    keep_tables
        Without it ebleak's caches are emptied before each call, which then pays for its set-up.
    comm
        The ranks that do the work together. The slowest one's time counts.
    """
    caches = [] if keep_tables else _caches()
    seconds: list[float] = []
    if comm is not None:
        comm.Barrier()
    while sum(seconds) < SAMPLE_SECONDS:
        for cache in caches:
            cache.cache_clear()
        begun = time.process_time()
        work()
        spent = time.process_time() - begun
        seconds.append(spent if comm is None else max(comm.allgather(spent)))
    return sum(seconds) / len(seconds)


def in_turns(
    sides: Mapping[str, Work],
    repeats: int,
    *,
    keep_tables: bool = False,
    comm: "Comm | None" = None,
) -> Samples:
    """Take a `sample` of each side in turn, `repeats` times.

    Run each side once beforehand, so that no sample holds an import or numba's compilation.
    """
    turns = [
        [sample(work, keep_tables=keep_tables, comm=comm) for work in sides.values()]
        for _ in range(repeats)
    ]
    return dict(zip(sides, np.transpose(turns), strict=True))


def spread(values: ArrayLike) -> dict[str, Any]:
    """Return the median and the range of some measurements, to four digits."""
    low, median, high = (float(f"{x:.4g}") for x in np.quantile(np.asarray(values), [0, 0.5, 1]))
    return {"median": median, "range": [low, high]}


def comparison(samples: Samples) -> dict[str, Any]:
    """Return each side's `seconds`, and the `ratio` of the fastest other side's to the first's."""
    ours, *others = samples.values()
    return {
        "seconds": {name: spread(seconds) for name, seconds in samples.items()},
        "ratio": spread(min(others, key=lambda seconds: float(np.median(seconds))) / ours),
    }
