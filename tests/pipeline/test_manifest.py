"""A manifest and its files are checked before any work, and a folder keeps its results."""

import re
import shutil
from pathlib import Path

import pytest

from ebleak.inputs.manifest import load_manifest
from tests.support import ROOT, mpirun
from tests.users import attempt, refused, run

COMMAND = ["analyse", "manifest_1.toml", "--out", "out"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/commands/stored/car", tmp_path, dirs_exist_ok=True)
    shutil.copy(ROOT / "tests/commands/stored/map.fits.gz", tmp_path / "healpix.fits.gz")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("bands.f090.fwhm_arcmn=3", "fwhm_arcmin"),
        ("method=resolvant", "Use ks, plain"),
        ("method=optimal", "bands.f090.hits is missing"),
        ("method=template", "bands.f090.templates has 0"),
        ("bands.f090.beam=manifest_1.toml", "needs either fwhm_arcmin or beam"),
        ("bands.f090.obsmat=absent.npz", "absent.npz, which does not exist"),
        ("bands.f090.obsmat=map.fits.gz", "FITS image"),
        ("bands.f090.units=Jy", "K, mK or uK"),
        ("bands.f090.depth_uk_arcmin=3", "would have no effect"),
        ('bands.f090.maps=["map.fits.gz"]', "one map has no cross spectrum"),
        ('bands.f090.maps=["map.fits.gz", "./map.fits.gz"]', "names one file twice"),
        ('bands.f090.maps=["map.fits.gz", "healpix.fits.gz"]', "Make both on one grid"),
        ('bands.f090.simulations=["s*.gz"]', "has 1 entries for 2 maps"),
        ('bands.f090.simulations=["s*.gz", "x*.gz"]', "matches 0 file(s)"),
        ('bands.f090.simulations=["s*.gz", "s*.gz"]', "match the same file"),
        ("spectra.ell_max=23", "Lower it to 16"),
        ("format_version=2", "format"),
    ],
)
def test_a_fault_is_named_before_anything_is_written(setting, words):
    if setting.startswith("format"):
        Path(COMMAND[1]).write_text(Path(COMMAND[1]).read_text().replace("n = 1", "n = 2"))
    outcome = attempt(*COMMAND, "--set", setting)
    assert outcome.status and words in outcome.err and "Traceback" not in outcome.err
    assert not Path("out").exists()


def test_all_faults_come_at_once():
    said = attempt(*COMMAND, "--set", "method=optimal", "spectra.mask=absent.fits").err
    assert "hits is missing" in said and "spectra.mask names" in said


def test_a_damaged_simulation_stops_every_rank_at_once():
    for name in ("a1", "a2", "a3", "b1", "b2", "b3"):
        shutil.copy("map.fits.gz", f"sim_{name}.fits.gz")
    Path("sim_b3.fits.gz").write_bytes(b"SIMPLE")
    patterns = 'bands.f090.simulations=["sim_a*", "sim_b*"]'
    job = mpirun(2, "-m", "ebleak", *COMMAND, "--set", patterns, check=False)
    assert job.returncode and "sim_b3" in job.stderr and "Traceback" not in job.stderr
    assert not Path("out").exists()


def test_a_dry_run_writes_nothing():
    said = run(*COMMAND, "--dry-run").out
    assert "Band f090: 2 split(s) of 78 values" in said and "Peak memory" in said
    assert not Path("out").exists()


def test_other_settings_or_files_need_overwrite():
    run(*COMMAND)
    assert "simulations (f090): reused 4 of 4" in run(*COMMAND).out
    refused(Path("out"), "add --overwrite", *COMMAND, "--set", "simulations.seed=2")
    shutil.copy("seen.fits.gz", "split.fits.gz")
    refused(Path("out"), "add --overwrite", *COMMAND)
    said = run(*COMMAND, "--overwrite").out
    assert "skies (f090): reused" in said and "maps (f090): done" in said


def test_the_printed_manifest_is_valid_once_its_files_are_there():
    Path("maps.toml").write_text(run("init", "maps").out)
    for band in ("f090", "f150"):
        for end in (".npz", "_0.fits", "_1.fits"):
            Path(band + end).touch()
    assert list(load_manifest(Path("maps.toml")).bands) == ["f090", "f150"]


def test_the_printed_manifest_is_valid_with_the_keys_of_its_comments():
    text = re.sub(r"^# (?=\[|\w+ = )", "", run("init", "maps").out, flags=re.MULTILINE)
    # Every band would need simulations, and only the first shows their key.
    Path("maps.toml").write_text(re.sub(r"^simulations = .*", "", text, flags=re.MULTILINE))
    for name in re.findall(r'"(\w+\.(?:fits|npz))"', text):
        Path(name).touch()
    Path("passes").mkdir()
    manifest = load_manifest(Path("maps.toml"), ["simulations.refined=0"])
    assert manifest.blind
    assert manifest.bands["planck353"].filter_like == "f090"
    assert list(manifest.bands["f090"].nulls) == ["elevation"]
