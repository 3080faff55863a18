"""Time `ebleak template` on a map laid out like Planck's, and `ebleak --help`.

The map is NESTED, Galactic and float32, with ten columns, and it comes with a mask.
"""

import argparse
import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.commands import measure


def write_inputs(folder: Path, nside: int) -> None:
    """Write a satellite map of white noise, which no transform finds easier than a sky."""
    import healpy as hp
    import numpy as np

    stokes = 50e-6 * np.random.default_rng(0).standard_normal((3, 12 * nside**2), np.float32)
    names = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS"]
    names += [f"{pair}_COV" for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")]
    columns = [*stokes, *[stokes[0] ** 2] * 7]
    options = {"coord": "G", "dtype": np.float32}
    described = {"column_names": names, "column_units": "K_CMB"}
    hp.write_map(folder / "satellite.fits", columns, nest=True, **described, **options)
    mask = np.ones(12 * nside**2, np.float32)
    mask[5 * nside**2 : 7 * nside**2] = 0
    hp.write_map(folder / "mask.fits", mask, **options)


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--satellite-nside", type=int, default=2048)
    parser.add_argument("--nside", type=int, nargs="+", default=[512, 2048])
    arguments = parser.parse_args()
    templates = {}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # A child's peak memory starts from its parent's, so this process must stay small.
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_inputs, folder, arguments.satellite_nside).result()
        for nside in arguments.nside:
            templates[nside] = measure(
                *("template", folder / "satellite.fits", "--satellite-mask", folder / "mask.fits"),
                *("--satellite-noise", "planck", "--satellite-fwhm-arcmin", 7),
                *("--nside", nside, "--map-coord", "C", "--map-fwhm-arcmin", 7),
                *("--out", folder / "template.fits", "--overwrite"),
            )
    result = {"satellite_nside": arguments.satellite_nside, "template": templates}
    print(json.dumps(result | {"help_seconds": measure("--help")["seconds"]}))


if __name__ == "__main__":
    main()
