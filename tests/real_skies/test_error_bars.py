"""ebleak's own error bars, against the scatter of skies and noise that healpy draws."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebleak.pipeline.smooth_sky import BandPowersOf, fit_smooth_sky, power_laws
from tests.support import sigmas

COUNT, DATA = 64, 5


def error_bars_over_scatter(field, folder, splits):
    """Return the log of that ratio, as a mean over the bins, and the last run's log."""
    variances = []
    for number in range(DATA):
        own = field.analyse(
            folder, "resolvent", {"a": {"maps": splits(number)}}, simulations={"seed": 1}
        )
        variances.append(own.spectrum("error") ** 2)
    band = {"maps": splits(0)} | field.simulations(folder, "a", splits, COUNT)
    samples = field.analyse(folder, "resolvent", {"a": band}).spectrum("simulated")
    return np.mean(np.log(np.mean(variances, axis=0) / samples.var(axis=0, ddof=1))) / 2, own.log


# With few modes in a bin the tails are heavy. Over three bins the scatter is then known to 8%, that
# of ebleak's own simulations to 11%, and the level that five skies show to 10%.
LIMIT = sigmas(1) * np.linalg.norm([0.08, 0.11, 0.10])


def test_noise_with_stripes(field, tmp_path):
    ell, orders = hp.Alm.getlm(field.lmax)

    def splits(number):
        rng = np.random.default_rng(number)
        alms = (
            0.02
            * rng.standard_normal((2, 2, 2 * ell.size)).view(complex)
            / np.maximum(orders, 2) ** 1.5
        )
        stripes = [np.array([hp.alm2map(alm, 32) for alm in of_split]) for of_split in alms]
        return [
            field.observe(field.sky(number) + x + field.noise(number, n))
            for n, x in enumerate(stripes)
        ]

    ratio, log = error_bars_over_scatter(field, tmp_path, splits)
    assert abs(ratio) < LIMIT and "has stripes" in log


@pytest.mark.parametrize("field", ["healpix", "car"], indirect=True)
def test_uneven_dust(field, tmp_path):
    amplitude = 0.1 + np.exp(-0.5 * (field.distance_deg(35, -40) / 7) ** 2)

    def splits(number):
        return field.splits(field.sky(number) + amplitude * field.dust(number, 1e-3), seed=number)

    ratio, log = error_bars_over_scatter(field, tmp_path, splits)
    assert abs(ratio) < LIMIT and "are uneven" in log


def test_even_dust_and_white_noise_are_left_so(field, tmp_path):
    result = field.analyse(
        tmp_path, "resolvent", {"a": {"maps": field.splits(field.sky(0) + field.dust(0, 1e-4))}}
    )
    assert "unevenness (a)" in result.log and not result["warnings"]
    assert "are uneven" not in result.log and "has stripes" not in result.log


def test_a_first_bin_that_leakage_drives_below_zero_leaves_the_model_its_dust(field, tmp_path):
    maps = field.splits(field.sky(1023) + field.dust(1023, 2e-5), seed=1023)
    spectra = {"ell_min": 19, "bin_width": 9}
    result = field.analyse(tmp_path, "ks", {"a": {"maps": maps}}, spectra=spectra)
    assert result.spectrum()[0] < 0
    dust = 2e-5 * (np.maximum(field.ell, 10) / 50) ** -2.4
    ratios = result.spectrum("fiducial") / result.expected(field.theory.bb_lensing + dust)
    # One sky shows its power to 25% in the upper bins.
    assert np.all(np.abs(np.log(ratios[1:])) < sigmas(3) * 0.25)


def test_a_noisy_band_leaves_the_others_error_bars_and_has_a_smooth_fiducial(field, tmp_path):
    def band(dust, level, seed):
        return {
            "maps": field.splits(
                field.sky(0) + dust * field.dust(0, 4e-6), seed=seed, levels=[level] * 2
            )
        }

    tables = {"spectra": {"channels": ["E", "B"]}, "simulations": {"count": 128}}
    bands = {"b": band(1, 1, 0), "c": band(3, 2, 1)}
    before = field.analyse(tmp_path, "resolvent", bands, **tables)
    after = field.analyse(tmp_path, "resolvent", {"a": band(2, 40, 2), **bands}, **tables)
    for pair in before["spectra"]:
        for channel in ("BB", "EE", "EB"):
            # Only the shrinkage and the scale are shared, and each moves an error bar by about 1%.
            np.testing.assert_allclose(
                *(x.spectrum("error", channel, pair) for x in (after, before)), rtol=0.03
            )
    lensing = after.expected(field.theory.bb_lensing)
    assert np.all(after.spectrum("fiducial") >= 0.999 * lensing)
    assert np.all(
        after.spectrum("error") > 10 * lensing
    )  # The simulations' mean is far from smooth.


@given(st.integers(1, 4), st.integers(0, 999))
def test_any_band_powers_give_a_positive_model_that_further_fields_leave_alone(count, seed):
    rng, ell = np.random.default_rng(seed), np.arange(60)
    windows = (ell // 10 == np.arange(2, 6)[:, None]) / 10
    measured = (
        10 * rng.standard_normal((count + 1, count + 1, 4)) + 10 * np.eye(count + 1)[:, :, None]
    )
    powers = BandPowersOf(
        measured.__getitem__, lambda _: windows, np.ones((count + 1, 4)), np.full(4, 30)
    )
    few, more = (
        fit_smooth_sky(powers, 1.0 * (ell >= 2), range(n), power_laws(60))
        for n in (count, count + 1)
    )
    spectra = np.array(
        [[more.spectrum((a, b)) for a in range(count + 1)] for b in range(count + 1)]
    )
    assert np.all(np.linalg.eigvalsh(spectra.T) > -1e-9) and np.all(spectra[0, 0, 2:] >= 1)
    np.testing.assert_array_equal(more.own[:count, :count], few.own)
