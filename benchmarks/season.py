"""A season's assembly: its memory as the scans grow tenfold, and its speed beside a release's.

The focal plane is that of configs/large.toml, at Nside 128. The scans are those of the field that
the CMB-S4 schedule in ../shared/data visits most, or without that file those of large.toml. Each
assembly is a process of one thread, and runs from the schedule's text to the PETSc matrix.

Memory follows the size of the matrix, which grows when scans cover new sky. So the longer season
holds, for each scan of the short one, the ten of the schedule that are most like it.
`--new-sky` takes consecutive scans instead.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.jobs import CONFIGS

ROOT, RELEASE = CONFIGS.parent, "9517b41"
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


def most_alike(scans: list[str], chosen: list[str], site: str) -> list[str]:
    """Return, for each chosen scan, the ten that are nearest in azimuth, elevation and sky."""
    from ebleak.ground.schedule import parse_schedule
    from ebleak.ground.sizes import SIDEREAL_DEG_PER_S

    angles = np.radians(
        [
            [scan.az_min.value, scan.az_max.value, scan.el.value]
            + [SIDEREAL_DEG_PER_S * time.timestamp() for time in (scan.start, scan.stop)]
            for scan in parse_schedule("\n".join([site, *scans]), "the schedule").scans
        ]
    )
    taken: list[int] = []
    for line in chosen:
        nearest = np.argsort(-np.cos(angles - angles[scans.index(line)]).sum(axis=1), kind="stable")
        taken += [number for number in nearest if number not in taken][:10]
    return [scans[number] for number in sorted(taken)]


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


def _unpack_release(folder: Path) -> Path:
    packed = subprocess.check_output(["git", "archive", RELEASE, "ebleak", "configs"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder)
    return folder


def main() -> None:
    """Print `memory_growth` and `versus_release`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=6, help="which the release must hold too")
    parser.add_argument("--pixels", type=int, default=397, help="of the focal plane")
    parser.add_argument(
        "--parts", nargs="+", choices=("memory", "speed"), default=("memory", "speed")
    )
    parser.add_argument("--new-sky", action="store_true")
    arguments = parser.parse_args()
    site, scans = schedule_lines()
    many = scans[: 10 * arguments.scans]
    few, result = many[::10], dict[str, Any](schedule="CMB-S4" if CMB_S4.exists() else "large.toml")
    if not arguments.new_sky:
        many = most_alike(scans, few, site)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        runs = {"few": assemble("today", ROOT, [site, *few], arguments.pixels, scratch)}
        if "memory" in arguments.parts:
            runs["many"] = assemble("today", ROOT, [site, *many], arguments.pixels, scratch)
            result["matrix_growth"] = runs["many"]["entries"] / runs["few"]["entries"]
            result["memory_growth"] = runs["many"]["gb"] / runs["few"]["gb"]
        if "speed" in arguments.parts:
            code = _unpack_release(scratch / "release")
            runs["release"] = assemble("release", code, [site, *few], arguments.pixels, scratch)
            result["max_difference"] = np.abs(runs["few"]["seen"] - runs["release"]["seen"]).max()
            if not result["max_difference"] < 1e-9:
                raise SystemExit(f"the matrices differ: {result}")
            result["versus_release"] = runs["release"]["seconds"] / runs["few"]["seconds"]
    for key, run in runs.items():
        result[key] = {
            "scans": len(many if key == "many" else few),
            "values": run.pop("seen").size,
            **run,
        }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
