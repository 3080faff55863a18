"""A user's observation matrix in factors: made from detector-scans, and applied."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse

from ebleak.errors import EbleakError
from ebleak.formats.factors import COPIES, Factors, read_factors
from ebleak.formats.obsmat import warn_of_temperature
from ebleak.formats.outputs import file_digest
from ebleak.formats.parts import Layout
from ebleak.geometry.patch import Array, Patch
from ebleak.ground.coverage import Coverage, inverted
from ebleak.ground.operator import LowRankOperator, own_strips
from ebleak.ground.stream import Work
from ebleak.ground.strips import HEIGHT, Strips
from ebleak.limits import require_memory
from ebleak.parallel.blocks import gather, redistribute, share
from ebleak.parallel.comm import Comm
from ebleak.parallel.cores import on_every_rank, on_root


def check_factors_memory(entries: float) -> None:
    """Refuse factors that one rank cannot write as one file."""
    what, cure = "the observation matrix in factors", "Give --parts in place of --factors"
    require_memory(COPIES * 8.5 * entries, what, cure)


def check_factorable(layout: Layout) -> None:
    """Refuse filters whose matrix has no factors."""
    if not layout.symmetric:
        raise EbleakError(
            "R has low-rank factors only where each filter is one fit of templates to the samples "
            "that are mapped, and these are not. Leave out --factors."
        )


def _temperature_share(patch: Patch, covariance: Array, strips: Strips) -> float:
    """Estimate `Factors.temperature` with one random map of I and one of Q and U."""
    parts = (patch.positions()[strips.pixels], np.append(0, np.cumsum(strips.lengths)))
    shape = (HEIGHT * strips.lengths.size, 3 * patch.pixels.size)
    rows = scipy.sparse.bsr_array((strips.values.swapaxes(1, 2), *parts), shape)
    signs, norms = np.random.default_rng(0).choice([-1.0, 1.0], (patch.pixels.size, 3)), []
    for probe in (signs * [1, 0, 0], signs * [0, 1, 1]):
        removed = (rows.T @ (rows @ probe.ravel())).reshape(-1, 3)
        seen = probe - np.einsum("pij,pj->pi", covariance, removed)
        norms.append(float(np.linalg.norm(seen[covariance.any(axis=(1, 2)), 1:])))
    return norms[0] / max(norms[1], 1e-300)


def _of_q_and_u(patch: Patch, covariance: Array, strips: Strips, convention: str) -> Factors:
    """Return the factors of R's block of Q and U, from B^-1 and A of all Stokes parameters."""
    if convention == "IAU":
        strips.values[:, -1] *= -1
        covariance[:, -1] *= -1
        covariance[:, :, -1] *= -1
    if covariance.shape[1] == 2:
        return Factors(patch, covariance, strips.lengths, strips.pixels, strips.values, 0.0)
    # B^-1 mixes I into Q and U, so it moves into a left factor of its own.
    left = covariance[patch.positions()[strips.pixels], 1:] @ strips.values
    values = np.concatenate([left, strips.values[:, 1:]], axis=1)
    blocks = np.multiply.outer(covariance.any(axis=(1, 2)), np.eye(2))
    temperature = _temperature_share(patch, covariance, strips)
    return Factors(patch, blocks, strips.lengths, strips.pixels, values, temperature)


def make_factors(
    work: Work, layout: Layout, comm: Comm, progress: Callable[[float], None]
) -> tuple[Factors | None, Coverage]:
    """Return the factors of all the work on rank 0, and each rank's coverage. Collective."""
    check_factorable(layout)
    coverage, parts = Coverage(layout.grid, stokes=layout.stokes), list[Strips]()

    def build() -> None:
        span = share(len(work), comm)
        names, entries = list(work)[span.start : span.stop], 0
        for done, name in enumerate(names, 1):
            for scan in work[name]():
                coverage.add(scan.pixels, scan.weights, scan.basis.good, scan.weight)
                parts.extend(made := own_strips(scan))
                entries += sum(part.values.size for part in made)
            check_factors_memory(entries)
            progress(done / len(names))

    on_every_rank(build, comm)
    patch, _, weight = coverage.summed(comm)
    local = Strips.joined(parts, layout.stokes)
    parts.clear()
    entries = comm.allreduce(local.values.size)
    on_root(lambda: check_factors_memory(entries), comm)
    strips = Strips(*(gather(part, comm) for part in vars(local).values()))
    if comm.rank:
        return None, coverage
    return _of_q_and_u(patch, inverted(weight, layout.rcond), strips, layout.convention), coverage


def dealt_operator(factors: Factors | None, comm: Comm) -> LowRankOperator:
    """Return the R of the factors that rank 0 has, each rank with a share of the strips."""
    small = factors and (factors.patch, factors.blocks, factors.lengths, factors.values[:0])
    patch, blocks, lengths, no_values = comm.bcast(small)
    # Strips differ in length, so they are shared out by their entries.
    owners = comm.size * (np.cumsum(lengths) - lengths) // (lengths.sum() + 1)
    local_lengths = lengths[owners == comm.rank]
    pixels, values = (factors.pixels, factors.values) if factors else (np.empty(0), no_values)
    parts = (
        redistribute(part, local_lengths.sum(), comm) for part in (pixels.astype(np.int32), values)
    )
    return LowRankOperator(patch, blocks, Strips(local_lengths, *parts), comm)


def read_checked(path: Path) -> tuple[Factors, Array, str]:
    """Return a file's factors, whether R has a row for each pixel, and the file's digest."""
    factors = read_factors(path)
    warn_of_temperature(factors.temperature, f"the observation matrix {path}")
    return factors, factors.blocks.any(axis=(1, 2)), file_digest(path)
