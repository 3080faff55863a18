"""The observed pixels and the layout of their vectors.

A *map* is a vector with Q and U of each observed pixel side by side, in RING order, in uK_CMB
and the COSMO convention. A *block* of maps has shape (maps, patch.size). Viewed as complex
numbers, a map is Q + iU.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Patch:
    """Sorted RING pixel numbers at one Nside."""

    nside: int
    pixels: Array

    @classmethod
    def full_sky(cls, nside: int) -> "Patch":
        """Return the patch of all pixels."""
        return cls(nside, np.arange(12 * nside**2))

    @property
    def size(self) -> int:
        """The length of a map: twice the pixel count."""
        return 2 * self.pixels.size

    @property
    def lmax(self) -> int:
        """The band limit of every transform, 3 Nside - 1."""
        return 3 * self.nside - 1

    @property
    def pixel_area(self) -> float:
        """The solid angle of a pixel."""
        return np.pi / (3 * self.nside**2)

    @property
    def fsky(self) -> float:
        """The observed share of the sky."""
        return self.pixels.size / (12 * self.nside**2)

    def positions(self) -> Array:
        """Return each sky pixel's place in `pixels`, or -1 if it has none."""
        places = np.full(12 * self.nside**2, -1, np.int32)
        places[self.pixels] = np.arange(self.pixels.size)
        return places

    def cut(self, sky: Array) -> Array:
        """Turn full-sky Q and U, shape (..., 2, npix), into maps of shape (..., size)."""
        values = np.swapaxes(sky[..., self.pixels], -1, -2)
        return np.ascontiguousarray(values, dtype=float).reshape(*sky.shape[:-2], self.size)

    def take(self, maps: Array, source: "Patch") -> Array:
        """Turn a block of another patch's maps into this one's, with zero where it has no pixel."""
        _, ours, theirs = np.intersect1d(
            self.pixels, source.pixels, assume_unique=True, return_indices=True
        )
        result = np.zeros((len(maps), self.pixels.size), complex)
        result[:, ours] = as_complex(maps)[:, theirs]
        return as_real(result)

    def expand(self, maps: Array, fill: float = 0.0) -> Array:
        """Turn maps of shape (..., size) into full-sky Q and U, shape (..., 2, npix)."""
        pairs = maps.reshape(*maps.shape[:-1], -1, 2)
        return self.expand_scalar(np.swapaxes(pairs, -1, -2), fill)

    def expand_scalar(self, values: Array, fill: float = 0.0) -> Array:
        """Turn one value per observed pixel, on the last axis, into full-sky arrays."""
        sky = np.full((*values.shape[:-1], 12 * self.nside**2), fill, dtype=float)
        sky[..., self.pixels] = values
        return sky


def as_complex(maps: Array) -> Array:
    """Return Q + iU of maps, sharing their memory where that is possible."""
    return np.ascontiguousarray(maps, dtype=float).view(complex)


def as_real(values: Array) -> Array:
    """Undo `as_complex`."""
    return np.ascontiguousarray(values, dtype=complex).view(float)


def quarter_turn(maps: Array) -> Array:
    """Turn the polarisation by 45 degrees, (Q, U) -> (-U, Q), which sends E to B and B to -E."""
    return as_real(1j * as_complex(maps))
