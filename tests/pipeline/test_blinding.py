"""A blinded analysis shows nothing of what the unblinded one finds of BB, and is reused by that."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from ebleak.formats import products
from ebleak.report.analysis import page
from ebleak.report.analysis.stored import Stored
from ebleak.runs import veil
from tests.users import attempt, run

NUMBER = re.compile(r"\d+\.\d+(?:e[-+]?\d+)?")


def numbers_in(path):
    """Return every real number that a user would see on opening a file."""
    found = [np.zeros(0)]
    if path.suffix == ".h5":
        with h5py.File(path) as file:
            file.visititems(lambda _, x: found.append(x[()]) if hasattr(x, "dtype") else None)
    elif path.suffix == ".fits":
        with fits.open(path, memmap=False) as file:
            for data in (hdu.data for hdu in file if hdu.data is not None):
                found += [data[name] for name in data.dtype.names] if data.dtype.names else [data]
    elif path.suffix == ".npz":
        found += np.load(path).values()
    elif path.suffix not in (".png", ".pdf"):
        found.append(np.array(NUMBER.findall(path.read_text()), float))
    return np.abs(np.concatenate([np.ravel(x) for x in found if x.dtype.kind == "f"]))


def files_that_show(folder, secrets):
    """Return the files that hold any of some values, to all the digits that they keep."""
    secrets, showing = np.abs(secrets[secrets != 0]), set()
    for path in (path for path in folder.rglob("*") if path.is_file()):
        found = np.sort(numbers_in(path))
        # Some files hold so many numbers that only all the digits tell a secret from chance.
        margin = 1e-13 if path.suffix in (".h5", ".fits", ".json") else 6e-8
        low, high = (np.searchsorted(found, secrets * (1 + x)) for x in (-margin, margin))
        if np.any(high > low):
            showing.add(str(path.relative_to(folder)))
    return showing


def secrets_of(folder, *, of_simulations):
    """Return what an unblinded folder says of the data's BB, as C_l and as D_l."""
    values = []
    for summary in (json.loads(path.read_text()) for path in folder.rglob("analysis.json")):
        ell = np.array(summary["ell"])
        values += [[summary["r"][key] or 0 for key in ("value", "error", "upper_95", "chi2")]]
        for pair in summary["spectra"].values():
            rows = [pair["coadded"]]
            for entry in [pair, *(pair[x] for x in ("EE", "EB") if x in pair)] * of_simulations:
                rows += [entry["fiducial"], entry["error"], entry["simulated"][0]]
            values += [*rows, *(ell * (ell + 1) / (2 * np.pi) * rows)]
    for path in [*folder.glob("products/model-*"), *folder.glob("products/crossing-*.0-1.h5")]:
        stored = veil.read_product(path)
        values += [stored[name].ravel() for name in ("b own", "powers") if name in stored]
    return np.concatenate(values)


def command_of(experiment, folder, **keys):
    bands = {name: experiment.band(name, **keys.get(name, {})) for name in ("low", "high")}
    tables = {"spectra": {"channels": ["E", "B"]}, "fit": {"enabled": True}, "compare": ["plain"]}
    return experiment.manifest(
        folder, "ks", bands, simulations={"count": 12, "sacc": True}, **tables
    )


@pytest.fixture(scope="module")
def unblinded(experiment, tmp_path_factory):
    """A folder in which `out` has been unblinded, and `blind` is a copy of it from before."""
    folder = tmp_path_factory.mktemp("blinding")
    command = command_of(experiment, folder)
    said = run(*command, "--set", "blind=true")
    shutil.copytree(folder / "out", folder / "blind", symlinks=True)
    (folder / "blind/said.txt").write_text(said.out + said.err)
    page.write_report(Stored.read(folder / "blind"), figures=True)
    (folder / "unblinding.txt").write_text(run(*command).out)
    return folder


def test_no_file_shows_the_datas_bb_or_what_was_fitted_to_it(unblinded):
    secrets = secrets_of(unblinded / "out", of_simulations=True)
    assert not files_that_show(unblinded / "blind", secrets)
    telling = {"analysis.json", "plain/cells_coadded.fits", "cells_fiducial.fits", "compare.csv"}
    assert telling | {"simulations/cells_0000.fits"} <= files_that_show(unblinded / "out", secrets)
    names = {path.stem for path in (unblinded / "blind").rglob("*")}
    assert not names & {"spectra", "maps", "b_maps", "fit", "posterior_r", "correlation", "compare"}
    assert "This analysis is blinded" in (unblinded / "blind/report.html").read_text()


