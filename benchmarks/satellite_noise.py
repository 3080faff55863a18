"""Write stand-ins for a satellite's noise simulations: Planck-like, and deepest at the poles.

They are not Planck's. The files are in K and Galactic coordinates, as Planck's are.
"""

import argparse
from pathlib import Path

import healpy as hp
import numpy as np

from ebleak.config.satellites import PRESETS
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.sky.theory import noise_spectrum

# The scan circles miss the ecliptic poles by about this sine.
POLE_GAP = 0.1


def write_maps(folder: Path, count: int, nside: int) -> None:
    """Write maps whose variance is the preset's on average, and falls with ecliptic latitude."""
    height = hp.Rotator(coord=["G", "E"])(np.array(hp.pix2vec(nside, np.arange(12 * nside**2))))[2]
    variance = np.sqrt(1 - height**2 + POLE_GAP**2)
    parts = ("temperature", "polarisation", "polarisation")
    spectra = [noise_spectrum(*PRESETS["planck"][part], 3 * nside - 1) for part in parts]
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        rng = stream(0, "stand-in noise", number)
        noise = hp.alm2map([gaussian_alm(spectrum, rng) for spectrum in spectra], nside)
        hp.write_map(
            folder / f"stand_in_{number:04}.fits",
            1e-6 * noise * np.sqrt(variance / variance.mean()),
            coord="G",
            column_units="K_CMB",
            dtype=np.float32,
            overwrite=True,
        )


def main() -> None:
    """Write enough for configs/satellite_noise.toml."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=256)
    parser.add_argument("--nside", type=int, default=64)
    arguments = parser.parse_args()
    write_maps(arguments.folder, arguments.count, arguments.nside)


if __name__ == "__main__":
    main()
