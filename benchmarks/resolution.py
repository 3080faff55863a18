"""Time, memory and leakage of the resolvent on the paper's patch, from Nside 64 to 512.

Each Nside is one MPI job, made from configs/nside512.toml with the beam, the sample rate and the
regulariser scaled to the pixels. Up to --dense-up-to, a second job solves by Cholesky.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.jobs import launch


def measure(nside: int, solver: str, folder: Path) -> None:
    """Purify an E-only map from nothing, then a map of lensing B, and store what was measured."""
    from benchmarks.purifiers import COMM, make_study, scaled_settings

    begun = time.monotonic()
    study = make_study(scaled_settings(nside, solver), folder)

    import numpy as np

    from ebleak.memory import peak_memory_gb

    e_map = study.sky("e")
    before, started = sum(study.clock.seconds.values()), time.monotonic()
    leaked = study.purify(e_map)
    ended = time.monotonic()
    set_up = sum(study.clock.seconds.values()) - before
    row = {
        "values": 2 * study.hits.size,
        "seconds": ended - begun,
        "set_up_seconds": set_up,
        "solve_seconds": ended - started - set_up,
        "iterations": study.iterations(),
        "memory_gb": COMM.allreduce(peak_memory_gb()),
    }
    kept = study.purify(study.sky("lensing"))
    if len(kept):  # On the one rank that holds the maps.
        row["leakage_over_lensing"] = study.low_bb(leaked[0]) / study.low_bb(kept[0])
        row["iterations_for_b"] = study.iterations()
        np.save(folder / "purified.npy", leaked[0] + kept[0])
        (folder / "row.json").write_text(json.dumps(row))


def job(nside: int, solver: str, ranks: int) -> tuple[dict[str, Any], Any]:
    """Run `measure` under mpirun, and return its figures and the sum of its two maps."""
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        launch(["-m", "benchmarks.resolution", "--one", str(nside), solver, folder], ranks)
        row = json.loads(Path(folder, "row.json").read_text())
        return {"nside": nside, "solver": solver} | row, np.load(Path(folder, "purified.npy"))


def main() -> None:
    """Print one row of JSON for each job."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, nargs="+", default=[64, 128, 256, 512])
    parser.add_argument("--dense-up-to", type=int, default=128, metavar="NSIDE")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        measure(int(arguments.one[0]), arguments.one[1], Path(arguments.one[2]))
        return
    rows = []
    for nside in arguments.nside:
        row, iterated = job(nside, "iterative", arguments.ranks)
        rows.append(row)
        if nside <= arguments.dense_up_to:
            dense, exact = job(nside, "dense", arguments.ranks)
            row["rms_from_dense"] = float((iterated - exact).std() / exact.std())
            row["dense_over_iterative"] = dense["seconds"] / row["seconds"]
            rows.append(dense)
        print(row, file=sys.stderr)
    print(json.dumps(rows))


if __name__ == "__main__":
    main()
