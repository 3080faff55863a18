"""The Wiener estimate of the sky's E modes from a satellite's T and E.

Observing that estimate with the ground experiment gives the leakage template, which is
subtracted from the ground map in Q and U.
"""

import numpy as np

from ebleak.geometry.patch import Array
from ebleak.geometry.transforms import multipoles
from ebleak.sky.theory import Theory


def wiener_weights(signal: Theory, noise_tt: Array, noise_ee: Array) -> Array:
    """Return the E row of W = S (S + N)^-1, shape (2, lmax + 1): the weights of T and of E.

    `signal` holds the spectra of the sky as it is in the map, beam included. Multipoles with no
    signal get zero weight.
    """
    total_tt, total_ee = signal.tt + noise_tt, signal.ee + noise_ee
    determinant = total_tt * total_ee - signal.te**2
    weights = np.array([signal.te * noise_ee, signal.ee * total_tt - signal.te**2])
    return np.divide(weights, determinant, out=np.zeros_like(weights), where=determinant > 0)


def wiener_error(signal: Theory, noise_tt: Array, noise_ee: Array) -> Array:
    """Return the spectrum of E less its Wiener estimate. The two are independent."""
    of_t, of_e = wiener_weights(signal, noise_tt, noise_ee)
    return np.maximum((1 - of_e) * signal.ee - of_t * signal.te, 0)


def wiener_e(t_alm: Array, e_alm: Array, weights: Array) -> Array:
    """Return the minimum-variance E coefficients, given noisy T and E."""
    ell = multipoles(weights.shape[1] - 1)
    return weights[0, ell] * t_alm + weights[1, ell] * e_alm
