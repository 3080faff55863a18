"""Run whole studies for the benchmarks."""

import json
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

CONFIGS = Path(__file__).resolve().parents[1] / "configs"
MPIRUN = "mpirun --oversubscribe -n {ranks}"


def launch(
    arguments: Sequence[str], ranks: int, launcher: str = MPIRUN, folder: Path | None = None
) -> None:
    """Run Python on some ranks, in this folder if one is given, and exit if it fails."""
    command = [*shlex.split(launcher.format(ranks=ranks)), sys.executable, *arguments]
    environment = os.environ | {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    if subprocess.call(command, env=environment, stdout=sys.stderr, cwd=folder):
        sys.exit(f"this failed: {shlex.join(command)}")


def run_study(
    config: Path, folder: Path, settings: Sequence[str], ranks: int, launcher: str = MPIRUN
) -> dict[str, Any]:
    """Run a study, reusing what the folder holds, and return its summary."""
    arguments = ["-m", "ebleak.main", str(config), "--out", str(folder), "--overwrite"]
    launch(arguments + [f"--set={setting}" for setting in settings], ranks, launcher)
    return json.loads((folder / "summary.json").read_text())
