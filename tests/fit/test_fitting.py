"""The whole fit, on an ideal experiment: its numbers, its choices and its refusals."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats

from ebleak.config.fit import Fit
from ebleak.config.load import validated
from ebleak.errors import EbleakError
from ebleak.fit.chain import r_hat
from ebleak.fit.fitting import fit_r, forecast_error
from ebleak.fit.priors import default_foregrounds
from ebleak.fit.problem import set_up
from ebleak.sky.theory import planck_theory
from tests.fit.skies import CLEAN, GALAXY, LMAX, analysis

SIX = [27, 39, 93, 145, 225, 280]
DUSTY = GALAXY | {"A_sync": 0.0}


def fit(of, *, lensing=1.0, seed=1, **keys):
    result = fit_r(of, Fit(**keys), planck_theory(LMAX), lensing=lensing, seed=seed)
    json.dumps(result.summary, allow_nan=False)
    return result


def changed(of, **fields):
    return replace(of, channels=[replace(of.cells, **fields)])


def said(texts, words):
    return any(words in text for text in texts)


@pytest.fixture(scope="module")
def six():
    return fit(analysis(SIX, r=0.02, lensing=0.7))


def test_the_mean_sky_gives_back_every_parameter(six):
    truth, found = GALAXY | {"r": 0.02, "A_lens": 0.7}, six.summary["parameters"]
    assert six.names == list(found) and found.keys() == truth.keys()
    # Only the priors, which are not centred on this sky, pull the fit.
    for name, value in truth.items():
        assert abs(found[name]["value"] - value) < 0.2 * found[name]["error"], name
    assert six.summary["value"] > 5 * six.summary["error"]
    assert six.summary["convergence"]["converged"] and not six.warnings
    assert six.summary["dof"] == 21 * 5 + 4 - 9


def test_the_parts_add_up_to_the_data(six):
    cells = analysis(SIX, r=0.02, lensing=0.7).cells
    assert list(six.parts) == ["tensor", "lensing", "dust", "synchrotron", "correlation"]
    assert (
        six.pairs == cells.pairs and np.abs((six.best - cells.coadded) / cells.errors).max() < 0.1
    )
    cmb = analysis(SIX, r=0.02, lensing=0, galaxy=CLEAN).cells.coadded
    np.testing.assert_allclose(six.parts["tensor"], cmb, rtol=0.02)


def test_the_errors_and_chi_squared_follow_the_scatter_of_skies():
    """The thresholds are 3.3 standard deviations of the statistics of 60 skies."""
    theory, pulls, chances = planck_theory(LMAX), [], []
    for seed in range(60):
        cells = analysis([27, 93, 280], seed=seed).cells
        problem = set_up(cells, Fit(), theory, 1)
        best = problem.posterior.maximum(problem.reference)
        pulls.append(best[0] / problem.posterior.errors(best)[0])
        chi2 = -2 * problem.posterior.log_probability(best[None])[0]
        chances.append(scipy.stats.chi2.sf(chi2, 30 + 4 - 9))
    assert abs(np.mean(pulls)) < 0.43 and abs(np.std(pulls) - 1) < 0.3
    assert scipy.stats.kstest(chances, "uniform").pvalue > 0.001


@pytest.mark.parametrize("r", [0.0, 0.03, -0.007])
def test_the_chain_of_one_band_is_the_exact_posterior(r):
    sky = analysis([93], r=r, galaxy=CLEAN, fsky=0.03, edges=[30, 50, 70, 100])
    summary = fit(sky, priors={"A_lens": 1.0}, foregrounds=[]).summary
    cells, grid = sky.cells, np.linspace(-0.014, 0.15, 8000)
    tensor = cells.windows[0] @ planck_theory(LMAX).bb_tensor
    total = cells.fiducial[0] + cells.noise[0]
    ratios = (cells.coadded[0] + cells.noise[0]) / (total + np.outer(grid, tensor)).clip(1e-30)
    density = np.exp(-(ratios - np.log(ratios) - 1) @ (total / cells.errors[0]) ** 2)
    error = np.cov(grid, aweights=density) ** 0.5
    shares = np.cumsum(density * (grid >= 0))
    assert summary["value"] == pytest.approx(r, abs=1e-3 * error)
    # 2000 independent samples give the error to 2%, and the limit to about 0.08 of that.
    assert summary["error"] == pytest.approx(error, rel=0.07)
    assert abs(summary["upper_95"] - np.interp(0.95 * shares[-1], shares, grid)) < 0.25 * error


def test_a_far_negative_r_has_a_limit_from_a_chain_of_its_own_and_a_warning():
    result = fit(analysis([93], r=-0.008, galaxy=CLEAN, fsky=0.3), likelihood="gaussian")
    value, error = result.summary["value"], result.summary["error"]
    assert value < -6 * error and said(result.warnings, "errors below zero")
    expected = scipy.stats.truncnorm(-value / error, np.inf, value, error).ppf(0.95)
    assert result.summary["upper_95"] == pytest.approx(expected, rel=0.12)


def test_the_walkers_coordinates_leave_the_priors_as_they_are():
    """A faint foreground's amplitude and index, against a sum over a grid of both."""
    sky = analysis([93, 145], galaxy=CLEAN)
    keys = {"foregrounds": ["synchrotron"], "priors": {"A_lens": 1.0, "alpha_sync": -0.6}}
    found = fit(sky, **keys).summary["parameters"]
    posterior = set_up(sky.cells, Fit(**keys), planck_theory(LMAX), 1).posterior
    axes = np.linspace(-0.01, 0.01, 30), np.geomspace(1e-4, 300, 90), np.linspace(-4.8, -1.8, 30)
    points = np.reshape(np.meshgrid(*axes), (3, -1)).T
    weights = np.exp(posterior.log_probability(points)) * points[:, 1]
    for number, name in ((0, "r"), (2, "beta_sync")):
        mean = np.average(points[:, number], weights=weights)
        assert abs(found[name]["mean"] - mean) < 0.08 * found[name]["error"]


