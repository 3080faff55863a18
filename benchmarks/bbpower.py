"""Run BBPower on an analysis, by the command at the top of the config that ebleak writes.

BBPower, BBPipe and fgbuster must be on PYTHONPATH. They are no part of ebleak's environment.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from ebleak.config.fit import Fit
from ebleak.fit.bbpower import CONFIG, bbpower_files
from ebleak.formats.likelihood import KINDS, Analysis, write_cells
from ebleak.sky.theory import Theory


def write_files(folder: Path, analysis: Analysis, settings: Fit, theory: Theory) -> None:
    """Write what `ebleak analyse` would for BBPower, into a new folder."""
    folder.mkdir()
    for kind in KINDS:
        write_cells(folder / f"cells_{kind}.fits", analysis.channels, analysis.covariance, kind, {})
    for name, text in bbpower_files(analysis, settings, theory, lensing=1).items():
        (folder / name).write_text(text)


def _run(folder: Path, options: str = "") -> None:
    found = re.search(r"mkdir.*?config\.yml", (folder / CONFIG).read_text(), re.DOTALL)
    assert found
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = f"{found[0].replace('#', '')} {options}"
    environment = os.environ | {"PATH": path}
    subprocess.run(command, shell=True, cwd=folder, env=environment, stdout=sys.stderr, check=True)


def best_fit(folder: Path) -> dict[str, float]:
    """Return BBPower's best r and its chi^2."""
    _run(folder)
    found = np.load(folder / "bbpower/chi2.npz")
    r = found["params"][found["names"].tolist().index("r_tensor")]
    return {"r": float(r), "chi2": float(found["chi2"])}


def chain_of_r(folder: Path) -> np.ndarray:
    """Return r in BBPower's chain, less its first quarter, shape (steps, walkers)."""
    _run(folder, "--sampler=emcee --n_iters=2500")
    found = np.load(folder / "bbpower/emcee.npz")
    r = found["chain"][..., found["names"].tolist().index("r_tensor")].T
    return r[len(r) // 4 :]
