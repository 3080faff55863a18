"""A user's way through `obsmat --factors`, `clean` and `spectra` on the paper's patch.

It is taken on each number of ranks from nothing, and the results must agree.
"""

import argparse
import json
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.jobs import CONFIGS, launch, timed
from benchmarks.resolvent import difference, write_map


def command(ranks: int, *arguments: object) -> dict[str, float]:
    """Return one command's seconds, and the peak memory of its largest rank. Call it once only."""
    _, seconds = timed(lambda: launch(["-m", "ebleak", *map(str, arguments)], ranks))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9
    return {"seconds": round(seconds, 1), "largest_rank_gb": round(peak, 2)}


def apart(work: Any, *arguments: object) -> Any:
    """Call a function in a process of its own, which has its own record of peak memory."""
    with ProcessPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


def walk(folder: Path, ranks: int, nside: int, skies: int) -> dict[str, Any]:
    """Run the three commands in a new folder."""
    folder.mkdir()
    matrix, pure = folder / "matrix.h5", folder / "pure.fits"
    source = [CONFIGS / "paper.toml", "--set", f"sky.nside={nside}", "--factors"]
    row = {"obsmat": apart(command, ranks, "obsmat", *source, "--out", matrix)}
    apart(write_map, matrix, folder / "map.fits")
    method = ["--method", "resolvent", "--regulariser", 0.03 * (nside / 512) ** 2]
    common = ["--obsmat", matrix, "--out"]
    row["clean"] = apart(command, ranks, "clean", folder / "map.fits", *method, *common, pure)
    bins = ["--ell-min", 40, "--ell-max", 160, "--bin-width", 60, "--map-fwhm-arcmin", 0]
    options = [*bins, "--transfer-count", skies, *common, folder / "cl.fits"]
    row["spectra"] = apart(command, ranks, "spectra", pure, *options)
    return row | {"matrix_gb": round(matrix.stat().st_size / 1e9, 2)}


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=256)
    parser.add_argument("--skies", type=int, default=8, help="for the transfer function")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        one, two = folders = [Path(name, "1"), Path(name, "2")]
        rows = {x.name: walk(x, int(x.name), arguments.nside, arguments.skies) for x in folders}
        import numpy as np

        tables = [np.genfromtxt(x / "cl.txt", names=True, skip_header=2) for x in folders]
        found = {"map": difference(one / "pure.fits", two / "pure.fits")}
        found["bb"] = float(np.abs(tables[1]["BB_1x1"] / tables[0]["BB_1x1"] - 1).max())
    result = json.dumps(vars(arguments) | {"ranks": rows, "differences": found})
    if not max(found.values()) < 0.02:
        sys.exit(f"one rank and two disagree: {result}")
    print(result)


if __name__ == "__main__":
    main()