def test_it_is_repeatable_and_the_seed_moves_only_the_chain():
    sky = analysis([93, 145], galaxy=DUSTY, seed=3)
    first, again, other = (fit(sky, seed=seed) for seed in (2**70, 2**70, 5))
    assert first.summary == again.summary and np.array_equal(first.samples, again.samples)
    assert first.summary["error"] != other.summary["error"]
    assert first.summary["value"] == pytest.approx(other.summary["value"], abs=1e-6)


@pytest.mark.parametrize(
    ("ghz", "expected"),
    [
        ([93], []),
        ([93, 95, 100], []),
        ([93, 145], ["dust"]),
        ([93, 95, 353], ["dust"]),
        ([27, 93], ["synchrotron"]),
        ([145, 225, 280], ["dust"]),
        ([23, 33, 41], ["synchrotron"]),
        ([93, 145, 280], ["dust", "synchrotron"]),
        (SIX, ["dust", "synchrotron"]),
    ],
)
def test_the_default_foregrounds_follow_the_frequencies(ghz, expected):
    assert default_foregrounds(ghz) == expected


def test_one_band_warns_by_how_much_dust_passes_for_r():
    faint = CLEAN | {"A_dust": 4.4, "alpha_dust": -0.4, "beta_dust": 1.59}
    result = fit(analysis([145], galaxy=faint), likelihood="gaussian")
    assert said(result.warnings, f"(4.4 uK^2) would move r by {result.summary['value']:+.2g}")
    assert not fit(analysis([145], galaxy=CLEAN), foregrounds=[]).warnings


def test_two_bands_warn_of_the_foreground_that_they_leave_out():
    assert said(fit(analysis([93, 145], galaxy=DUSTY)).warnings, "the fit has no synchrotron")


def test_what_cannot_be_measured_is_held_and_named():
    sky = analysis([93, 145], lensing=0.4, galaxy=DUSTY, edges=[30, 60])
    summary = fit(sky, lensing=0.4).summary
    held = {name: x["value"] for name, x in summary["parameters"].items() if x["fixed"]}
    assert held == {"A_lens": 0.4, "alpha_dust": -0.4}
    assert said(summary["notes"], "A_lens is held at 0.4") and abs(summary["value"]) < 0.003


