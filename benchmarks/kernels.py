"""The share of this machine's own limit that each main kernel reaches, on one thread.

A kernel's limit is the longer of its arithmetic at BLAS's rate for large matrices, and of reading
its matrix at the rate of a dot product. Transforms are held against ducc0's bare calls instead.
A kernel and its limits are timed in turn. These are the rates within a long run, so a kernel's
matrix and tables are made beforehand.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import ducc0
import numpy as np
from mpi4py import MPI

from benchmarks.jobs import CONFIGS
from benchmarks.timing import Work, add_repeats, in_turns, one_thread, spread
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Array, Patch, as_complex
from ebleak.geometry.transforms import Transforms, multipoles
from ebleak.ground.noise_streams import NoiseStreams
from ebleak.ground.operator import FactoredOperator
from ebleak.ground.scan import Season, own_units
from ebleak.ground.schedule import parse_schedule, schedule_text
from ebleak.linalg import skinny
from ebleak.linalg.direct import solve_paired
from ebleak.linalg.grid import GridMatrix
from ebleak.methods.config import load_config
from ebleak.sky.compressed import CompressedCovariance
from ebleak.sky.covariance import purification_spectrum

SELF, RANDOM = MPI.COMM_SELF, np.random.default_rng(0)
ORDER, VALUES = 1500, 2**26


@dataclass
class Row:
    """A kernel, and for each of its limits some work and how many calls of that it is worth."""

    name: str
    work: Work
    limits: dict[str, tuple[Work, float]]


@cache
def squaring(shape: tuple[int, ...], kind: str) -> Work:
    """Return BLAS's product of a matrix or a vector with itself, in "f4" or "f8"."""
    values = np.ones(shape, kind)
    return lambda: values @ values


def row(name: str, work: Work, flops: float, read: float, kind: str) -> Row:
    """Describe a kernel that does so many operations, and reads so many bytes."""
    blas = {"f4": "sgemm", "f8": "dgemm"}[kind]
    limits = {
        blas: (squaring((ORDER, ORDER), kind), flops / (2 * ORDER**3)),
        "bandwidth": (squaring((VALUES,), "f8"), read / (8 * VALUES)),
    }
    return Row(name, work, limits)


def measure(kernel: Row, repeats: int) -> dict[str, Any]:
    """Return a kernel's seconds, its limit, and the share of that limit's rate that it reaches."""
    sides = {"kernel": kernel.work} | {name: work for name, (work, _) in kernel.limits.items()}
    for work in sides.values():
        work()
    samples = in_turns(sides, repeats, keep_tables=True)
    least = {name: calls * samples[name] for name, (_, calls) in kernel.limits.items()}
    limit = max(least, key=lambda name: float(np.median(least[name])))
    seconds = samples["kernel"]
    return {"limit": limit, "seconds": spread(seconds), "share": spread(least[limit] / seconds)}


def machine(repeats: int) -> dict[str, Any]:
    """Return BLAS's operations a second, and the bytes a second that a dot product reads."""
    sides = {"dgemm": squaring((ORDER, ORDER), "f8"), "sgemm": squaring((ORDER, ORDER), "f4")}
    sides["bandwidth"] = squaring((VALUES,), "f8")
    amounts = {"dgemm": 2 * ORDER**3, "sgemm": 2 * ORDER**3, "bandwidth": 8 * VALUES}
    return {name: spread(amounts[name] / x) for name, x in in_turns(sides, repeats).items()}


def paper_operator(nside: int) -> FactoredOperator:
    """Return R for the paper's scans."""
    config = load_config(CONFIGS / ("paper.toml" if nside <= 128 else "nside512.toml"))
    schedule = parse_schedule(schedule_text(config), "the schedule")
    season = Season(schedule, config.instrument, config.filters, Healpix(nside))
    units = own_units(schedule, config.instrument, SELF)
    return FactoredOperator(season.detector_scans(units), season.grid, SELF)


