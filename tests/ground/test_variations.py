"""The operator with a common-mode filter, from a subset, and over several patches and days."""

import numpy as np
from mpi4py import MPI

from ebleak.config.schema import Filters, Instrument
from ebleak.formats.parts import Layout
from ebleak.geometry.healpix import Healpix
from ebleak.ground.noise import NoiseSimulator
from ebleak.ground.operator import FactoredOperator
from ebleak.ground.rows import matrix_rows
from ebleak.ground.scan import Season, own_units
from ebleak.ground.schedule import parse_schedule, schedule_text
from ebleak.ground.sums import Sums
from ebleak.ground.timestream import TimestreamPipeline, simulate_all_scans
from ebleak.methods.config import load_config
from tests.ground.test_operator import LONG
from tests.support import HEADER, ROOT

SELF = MPI.COMM_SELF


def operator_of(schedule, instrument, filters, units=None):
    units = units or own_units(schedule, instrument, SELF)
    return FactoredOperator(
        Season(schedule, instrument, filters, Healpix(32)).detector_scans(units), Healpix(32), SELF
    )


def places(part, whole):
    """Return where the values of one operator's maps lie in another's."""
    return np.repeat(np.isin(whole.patch.pixels, part.patch.pixels), 2)


def test_the_common_mode_filter_is_toasts_for_maps_and_timestreams():
    schedule, filters = parse_schedule(HEADER + LONG, "test"), Filters(common_mode=True)
    instrument = Instrument(pixels=7, width_deg=12, sample_rate_hz=2)
    operator = operator_of(schedule, instrument, filters)
    maps = np.random.default_rng(0).standard_normal((2, operator.size))
    pipeline = TimestreamPipeline(simulate_all_scans(schedule, instrument), operator.patch, filters)
    theirs = pipeline.apply(maps)
    np.testing.assert_allclose(operator.apply(maps), theirs, atol=1e-7)
    assert np.abs(operator_of(schedule, instrument, Filters()).apply(maps) - theirs).max() > 0.1
    np.testing.assert_allclose(operator.apply_transpose(maps[1:]) @ maps[0], theirs[0] @ maps[1])

    sky = operator.patch.expand(maps[0]).T
    season, units = (
        Season(schedule, instrument, filters, Healpix(32)),
        own_units(schedule, instrument, SELF),
    )
    scanned = {
        unit: np.einsum("stk,tk->st", scan.weights, sky[scan.pixels])
        for unit, scan in zip(units, season.detector_scans(units), strict=True)
    }
    mapper = NoiseSimulator(season, units, operator.patch, operator.hits, 1, SELF)
    sums = np.zeros((1, operator.size))
    for number in range(2):
        mapper.add_scan(number, lambda pixel, *_, number=number: scanned[number, pixel], sums)
    np.testing.assert_allclose(mapper.to_maps(sums)[0], theirs[0], atol=1e-7)


def test_a_subset_filters_its_own_pixels_and_leaves_the_others(small_ground):
    whole = small_ground.operator
    scans = list(small_ground.season.detector_scans(small_ground.units[:3]))
    alone, model = (
        FactoredOperator(scans, Healpix(32), SELF, patch=p) for p in (None, whole.patch)
    )
    maps, seen = np.random.default_rng(0).standard_normal((2, whole.size)), places(alone, whole)
    expected = maps.copy()
    expected[:, seen] = alone.apply(maps[:, seen])
    assert 0 < seen.mean() < 1
    np.testing.assert_allclose(model.apply(maps), expected, atol=1e-12)
    sums = Sums(Layout(Healpix(32), paired=True), SELF)
    sums.add(scans)
    assembled = matrix_rows(sums, patch=whole.patch).whole(SELF)
    np.testing.assert_allclose(maps @ assembled.T, expected, atol=1e-12)


def test_two_patches_over_days_are_observed_as_each_would_be_alone():
    config = load_config(ROOT / "configs" / "survey.toml", ["schedule.hours=48"])
    schedule = parse_schedule(schedule_text(config), "test")
    firsts = {
        (scan.name, scan.start.day): n for n, scan in reversed(list(enumerate(schedule.scans)))
    }
    assert firsts.keys() >= {(name, day) for name in config.patches for day in (1, 2)}
    instrument = Instrument(pixels=1, sample_rate_hz=1)
    units = [[(firsts[name, day], 0) for day in (1, 2)] for name in config.patches]
    both, *each = (
        operator_of(schedule, instrument, Filters(), u) for u in (units[0] + units[1], *units)
    )
    assert both.size == sum(part.size for part in each)
    maps = np.random.default_rng(0).standard_normal((1, both.size))
    for part in each:
        own = places(part, both)
        np.testing.assert_allclose(both.apply(maps)[:, own], part.apply(maps[:, own]), atol=1e-12)
