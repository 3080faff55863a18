"""The factored and assembled operators against TOAST's FilterBin."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI

from ebleak.config.schema import Filters, Instrument
from ebleak.formats.parts import Layout
from ebleak.geometry.healpix import Healpix
from ebleak.ground.assemble import AssembledOperator
from ebleak.ground.operator import DetectorScan, FactoredOperator
from ebleak.ground.rows import matrix_rows
from ebleak.ground.scan import filter_orders, observation_basis
from ebleak.ground.schedule import parse_schedule
from ebleak.ground.sums import Sums
from ebleak.ground.timestream import TimestreamPipeline, filterbin_operator, simulate_all_scans
from ebleak.ground.toolkit import defaults, pointing_operators, toast
from tests.support import HEADER

NSIDE = 32
LONG = (
    " 2025-01-01 01:44:44 2025-01-01 01:52:00 0.00 south 202.82 249.68 59.68 0 2\n"
    " 2025-01-01 19:02:25 2025-01-01 19:08:00 20.00 south 112.17 135.61 30.80 1 1\n"
)
# Under one subscan, and under two: the ground template is then degenerate with the polynomials.
SHORT = (
    " 2025-01-01 01:44:44 2025-01-01 01:44:49 0.00 south 202.82 249.68 59.68 0 2\n"
    " 2025-01-01 19:02:25 2025-01-01 19:02:55 0.00 south 112.17 135.61 30.80 1 1\n"
)


def flag_samples(data):
    """Flag scattered samples, a gap for all, and for one detector a whole subscan and more."""
    rng = np.random.default_rng(3)
    for observation in data.obs:
        shared = np.array(observation.shared[defaults.shared_flags].data)
        shared[100:130] |= defaults.shared_mask_processing
        observation.shared[defaults.shared_flags].set(shared, offset=(0,), fromrank=0)
        flags = observation.detdata[defaults.det_flags]
        flags.data[:] = defaults.det_mask_processing * (rng.random(flags.data.shape) < 0.1)
        throws = observation.intervals[defaults.throw_interval]
        flags[0][throws[4].first : throws[4].last] = defaults.det_mask_processing
        # One good sample under two polynomials makes the fit singular.
        flags[1][throws[6].first : throws[6].last] = defaults.det_mask_processing
        flags[1][throws[6].first + 9] = 0


def toasts_scans(data, filters):
    pixels, weights = pointing_operators(NSIDE)
    pixels.pixels = "ring_pixels"
    toast.ops.Pipeline(operators=[pixels, weights]).apply(data)
    return [
        DetectorScan(
            np.array(observation.detdata[pixels.pixels][name]),
            np.array(observation.detdata[weights.weights][name])[None],
            observation_basis(observation, *filter_orders(filters), name),
        )
        for observation in data.obs
        for name in observation.local_detectors
    ]


def assembled(scans, *, paired=False, rcond=1e-3):
    sums = Sums(Layout(Healpix(NSIDE), paired=paired, rcond=rcond), MPI.COMM_SELF)
    sums.add(scans)
    return matrix_rows(sums)


@pytest.mark.parametrize(
    ("scans", "poly", "ground", "flagged"),
    [
        (LONG, 1, 10, False),
        (LONG, 1, 10, True),
        (LONG, 4, 6, True),
        (LONG, 0, -1, False),
        (LONG, -1, 3, True),
        (SHORT, 1, 10, False),
        (SHORT, 3, 5, False),
    ],
    ids=["paper", "flags", "high", "no-ground", "no-poly", "short", "short-high"],
)
def test_matrix_and_maps_equal_filterbin(tmp_path, scans, poly, ground, flagged):
    filters = Filters(poly_order=poly, ground_order=ground)
    instrument = Instrument(pixels=1, sample_rate_hz=2)
    data = simulate_all_scans(parse_schedule(HEADER + scans, "test"), instrument)
    if flagged:
        flag_samples(data)
    scans = toasts_scans(data, filters)
    operator = FactoredOperator(scans, Healpix(NSIDE), MPI.COMM_SELF)

    maps = np.random.default_rng(0).standard_normal((2, operator.size))
    expected = TimestreamPipeline(data, operator.patch, filters).apply(maps)
    assert np.abs(expected - maps).max() > 0.1
    np.testing.assert_allclose(operator.apply(maps), expected, rtol=0, atol=1e-8)

    filterbin = filterbin_operator(NSIDE, filters, str(tmp_path))
    filterbin.write_obs_matrix = True
    filterbin.apply(data)
    name = toast.ops.combine_observation_matrix(str(tmp_path / "filterbin_obs_matrix"))
    theirs = scipy.sparse.load_npz(name)
    nested = hp.ring2nest(NSIDE, operator.patch.pixels)
    index = (nested[:, None] + [0, 12 * NSIDE**2]).ravel()
    ours = assembled(scans).whole(MPI.COMM_SELF).toarray()
    np.testing.assert_allclose(ours, theirs[index][:, index].toarray(), rtol=0, atol=1e-8)
    assert abs(theirs).sum() == pytest.approx(np.abs(ours).sum(), abs=1e-5)


def test_two_streams_a_pixel_equal_toasts_two_detectors(small_ground):
    operator = small_ground.operator
    data = simulate_all_scans(small_ground.season.schedule, small_ground.season.instrument)
    maps = np.random.default_rng(1).standard_normal((1, operator.size))
    expected = TimestreamPipeline(data, operator.patch, Filters()).apply(maps)
    np.testing.assert_allclose(operator.apply(maps), expected, rtol=0, atol=1e-8)


def test_petsc_matrix_and_transposes_equal_the_dense_matrix(small_ground):
    operator = small_ground.operator
    own = assembled(small_ground.season.detector_scans(small_ground.units), paired=True)
    dense = own.whole(MPI.COMM_SELF).toarray()
    assert np.abs(dense - dense.T).max() > 0.01 and np.array_equal(own.hits, operator.hits)
    maps = np.random.default_rng(2).standard_normal((300, operator.size))
    forms = [AssembledOperator(own.rows, own.order, MPI.COMM_SELF, gb) for gb in (0, 1)]
    assert [form.matrix.getType() for form in forms] == ["seqaij", "scalapack"]
    for form in (operator, *forms):
        np.testing.assert_allclose(form.apply(maps), maps @ dense.T, atol=1e-11)
        np.testing.assert_allclose(form.apply_transpose(maps), maps @ dense, atol=1e-11)


@pytest.mark.parametrize("rcond", [1e-3, 0])
def test_a_pixel_with_no_weight_comes_out_as_zero(small_ground, rcond):
    pixel = small_ground.operator.patch.pixels[40]
    scans = [
        replace(scan, weights=scan.weights * (scan.pixels != pixel)[:, None])
        for scan in small_ground.season.detector_scans(small_ground.units)
    ]
    matrix = assembled(scans, rcond=rcond).whole(MPI.COMM_SELF)
    observed = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])
    assert np.flatnonzero(~observed.reshape(-1, 2).any(axis=1)).tolist() == [40]
    assert np.isfinite(observed).all()
