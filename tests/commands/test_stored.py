"""Files that released map commands wrote must open for ever. Add files here, and never edit one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import sacc

import ebleak
from tests.users import run


@pytest.fixture
def stored(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("stored"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("matrix_1", ["--method", "matrix", "--purification", "purification_1.h5"]),
        ("resolvent_2", ["--method", "resolvent"]),
        ("weighted_3", ["--method", "resolvent_weighted", "--hits", "hits.fits.gz"]),
    ],
)
def test_a_purified_map_is_made_again_and_measured(name, options):
    matrix = ["--obsmat", "matrix_1.npz"]
    assert "solving" not in run("clean", "map.fits.gz", *matrix, *options, "--out", "new.fits").out
    old, new = ebleak.read_map(f"{name}.fits.gz"), ebleak.read_map("new.fits")
    assert old.notes["EBFORMAT"] == new.notes["EBFORMAT"] == name[-1]
    assert old.notes["EBKEY"] == new.notes["EBKEY"]
    np.testing.assert_allclose(new.window, old.window)
    np.testing.assert_allclose(new.qu, old.qu, atol=1e-8)
    modes = options[2:] if name == "matrix_1" else []
    run("spectra", f"{name}.fits.gz", *matrix, *modes, "--bin-width", 8, "--out", "cl.fits")


@pytest.mark.usefixtures("stored")
def test_band_powers_keep_their_names_and_columns():
    options = ["--obsmat", "matrix_1.npz", "--transfer-count", 8, "--bin-width", 8]
    run("spectra", "resolvent_2.fits.gz", *options, "--keep-mean-leakage", "--out", "cl.fits")
    old, new = (sacc.Sacc.load_fits(name) for name in ("band_powers_1.fits", "cl.fits"))
    assert list(new.tracers) == list(old.tracers) and new.get_data_types() == old.get_data_types()
    np.testing.assert_allclose(new.mean, old.mean, rtol=1e-6)
    old, new = (np.loadtxt(name) for name in ("band_powers_1.txt", "cl.txt"))
    np.testing.assert_allclose(new[: old.size], old, rtol=1e-6)
    assert ebleak.read_map("template_1.fits.gz").window is None
