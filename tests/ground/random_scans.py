"""Random detector-scans, and their observation matrix by dense algebra."""

import numpy as np

from ebleak.formats.parts import Layout
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import quarter_turn
from ebleak.ground.assemble import AssembledOperator
from ebleak.ground.filters.basis import joint_fit
from ebleak.ground.filters.chain import Chain, Track
from ebleak.ground.filters.legendre import ground_templates, subscan_templates
from ebleak.ground.filters.table import parse_chain
from ebleak.ground.operator import DetectorScan, FactoredOperator
from ebleak.ground.rows import matrix_rows
from ebleak.ground.sums import Sums

NSIDE, SAMPLES = 4, 400


STEPS = [
    {"kind": "cuts", "share": 0.3},
    {"kind": "ground_bins", "width_deg": 9.0},
    {"kind": "counter_1f", "knee_hz": 0.02},
    {"kind": "polynomial"},
    {"kind": "high_pass"},
    {"kind": "filterbin", "poly_order": 0, "ground_order": 3},
]


def random_track(rng):
    phase = np.sin(np.arange(SAMPLES) / 9)
    subscans = np.arange(0, SAMPLES, 20)[:, None] + [1, 19]
    return Track(2 + phase / 2, phase, subscans, rng.random(SAMPLES) > 0.1, 1.0, 7)


def random_filter(rng, kind):
    track = random_track(rng)
    if kind == "chain":
        return Chain.of(parse_chain(rng.permutation(STEPS), "a test's chain"), track, 0)
    orders = [None, 0, 2][rng.integers(3)], [None, 4, 20][rng.integers(3)]
    polynomials, covered = subscan_templates(track.subscans, track.good, orders[0])
    binned = track.good & covered
    fitted = binned & (rng.random(SAMPLES) > (0.1 if kind == "masked" else -1))
    return joint_fit(polynomials, ground_templates(track.phase, *orders), fitted).applied_to(binned)


def random_scan(rng, *, paired, stokes, kind="fit"):
    basis = random_filter(rng, kind)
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
        seen = scan.pixels[:, None] == pixels
        for stream in scan.weights:
            pointing = (seen[:, :, None] * stream[:, None]).reshape(SAMPLES, size)
            weight += scan.weight * (pointing.T * scan.basis.good) @ pointing
            filtered += scan.weight * pointing.T @ scan.basis.filter(pointing.T).T
    for first in range(0, size, stokes):
        own = slice(first, first + stokes)
        solvable = np.linalg.cond(weight[own, own]) < 1e3
        filtered[own] = np.linalg.solve(weight[own, own], filtered[own]) if solvable else 0
    return filtered


def check_assembly(comm, *, seed, paired, stokes, symmetric=True):
    rng = np.random.default_rng(seed)
    kinds = ["fit"] * 3 if symmetric else ["chain", "masked", "fit", "chain"]
    scans = [random_scan(rng, paired=paired, stokes=stokes, kind=kind) for kind in kinds]
    sums = Sums(Layout(Healpix(NSIDE), stokes, paired, symmetric=symmetric), comm)
    sums.add(scans[comm.rank :: comm.size])
    own = matrix_rows(sums)
    expected, whole = dense_formula(scans, own.patch.pixels, stokes), own.whole(comm)
    if comm.rank == 0:
        np.testing.assert_allclose(whole.toarray(), expected, atol=1e-10)
    if stokes != 2:
        return
    maps = np.random.default_rng(comm.rank).standard_normal((3 * (comm.rank != 1), len(expected)))
    factored = FactoredOperator(scans[comm.rank :: comm.size], Healpix(NSIDE), comm)
    np.testing.assert_allclose(factored.apply(maps), maps @ expected.T, atol=1e-10)
    np.testing.assert_allclose(factored.apply_transpose(maps), maps @ expected, atol=1e-10)
    for memory_gb, kind in ((0, "aij"), (1, "scalapack")):
        operator = AssembledOperator(own.rows, own.order, comm, memory_gb)
        if memory_gb == 0 or comm.allreduce(own.rows.nnz) > 0.1 * np.prod(operator.shape):
            assert operator.matrix.getType().endswith(kind)
        np.testing.assert_allclose(operator.apply(maps), maps @ expected.T, atol=1e-10)
        np.testing.assert_allclose(operator.apply_transpose(maps), maps @ expected, atol=1e-10)
