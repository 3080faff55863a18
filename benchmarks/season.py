"""A season's assembly: its memory as the scans grow tenfold, and its speed beside a release's.

The focal plane is that of configs/large.toml, at Nside 128. The scans are those of the field that
the CMB-S4 schedule in ../shared/data visits most, or without that file those of large.toml. Each
assembly is a process of one thread, and runs from the schedule's text to the PETSc matrix.

Memory follows the size of the matrix, which grows when scans cover new sky. So `memory_growth` is
for the same scans on ten sidereal days in a row. `new_sky` is for ten times as many of the
schedule's own scans, and gives the growth of the matrix beside that of the memory.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.commands import ROOT, unpack_release

SIDEREAL_DAY = timedelta(seconds=86164.09)
CMB_S4 = ROOT.parent / "shared" / "data" / "chile_schedule_sat.txt"


def _lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if line.strip() and not line.startswith("#")]


def schedule_lines() -> tuple[str, list[str]]:
    """Return a schedule's line for the site, and its scans of one field."""
    if not CMB_S4.exists():
        command = "from ebleak.ground.schedule import *; from ebleak.methods.config import *; "
        command += "print(schedule_text(load_config(Path('configs/large.toml'))))"
        site, *scans = _lines(
            subprocess.check_output([sys.executable, "-c", command], cwd=ROOT, text=True)
        )
        return site, scans
    site, *scans = _lines(CMB_S4.read_text())
    field = Counter(line.split()[7] for line in scans).most_common(1)[0][0]
    return site, [line for line in scans if line.split()[7] == field]


def days_later(line: str, days: int) -> str:
    """Return a schedule's line for the same scan of the same sky, so many days on."""

    def moved(match: re.Match[str]) -> str:
        return f"{datetime.fromisoformat(match[0]) + days * SIDEREAL_DAY:%Y-%m-%d %H:%M:%S}"

    return re.sub(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", moved, line)


def assemble(name: str, code: Path, lines: list[str], pixels: int, scratch: Path) -> dict[str, Any]:
    """Run benchmarks/assemblers.py with the package in the folder `code`, and return its result."""
    schedule, result = scratch / "schedule.txt", scratch / "result.npz"
    schedule.write_text("\n".join(lines) + "\n")
    command = [
        sys.executable,
        ROOT / "benchmarks" / "assemblers.py",
        name,
        schedule,
        str(pixels),
        result,
    ]
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    subprocess.run(
        list(map(str, command)), env=os.environ | threads | {"PYTHONPATH": str(code)}, check=True
    )
    with np.load(result) as stored:
        return {key: stored[key] if key == "seen" else stored[key].item() for key in stored}


def main() -> None:
    """Print `memory_growth` and `versus_release`."""
    parts = ("memory", "speed", "new_sky")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=6, help="which the release must hold too")
    parser.add_argument("--pixels", type=int, default=397, help="of the focal plane")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    site, scans = schedule_lines()
    many = scans[: 10 * arguments.scans]
    few = many[::10]
    result: dict[str, Any] = {"schedule": "CMB-S4" if CMB_S4.exists() else "large.toml"}
    with tempfile.TemporaryDirectory() as folder:

        def run(key: str, lines: list[str], name: str = "today", code: Path = ROOT) -> Any:
            own = assemble(name, code, [site, *lines], arguments.pixels, Path(folder))
            seen = own.pop("seen")
            result[key] = {"scans": len(lines), "values": seen.size, **own}
            return seen

        def over_short(key: str, figure: str) -> float:
            return result[key][figure] / result["short"][figure]

        ours = run("short", few)
        if "memory" in arguments.parts:
            run("long", [days_later(line, days) for days in range(10) for line in few])
            result["memory_growth"] = over_short("long", "gb")
        if "new_sky" in arguments.parts:
            run("new_sky", many)
            result["new_sky"]["memory_growth"] = over_short("new_sky", "gb")
            result["new_sky"]["matrix_growth"] = over_short("new_sky", "entries")
        if "speed" in arguments.parts:
            theirs = run("release", few, "release", unpack_release(Path(folder, "release")))
            result["max_difference"] = np.abs(ours - theirs).max()
            if not result["max_difference"] < 1e-9:
                raise SystemExit(f"the matrices differ: {result}")
            result["versus_release"] = over_short("release", "seconds")
    print(json.dumps(result))


if __name__ == "__main__":
    main()
