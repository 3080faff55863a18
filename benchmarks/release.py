"""This checkout beside a released commit, on the same work.

The work is a second `ebleak clean --method resolvent` with one matrix: that of the paper's patch.
Each side runs as one process, from its start. The maps must agree before any time is reported.
"""

import argparse
import contextlib
import json
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.commands import RELEASE, ROOT, measure, unpack_release


def write_map(folder: Path) -> None:
    """Write a filtered sky with noise."""
    import healpy as hp
    import numpy as np

    import ebleak
    from ebleak.sky.theory import planck_theory

    matrix = ebleak.read_obsmat(folder / "matrix.npz")
    theory = planck_theory(3 * matrix.nside - 1)
    np.random.seed(1)  # noqa: NPY002  healpy draws from the global state.
    sky = hp.synfast([theory.tt, theory.ee, theory.bb_lensing, theory.te], matrix.nside, new=True)
    noise = 0.05 * np.random.default_rng(1).standard_normal(sky.shape)
    ebleak.write_map(folder / "map.fits", ebleak.SkyMap(matrix.observe(sky + noise), "C"))


def difference(first: Path, second: Path) -> float:
    """Return the rms of the difference of two maps, over that of the first."""
    import numpy as np

    import ebleak

    one, two = (ebleak.read_map(path).qu for path in (first, second))
    return float(np.linalg.norm(one - two) / np.linalg.norm(one))


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=128)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, release = Path(name), unpack_release(Path(name, "release"))
        matrix, config = folder / "matrix.npz", ROOT / "configs/paper.toml"
        measure("obsmat", config, "--set", f"sky.nside={arguments.nside}", "--out", matrix)
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_map, folder).result()
        clean, costs = ["clean", folder / "map.fits", "--obsmat", matrix, "--method=resolvent"], {}
        # The release stores nothing, so its second run is like its first.
        for run, tree in (("first", ROOT), ("second", ROOT), ("release", release)):
            with contextlib.chdir(tree):  # Python imports ebleak from here.
                costs[run] = measure(*clean, "--out", folder / f"{run}.fits")
        apart = max(difference(folder / "release.fits", folder / f"{x}.fits") for x in costs)
        stored = sum(path.stat().st_size for path in folder.glob("purification-*/*"))
    if not apart < 1e-6:
        sys.exit(f"the maps differ by {apart:.1e} of their rms")
    ratios = {x: round(costs["release"]["seconds"] / costs[x]["seconds"], 2) for x in costs}
    result = {"times_faster": ratios, "difference": apart, "stored_gb": round(stored / 1e9, 2)}
    print(json.dumps({"commit": RELEASE} | vars(arguments) | costs | result))


if __name__ == "__main__":
    main()
