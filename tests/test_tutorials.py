"""The manual's two worked examples, run as they are printed."""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from ebleak.commands.example_maps import TRUE_R
from tests.support import ROOT
from tests.users import attempt, run

# A loop, a file that is written out, or one line.
STATEMENT = re.compile(r"^while .*?^done$|^cat [^\n]*<<END$.*?^END$|[^\n]+", re.M | re.S)
MOST_ROUNDS = 10


class Reader:
    """Runs a page's blocks. Its Python runs in this process, which has paid for TOAST and CAMB.

    `names` are those of the Python session. `command` takes the arguments of each `ebleak`.
    """

    def __init__(self, command=run):
        self.names, self._command = {}, command

    def follow(self, page):
        text = (ROOT / "docs" / page).read_text()
        for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.S):
            if language == "python":
                exec(code, self.names)
            elif language == "sh":
                self._shell(code.replace("\\\n", ""))

    def _shell(self, code):
        for statement in map(str.strip, STATEMENT.findall(code)):
            program = statement.split()[0]
            if program == "while":
                self._loop(*re.fullmatch(r"while (.*?); do\n(.*)done", statement, re.S).groups())
            elif program == "ebleak":
                self._ebleak(shlex.split(statement.removesuffix(" || break"))[1:])
            elif program == "python":
                with patch.object(sys, "argv", shlex.split(statement)[1:]):
                    runpy.run_path(sys.argv[0], run_name="__main__")
            elif program == "cd":
                os.chdir(statement.split()[1])
            else:
                subprocess.run(["sh", "-ec", statement], check=True)

    def _loop(self, condition, body):
        for _ in range(MOST_ROUNDS):
            if subprocess.run(["sh", "-c", condition], check=False).returncode:
                return
            self._shell(body)
        pytest.fail(f"{condition} still holds after {MOST_ROUNDS} rounds")

    def _ebleak(self, words):
        self._command(*(name for word in words for name in sorted(Path().glob(word)) or [word]))


@pytest.mark.long
def test_the_tutorial_finds_the_r_of_its_sky(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shown = []

    def command(name, *arguments):
        if name != "analyse":
            run(name, *arguments)
            return
        # Figures are slow, so they are drawn just once, after the analysis that unblinds.
        outcome = run(name, *arguments, "--set", "figures=false")
        if len(shown) == 1:
            run("report", "result", "--figures")
        files = {path.name for path in Path("result").rglob("*")}
        shown.append((outcome.out + outcome.err, Path("result/report.html").read_text(), files))

    reader = Reader(command)
    reader.follow("tutorial.md")
    blind, result = reader.names["blind"], reader.names["result"]
    fit = result["r"]
    assert f"**r = {TRUE_R}**" in (ROOT / "docs/tutorial.md").read_text()
    assert abs(fit["value"] - TRUE_R) < 3 * fit["error"]
    assert fit["error"] < TRUE_R / 2
    assert fit["convergence"]["converged"]
    assert blind["null_summary"]["passed"]
    assert {test["name"] for test in blind["nulls"] if test["named"]} == {"weather"}
    assert [band["converged"] for band in blind["passes"].values()] == [True, True]
    assert not [path for path in result["inputs"] if "pipeline_filters" in path]
    assert set(result["compare"]) == {"resolvent", "ks"}

    # The first analysis is blind. What it lacks must be there once it is not.
    assert (blind.get("r") or {}).get("value") is None
    for is_open, (log, page, files) in zip((False, True, True), shown, strict=True):
        assert (f"r = {fit['value']:.3f}" in log) == is_open
        assert (f"{fit['value']:.3f} ±" in page) == is_open
        for name in ("cells_coadded.fits", "fit.npz", "bbpower.yml"):
            assert (name in files) == is_open
    assert {"spectra.pdf", "posterior_r.pdf", "corner.pdf", "maps.pdf"} <= shown[1][2]


def test_the_example_refuses_a_bad_folder_or_seed(tmp_path):
    mine = tmp_path / "maps.toml"
    mine.write_text("mine")
    for words, arguments in {
        "is not empty": [tmp_path],
        "cannot write the example": [mine],
        "--seed is -1": [tmp_path / "new", "--seed=-1"],
    }.items():
        outcome = attempt("example", *arguments)
        assert outcome.status == 1
        assert words in outcome.err
    assert list(tmp_path.iterdir()) == [mine]
    assert mine.read_text() == "mine"


def test_every_method_finds_the_power_of_one_band(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    reader = Reader()
    reader.follow("one-band.md")
    names, tables = reader.names, reader.names["tables"]
    for method, table in tables.items():
        assert np.all(np.abs(table["BB_1x2"] - names["BB"]) < 3 * table["sigma_BB_1x2"]), method
        if method != "ks":
            assert np.all(10 * table["sigma_BB_1x2"] < tables["ks"]["sigma_BB_1x2"]), method
    np.testing.assert_allclose(
        names["result"].spectra["BB", 0, 1], tables["optimal"]["BB_1x2"], rtol=1e-6
    )
