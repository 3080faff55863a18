"""The maps of `ebleak example`, which configs/example/maps.toml describes.

The sky is Gaussian and has no power above l = 95. It holds the lensed CMB with tensor modes, and
dust and synchrotron that follow the fit's own model. The noise is white before the filters.
"""

from pathlib import Path

import healpy as hp
import numpy as np

from ebleak.formats.maps import SkyMap, write_map
from ebleak.geometry.grid import Array
from ebleak.inputs.matrices import read_obsmat
from ebleak.sky import foregrounds
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.sky.theory import gaussian_beam, planck_theory

TRUE_R = 0.05
NSIDE, SATELLITE_NSIDE, LMAX, FWHM_ARCMIN = 32, 64, 95, 150
# Each band's frequency in GHz, and the depth of its coadded map in uK-arcmin.
BANDS = {"f093": (93, 2.5), "low027": (27, 30), "sat353": (353, 50)}


def _sky_modes(ghz: float, seed: int) -> Array:
    """Return T, E and B at a frequency, through the beam. Foregrounds have twice as much EE."""
    theory = planck_theory(LMAX)
    dust, synchrotron = (
        28 * foregrounds.unit_spectrum(-0.4, LMAX),
        1.6 * foregrounds.unit_spectrum(-0.6, LMAX),
    )
    brightness = {
        "cmb": foregrounds.cmb_brightness(ghz),
        "dust": foregrounds.dust_brightness(ghz, 1.59, 19.6),
        "synchrotron": foregrounds.synchrotron_brightness(ghz, -3.1),
    }
    spectra = {
        "cmb": (theory.ee, theory.bb_lensing + TRUE_R * theory.bb_tensor),
        "dust": (2 * dust, dust),
        "synchrotron": (2 * synchrotron, synchrotron),
    }
    modes = np.zeros((3, hp.Alm.getsize(LMAX)), complex)
    beam = gaussian_beam(FWHM_ARCMIN, LMAX)
    for name, of_e_and_b in spectra.items():
        rng = stream(seed, f"example {name}", 0)
        drawn = np.array([gaussian_alm(beam**2 * spectrum, rng) for spectrum in of_e_and_b])
        modes[1:] += drawn * brightness[name] / brightness["cmb"]
    return modes


def _noise(band: str, parts: int, nside: int, seed: int) -> Array:
    """Return Q and U of so many equal parts of a band's data, whose mean has the band's depth."""
    sigma = BANDS[band][1] * np.sqrt(parts) / hp.nside2resol(nside, arcmin=True)
    return sigma * stream(seed, f"example {band}", 0).standard_normal((parts, 2, 12 * nside**2))


def write_maps(folder: Path, filters: Path, hits_file: Path, seed: int) -> None:
    """Write every map of the example into a new folder, given the pipeline's true filters."""
    folder.mkdir()
    matrix, hits = read_obsmat(filters), hp.read_map(hits_file)
    observed = hits > 0
    unevenness = np.sqrt(hits[observed].mean() / np.where(observed, hits, np.inf))
    # The splits and the halves of the null test divide the same four quarters of the data.
    splits = {"0": [0, 1], "1": [2, 3]}
    halves = {"dry": [0, 2], "wet": [1, 3]}
    for band, maps in (("low027", splits), ("f093", splits | halves)):
        sky = hp.alm2map(_sky_modes(BANDS[band][0], seed), NSIDE)[1:]
        quarters = sky + unevenness * _noise(band, 4, NSIDE, seed)
        for name, chosen in maps.items():
            qu = matrix.observe(quarters[chosen].mean(axis=0))
            write_map(folder / f"{band}_{name}.fits", SkyMap(qu, coord="C"))

    rotator = hp.Rotator(coord="CG")
    galactic = [rotator.rotate_alm(x) for x in _sky_modes(BANDS["sat353"][0], seed)]
    sky = hp.alm2map(galactic, SATELLITE_NSIDE)[1:]
    for split, noise in enumerate(_noise("sat353", 2, SATELLITE_NSIDE, seed)):
        published = SkyMap(sky + noise, coord="G", units="K_CMB", order="NESTED")
        write_map(folder / f"sat353_{split}.fits", published)
