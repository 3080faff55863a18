"""The BB band powers of a sky, through the windows and the bandpasses.

For the bands a and b, with D_l = l (l + 1) C_l / 2 pi in uK_CMB^2,

    D_l = r D_l^tensor + A_lens D_l^lensing + d_a d_b D_l^dust + s_a s_b D_l^sync
          + epsilon (d_a s_b + s_a d_b) sqrt(D_l^dust D_l^sync).

A foreground has D_l = A (l / 80)^alpha, and d and s are what a band sees of each. This is the model
of BICEP2/Keck (2018), with no decorrelation between frequencies.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from ebleak.config.fit import RANGES
from ebleak.formats.instrument import Bandpass
from ebleak.geometry.grid import Array
from ebleak.sky.foregrounds import (
    PIVOT_ELL,
    cmb_brightness,
    dust_brightness,
    synchrotron_brightness,
    unit_spectrum,
)
from ebleak.sky.theory import Theory

DUST_KELVIN = 19.6
# Each foreground's amplitude, slope in l and spectral index.
PARAMETERS_OF = {
    "dust": ("A_dust", "alpha_dust", "beta_dust"),
    "synchrotron": ("A_sync", "alpha_sync", "beta_sync"),
}
# Each parameter's value in some skies, shape (skies,).
Skies = Mapping[str, Array]


def band_mean(bandpass: Bandpass, brightness: Array) -> Array:
    """Return what a band sees in CMB units of a brightness temperature, given at its frequencies.

    The transmission is the response to intensity, which is nu^2 times the brightness temperature.
    """
    weights = bandpass.transmission * bandpass.ghz**2 * np.gradient(bandpass.ghz)
    return brightness @ weights / (cmb_brightness(bandpass.ghz) @ weights)


def centre_ghz(bandpass: Bandpass) -> float:
    """Return the mean frequency at which a band sees the CMB."""
    return float(band_mean(bandpass, bandpass.ghz * cmb_brightness(bandpass.ghz)))


def response(foreground: str, bandpass: Bandpass, beta: Array) -> Array:
    """Return what a band sees of a foreground that is 1 at its pivot, for each spectral index."""
    if foreground == "dust":
        return band_mean(bandpass, dust_brightness(bandpass.ghz, beta[:, None], DUST_KELVIN))
    return band_mean(bandpass, synchrotron_brightness(bandpass.ghz, beta[:, None]))


class Model:
    """Gives the band powers of many skies at once, as C_l in uK^2.

    Parameters
    ----------
    pairs
        Shape (pairs, 2): the numbers of two of the `bandpasses`.
    windows
        Shape (pairs, bins, multipoles from 0).

    Attributes
    ----------
    responses
        For each foreground, takes spectral indices to each band's `response`, shape (skies, bands).
    """

    def __init__(
        self,
        bandpasses: Sequence[Bandpass],
        pairs: Array,
        windows: Array,
        theory: Theory,
        foregrounds: Sequence[str],
    ) -> None:
        self.foregrounds, self._pairs, self._shape = foregrounds, pairs, windows.shape[:2]
        size = windows.shape[2]
        self._tensor = windows[..., 2:] @ theory.bb_tensor[2:size]
        self._lensing = windows[..., 2:] @ theory.bb_lensing[2:size]
        self._log_ell = np.log(np.arange(2, size) / PIVOT_ELL)
        self._windows = (windows * unit_spectrum(0, size - 1))[..., 2:].reshape(-1, size - 2).T
        # A bandpass may have thousands of rows, so it is integrated once, for a table of indices.
        self.responses = {}
        for name in foregrounds:
            low, high = RANGES[PARAMETERS_OF[name][2]]
            beta = np.linspace(low, high, 241)
            table = [response(name, bandpass, beta) for bandpass in bandpasses]
            self.responses[name] = CubicSpline(beta, np.transpose(table))

    def _binned(self, shapes: Array) -> Array:
        return (shapes @ self._windows).reshape(-1, *self._shape)

    def parts(self, skies: Skies) -> dict[str, Array]:
        """Return each term of the model, shape (skies, pairs, bins)."""
        parts = {
            "tensor": skies["r"][:, None, None] * self._tensor,
            "lensing": skies["A_lens"][:, None, None] * self._lensing,
        }
        roots, first, second = {}, {}, {}
        for name in self.foregrounds:
            amplitude, alpha, beta = (skies[key] for key in PARAMETERS_OF[name])
            seen = np.sqrt(amplitude)[:, None] * self.responses[name](beta)
            first[name], second[name] = (seen[:, bands, None] for bands in self._pairs.T)
            roots[name] = np.exp(np.outer(alpha / 2, self._log_ell))
            parts[name] = first[name] * second[name] * self._binned(roots[name] ** 2)
        if len(self.foregrounds) == 2:
            mixed = first["dust"] * second["synchrotron"] + first["synchrotron"] * second["dust"]
            shape = self._binned(roots["dust"] * roots["synchrotron"])
            parts["correlation"] = skies["epsilon"][:, None, None] * mixed * shape
        return parts

    def band_powers(self, skies: Skies) -> Array:
        """Return the sum of the `parts`."""
        first, *others = self.parts(skies).values()
        return sum(others, first)


def one_sky(values: Mapping[str, float]) -> Skies:
    """Return the values of one sky as the model takes them."""
    return {name: np.array([value], float) for name, value in values.items()}
