"""Each of ebleak's own kernels beside the libraries' ways of doing the same step, on one thread.

The results of a step's ways must agree before they are timed, each with its set-up. `ratio` is the
time of the fastest other way over ours. A kernel is kept while that is at least 2 at some size that
ebleak meets.

Under mpirun, `--only dense` times the distributed solves.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any
from unittest import mock

import ducc0
import healpy as hp
import numpy as np
import pymaster as nmt
import scipy.linalg
import scipy.sparse
from mpi4py import MPI
from threadpoolctl import threadpool_info

from benchmarks.jobs import CONFIGS
from benchmarks.timing import add_repeats, comparison, in_turns, one_thread
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Array, Patch
from ebleak.ground import strips
from ebleak.ground.noise_streams import NoiseStreams
from ebleak.ground.operator import own_strips
from ebleak.ground.scan import Season, own_units
from ebleak.ground.schedule import parse_schedule, schedule_text
from ebleak.ground.toolkit import toast
from ebleak.jit import kernel
from ebleak.linalg.grid import BLOCK, GridMatrix
from ebleak.linalg.petsc import PETSc, own_rows, scalapack_matrix
from ebleak.methods.config import load_config
from ebleak.parallel.blocks import add_to_diagonal, chunks, share, transpose
from ebleak.spectra.bins import band_average
from ebleak.spectra.coupling import mode_coupling
from ebleak.spectra.windows import apodise

WORLD, SELF, RANDOM = MPI.COMM_WORLD, MPI.COMM_SELF, np.random.default_rng(0)
Way = Callable[[], Array]
# A step's name, its ways with ours first, and the difference allowed over the largest value.
Step = tuple[str, dict[str, Way], float]
DOUBLE, SINGLE = 1e-9, 1e-4
TILE = strips.TILE_SIDE**2
# How often each way applies R after it has made its matrix.
PRODUCTS = 8


def compare(ways: dict[str, Way], tolerance: float, repeats: int) -> dict[str, Any]:
    """Return each way's time and the ratio, and exit if a result differs from ours."""
    results = (way() for way in ways.values())
    ours = next(results)
    difference = max(float(np.abs(other - ours).max() / np.abs(ours).max()) for other in results)
    difference = max(WORLD.allgather(difference))
    if not difference < tolerance:
        sys.exit(f"the results of {list(ways)} differ by {difference:.1e}")
    return {**comparison(in_turns(ways, repeats, comm=WORLD)), "difference": difference}


@cache
def paper_factor(nside: int) -> tuple[strips.Strips, Patch]:
    """Return the factor A of the paper's R, and the pixels that its scans hit."""
    config = load_config(CONFIGS / ("paper.toml" if nside <= 128 else "nside512.toml"))
    schedule = parse_schedule(schedule_text(config), "the schedule")
    season = Season(schedule, config.instrument, config.filters, Healpix(nside))
    scans = season.detector_scans(own_units(schedule, config.instrument, SELF))
    factor = strips.Strips.joined([part for scan in scans for part in own_strips(scan)])
    return factor, Patch(season.grid, np.flatnonzero(np.bincount(factor.pixels)))


def _ducc_coupling(power: Array, average: Array) -> Array:
    """Return the standard estimator's coupling. ducc0 has none for pure B modes."""
    whole, routines = np.empty((2, power.size, power.size)), ducc0.misc.experimental
    # Some versions have a second routine, which is the faster.
    routine = getattr(routines, "coupling_matrix_rect_new", routines.coupling_matrix_rect)
    routine(power[None], (4,), whole)
    return average @ whole * (2 * np.arange(power.size) + 1)


def _namaster_coupling(field: nmt.NmtField, edges: Array, average: Array) -> Array:
    bins = nmt.NmtBin.from_edges(edges[:-1], edges[1:])
    whole = nmt.NmtWorkspace.from_fields(field, field, bins).get_coupling_matrix()
    # BB's response to BB and to EE, and with pure B modes also EE's to EE and to BB.
    pairs = ((3, 3), (3, 0), (0, 0), (0, 3))[: 4 if field.pure_b else 2]
    return np.array([average @ whole[row::4, column::4] for row, column in pairs])


def _our_coupling(power: Array, average: Array, kinds: tuple[bool, ...]) -> Array:
    return np.concatenate([mode_coupling(power, average, pure=pure) for pure in kinds])


def coupling() -> Iterator[Step]:
    """Yield the binned mode coupling of the paper's mask, from the mask's coefficients on."""
    patch = paper_factor(128)[1]
    taper = patch.expand_scalar(apodise(patch, 10))
    for nside, pure in ((64, True), (128, True), (64, False), (128, False), (512, False)):
        lmax = 3 * nside - 1
        edges = np.append(2, np.arange(16, lmax + 2, 16))
        field = nmt.NmtField(hp.ud_grade(taper, nside), None, spin=2, purify_b=pure, n_iter_mask=0)
        power, average = hp.alm2cl(field.get_mask_alms()), band_average(edges, lmax)
        kinds = (True, False) if pure else (False,)
        ways: dict[str, Way] = {"ours": partial(_our_coupling, power, average, kinds)}
        if nside <= 128:  # Its time grows as lmax^3.
            ways["NaMaster"] = partial(_namaster_coupling, field, edges, average)
        if not pure:
            ways["ducc0"] = partial(_ducc_coupling, power, average)
        yield f"mode coupling, {'KS' if pure else 'standard'}, Nside {nside}", ways, DOUBLE


