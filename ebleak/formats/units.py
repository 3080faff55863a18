"""Maps in Rayleigh-Jeans temperature or in flux, whose CMB units depend on the frequency.

With x = h nu / k T_CMB, a CMB fluctuation of 1 K has the Rayleigh-Jeans temperature
g = x^2 e^x / (e^x - 1)^2, and the intensity 2 k nu^2 g / c^2.
"""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ebleak.errors import EbleakError
from ebleak.formats.conventions import JANSKY, MICROKELVIN, RAYLEIGH_JEANS
from ebleak.formats.instrument import PLAUSIBLE_GHZ, Bandpass
from ebleak.geometry.grid import Array

# k T_CMB / h in GHz, for 2.7255 K; and 2 k / c^2 in Jy/sr for 1 uK at 1 GHz.
CMB_GHZ, JANSKY_PER_UK = 56.790195, 0.030723584
# Planck's key, PySM's, and that of Planck's maps of components.
FREQUENCY_KEYS = ("FREQ", "REF_FREQ", "NU_REF")
_FREQUENCY = re.compile(r"([0-9.]+(?:e[-+]?\d+)?)\s*(ghz|mhz|hz|)")


def _cmb_in(units: str, ghz: ArrayLike) -> Array:
    """Return 1 uK_CMB in one of RAYLEIGH_JEANS or of JANSKY."""
    ghz = np.asarray(ghz, float)
    x = ghz / CMB_GHZ
    brightness = x**2 * np.exp(-x) / np.expm1(-x) ** 2
    if units in RAYLEIGH_JEANS:
        return brightness / RAYLEIGH_JEANS[units]
    return JANSKY_PER_UK * ghz**2 * brightness / JANSKY[units]


def microkelvin_of(units: str, ghz: float | None) -> float:
    """Return the uK_CMB in one of these units, at a frequency if they need one."""
    if units in MICROKELVIN:
        return MICROKELVIN[units]
    if units not in RAYLEIGH_JEANS and units not in JANSKY:
        known = ", ".join([*MICROKELVIN, *RAYLEIGH_JEANS, *JANSKY])
        raise EbleakError(f"{units!r} is no unit of a map. Give one of {known}.")
    if ghz is None or not PLAUSIBLE_GHZ[0] <= ghz <= PLAUSIBLE_GHZ[1]:
        raise EbleakError(
            f"a map in {units} needs a frequency from {PLAUSIBLE_GHZ[0]:g} to "
            f"{PLAUSIBLE_GHZ[1]:g} GHz, and has {ghz}. Give one in that range."
        )
    return float(1 / _cmb_in(units, ghz))


def equivalent_ghz(units: str, bandpass: Bandpass) -> float:
    """Return the one frequency at which these units convert as they do over a band.

    As in PySM, a map in flux is the mean intensity under the transmission. One in Rayleigh-Jeans
    units is the mean temperature, under nu^2 times the transmission.
    """
    from scipy.optimize import brentq

    ghz, weights = bandpass.ghz, bandpass.transmission * np.gradient(bandpass.ghz)
    centre = np.average(ghz, weights=weights)
    if units in RAYLEIGH_JEANS:
        weights = weights * ghz**2
    mean = np.average(_cmb_in(units, ghz), weights=weights)
    # The CMB's intensity has a peak, so two frequencies may serve. Either gives the same factor.
    crossings = np.flatnonzero(np.diff(_cmb_in(units, ghz) >= mean))
    if np.count_nonzero(weights) == 1 or not crossings.size:
        return float(centre)
    place = crossings[np.abs(ghz[crossings] - centre).argmin()]
    return float(brentq(lambda nu: _cmb_in(units, nu) - mean, ghz[place], ghz[place + 1]))


def stated_ghz(header: Mapping[str, str]) -> float | None:
    """Return the frequency that a map's header gives, if it gives a plausible one."""
    for key in FREQUENCY_KEYS:
        if match := _FREQUENCY.fullmatch(header.get(key, "").lower()):
            try:
                ghz = float(match[1])
            except ValueError:
                continue
            ghz *= {"mhz": 1e-3, "hz": 1e-9, "": 1e-9 if ghz > 1e8 else 1.0}.get(match[2], 1.0)
            if PLAUSIBLE_GHZ[0] <= ghz <= PLAUSIBLE_GHZ[1]:
                return ghz
    return None
