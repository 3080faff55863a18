"""docs/extending.md, followed on a copy of the package."""

import json
import re
import shlex
import shutil
import subprocess

import numpy as np

import ebleak
from tests.study.tiny import Tiny
from tests.support import ROOT, launch
from tests.users import random_sky, save


def test_a_new_method_needs_only_its_file_and_its_line(tmp_path):
    page = (ROOT / "docs/extending.md").read_text()
    source, line, commands = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    package = shutil.copytree(ROOT / "ebleak", tmp_path / "ebleak")
    (package / "methods/low_e.py").write_text(source)
    table = package / "methods/table.py"
    table.write_text(table.read_text().replace("METHODS = {\n", f"METHODS = {{\n{line}"))
    Tiny(tmp_path).config.rename(tmp_path / "study.toml")

    for command in commands.splitlines():
        if command.startswith("ebleak clean"):
            observed = ebleak.read_obsmat(tmp_path / "matrix.npz").observe(random_sky(32, "e", 0))
            save(tmp_path / "map.fits", observed)
        arguments, environment = launch(0, "-m", *shlex.split(command))
        done = subprocess.run(
            arguments, env=environment, cwd=tmp_path, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr

    checks = json.loads((tmp_path / "run/summary.json").read_text())["window_check"]["low_e"]
    for check in checks.values():
        assert np.all(np.abs(np.subtract(check["ratio"], 1)) < 3.5 * np.array(check["error"]))
    notes = ebleak.read_map(tmp_path / "clean.fits").notes
    assert (notes["EBMETHOD"], json.loads(notes["EBSET"])) == ("low_e", {"ell_max": 30})
    assert "mean leakage removed" in done.stdout
