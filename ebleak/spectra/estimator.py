"""Pseudo-C_l band powers.

NaMaster apodises the mask and computes the mode coupling. The transforms of each map are ours:
they run over the patch's rings alone and reuse the mask's derivatives, and they equal
`NmtField(..., n_iter=0)`. Band powers are those of the map, with its beam left in.
"""

from collections.abc import Sequence
from functools import cache
from typing import Literal

import healpy as hp
import numba
import numpy as np
import pymaster as nmt

from ebleak.errors import EbleakError
from ebleak.patch import Array, Patch, as_complex
from ebleak.transforms import Transforms, multipoles

Kind = Literal["ks", "plain", "purified", "ee"]
# A C2 taper that peaks below this never gets past its first half: the mask is all edge.
LOWEST_PEAK = 0.5


def apodise(patch: Patch, scale_deg: float) -> Array:
    """Return the C2 window of a patch, one value per observed pixel."""
    binary = patch.expand_scalar(np.ones(patch.pixels.size))
    pixel_deg = np.degrees(hp.nside2resol(patch.nside))
    if scale_deg < pixel_deg:
        raise EbleakError(
            f"an apodisation of {scale_deg:g} degrees is less than a pixel ({pixel_deg:.2g} "
            "degrees). Use a scale of several pixels."
        )
    window = nmt.mask_apodization(binary, scale_deg, apotype="C2")[patch.pixels]
    if window.max() < LOWEST_PEAK:
        raise EbleakError(
            f"an apodisation of {scale_deg:g} degrees erases the mask: the window peaks at "
            f"{window.max():.2f}. Use a smaller apodisation or a larger patch. If the patch has "
            "holes, lower Nside or observe it more densely."
        )
    return window


def band_average(edges: Array, lmax: int) -> Array:
    """Return the matrix, shape (bins, lmax + 1), that averages over edges[b] <= l < edges[b+1]."""
    ell = np.arange(lmax + 1)
    inside = (edges[:-1, None] <= ell) & (ell < edges[1:, None])
    return inside / inside.sum(axis=1, keepdims=True)


@numba.njit(cache=True, fastmath=True)
def _sum_over_m(first: Array, second: Array, power: Array) -> None:
    index = 0
    for m in range(power.size):
        for ell in range(m, power.size):
            x, y = first[index], second[index]
            power[ell] += (2.0 if m else 1.0) * (x.real * y.real + x.imag * y.imag)
            index += 1


def cross_spectra(alms: Array, lmax: int) -> Array:
    """Return C_l of every pair of rows of `alms`, shape (rows, rows, lmax + 1)."""
    result = np.zeros((len(alms), len(alms), lmax + 1))
    for a in range(len(alms)):
        for b in range(a + 1):
            _sum_over_m(alms[a], alms[b], result[a, b])
            result[b, a] = result[a, b]
    return result / (2 * np.arange(lmax + 1) + 1)


@cache
def _ks_factors(lmax: int) -> tuple[Array, Array]:
    """Return the weights, per coefficient, of the spin-1 and spin-0 terms of a pure B mode."""
    ell = np.maximum(multipoles(lmax), 2.0)
    present = multipoles(lmax) >= 2
    first = (ell + 2) * (ell - 1)
    return 2 * present / np.sqrt(first), present / np.sqrt(first * ell * (ell + 1))


class Estimator:
    """Band powers of the maps of one patch, freed of the window's mode coupling.

    Parameters
    ----------
    patch, window
        The pixels, and the apodised weight of each.
    edges
        Bin edges. They should run from 2 to lmax + 1, so that no power couples in unseen.
    kind
        "ks": BB with Smith's pure estimator. "plain": BB by the standard estimator, decoupled
        together with EE. "purified": BB of maps that a purification has already windowed and
        freed of E. "ee": EE, taking B as negligible.

    Attributes
    ----------
    windows
        The response of each band power to the spectrum estimated, shape (bins, lmax + 1).
    """

    def __init__(self, patch: Patch, window: Array, edges: Array, kind: Kind = "ks") -> None:
        self.kind, self.window, self.lmax = kind, window, patch.lmax
        self.transforms = Transforms(patch)
        field = nmt.NmtField(patch.expand_scalar(window), None, spin=2, purify_b=kind == "ks")
        if kind == "ks":
            ell = multipoles(self.lmax)
            first = -np.sqrt(ell * (ell + 1.0)) * field.get_mask_alms()
            second = -np.sqrt(np.maximum((ell + 2.0) * (ell - 1), 0)) * first
            self._slope = self.transforms.gradient_field(first, 1).conj()
            self._curvature = self.transforms.gradient_field(second, 2).conj()

        # Only the unbinned matrix is used, so the workspace gets a single bin.
        one_bin = nmt.NmtBin.from_edges([2], [self.lmax + 1])
        coupling = nmt.NmtWorkspace.from_fields(field, field, one_bin).get_coupling_matrix()
        spectra = {"plain": (0, 3), "ee": (0,)}.get(kind, (3,))  # NaMaster's order: EE EB BE BB.
        coupling = np.block([[coupling[i::4, j::4] for j in spectra] for i in spectra])
        average = np.kron(np.eye(len(spectra)), band_average(edges, self.lmax))
        decouple = np.linalg.solve(average @ coupling @ (average > 0).T, average)
        decouple = decouple[-(len(edges) - 1) :]
        self.windows = (decouple @ coupling)[:, -(self.lmax + 1) :]
        self._decouple = decouple.reshape(len(decouple), len(spectra), self.lmax + 1)

    def harmonics(self, values: Array) -> Array:
        """Return the coefficients of one map whose power is measured, one row per spectrum."""
        transforms = self.transforms
        if self.kind == "purified":
            return transforms.b_modes(values)[None]
        windowed = values * np.repeat(self.window, 2)
        if self.kind == "ee":
            return transforms.e_modes(windowed)[None]
        b_alm = transforms.b_modes(windowed)
        if self.kind == "plain":
            return np.array([transforms.e_modes(windowed), b_alm])
        turned = -1j * as_complex(values)
        spin_1, spin_0 = _ks_factors(self.lmax)
        b_alm += spin_1 * transforms.gradient_modes(self._slope * turned, 1)
        b_alm += spin_0 * transforms.scalar_modes((self._curvature * turned).real)
        return b_alm[None]

    def cross_powers(self, harmonics: Sequence[Array]) -> Array:
        """Return the band powers of every pair of maps' harmonics, shape (maps, maps, bins)."""
        by_spectrum = np.stack(harmonics, axis=1)
        pseudo = np.array([cross_spectra(alms, self.lmax) for alms in by_spectrum])
        return np.tensordot(pseudo, self._decouple, axes=([0, 3], [1, 2]))

    def auto_powers(self, maps: Array) -> Array:
        """Return the band powers of each map of a block, shape (maps, bins)."""
        powers = [self.cross_powers([self.harmonics(values)])[0, 0] for values in maps]
        return np.reshape(powers, (len(maps), len(self.windows)))