def test_one_band_and_a_prior_on_the_dust_give_r():
    sky = analysis([93], r=0.05, galaxy=DUSTY)
    priors = {"A_dust": [20, 1], "beta_dust": 1.55, "alpha_dust": -0.3, "A_sync": 1}
    result = fit(sky, foregrounds=["dust"], priors=priors)
    assert result.summary["value"] == pytest.approx(0.05, rel=1e-3)
    assert said(result.warnings, "only the shapes") and said(result.warnings, "has A_sync")


def test_one_number_for_one_parameter_has_no_probability():
    result = fit(analysis([93], galaxy=CLEAN, edges=[30, 90], seed=1))
    assert (result.summary["dof"], result.summary["probability"]) == (0, None)
    assert "chi" not in result.headline


def test_bands_and_bins_that_are_left_out_play_no_part():
    sky = analysis([27, 93, 145], r=0.03, galaxy=DUSTY)
    spoilt = sky.cells.coadded.copy()
    spoilt[:3] = spoilt[:, [0, -1]] = np.nan
    keys = {"bands": ["f145", "f093"], "ell_min": 31, "ell_max": 139}
    result = fit(changed(sky, coadded=spoilt), **keys)
    assert result.used.tolist() == [False, True, True, True, False] and result.best.shape == (3, 5)
    assert abs(result.summary["value"] - 0.03) < 0.2 * result.summary["error"]


def test_a_band_power_that_is_far_off_is_a_poor_fit():
    sky = analysis([27, 93, 280], seed=4)
    assert not fit(sky).warnings
    sky.cells.coadded[3, 2] += 8 * sky.cells.errors[3, 2]
    assert said(fit(sky).warnings, "fits poorly")


def test_each_pairs_chi_squared_is_of_its_own_errors():
    sky = analysis([93, 145], galaxy=DUSTY, seed=4)
    result = fit(sky, ell_min=50)
    pulls = (sky.cells.coadded - result.best) / sky.cells.errors
    np.testing.assert_allclose(result.chi2_by_pair, np.sum(pulls[:, 1:] ** 2, axis=1))


@pytest.mark.parametrize("share", [-0.1, 0.05, 0.2])
def test_a_bin_with_next_to_no_power_is_kept_under_a_gaussian_likelihood(share):
    sky = analysis([93], galaxy=CLEAN, fsky=0.005)
    cells = sky.cells
    cells.coadded[0, 0] = share * (cells.fiducial + cells.noise)[0, 0] - cells.noise[0, 0]
    result = fit(sky)
    assert result.used.all() and result.summary["value"] < 0
    assert (result.summary["likelihood"] == "gaussian") == (share < 0.1)
    assert said(result.warnings, "not safely positive definite at l = 30 to 49.") == (share < 0.1)


def test_a_negative_noise_makes_the_likelihood_gaussian():
    sky = analysis([93], r=0.01, galaxy=CLEAN)
    sky.cells.noise[0, 1] = -2 * sky.cells.fiducial[0, 1]
    result = fit(sky)
    assert result.summary["value"] == pytest.approx(0.01, rel=1e-3)
    assert said(result.warnings, "is Gaussian, since a smooth sky plus the noise is not")


def without_last_pair(sky):
    cells, size = sky.cells, sky.cells.coadded[:-1].size
    fields = {
        x: getattr(cells, x)[:-1] for x in ("pairs", "windows", "coadded", "noise", "fiducial")
    }
    return changed(sky, covariance=cells.covariance[:size, :size], **fields)


def test_a_band_with_no_auto_spectrum_is_fitted_through_its_cross_spectra():
    result = fit(without_last_pair(analysis([93, 145, 280], r=0.02, galaxy=DUSTY)))
    assert result.summary["likelihood"] == "gaussian" and said(result.warnings, "no auto spectrum")
    assert abs(result.summary["value"] - 0.02) < 0.2 * result.summary["error"]


@pytest.mark.parametrize("factor", [1, 1.4])
def test_a_covariance_that_understates_the_simulations_scatter_is_caught(factor):
    sky = analysis([93, 145], galaxy=DUSTY)
    drawn = np.random.default_rng(0).standard_normal((200, 15))
    drawn = (factor * drawn @ np.linalg.cholesky(sky.covariance).T).reshape(200, 3, 5)
    simulated = (sky.cells.fiducial + drawn).swapaxes(0, 1)
    result = fit(changed(sky, simulated=simulated), ell_min=50)
    assert result.summary["scatter_of_simulations"]["ratio"] == pytest.approx(factor, rel=0.15)
    assert said(result.warnings, "may be too small") == (factor > 1)


