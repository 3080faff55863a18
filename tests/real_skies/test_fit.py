"""The fit at the end of `ebleak analyse`, on filtered maps of two bands."""

import numpy as np
import pytest

from benchmarks import bbpower
from ebleak.fit.result import read_fit
from tests.fit.skies import dust_intensity, intensity_of_cmb
from tests.fit.test_files import needs_bbpower
from tests.users import draw_alm

R = 0.1


@pytest.fixture(scope="module")
def analyse(fields, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    field = fields("healpix")
    e, lensing = field.modes(1)
    cmb = field.synthesis(e, lensing + draw_alm(R * field.theory.bb_tensor * field.beam**2, 7))
    bands = {}
    for name, ghz in (("mid", 150.0), ("high", 280.0)):
        seen = dust_intensity(ghz, 1.59) / intensity_of_cmb(ghz)
        maps = field.splits(cmb + seen * field.dust(1, 0.1), seed=int(ghz))
        bands[name] = {"maps": maps, "frequency_ghz": ghz}
    spectra = {"channels": ["E", "B"], "bin_width": 20}
    return lambda **fit: field.analyse(folder, "ks", bands, spectra=spectra, fit=fit)


def test_a_fit_that_cannot_be_made_leaves_the_band_powers(analyse):
    result = analyse(enabled=True, ell_min=200)
    assert result["r"]["value"] is None and result.warned("no fit of r. No whole bin")
    assert np.isfinite(result.cells().mean).all() and (result.folder / "report.html").exists()


def test_r_is_found_under_dust_that_would_pass_for_more(analyse):
    alone = analyse(enabled=True, bands=["mid"])
    assert alone.warned("pass for r") and alone["r"]["value"] > R + 3 * alone["r"]["error"]
    result = analyse(enabled=True)
    r = result["r"]
    assert abs(r["value"] - R) < 3 * r["error"] < 2 * R and r["foregrounds"] == ["dust"]
    assert read_fit(result.folder / "fit.npz").summary == r


@needs_bbpower
def test_bbpower_finds_that_r_in_the_folder(analyse):
    result = analyse(enabled=True)
    difference = bbpower.best_fit(result.folder)["r"] - result["r"]["value"]
    assert abs(difference) < 0.1 * result["r"]["error"]
