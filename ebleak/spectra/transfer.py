"""The transfer function of filters and purification."""

import numpy as np

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.spectra.bins import band_average

MAX_ITERATIONS = 500


def transfer_function(measured: Array, spectrum: Array, windows: Array, edges: Array) -> Array:
    """Return F per bin such that a spectrum F C has the `measured` mean band powers.

    Starting from F = 1, each step adds (measured - W F C) / (W C), with W the estimator's
    `windows` and C the simulations' input `spectrum`, beam included. This is the MASTER
    iteration taken on decoupled band powers, so each bin is scaled by its own response. The
    usual single scale, f_sky w_2, is far off for a pure-B estimator at low l.
    """
    response = (windows * spectrum) @ (band_average(edges, spectrum.size - 1) > 0).T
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
