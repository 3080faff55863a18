"""The time and memory of the resolvent on the paper's patch. Each work is run once.

- `maps`: one E-only map from nothing, and then a block of noise maps.
- `clean`: a first and a second `ebleak clean --method resolvent` with one matrix, as one process.

Each is timed from its launch, after a small run has compiled numba's kernels.
"""

import argparse
import json
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.commands import measure
from benchmarks.jobs import CONFIGS, launch


def maps(nside: int, count: int, ranks: int) -> dict[str, Any]:
    """Return what `benchmarks.purifiers` measures, with the seconds until its first map."""
    with tempfile.TemporaryDirectory() as folder:
        begun = time.time()
        launch(["-m", "benchmarks.purifiers", str(nside), str(count), folder], ranks)
        row = json.loads(Path(folder, "maps.json").read_text())
    row["first_seconds"] = row.pop("first_done") - begun
    return {"nside": nside, "block": count, "ranks": ranks} | row


def write_map(source: Path, target: Path) -> None:
    """Write a sky with noise, filtered by the matrix in `source`."""
    import healpy as hp
    import numpy as np

    import ebleak
    from ebleak.sky.theory import planck_theory

    matrix = ebleak.read_obsmat(source)
    theory = planck_theory(3 * matrix.nside - 1)
    np.random.seed(1)  # noqa: NPY002  healpy draws from the global state.
    sky = hp.synfast([theory.tt, theory.ee, theory.bb_lensing, theory.te], matrix.nside, new=True)
    noise = 0.05 * np.random.default_rng(1).standard_normal(sky.shape)
    ebleak.write_map(target, ebleak.SkyMap(matrix.observe(sky + noise), "C"))


def difference(first: Path, second: Path) -> float:
    """Return the rms of the difference of two maps, over that of the first."""
    import numpy as np

    import ebleak

    one, two = (ebleak.read_map(path).qu for path in (first, second))
    return float(np.linalg.norm(one - two) / np.linalg.norm(one))


def clean(config: Path, folder: Path) -> dict[str, Any]:
    """Return the cost of a first run, and of a second that reads what the first has stored."""
    matrix = folder / "matrix.npz"
    measure("obsmat", config, "--out", matrix)
    with ProcessPoolExecutor(1) as pool:
        pool.submit(write_map, matrix, folder / "map.fits").result()
    command = ["clean", folder / "map.fits", "--obsmat", matrix, "--method=resolvent"]
    costs = {run: measure(*command, "--out", folder / f"{run}.fits") for run in ("first", "second")}
    if not (apart := difference(folder / "first.fits", folder / "second.fits")) < 1e-6:
        sys.exit(f"the two maps differ by {apart:.1e}")
    stored = sum(path.stat().st_size for path in folder.glob("purification-*/*")) / 1e9
    return {**costs, "stored_gb": stored}


def main() -> None:
    """Print the results as one line of JSON."""
    works = ("clean", "maps")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=works, default=works)
    parser.add_argument("--nside", type=int, default=512, help="of `maps`")
    parser.add_argument("--block", type=int, default=16, help="the noise maps of `maps`")
    parser.add_argument("--ranks", type=int, default=2, help="of `maps`")
    parser.add_argument("--config", type=Path, default=CONFIGS / "paper.toml", help="of `clean`")
    arguments, result = parser.parse_args(), {}
    maps(64, 8, arguments.ranks)
    if "clean" in arguments.work:
        with tempfile.TemporaryDirectory() as folder:
            result["clean"] = clean(arguments.config, Path(folder))
    if "maps" in arguments.work:
        result["maps"] = maps(arguments.nside, arguments.block, arguments.ranks)
    print(json.dumps(result))


if __name__ == "__main__":
    main()
