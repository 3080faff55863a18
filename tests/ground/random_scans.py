"""Random detector-scans, and their observation matrix by dense algebra."""

import numpy as np

from ebleak.formats.parts import Layout
from ebleak.geometry.patch import quarter_turn
from ebleak.ground.assemble import AssembledOperator
from ebleak.ground.filters.legendre import filter_basis
from ebleak.ground.operator import DetectorScan
from ebleak.ground.rows import matrix_rows
from ebleak.ground.sums import Sums

NSIDE, SAMPLES = 4, 400


def random_scan(rng, *, paired, stokes):
    basis = filter_basis(
        azimuth_phase=np.sin(np.arange(SAMPLES) / 9),
        subscans=np.arange(0, SAMPLES, 20)[:, None] + [1, 19],
        shared_good=rng.random(SAMPLES) > 0.1,
        poly_order=[None, 0, 2][rng.integers(3)],
        ground_order=[None, 4, 20][rng.integers(3)],
    )
    pixels = (rng.integers(150) + rng.integers(40, size=SAMPLES // 2)).repeat(2).astype(np.int32)
    if paired:
        q_stream = np.exp(1j * rng.uniform(0, 7, (SAMPLES, 1))).view(float)
        return DetectorScan(pixels, np.array([q_stream, quarter_turn(q_stream)]), basis)
    weights = rng.standard_normal((rng.integers(1, 4), SAMPLES, stokes))
    return DetectorScan(pixels, weights, basis, weight=rng.uniform(0.5, 2))


def dense_formula(scans, pixels, stokes):
    """Return (P^T W P)^-1 P^T W F P, with zero rows for the pixels that cannot be solved."""
    size = stokes * pixels.size
    weight, filtered = np.zeros((2, size, size))
    for scan in scans:
        seen = (scan.pixels[:, None] == pixels) & scan.basis.good[:, None]
        for stream in scan.weights:
            pointing = (seen[:, :, None] * stream[:, None]).reshape(SAMPLES, size)
            weight += scan.weight * pointing.T @ pointing
            filtered += scan.weight * scan.basis.filter(pointing.T) @ pointing
    for first in range(0, size, stokes):
        own = slice(first, first + stokes)
        solvable = np.linalg.cond(weight[own, own]) < 1e3
        filtered[own] = np.linalg.solve(weight[own, own], filtered[own]) if solvable else 0
    return filtered


def check_assembly(comm, *, seed, paired, stokes):
    rng = np.random.default_rng(seed)
    scans = [random_scan(rng, paired=paired, stokes=stokes) for _ in range(3)]
    sums = Sums(Layout(NSIDE, stokes, paired), comm)
    sums.add(scans[comm.rank :: comm.size])
    own = matrix_rows(sums)
    expected, whole = dense_formula(scans, own.patch.pixels, stokes), own.whole(comm)
    if comm.rank == 0:
        np.testing.assert_allclose(whole.toarray(), expected, atol=1e-10)
    if stokes != 2:
        return
    maps = np.random.default_rng(comm.rank).standard_normal((3 * (comm.rank != 1), len(expected)))
    for memory_gb, kind in ((0, "aij"), (1, "scalapack")):
        operator = AssembledOperator(own.rows, own.order, comm, memory_gb)
        if memory_gb == 0 or comm.allreduce(own.rows.nnz) > 0.1 * np.prod(operator.shape):
            assert operator.matrix.getType().endswith(kind)
        np.testing.assert_allclose(operator.apply(maps), maps @ expected.T, atol=1e-10)
        np.testing.assert_allclose(operator.apply_transpose(maps), maps @ expected, atol=1e-10)
