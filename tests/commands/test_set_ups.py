"""The resolvent's set-up is stored once, and serves only its own matrix, window and regulariser."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import ebleak
from tests.support import mpirun
from tests.users import refused, run

CLEAN = ["clean", "map.fits.gz", "--obsmat", "matrix_1.npz", "--method", "resolvent"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("stored"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ebleak.commands.methods.WORTH_STORING", 0)


def clean(*options):
    outcome = run(*CLEAN, *options, "--out", "pure.fits", "--overwrite")
    return outcome.out + outcome.err, ebleak.read_map("pure.fits").qu


def set_ups():
    return sorted(Path().glob("purification-*/*"))


@pytest.mark.parametrize("solver", ["dense", "iterative"])
def test_a_second_map_reuses_it_and_a_damaged_one_is_made_again(solver):
    options = ["--resolvent-solver", solver, "--resolvent-coarse-modes", 50]
    _, fresh = clean(*options, "--no-store")
    assert not set_ups()
    for words in ("stored the set-up", "reusing the set-up", "stored the set-up"):
        said, result = clean(*options)
        assert words in said and all(path.name.startswith("resolvent-") for path in set_ups())
        np.testing.assert_allclose(result, fresh, atol=1e-6 * np.abs(fresh).max())
        if words.startswith("reusing"):
            set_ups()[0].write_bytes(set_ups()[0].read_bytes()[:-900] + bytes(900))


def test_another_window_or_regulariser_gets_its_own():
    _, first = clean()
    for options in (["--regulariser", 0.1], ["--apodisation-deg", 15]):
        said, other = clean(*options)
        assert "stored the set-up" in said and not np.allclose(other, first)


def test_spectra_and_two_ranks_reuse_it():
    _, expected = clean()
    Path("elsewhere").mkdir()
    options = ["--obsmat", "matrix_1.npz", "--transfer-count", 4, "--bin-width", 8]
    assert "reusing" in run("spectra", "pure.fits", *options, "--out", "elsewhere/cl.fits").out
    assert "reusing" in mpirun(2, "-m", "ebleak", *CLEAN, "--store", ".", "--out", "2.fits").stdout
    np.testing.assert_allclose(ebleak.read_map("2.fits").qu, expected, atol=1e-12)


def test_a_set_up_that_cannot_be_stored_costs_a_warning(monkeypatch):
    _, expected = clean()
    shutil.rmtree(place := set_ups()[0].parent)
    place.touch()
    said, result = clean()
    assert "was not stored: cannot make the folder" in said
    np.testing.assert_array_equal(result, expected)
    place.unlink()
    monkeypatch.setattr("ebleak.runs.set_ups.SHARE_OF_DISK", 0)
    assert "would crowd the disk" in clean()[0] and not set_ups()
    refused(Path(), "is no folder", *CLEAN, "--store", "absent", "--out", "other.fits")
