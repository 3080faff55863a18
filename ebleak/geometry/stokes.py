"""Checks of the full-sky arrays that callers pass in."""

import healpy as hp
import numpy as np
from numpy.typing import ArrayLike

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.limits import check_nside

# No sky is this bright in any unit. UNSEEN is, also in float32 and after a change of units.
BLANK_ABOVE = 1e20


def is_blank(values: Array) -> Array:
    """Say which values are NaN, infinite or UNSEEN."""
    return ~((values > -BLANK_ABOVE) & (values < BLANK_ABOVE))


def nside_of(values: Array) -> int:
    """Return the Nside of full-sky arrays."""
    return int(hp.npix2nside(values.shape[-1]))


def _full_sky(values: ArrayLike, what: str, nside: int | None, like: str) -> Array:
    array = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    if not array.ndim or not array.size or not hp.isnpixok(array.shape[-1]):
        raise EbleakError(f"{what} has the shape {array.shape}. Give full-sky HEALPix arrays.")
    check_nside(nside_of(array), what)
    if nside not in (None, nside_of(array)):
        raise EbleakError(
            f"{what} has Nside {nside_of(array)}, but {like} has Nside {nside}. Make both at one "
            "Nside."
        )
    return array


def as_stokes(values: ArrayLike, what: str, *, nside: int | None = None, like: str = "") -> Array:
    """Return Q, U or I, Q, U with zero for blanks. It may be the caller's own array.

    If `nside` is given, it is that of `like`, and the map must have it too.
    """
    array = _full_sky(values, what, nside, like)
    if array.shape[:-1] not in ((2,), (3,)):
        raise EbleakError(f"{what} has the shape {array.shape}. Give rows of Q, U or of I, Q, U.")
    blank = is_blank(array)
    blank[-2:] = blank[-2:].any(axis=0)
    return np.where(blank, 0.0, array) if blank.any() else array


def as_qu(values: ArrayLike, what: str, *, nside: int | None = None, like: str = "") -> Array:
    """Return Q and U of `as_stokes`."""
    return as_stokes(values, what, nside=nside, like=like)[-2:]


def as_weights(values: ArrayLike, what: str, *, nside: int | None = None, like: str = "") -> Array:
    """Return a copy of a mask, shape (npix,), with zero for blanks."""
    array = _full_sky(values, what, nside, like)
    weights = np.where(is_blank(array), 0.0, array)
    # Smoothing a mask leaves ripples about zero.
    if weights.ndim != 1 or weights.max() <= 0 or weights.min() < -1e-3 * weights.max():
        raise EbleakError(
            f"{what} is empty, has negative values or has several rows. Give one map of weights "
            "from 0 to 1."
        )
    return np.maximum(weights, 0, out=weights)
