"""A season's assembly: its time, and its memory as the scans grow tenfold.

The focal plane is that of configs/large.toml, at Nside 128. The scans are those of the field that
the CMB-S4 schedule in ../shared/data visits most, or without that file those of large.toml. Each
assembly is a process of one thread, and runs from the schedule's text to the PETSc matrix.

Memory follows the size of the matrix, which grows when scans cover new sky. So `memory_growth` is
for the same scans on ten sidereal days in a row. `new_sky` is for ten times as many of the
schedule's own scans, and gives the growth of the matrix beside that of the memory. Those two
take minutes each, and are run once.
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

from benchmarks.commands import ROOT
from benchmarks.timing import add_repeats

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


def assemble(lines: list[str], pixels: int, repeats: int) -> dict[str, Any]:
    """Return what `benchmarks.assemblers` measures for a schedule's lines."""
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as folder:
        schedule = Path(folder, "schedule.txt")
        schedule.write_text("\n".join(lines) + "\n")
        command = [sys.executable, "-m", "benchmarks.assemblers", schedule, pixels, repeats]
        printed = subprocess.check_output(
            list(map(str, command)), env=os.environ | threads, cwd=ROOT, text=True
        )
    return {"scans": len(lines) - 1, **json.loads(printed.splitlines()[-1])}


def main() -> None:
    """Print the results as one line of JSON."""
    parts = ("memory", "new_sky")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=6, help="of the short assembly")
    parser.add_argument("--pixels", type=int, default=397, help="of the focal plane")
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts, help="the long ones")
    add_repeats(parser)
    arguments = parser.parse_args()
    site, scans = schedule_lines()
    many = scans[: 10 * arguments.scans]
    few = many[::10]
    short = assemble([site, *few], arguments.pixels, arguments.repeats)
    name = "CMB-S4" if CMB_S4.exists() else "large.toml"
    result: dict[str, Any] = {"schedule": name, "short": short}
    if "memory" in arguments.parts:
        days = [days_later(line, day) for day in range(10) for line in few]
        result["long"] = assemble([site, *days], arguments.pixels, 1)
        result["memory_growth"] = result["long"]["gb"] / short["gb"]
    if "new_sky" in arguments.parts:
        result["new_sky"] = wider = assemble([site, *many], arguments.pixels, 1)
        wider["memory_growth"] = wider["gb"] / short["gb"]
        wider["matrix_growth"] = wider["entries"] / short["entries"]
    print(json.dumps(result))


if __name__ == "__main__":
    main()