def transform(patch: Patch, count: int) -> Row:
    """Describe the E modes of maps, against ducc0 on the same rings."""
    every, used = patch.grid.rings, np.unique(patch.grid.ring_places(patch.pixels)[0])
    rings = type(every)(every.theta[used], every.nphi[used], every.phi0[used])
    options = rings.options() | {"lmax": patch.lmax, "spin": 2, "mode": "GRAD_ONLY", "nthreads": 1}
    alm = np.empty((1, multipoles(patch.lmax).size), complex)
    values = RANDOM.standard_normal((2, int(rings.nphi.sum())))
    bare = partial(ducc0.sht.adjoint_synthesis, map=values, alm=alm, **options)
    ours = partial(Transforms(patch).e_modes, RANDOM.standard_normal((count, patch.size)))
    return Row(f"transform of {count}, {patch.grid}", ours, {"ducc0": (bare, count)})


def iterative(nside: int) -> Iterator[Row]:
    """Yield the products of an iteration."""
    operator = paper_operator(nside)
    patch, modes = operator.patch, np.ones((operator.size, 800), "f4")
    sky = CompressedCovariance(patch, purification_spectrum(patch.lmax), SELF)

    def coarse(maps: Array) -> Array:
        return skinny.times(skinny.times(maps, modes), modes, transposed=True)

    for count in (1, 16):
        maps = RANDOM.standard_normal((count, patch.size), np.float32)
        # Each multiplies by a matrix and by its transpose. C's is read once, for complex numbers.
        for name, work, flops, read in (
            ("R", operator.apply, 4 * operator.entries, 8 * operator.entries),
            ("compressed covariance", sky.apply, 8 * sky.entries, 4 * sky.entries),
            ("coarse level", coarse, 4 * modes.size, 8 * modes.size),
        ):
            label = f"{name} on {count}, {patch.grid}"
            yield row(label, partial(work, maps), count * flops, read, "f4")
    yield transform(patch, 1)


def dense() -> Iterator[Row]:
    """Yield the kernels of the paper's study. The dense ones are of a smaller order."""
    operator = paper_operator(128)
    work = partial(operator.apply, RANDOM.standard_normal((64, operator.size)))
    yield row("R on 64, Nside 128", work, 256 * operator.entries, 16 * operator.entries, "f8")
    yield transform(operator.patch, 32)

    n = 5000
    factor = GridMatrix(n * np.eye(n) + 1, SELF)

    def invert() -> None:
        GridMatrix(n * np.eye(n) + 1, SELF).invert_factor()

    yield row(f"inverse Cholesky factor, n = {n}", invert, 2 * n**3 / 3, 8 * n**2, "f8")
    factor.invert_factor()
    work = partial(factor.apply_gram, np.ones((128, n)))
    yield row(f"dense solve of 128, n = {n}", work, 256 * n**2, 8 * n**2, "f8")

    n = 1500
    half = as_complex(RANDOM.standard_normal((n, 2 * n)))

    def solve() -> None:
        solve_paired(half + half.T, 10 * n**0.5 * np.eye(n, dtype=complex), lambda values: n)

    # Cholesky 4/3, whitening 8, the square 4, reduction 16/3, and the vectors 8 + 4.
    yield row(f"paired eigensolver, n = {2 * n}", solve, 92 * n**3 / 3, 0, "f8")

    frequencies, spectra = np.geomspace(1e-7, 5, 200), np.ones((16, 2**15))
    streams = NoiseStreams(frequencies, 1 + 1 / frequencies, 10.0, 31000)
    bare = partial(ducc0.fft.r2r_fftw, spectra, axes=(1,), forward=False)
    draw = partial(streams.draw, range(8), 0, 0, range(2))
    yield Row("noise timestreams", draw, {"ducc0": (bare, 1)})


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=512, help="of the iteration's products")
    add_repeats(parser)
    arguments, kernels = parser.parse_args(), {}
    with one_thread():
        rates = machine(arguments.repeats)
        for rows in (iterative(arguments.nside), dense()):
            for kernel in rows:
                kernels[kernel.name] = measure(kernel, arguments.repeats)
                print(kernel.name, kernels[kernel.name], file=sys.stderr)
    print(json.dumps({"per_second": rates, "kernels": kernels}))


if __name__ == "__main__":
    main()
