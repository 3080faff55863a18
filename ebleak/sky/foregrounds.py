"""Polarised dust and synchrotron: power laws in l, scaled from a reference frequency."""

import numpy as np
import scipy.constants
from numpy.typing import ArrayLike

from ebleak.config.schema import Foregrounds
from ebleak.geometry.patch import Array

COMPONENTS = ("dust", "synchrotron")
PIVOT_ELL, DUST_GHZ, SYNCHROTRON_GHZ, CMB_K = 80, 353.0, 23.0, 2.7255
_K_PER_GHZ = 1e9 * scipy.constants.h / scipy.constants.k


def unit_spectrum(slope: float, lmax: int) -> Array:
    """Return C_l = 2 pi (l / 80)^slope / (l (l + 1)) from l = 2, whose D_l is 1 uK^2 at l = 80."""
    ell = np.arange(2.0, lmax + 1)
    return np.concatenate([[0, 0], 2 * np.pi / (ell * (ell + 1)) * (ell / PIVOT_ELL) ** slope])


def cmb_brightness(ghz: ArrayLike) -> Array:
    """Return the brightness temperature of a unit of CMB temperature: 1 / g of `amplitudes`."""
    x = _K_PER_GHZ * np.asarray(ghz) / CMB_K
    return x**2 * np.exp(-x) / np.expm1(-x) ** 2


def dust_brightness(ghz: ArrayLike, beta: ArrayLike, kelvin: float) -> Array:
    """Return the brightness temperature of a modified black body that is 1 uK_CMB at 353 GHz."""
    ratio, pivot = np.asarray(ghz) / DUST_GHZ, _K_PER_GHZ * DUST_GHZ / kelvin
    occupation = np.expm1(pivot) * np.exp(-pivot * ratio) / -np.expm1(-pivot * ratio)
    return cmb_brightness(DUST_GHZ) * ratio ** (np.asarray(beta) + 1) * occupation


def synchrotron_brightness(ghz: ArrayLike, beta: ArrayLike) -> Array:
    """Return the brightness temperature of a power law that is 1 uK_CMB at 23 GHz."""
    return cmb_brightness(SYNCHROTRON_GHZ) * (np.asarray(ghz) / SYNCHROTRON_GHZ) ** np.asarray(beta)


def amplitudes(settings: Foregrounds) -> Array:
    """Return the factors that take maps with `unit_spectrum` to the residuals, in uK_CMB.

    Each is sqrt(residual D_80) f(nu) / f(nu_0), where nu_0 is 353 GHz for dust and 23 GHz for
    synchrotron. With g = (sinh(x / 2) / (x / 2))^2 and x = h nu / k T_CMB, which takes brightness
    temperature to CMB temperature,

        f_dust = g nu^(beta + 1) / (exp(h nu / k T_dust) - 1),     f_synchrotron = g nu^beta.

    Parameters
    ----------
    settings
        The levels D_80 in uK^2, the indices, and the one frequency nu. There is no bandpass.

    Returns
    -------
    Array
        Shape (2,), in the order of COMPONENTS.
    """
    ghz = settings.frequency_ghz
    dust = dust_brightness(ghz, settings.dust_beta, settings.dust_temperature_k)
    synchrotron = synchrotron_brightness(ghz, settings.synchrotron_beta)
    scales = np.array([dust, synchrotron]) / cmb_brightness(ghz)
    levels = np.array([settings.dust_uk2, settings.synchrotron_uk2])
    return scales * np.sqrt(settings.residual * levels)
