"""The file of a fit, and the config for BBPower."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
import yaml

from benchmarks import bbpower
from ebleak.config.fit import Fit
from ebleak.errors import EbleakError
from ebleak.fit.bbpower import bbpower_files
from ebleak.fit.result import read_fit, write_fit
from ebleak.sky.theory import planck_theory
from tests.fit.skies import ELL, LMAX, analysis
from tests.fit.test_fitting import DUSTY, changed, fit, without_last_pair

STORED = Path(__file__).parent / "stored" / "fit_1.npz"
needs_bbpower = pytest.mark.skipif(
    not importlib.util.find_spec("bbpower"), reason="BBPower is not installed"
)


@pytest.mark.parametrize("enabled", [True, False])
def test_a_result_comes_back_whole(tmp_path, enabled):
    result = fit(analysis([93, 145], galaxy=DUSTY), enabled=enabled)
    write_fit(tmp_path / "fit.npz", result)
    np.testing.assert_equal(vars(read_fit(tmp_path / "fit.npz")), vars(result))


def test_the_first_format_still_opens():
    result = read_fit(STORED)
    assert result.names == ["r", "A_lens", "A_dust", "alpha_dust", "beta_dust"]
    assert result.pairs[1] == ("f093", "f145") and result.best.shape == (3, 5)
    assert result.samples.shape == (48, 5) and result.headline.startswith("r = 0.02")


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    path = tmp_path / "fit.npz"
    path.write_bytes(STORED.read_bytes()[:900])
    with pytest.raises(EbleakError, match=r"fit\.npz is"):
        read_fit(path)
    np.savez(path, ebleak_fit_format=2)
    with pytest.raises(EbleakError, match="newer ebleak"):
        read_fit(path)


def config_of(sky, **keys):
    files = bbpower_files(sky, Fit(**keys), planck_theory(LMAX), lensing=1)
    return yaml.safe_load(files["bbpower.yml"])["BBCompSep"] if files else None


def test_the_config_has_the_fits_bands_bins_priors_and_theory():
    sky, theory = analysis([280, 27, 93]), planck_theory(LMAX)
    config = config_of(sky, ell_min=50, priors={"beta_dust": [1.5, 1e-5], "A_lens": 1})
    assert config["bands"] == ["f280", "f027", "f093"] and config["likelihood_type"] == "h&l"
    assert (config["l_min"], config["l_max"]) == (50, 199)
    assert config["cmb_model"]["params"]["A_lens"] == ["A_lens", "fixed", [1]]
    dust = config["fg_model"]["component_1"]
    assert dust["sed_parameters"]["beta_dust"] == ["beta_d", "Gaussian", [1.5, 1e-5]]
    lensed, with_r = (np.loadtxt(rows) for rows in config["cmb_model"]["cmb_templates"])
    expected = (ELL * (ELL + 1) / (2 * np.pi) * theory.bb_tensor)[2:]
    np.testing.assert_allclose(with_r[:, 3] - lensed[:, 3], expected, rtol=1e-7)


def test_the_config_avoids_what_bbpower_cannot_do():
    sky = analysis([93, 145], galaxy=DUSTY)
    assert config_of(without_last_pair(sky)) is None
    assert config_of(changed(sky, covariance=None)) is None
    sky.cells.coadded[0, 0] = -1.1 * sky.cells.noise[0, 0]
    assert config_of(sky)["likelihood_type"] == "chi2"


@needs_bbpower
@pytest.mark.parametrize("ghz", [[145], [93, 145], [280, 27, 93]])
def test_bbpower_runs_the_config_and_finds_the_same_r(tmp_path, ghz):
    sky = analysis(ghz, r=0.01, seed=2)
    bbpower.write_files(tmp_path / "out", sky, Fit(), planck_theory(LMAX))
    ours, theirs = fit(sky).summary, bbpower.best_fit(tmp_path / "out")
    assert abs(theirs["r"] - ours["value"]) < 0.1 * ours["error"]