def test_the_null_tests_and_the_calibration_are_all_there(unblinded):
    blind, seen = (Stored.read(unblinded / name).summary for name in ("blind", "out"))
    assert len(blind["nulls"]) == 6 and "r" not in blind and seen["r"]["error"] > 0
    for key in ("nulls", "null_summary", "calibration", "matrix_check"):
        assert blind[key] == seen[key]
    for channel in ("EE", "EB"):
        of_blind, of_seen = (x["spectra"]["high x low"][channel] for x in (blind, seen))
        assert of_blind["coadded"] == of_seen["coadded"]
    assert (unblinded / "blind/figures/null_probabilities.pdf").exists()


def test_unblinding_makes_no_product_again(unblinded):
    before, after = (
        {x.name for x in (unblinded / y / "products").iterdir()} for y in ("blind", "out")
    )
    computed = re.findall(r"^(\w+).*: done in", (unblinded / "unblinding.txt").read_text(), re.M)
    assert before == after and set(computed) <= {"spectra", "covariance"}


def test_blinding_a_folder_that_was_seen_removes_all_that_showed(experiment, unblinded, tmp_path):
    command = command_of(experiment, tmp_path)
    run(*command)
    # The veil changes no digit.
    assert experiment.summary(tmp_path)["spectra"] == experiment.summary(unblinded)["spectra"]
    secrets = secrets_of(tmp_path / "out", of_simulations=True)
    assert any("products/model" in name for name in files_that_show(tmp_path / "out", secrets))
    assert "differs in blind" in attempt(*command, "--set", "blind=true").err
    run(*command, "--overwrite", "--set", "blind=true", "compare=[]")
    assert not files_that_show(tmp_path / "out", secrets) and not (tmp_path / "out/plain").exists()
    assert "r = " not in (tmp_path / "out/run.log").read_text()


def test_the_users_simulations_keep_their_error_bars_and_judge_no_bb(experiment, tmp_path):
    """These simulations are of another band, with a thirtieth of the dust."""
    for number in range(1, 9):
        experiment.splits("low", 700 + number, 2)
    patterns = [str(experiment.folder / f"sim70?_low_{n}.fits") for n in range(2)]
    bands = {"high": experiment.band("high", simulations=patterns)}
    command = experiment.manifest(tmp_path, "ks", bands, compare=["plain"])
    said = run(*command, "--set", "blind=true")
    shutil.copytree(tmp_path / "out", tmp_path / "blind", symlinks=True)
    assert "the total BB of" in run(*command).err and "total BB" not in said.err
    assert not files_that_show(
        tmp_path / "blind", secrets_of(tmp_path / "out", of_simulations=False)
    )
    blind, seen = (Stored.read(tmp_path / name).summary for name in ("blind", "out"))
    assert blind["spectra"]["high x high"]["error"] == seen["spectra"]["high x high"]["error"]
    of_blind, of_seen = blind["compare"]["plain"], seen["compare"]["plain"]
    assert of_blind["error"] == of_seen["error"] and of_blind["sigma_r"] == of_seen["sigma_r"] > 0
    assert len(list((tmp_path / "blind/simulations").iterdir())) == 8


@settings(max_examples=25, deadline=None, derandomize=True)
@given(arrays.arrays(st.sampled_from(["f4", "f8", ">f8", "i8"]), arrays.array_shapes(min_dims=0)))
def test_a_veil_comes_off_to_the_last_bit(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("veil") / "product.h5"
    products.write_product(path, veil.veiled({"a/b": values, "n": values}), by_row=values.ndim > 0)
    found = veil.read_product(path)["a/b"]
    values = values.astype(values.dtype.newbyteorder("="))
    assert (found.dtype, found.shape) == (values.dtype, values.shape)
    assert found.tobytes() == values.tobytes()
    if values.ndim:
        assert veil.read_rows(path, ["n", "a/b"], slice(1))[1].tobytes() == values[:1].tobytes()


def test_the_first_veil_comes_off_and_a_reader_that_knows_none_takes_no_number():
    path = Path(__file__).parent / "stored/veiled_1.h5"
    powers, after = veil.read_rows(path, ["powers", "after"], slice(1))
    assert powers.tolist() == [[1.5, -2e-7]] and after.tolist() == [[0.25]]
    with pytest.raises(products.DamagedError):
        products.read_rows(path, ["powers"], slice(1))
