"""Runs stored by released versions must open for ever. Add folders here, and never edit one."""

import json
import shutil
from pathlib import Path

import pytest

from ebleak.cli import main
from tests.study.tiny import assert_same_results
from tests.support import mpirun


@pytest.fixture(params=sorted(Path(__file__).parent.glob("stored/*")), ids=lambda path: path.name)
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