def _toast_timestreams(frequencies: Array, psd: Array, rate: float, samples: int) -> Array:
    from toast.ops.sim_tod_noise import sim_noise_timestream

    options = {"rate": rate, "samples": samples, "oversample": 1, "freq": frequencies, "psd": psd}
    return np.array(
        [
            [
                sim_noise_timestream(realization=number, detindx=detector, **options).array()
                for detector in range(2)
            ]
            for number in range(32)
        ]
    )


def _toast_generator(streams: NoiseStreams) -> Array:
    """Draw with TOAST's generator, but interpolate the spectrum once and use ducc0's FFT."""
    scales, samples = streams._scales, streams._samples
    spectra = np.empty((32, 2, scales.size))
    for number, detector in np.ndindex(32, 2):
        normals = toast.rng.random(scales.size, key=(number << 32, detector))
        np.multiply(normals.array(), scales, spectra[number, detector])
    ducc0.fft.r2r_fftw(spectra, axes=(2,), forward=False, out=spectra)
    kept = spectra[..., (scales.size - samples) // 2 :][..., :samples]
    kept -= kept.mean(axis=2, keepdims=True)
    return kept


def noise() -> Iterator[Step]:
    """Yield 64 timestreams of one scan, at the demo's sample rate and at the paper's."""

    def step(rate: float) -> Step:
        frequencies, samples = np.geomspace(1e-7, rate / 2, 200), int(3100 * rate)
        spectrum = (frequencies, 1 + 0.1 / frequencies, rate, samples)
        ways: dict[str, Way] = {
            "ours": lambda: NoiseStreams(*spectrum).draw(range(32), 0, 0, range(2)),
            "sim_noise_timestream": lambda: _toast_timestreams(*spectrum),
            "toast.rng": lambda: _toast_generator(NoiseStreams(*spectrum)),
        }
        return f"noise timestreams, {samples} samples", ways, DOUBLE

    return map(step, (2.5, 10.0))


@kernel(fastmath=True)
def _plain_gram(
    layout: Any, order: Array, count: int, left: Array, right: Array, maps: Array
) -> Array:
    """Do as `strips._gram`, tile by tile too, with loops over the maps that LLVM vectorises."""
    tile_starts, piece_starts, owners, pixels = layout
    width, result = len(maps), np.empty_like(maps)
    amounts, sky = np.zeros((count, 4, width), maps.dtype), np.zeros((TILE, 2, width), maps.dtype)
    for tile in range(tile_starts.size - 1):
        places = order[tile * TILE : (tile + 1) * TILE]
        for k in range(width):
            for i, place in enumerate(places):
                sky[i, 0, k], sky[i, 1, k] = maps[k, 2 * place], maps[k, 2 * place + 1]
        for piece in range(tile_starts[tile], tile_starts[tile + 1]):
            to = np.uint64(owners[piece])
            for i in range(piece_starts[piece], piece_starts[piece + 1]):
                a, b, c, d = right[i, 0], right[i, 1], right[i, 2], right[i, 3]
                e, f, g, h, at = right[i, 4], right[i, 5], right[i, 6], right[i, 7], pixels[i]
                for k in range(width):
                    q, u = sky[at, 0, k], sky[at, 1, k]
                    amounts[to, 0, k] += a * q + e * u
                    amounts[to, 1, k] += b * q + f * u
                    amounts[to, 2, k] += c * q + g * u
                    amounts[to, 3, k] += d * q + h * u
    for tile in range(tile_starts.size - 1):
        sky[:] = 0
        for piece in range(tile_starts[tile], tile_starts[tile + 1]):
            to = np.uint64(owners[piece])
            for i in range(piece_starts[piece], piece_starts[piece + 1]):
                a, b, c, d = left[i, 0], left[i, 1], left[i, 2], left[i, 3]
                e, f, g, h, at = left[i, 4], left[i, 5], left[i, 6], left[i, 7], pixels[i]
                for k in range(width):
                    w, x = amounts[to, 0, k], amounts[to, 1, k]
                    y, z = amounts[to, 2, k], amounts[to, 3, k]
                    sky[at, 0, k] += a * w + b * x + c * y + d * z
                    sky[at, 1, k] += e * w + f * x + g * y + h * z
        places = order[tile * TILE : (tile + 1) * TILE]
        for k in range(width):
            for i, place in enumerate(places):
                result[k, 2 * place], result[k, 2 * place + 1] = sky[i, 0, k], sky[i, 1, k]
    return result


def _by_tiles(factor: strips.Strips, patch: Patch, maps: Array) -> Array:
    tiled = strips.TiledStrips(factor, patch)
    for _ in range(PRODUCTS):
        result = tiled.gram(maps)
    return result


def _without_intrinsics(factor: strips.Strips, patch: Patch, maps: Array) -> Array:
    with mock.patch.object(strips, "_gram", _plain_gram):
        return _by_tiles(factor, patch, maps)


def _by_scipy(factor: strips.Strips, patch: Patch, maps: Array) -> Array:
    indices = (patch.positions()[factor.pixels], np.append(0, np.cumsum(factor.lengths)))
    blocks = (factor.values.swapaxes(1, 2).astype(maps.dtype), *(x.astype("i4") for x in indices))
    shape = (strips.HEIGHT * factor.lengths.size, patch.size)
    matrix = scipy.sparse.bsr_array(blocks, shape).tocsr()  # Its product is faster than BSR's.
    matrix.eliminate_zeros()
    for _ in range(PRODUCTS):
        result = (matrix.T @ (matrix @ np.ascontiguousarray(maps.T))).T
    return result


def observation() -> Iterator[Step]:
    """Yield A^T A m, which is nearly all of R m, for the paper's scans.

    A study's simulations take it in double precision, and the iterative resolvent in single. Each
    way makes its own matrix from the factor A, and applies it to a block of maps PRODUCTS times.
    """
    for nside, count, kind in ((128, 64, "double"), (128, 16, "single"), (512, 16, "single")):
        factor, patch = paper_factor(nside)
        maps = RANDOM.standard_normal((count, patch.size)).astype(kind)
        ways: dict[str, Way] = {
            "ours": partial(_by_tiles, factor, patch, maps),
            "scipy.sparse": partial(_by_scipy, factor, patch, maps),
            "plain numba": partial(_without_intrinsics, factor, patch, maps),
        }
        name = f"R in factors, {count} maps in {kind} precision, Nside {nside}"
        yield name, ways, DOUBLE if kind == "double" else SINGLE


def _by_inverse_factor(rows: Array, blocks: list[Array]) -> Array:
    factor = GridMatrix(rows.copy(), WORLD)
    factor.invert_factor()
    factor.rows()  # These are stored.
    return np.concatenate([factor.apply_gram(maps) for maps in blocks])


def _by_lapack(rows: Array, blocks: list[Array]) -> Array:
    factor = scipy.linalg.cho_factor(rows.copy().T, True, overwrite_a=True, check_finite=False)
    solve = partial(scipy.linalg.cho_solve, factor, check_finite=False)
    return np.concatenate([solve(maps.T).T for maps in blocks])


def _by_petsc(rows: Array, blocks: list[Array]) -> Array:
    matrix, solutions = scalapack_matrix(rows, WORLD, BLOCK), []
    matrix.factorCholesky(PETSc.IS().createStride(0, comm=SELF))
    for maps in blocks:
        right = scalapack_matrix(transpose(maps, WORLD), WORLD, BLOCK)
        solution = right.duplicate()
        matrix.matSolve(right, solution)
        right.destroy()
        solutions.append(transpose(own_rows(solution, len(rows), WORLD), WORLD))
    matrix.destroy()
    return np.concatenate(solutions)


def dense() -> Iterator[Step]:
    """Yield a dense system of the demo's order, factorised and solved for 512 maps.

    Ours is the libraries' work too, by the inverse of the Cholesky factor. The other ways keep the
    plain factor, and solve by substitution.
    """
    order, each = 4486, 128 // WORLD.size
    root, mine = RANDOM.standard_normal((order, 50)), share(order, WORLD)
    rows = root[mine] @ root.T
    add_to_diagonal(rows, mine.start, 1.0)
    maps = np.random.default_rng(WORLD.rank).standard_normal((4 * each, order))
    blocks = [maps[part] for part in chunks(len(maps), each)]
    ways: dict[str, Way] = {"ours": partial(_by_inverse_factor, rows, blocks)}
    if WORLD.size == 1:
        ways["LAPACK's potrs"] = partial(_by_lapack, rows, blocks)
    else:
        ways["PETSc's MatMatSolve"] = partial(_by_petsc, rows, blocks)
    yield f"dense solves, n = {order}, ranks: {WORLD.size}", ways, DOUBLE


GROUPS = {group.__name__: group for group in (coupling, noise, observation, dense)}


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    add_repeats(parser)
    arguments, steps = parser.parse_args(), {}
    with one_thread():
        for group in arguments.only:
            for name, ways, tolerance in GROUPS[group]():
                steps[name] = compare(ways, tolerance, arguments.repeats)
                if WORLD.rank == 0:
                    print(name, steps[name], file=sys.stderr)
    kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    if WORLD.rank == 0:
        print(json.dumps({"blas_kernels": sorted(kernels), "steps": steps}))


if __name__ == "__main__":
    main()
