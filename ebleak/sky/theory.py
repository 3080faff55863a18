"""CMB spectra from CAMB, beams and noise curves. All spectra are C_l in uK^2, indexed by l."""

from dataclasses import dataclass, fields
from functools import cache

import numpy as np

from ebleak.errors import EbleakError
from ebleak.geometry.grid import Array, Grid

ARCMIN = np.pi / (180 * 60)
# The wavenumber at which r is the ratio of tensor to scalar power.
PIVOT_PER_MPC = 0.05

# The Planck 2018 best fit, as in CAMB's planck_2018.ini.
PLANCK_2018 = {
    "H0": 67.32117,
    "ombh2": 0.0223828,
    "omch2": 0.1201075,
    "mnu": 0.06,
    "YHe": 0.2454006,
    "tau": 0.05430842,
    "As": 2.100549e-9,
    "ns": 0.9660499,
}


@dataclass(frozen=True, eq=False)
class Theory:
    """Lensed scalar spectra, and tensor BB with no tilt for r = 1 at the pivot."""

    tt: Array
    ee: Array
    te: Array
    bb_lensing: Array
    bb_tensor: Array

    def smoothed(self, beam: Array) -> "Theory":
        """Return the spectra of the sky seen through a beam B_l."""
        return Theory(*(getattr(self, field.name) * beam**2 for field in fields(self)))


@cache
def _camb_spectra(lmax: int) -> tuple[Array, Array]:
    import camb

    # Left to itself, CAMB ends the tensor modes at l = 600, and falls short well below that.
    tensors = {"max_l_tensor": lmax + 300, "max_eta_k_tensor": 7 * lmax}
    tensors |= {"r": 1, "nt": 0, "WantTensors": True}
    pivots = dict.fromkeys(("pivot_scalar", "pivot_tensor"), PIVOT_PER_MPC)
    parameters = camb.set_params(
        **PLANCK_2018, **tensors, **pivots, lmax=lmax, lens_potential_accuracy=1
    )
    spectra = camb.get_results(parameters).get_cmb_power_spectra(
        lmax=lmax, spectra=("lensed_scalar", "tensor"), CMB_unit="muK", raw_cl=True
    )
    return spectra["lensed_scalar"], spectra["tensor"]


def planck_theory(lmax: int) -> Theory:
    """Return the spectra of the Planck 2018 cosmology for l = 0 to lmax."""
    # Lensing BB at low l draws on E modes up to l of about 2000, whatever lmax is asked for.
    scalar, tensor = _camb_spectra(max(lmax, 2200))
    tt, ee, bb, te = scalar[: lmax + 1].T.copy()
    return Theory(tt, ee, te, bb, tensor[: lmax + 1, 2].copy())


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> Array:
    """Return B_l = exp(-l (l + 1) s^2 / 2) of a beam with standard deviation s."""
    ell = np.arange(lmax + 1)
    return np.exp(-ell * (ell + 1) * (fwhm_arcmin * ARCMIN) ** 2 / (16 * np.log(2)))


def map_response(
    fwhm_arcmin: float, grid: Grid, lmax: int, *, pixel_window: bool, window: Array | None = None
) -> Array:
    """Return a map's response to each multipole: its Gaussian beam, and if asked its pixels'.

    Where pixels differ in shape, theirs is the mean under any `window`.
    """
    if not 0 <= fwhm_arcmin < 180 * 60:
        raise EbleakError(f"a beam of {fwhm_arcmin:g} arcmin is impossible. Give 0 or more.")
    beam = gaussian_beam(fwhm_arcmin, lmax)
    return beam * grid.pixel_response(lmax, window) if pixel_window else beam


def beam_ratio(fwhm_arcmin: float, factor: float, lmax: int) -> Array:
    """Return B_l of a beam wider by `factor`, over that of this one."""
    # A floor far below any signal keeps the ratio finite.
    return np.maximum(gaussian_beam(fwhm_arcmin, lmax), 1e-100) ** (factor**2 - 1)


def noise_spectrum(depth_uk_arcmin: float, ell_knee: float, slope: float, lmax: int) -> Array:
    """Return N_l = N_w (1 + (l / l_knee)^slope), with N_w the squared depth.

    A knee of 0 gives white noise. The monopole and dipole take the value of l = 2.
    """
    ell = np.maximum(np.arange(lmax + 1.0), 2)
    red = (ell / ell_knee) ** slope if ell_knee else np.zeros(lmax + 1)
    return (depth_uk_arcmin * ARCMIN) ** 2 * (1 + red)
