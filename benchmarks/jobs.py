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


def run_study(
    config: Path, folder: Path, settings: Sequence[str], ranks: int, launcher: str = MPIRUN
) -> dict[str, Any]:
    """Run a study, reusing what the folder holds, and return its summary."""
    command = [*shlex.split(launcher.format(ranks=ranks)), sys.executable, "-m", "ebleak.main"]
    command += [str(config), "--out", str(folder), "--overwrite"]
    command += [f"--set={setting}" for setting in settings]
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    status = subprocess.run(command, env=os.environ | as_root, stdout=sys.stderr, check=False)
    if status.returncode:
        sys.exit(f"this failed: {shlex.join(command)}")
    return json.loads((folder / "summary.json").read_text())
