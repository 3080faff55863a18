"""The fit's model and likelihoods, against astropy's units and closed forms."""

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from ebleak.fit.likelihood import Gaussian, HamimecheLewis, least_ratios
from ebleak.fit.model import Model, centre_ghz, one_sky, response
from ebleak.formats.instrument import Bandpass
from ebleak.sky.theory import planck_theory
from tests.fit import skies
from tests.users import shared

LAWS = {"dust": (skies.dust_intensity, 1.5), "synchrotron": (skies.synchrotron_intensity, -3.2)}


@pytest.mark.parametrize("name", LAWS)
def test_a_band_sees_the_ratio_of_two_intensities_through_its_transmission(name):
    law, beta = LAWS[name]
    # The rows are unevenly spaced, and the band is wide and tilted.
    ghz, fine = np.geomspace(110, 190, 400), np.linspace(110, 190, 8001)

    def transmission(x):
        return x * np.sin(np.pi * (x - 110) / 80) ** 2

    weights = transmission(fine)
    expected = weights @ law(fine, beta) / (weights @ skies.intensity_of_cmb(fine))
    seen = response(name, Bandpass(ghz, transmission(ghz)), np.array([beta]))
    assert seen == pytest.approx(expected, rel=1e-5)


def test_each_amplitude_is_in_cmb_units_at_its_pivot():
    assert response("dust", Bandpass.at(353), np.array([1.2, 2])) == pytest.approx(1)
    assert response("synchrotron", Bandpass.at(23), np.array([-3, -2])) == pytest.approx(1)


def test_a_table_that_runs_far_into_the_infrared_does_not_overflow():
    ghz = np.geomspace(0.3, 1e5, 5000)
    bandpass = Bandpass(ghz, 1.0 * (np.abs(ghz - 353) < 20))
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        assert 1 < response("dust", bandpass, np.array([1.59]))[0] < 1.01


def test_a_published_bandpass_is_centred_on_its_band():
    bandpass = Bandpass(*np.loadtxt(shared("bandpass_MF1.txt")).T[:2])
    assert centre_ghz(bandpass) == pytest.approx(93, abs=3)


def test_the_model_is_the_sky_through_each_pairs_own_windows():
    ghz, pairs = [280, 27, 93], np.array([(0, 0), (0, 1), (1, 1), (1, 2), (0, 2)])
    windows = np.random.default_rng(0).random((5, 3, skies.LMAX + 1)) * (skies.ELL >= 2)
    theory, both = planck_theory(skies.LMAX), ["dust", "synchrotron"]
    model = Model([Bandpass.at(x) for x in ghz], pairs, windows, theory, both)
    galaxy = skies.GALAXY | {"beta_dust": 1.537, "beta_sync": -3.013}
    found = model.band_powers(one_sky({"r": 0.03, "A_lens": 0.6} | galaxy))[0]
    spectra = skies.spectra_of(ghz, 0.03, 0.6, galaxy)[:, pairs[:, 0], pairs[:, 1]]
    np.testing.assert_allclose(found, np.einsum("pbl,lp->pb", windows, spectra), rtol=1e-5)


def likelihood_of(cells):
    names = [tracer.name for tracer in cells.tracers]
    pairs = np.array([[names.index(name) for name in pair] for pair in cells.pairs])
    return HamimecheLewis(cells.coadded, cells.covariance, cells.noise, cells.fiducial, pairs)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0, 0.3), st.sampled_from([[93], [145, 93], [27, 93, 280]]))
def test_with_the_covariance_of_gaussian_modes_it_is_the_exact_wishart_likelihood(seed, r, ghz):
    options = {"edges": [30, 40], "fsky": 0.02}  # 14 modes.
    cells = skies.analysis(ghz, seed=seed, **options).cells
    model = skies.analysis(ghz, r=r, galaxy=skies.GALAXY | {"A_dust": 30}, **options).cells.coadded

    def matrix(spectra):
        upper = np.zeros((len(ghz), len(ghz)))
        upper[np.triu_indices(len(ghz))] = (spectra + cells.noise)[:, 0]
        return upper + np.triu(upper, 1).T

    data = matrix(cells.coadded)
    exact = [scipy.stats.wishart(14, x / 14).logpdf(data) for x in (matrix(model), data)]
    chi2 = np.sum(likelihood_of(cells).residuals(model[None]) ** 2)
    assert chi2 == pytest.approx(-2 * (exact[0] - exact[1]), rel=1e-6)


def test_the_gaussian_likelihood_is_the_quadratic_form():
    cells = skies.analysis([27, 93], seed=1).cells
    rest = (cells.coadded - cells.fiducial).ravel()
    residuals = Gaussian(cells.coadded, cells.covariance).residuals(cells.fiducial[None])
    assert np.sum(residuals**2) == pytest.approx(rest @ np.linalg.solve(cells.covariance, rest))


def test_a_model_of_negative_power_is_impossible_and_leaves_the_others_alone():
    cells = skies.analysis([93, 145], seed=1).cells
    residuals = likelihood_of(cells).residuals(np.array([-9 * cells.fiducial, cells.fiducial]))
    assert np.isnan(residuals[0]).all() and np.isfinite(residuals[1]).all()


def test_the_least_ratio_is_a_generalised_eigenvalue():
    first, second = np.random.default_rng(0).standard_normal((2, 3, 4, 4))
    observed, fiducial = first + first.swapaxes(1, 2), second @ second.swapaxes(1, 2)
    expected = [scipy.linalg.eigvalsh(*x)[0] for x in zip(observed, fiducial, strict=True)]
    np.testing.assert_allclose(least_ratios(observed, fiducial), expected)
