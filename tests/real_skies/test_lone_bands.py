"""Bands of one map beside a band of splits. healpy draws the skies, and numpy the noise."""

import healpy as hp
import numpy as np
import pytest

from tests.support import sigmas

SETTINGS = {"fit": {"enabled": False}, "simulations": {"count": 48, "transfer": 16, "probes": 2}}
LEVEL, DUST, SKIES = 6, 2e-4, 48
DEPTH = LEVEL * 0.01 * hp.nside2resol(32, arcmin=True)


def maps_of(field, number):
    """Return two ground splits, a noisy map with dust, and a noisy template of lensing's B."""
    (e, b), dust = field.modes(number), field.dust(number, DUST)
    sky, other = field.synthesis(e, b), field.modes(number + 5000)[1]
    return {
        "ground": field.splits(sky + 0.1 * dust, seed=number),
        "satellite": [field.observe(sky + dust + LEVEL * field.noise(number, 9))],
        "a_template": [field.observe(field.synthesis(0 * e, 0.8 * b + other))],
    }


def noise_of(field, folder, count):
    def draw(number):
        return [field.observe(LEVEL * field.noise(number, 8))]

    return field.simulations(folder, "noise", draw, count, "noise_simulations")


@pytest.fixture(scope="module")
def analyse(fields, tmp_path_factory):
    field, folder = fields("healpix"), tmp_path_factory.mktemp("lone")
    bands = {name: {"maps": maps} for name, maps in maps_of(field, 0).items()}

    def with_keys(**keys):
        return field.analyse(
            folder, "resolvent", bands | {"satellite": bands["satellite"] | keys}, **SETTINGS
        )

    return field, folder, with_keys


@pytest.fixture(scope="module")
def stated(analyse):
    return analyse[2](depth_uk_arcmin=DEPTH)


def test_stated_noise_is_taken_off_the_auto_spectrum_and_other_autos_are_left_out(analyse, stated):
    assert stated["lone_bands"] == {
        "a_template": {"noise": None, "template": True},
        "satellite": {"noise": "depth_uk_arcmin", "template": False},
    }
    assert len(stated["spectra"]) == 5 and "a_template x a_template" not in stated["spectra"]
    assert stated.cells().covariance.covmat.shape == (15, 15)
    assert stated["warnings"] == stated.warned("a band of one map (a_template) has no auto")
    # White noise has the power of its depth, which the band powers divide by the beam.
    field, pair = analyse[0], ("satellite", "satellite")
    white = stated.expected(np.radians(DEPTH / 60) ** 2 / field.beam**2, pair=pair)
    # With about 25 modes in each of 3 bins, 16 skies and 48 noise maps give their ratio to 5%.
    ratios = stated.spectrum("noise", pair="satellite x satellite") / white
    assert abs(np.log(ratios).mean()) < sigmas(1) * 0.05


def test_gains_are_measured_by_the_first_band_that_has_e_modes(stated):
    assert list(stated["calibration"]) == ["ground", "satellite"]
    ground, satellite = stated["calibration"].values()
    assert (ground["gain"], ground["gain_error"]) == (1, 0)
    assert abs(satellite["gain"] - 1) < sigmas(1) * satellite["gain_error"]


def test_the_error_bars_are_the_scatter_of_other_skies(analyse, stated, tmp_path):
    field, drawn = analyse[0], [maps_of(analyse[0], 1000 + number) for number in range(SKIES)]
    bands = {
        name: {"maps": maps}
        | field.simulations(tmp_path, name, lambda n, x=name: drawn[n - 1000][x], SKIES)
        for name, maps in maps_of(field, 0).items()
    }
    bands["satellite"]["depth_uk_arcmin"] = DEPTH
    given = field.analyse(tmp_path, "resolvent", bands, **SETTINGS)
    for pair in stated["spectra"]:
        scatter = given.spectrum("simulated", pair=pair).std(axis=0, ddof=1)
        # Each side has 10% in each of three bins, and one sky's dust is uncertain by 15%.
        assert abs(np.log(stated.spectrum("error", pair=pair) / scatter).mean()) < sigmas(5) * 0.17


def test_a_few_noise_maps_of_one_band_leave_the_others_their_simulations(analyse, stated):
    field, folder, with_keys = analyse
    result = with_keys(**noise_of(field, folder, 12))
    assert result["monte_carlo"]["simulations"] == 48 and result.warned("rest on 12 noise")
    assert len(result["warnings"]) == 2
    for key, pair in (("noise", "satellite x satellite"), ("error", "ground x satellite")):
        np.testing.assert_allclose(
            *(x.spectrum(key, pair=pair) for x in (result, stated)), rtol=0.3
        )


def test_with_no_stated_noise_the_data_give_the_same_error_bars(analyse, stated):
    field, folder, with_keys = analyse
    alone = field.simulations(folder, "whole", lambda n: maps_of(field, n)["satellite"], 3)
    result = with_keys(**alone)
    assert result.warned("bands.satellite.simulations are not used")
    assert "satellite x satellite" not in result["spectra"]
    for pair in result["spectra"]:
        np.testing.assert_allclose(
            *(x.spectrum("error", pair=pair) for x in (result, stated)), rtol=0.15
        )


@pytest.mark.parametrize(("factor", "word"), [(0.6, "more"), (1.5, "less")])
def test_a_wrong_depth_is_warned_of(field, tmp_path, factor, word):
    sky = field.sky(0)
    noisy = {
        "maps": [field.observe(sky + LEVEL * field.noise(7))],
        "depth_uk_arcmin": factor * DEPTH,
    }
    bands = {"a": {"maps": field.splits(sky)}, "b": noisy}
    tables = SETTINGS | {"simulations": {"count": 8, "transfer": 8, "probes": 2}}
    assert field.analyse(tmp_path, "ks", bands, **tables).warned(
        f"the band b has {word} noise than"
    )
