"""The transfer function of filters and purification, and the mean leakage."""

import numpy as np

from ebleak.errors import EbleakError
from ebleak.patch import Array
from ebleak.spectra.estimator import band_average

MAX_ITERATIONS = 500


def _members(edges: Array, windows: Array) -> Array:
    """Return which multipoles each bin holds, in the shape of the windows."""
    return band_average(edges, windows.shape[1] - 1) > 0


def transfer_function(measured: Array, spectrum: Array, windows: Array, edges: Array) -> Array:
    """Return F per bin such that a spectrum F C has the `measured` mean band powers.

    Starting from F = 1, each step adds (measured - W F C) / (W C), with W the estimator's
    `windows` and C the simulations' input `spectrum`, beam included. This is the MASTER
    iteration taken on decoupled band powers, so each bin is scaled by its own response. The
    usual single scale, f_sky w_2, is far off for a pure-B estimator at low l.
    """
    response = (windows * spectrum) @ _members(edges, windows).T
    scale = np.abs(response).sum(axis=1)  # The absolute sum keeps steep spectra from diverging.
    transfer = np.ones(len(measured))
    for _ in range(MAX_ITERATIONS):
        step = (measured - response @ transfer) / scale
        transfer += step
        if np.all(np.abs(step) <= 1e-11 * np.maximum(np.abs(transfer), 1)):
            return transfer
    raise EbleakError(
        "the transfer function does not converge, because neighbouring bins are too strongly "
        "coupled. Use wider bins, a larger patch or a smaller beam."
    )


def debiased_windows(windows: Array, transfer: Array, edges: Array) -> Array:
    """Return the band-power windows that hold once band powers are divided by `transfer`."""
    return windows * (transfer @ _members(edges, windows)) / transfer[:, None]


def subtract_mean_leakage(bb: Array, ee: Array, leaked_bb: Array, leaking_ee: Array) -> Array:
    """Return BB - (F^EB / F^EE) EE, where the ratio is that of the means of E-only simulations.

    `bb` and `ee` are the data's band powers, with the noise bias taken off EE. `leaked_bb` and
    `leaking_ee` are the simulations', shape (simulations, bins). This removes the mean of the
    leakage and next to none of its variance.
    """
    return bb - leaked_bb.mean(axis=0) / leaking_ee.mean(axis=0) * ee
