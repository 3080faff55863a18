"""Runs stored by released versions must open for ever. Add folders here, and never edit one."""

import json
import shutil
from pathlib import Path

import pytest

from ebleak.cli import main
from tests.study.tiny import assert_same_results
from tests.support import mpirun

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(HERE.glob("stored/*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "run")


def test_the_report_is_redrawn_with_the_same_table(stored):
    table = (stored / "sigma_r.csv").read_text()
    (stored / "sigma_r.csv").unlink()
    assert main(["report", str(stored)]) == 0
    assert (stored / "sigma_r.csv").read_text() == table
    assert "data:image/png" in (stored / "report.html").read_text()


def test_the_run_resumes_from_its_products(stored):
    expected, products = (
        json.loads((stored / "summary.json").read_text()),
        set(stored.glob("products/*")),
    )
    (stored / "summary.json").unlink()
    output = mpirun(0, "-m", "ebleak.main", stored / "config.toml", "--out", stored).stdout
    added = {path.name.split("-")[0] for path in set(stored.glob("products/*")) - products}
    assert added <= {"bound"} and "damaged" not in output  # A stage that its release lacked.
    assert_same_results(json.loads((stored / "summary.json").read_text()), expected)


@pytest.mark.parametrize("source", sorted(HERE.glob("stored_sweeps/*")), ids=lambda path: path.name)
def test_a_sweep_resumes_from_its_products(source, tmp_path):
    folder = shutil.copytree(source, tmp_path / "sweep", symlinks=True)
    (index,), products = folder.glob("sweep-*.json"), set(folder.glob("products/*"))
    expected = json.loads(index.read_text())
    assert main(["report", str(folder / expected["folders"][0])]) == 0
    arguments = [folder / "study.toml", expected["key"], *expected["values"], "--out", folder]
    mpirun(0, "-m", "ebleak", "sweep", *arguments)
    added = {path.name.split("-")[0] for path in set(folder.glob("products/*")) - products}
    assert added == {"covariance"}  # It is left out of the repository for its size.
    summaries = json.loads(index.read_text())["summaries"]
    for ours, theirs in zip(summaries, expected["summaries"], strict=True):
        assert_same_results(ours, theirs)