def test_a_template_is_left_out_and_named():
    sky = analysis([93, 145, 280], r=0.02, galaxy=DUSTY)
    *bands, last = sky.cells.tracers
    result = fit(changed(sky, tracers=[*bands, replace(last, is_template=True)]))
    assert result.summary["bands"] == ["f093", "f145"] and len(result.pairs) == 3
    assert said(result.summary["notes"], "f280 is a template")


def test_a_chain_that_is_cut_short_says_so():
    result = fit(analysis([27, 93, 280], galaxy=CLEAN, fsky=0.02), max_steps=100)
    assert result.made and not result.summary["convergence"]["converged"]
    assert said(result.warnings, "has not converged: it ") and "not converged" in result.headline


def test_r_hat_sees_a_walker_that_is_apart_and_a_drift():
    points = np.random.default_rng(0).standard_normal((400, 48, 3))
    points[:, 0, 1] += 4
    points[200:, :, 2] += 1
    assert (r_hat(points) > 1.05).tolist() == [False, True, True]


ONE = {"ghz": [93], "galaxy": CLEAN}


@pytest.mark.parametrize(
    ("spoil", "keys", "words"),
    [
        (lambda x: changed(x, covariance=None), {}, "no covariance"),
        (lambda x: x, {"enabled": False}, "`fit.enabled` is false"),
        (lambda x: x, {"bands": ["f090"]}, "has f090, and the bands are f093"),
        (lambda x: x, {"ell_min": 150}, "No whole bin"),
        (lambda x: changed(x, coadded=np.nan * x.cells.coadded), {}, "not finite"),
        (lambda x: changed(x, covariance=np.ones((5, 5))), {}, "singular"),
        (lambda x: changed(x, covariance=np.zeros((5, 5))), {}, "singular"),
        (lambda x: changed(x, windows=0 * x.cells.windows), {}, "pass none"),
        (lambda x: x, {"foregrounds": ["dust"], "ell_max": 50}, "cannot tell r from A_dust"),
        (lambda _: without_last_pair(analysis([93, 145])), {"bands": ["f145"]}, "by itself"),
    ],
)
def test_a_fit_that_cannot_be_made_says_why(spoil, keys, words):
    result = fit(spoil(analysis(**ONE)), **keys)
    assert not result.made and words in result.reason and words in result.headline
    assert result.summary["value"] is None and result.summary["parameters"] == {}
    assert bool(result.warnings) == (words not in ("no covariance", "`fit.enabled` is false"))


def test_the_forecast_is_the_fits_error_and_never_looks_at_the_data():
    sky, theory = analysis([27, 93, 280], fsky=0.5), planck_theory(LMAX)
    hidden = changed(sky, coadded=np.nan * sky.cells.coadded)
    forecast = forecast_error(hidden, Fit(), theory, lensing=1)
    assert forecast == pytest.approx(fit(sky).summary["error"], rel=0.07)
    assert forecast_error(changed(sky, covariance=None), Fit(), theory, lensing=1) is None


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"foregrounds": "dust"}, "a list of"),
        ({"foregrounds": ["sync"]}, '"synchrotron"'),
        ({"foregrounds": [["dust"]]}, '"synchrotron"'),
        ({"priors": {"r": 0}}, "should name only A_lens"),
        ({"priors": {"A_lens": "1"}}, "a number, or a mean and a width"),
        ({"priors": {"A_lens": [1, 2, 3]}}, "a number, or a mean and a width"),
        ({"priors": {"A_lens": float("nan")}}, "a number, or a mean and a width"),
        ({"priors": {"A_lens": [1, 0]}}, "a width of"),
        ({"priors": {"beta_sync": 3.1}}, "from -6 to 0"),
        ({"priors": [1]}, "a table"),
        ({"ell_min": 90, "ell_max": 30}, "above its ell_min"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(EbleakError, match=words):
        validated(Fit, keys, "maps.toml")
