"""A run's folder: that one job uses it at a time, and that the job replaces only what it may."""

import contextlib
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.atomic import remove_leftovers, write_text
from ebleak.formats.outputs import file_identity, refuse_inputs
from ebleak.runs.job import LOG, PRODUCTS
from ebleak.runs.locks import HeldError, holding, is_held

LOCK, REPORT, FIGURES = ".ebleak-lock", "report.html", "figures"
# The files of a study, and those of an analysis.
CONFIG, RESULTS, SUMMARY = "config.toml", "results.h5", "summary.json"
SCHEDULE, TABLE = "schedule.txt", "sigma_r"
RESOLVED, ANALYSIS = "resolved.toml", "analysis.json"
MAPS, FIT, COMPARISON, SIMULATIONS = "b_maps.h5", "fit.npz", "compare.csv", "simulations"
SIMULATION_NAME = re.compile(r"cells_\d{4,}\.fits")
_PRODUCT_NAME = re.compile(r"\w+-[0-9a-f]{16}(\.\d+-\d+)?\.h5")


@dataclass(frozen=True)
class Kind:
    """A kind of run: a study or an analysis.

    Attributes
    ----------
    settings, results
        The file of its settings, and all that it may write beside that, its log and its products.
    written_in
        Returns the names that a run of this kind has written in a folder, or none if there was no
        such run. A file that the user brought to that run is not among them.
    """

    settings: str
    results: Sequence[str]
    written_in: Callable[[Path], Sequence[str]]


def differences(old: Any, new: Any, key: str = "") -> Iterator[str]:
    """Yield the dotted keys at which two nested tables of parsed settings differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield key


def is_among(path: Path, inputs: Collection[Path]) -> bool:
    """Say whether a file is one of the inputs, under any name."""
    return file_identity(path) in set(map(file_identity, inputs)) - {None}


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a lock that the system releases when this process ends, however it ends."""
    with contextlib.ExitStack() as stack:
        try:
            reach = stack.enter_context(holding(folder / LOCK))
        except HeldError:
            raise EbleakError(
                f"another job is running in {folder}. Wait for it, or choose another ",
                Setting("out"),
                ".",
            ) from None
        if reach == "none":
            warn(f"{folder} takes no locks, so a second job there would go unnoticed.")
        elif reach == "this node":
            warn(
                f"{folder} takes no POSIX locks, so a second job on another node may go unnoticed."
            )
        yield


def _shares_products(folder: Path) -> bool:
    """Say whether another job may be writing to a folder's products, as a sweep's runs do."""
    links = (path for path in folder.glob(f"*/{PRODUCTS}") if path.is_symlink())
    return (folder / PRODUCTS).is_symlink() or any(is_held(link.parent / LOCK) for link in links)


@contextlib.contextmanager
def claim(
    folder: Path, prepare: Callable[[], dict[str, str]], *, shared: bool = False
) -> Iterator[None]:
    """Make a folder if need be, lock it, call `prepare`, and give it a place for products.

    `prepare` returns any texts that are then to be written, by name. If `shared`, the products are
    a link to those of the folder above.
    """
    products = folder / PRODUCTS
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(folder))
            texts = prepare()
            if shared and not products.exists():
                products.symlink_to(Path("..", PRODUCTS))
            products.mkdir(exist_ok=True)
            if not _shares_products(folder):
                remove_leftovers(products, _PRODUCT_NAME.fullmatch)
        except OSError as error:
            raise EbleakError(
                f"cannot use {folder} for the run: {error.strerror}. Choose another ",
                Setting("out"),
                ".",
            ) from error
        for name, text in texts.items():
            write_text(folder / name, text)
        yield


def make_way(
    folder: Path,
    kind: Kind,
    *,
    conflict: str,
    overwrite: bool,
    inputs: Collection[Path],
    others: Sequence[Kind] = (),
    kept: Collection[str] = (),
) -> None:
    """Prepare a locked folder for a run, which is new, resumed or a replacement.

    Parameters
    ----------
    conflict
        What the folder holds that the run would replace, if anything. That needs `overwrite`.
    inputs
        Every file that the run reads. None of them is replaced or deleted.
    others
        The other kinds of run, whose results must not stand beside this one's.
    kept
        The names of inputs that already hold what the run would write there.
    """
    earlier = [name for other in others for name in other.written_in(folder)]
    conflict = conflict or ("the results of another command" if earlier else "")
    names = [name for name in (kind.settings, *kind.results) if name not in kept]
    refuse_inputs([folder / name for name in (*names, LOG)], inputs)
    if conflict and not overwrite:
        raise EbleakError(
            f"{folder} holds {conflict}. Choose another ",
            Setting("out"),
            ", or add ",
            Setting("overwrite"),
            ", which replaces the results and reuses the stages that did not change.",
        )
    if overwrite:
        stale = [name for name in names if name != kind.settings]
        for path in (folder / name for name in (*stale, *earlier)):
            if path.exists() and not is_among(path, inputs):
                path.unlink()
    remove_leftovers(folder, names.__contains__)
    remove_leftovers(folder / FIGURES, lambda name: f"{FIGURES}/{name}" in names)
    remove_leftovers(folder / SIMULATIONS, SIMULATION_NAME.fullmatch)
