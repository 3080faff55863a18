"""The demo, the paper's study and `ebleak analyse`, by this checkout and by the last release.

Each side is a fresh copy on 2 ranks, timed from its launch, after a small run of the same work has
compiled its kernels. The results must agree before a time is reported.
"""

import argparse
import contextlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.analyse import Experiment
from benchmarks.commands import ROOT
from benchmarks.jobs import differences, run_study, timed

COMMIT = "34f885e"
# The eigenvectors near the cut are ill-conditioned, so rounding grows to about this.
AGREEMENT = 1e-5
SMALL_STUDY = [
    "sky={nside=32, fwhm_arcmin=150}",
    "spectra={apodisation_deg=10, bin_width=12, ell_min=28, ell_max=64}",
    "simulations={count=16, transfer=8, calibration=2}",
    "instrument.sample_rate_hz=1",
    "appendix={}",
    "output.figures=false",
]
Summary = dict[str, Any]


def unpack_release(folder: Path) -> Path:
    """Put the code of the last release in a folder, and return that."""
    packed = subprocess.check_output(["git", "archive", COMMIT, "ebleak", "configs"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder)
    return folder


@contextlib.contextmanager
def imported_from(tree: Path) -> Iterator[None]:
    """Have the processes that are started import ebleak from a folder."""
    before, os.environ["PYTHONPATH"] = os.environ.get("PYTHONPATH", ""), str(tree)
    with contextlib.chdir(tree):
        yield
    os.environ["PYTHONPATH"] = before


def study(name: str, out: Path, small: bool) -> Summary:
    """Run a shipped config of the tree that is the working folder."""
    try:
        return run_study(Path(f"configs/{name}.toml"), out, SMALL_STUDY if small else [], 2)
    except SystemExit:
        # The release can crash as it exits, once it has compiled a kernel inside a solve.
        if Path.cwd().name == "ours" or not (out / "summary.json").exists():
            raise
        return json.loads((out / "summary.json").read_text())


def study_difference(ours: Summary, theirs: Summary) -> float:
    """Return the largest relative difference of two studies' results, but for the bound."""
    return max(
        differences(ours, theirs, ("transfer", "leakage_bb", "noise_bb", "sigma_r")).values()
    )


def analysis(experiment: Experiment, method: str, out: Path, small: bool) -> Summary:
    """Analyse three bands of four splits, with ebleak's own simulations."""
    counts: dict[str, Any] = {"count": 8, "transfer": 8} if small else {}
    return experiment.analyse(str(out), method, "data", **counts)


def analysis_difference(ours: Summary, theirs: Summary) -> float:
    """Return the largest difference of two analyses' spectra, in units of their error bars.

    The release's simulations have been corrected since, so what follows from them is left out.
    """
    return max(
        float(np.max(np.abs(np.subtract(ours["spectra"][pair][key], old[key])) / old["error"]))
        for pair, old in theirs["spectra"].items()
        for key in ("coadded", "noise", "leakage")
    )


def compare(
    work: Callable[[Path, bool], Summary],
    difference: Callable[[Summary, Summary], float],
    trees: dict[str, Path],
    folder: Path,
) -> Summary:
    """Return both sides' times and memory for some work, and how far their results differ."""
    rows, summaries = {}, []
    for side, tree in trees.items():
        with imported_from(tree):
            work(folder / f"{side}-small", True)
            summary, seconds = timed(partial(work, folder / side, False))
        summaries.append(summary)
        memory_gb = sum(summary["peak_memory_per_rank_gb"])
        rows[side] = {"seconds": seconds, "memory_gb": memory_gb, "stages": summary["seconds"]}
    apart = difference(*summaries)
    print(rows, apart, file=sys.stderr)
    if not apart < AGREEMENT:
        sys.exit(f"the two sides differ by {apart:.1e}")
    faster = rows["release"]["seconds"] / rows["today"]["seconds"]
    return {**rows, "difference": apart, "faster": faster}


def main() -> None:
    """Print the results as one line of JSON."""
    names = ("demo", "analyse-ks", "analyse-resolvent", "paper")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=names, default=names)
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="leave the runs in this new folder"
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = (arguments.keep or Path(name)).absolute()
        trees = {"today": Path(name, "ours"), "release": unpack_release(Path(name, "old"))}
        for part in ("ebleak", "configs"):
            uncompiled = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / part, trees["today"] / part, ignore=uncompiled)
        result, experiment = {}, None
        for work in arguments.work:
            (folder / work).mkdir(parents=True)
            if not work.startswith("analyse"):
                result[work] = compare(partial(study, work), study_difference, trees, folder / work)
                continue
            if experiment is None:
                experiment = Experiment(folder / work)
                experiment.write("data", 0.0, 1)
            analyse = partial(analysis, experiment, work.removeprefix("analyse-"))
            result[work] = compare(analyse, analysis_difference, trees, folder / work)
    print(json.dumps({"commit": COMMIT} | result))


if __name__ == "__main__":
    main()
