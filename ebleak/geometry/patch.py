"""The observed pixels and the layout of their vectors.

A *map* is a vector with Q and U of each observed pixel side by side, in the order of their grid, in
uK_CMB and the COSMO convention. A *block* of maps has shape (maps, patch.size). Viewed as complex
numbers, a map is Q + iU.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.table import grid_of


@dataclass(frozen=True, eq=False)
class Patch:
    """Sorted pixel numbers of one grid. Whole maps may be on any part of that grid's `whole`."""

    grid: Grid
    pixels: Array

    @classmethod
    def of(cls, weights: Array) -> "Patch":
        """Return the pixels in which one whole map is not zero."""
        return cls(grid_of(weights), np.flatnonzero(weights))

    @classmethod
    def everywhere(cls, grid: Grid) -> "Patch":
        """Return the patch of all pixels."""
        return cls(grid, np.arange(grid.npix))

    @property
    def size(self) -> int:
        """The length of a map: twice the pixel count."""
        return 2 * self.pixels.size

    @property
    def lmax(self) -> int:
        """The band limit of every transform."""
        return self.grid.lmax

    @cached_property
    def ring_count(self) -> int:
        """How many of the grid's rings it crosses."""
        return np.unique(self.grid.ring_places(self.pixels)[0]).size

    @cached_property
    def pixel_area(self) -> float:
        """The mean solid angle of a pixel."""
        return float(np.mean(self.grid.areas(self.pixels)))

    @cached_property
    def relative_areas(self) -> Array | float:
        """Each pixel's solid angle over that mean."""
        return self.grid.areas(self.pixels) / self.pixel_area

    @property
    def fsky(self) -> float:
        """The observed share of the sky."""
        return self.pixels.size * self.pixel_area / (4 * np.pi)

    def share_of(self, sky: Array) -> float:
        """Return the mean over the sphere of a whole map that is zero outside the patch."""
        return self.fsky * float(np.mean(self.cut_scalar(sky) * self.relative_areas))

    def typical(self, hits: Array) -> float:
        """Return the hit-weighted mean of the hits in one `pixel_area`."""
        return float(np.average(hits / self.relative_areas, weights=hits))

    def positions(self) -> Array:
        """Return each of the grid's pixels' place in `pixels`, or -1 if it has none."""
        places = np.full(self.grid.npix, -1, np.int32)
        places[self.pixels] = np.arange(self.pixels.size)
        return places

    def cut_scalar(self, sky: Array) -> Array:
        """Turn whole maps into one value per observed pixel, with zero where they end."""
        grid = grid_of(sky, expected=self.grid)
        numbers = grid.numbers_of(self.grid, self.pixels)
        values = grid.flat(sky)[..., numbers]
        values[..., numbers < 0] = 0
        return values

    def cut(self, sky: Array) -> Array:
        """Turn whole maps of Q and U, shape (..., 2, *grid.shape), into maps, (..., size)."""
        values = np.swapaxes(self.cut_scalar(sky), -1, -2)
        return np.ascontiguousarray(values, dtype=float).reshape(*values.shape[:-2], self.size)

    def take(self, maps: Array, source: "Patch") -> Array:
        """Turn a block of another patch's maps into this one's, with zero where it has no pixel."""
        numbers = self.grid.numbers_of(source.grid, source.pixels)
        places = self.pixels.searchsorted(numbers).clip(max=self.pixels.size - 1)
        shared = self.pixels[places] == numbers
        result = np.zeros((len(maps), self.pixels.size), complex)
        result[:, places[shared]] = as_complex(maps)[:, shared]
        return as_real(result)

    def expand(self, maps: Array, grid: Grid | None = None) -> Array:
        """Turn maps of shape (..., size) into whole maps of Q and U, on its grid or this one."""
        pairs = maps.reshape(*maps.shape[:-1], -1, 2)
        return self.expand_scalar(np.swapaxes(pairs, -1, -2), grid)

    def expand_scalar(self, values: Array, grid: Grid | None = None) -> Array:
        """Turn one value per observed pixel, on the last axis, into whole maps."""
        grid = grid or self.grid
        numbers = grid.numbers_of(self.grid, self.pixels)
        sky = np.zeros((*values.shape[:-1], grid.npix))
        sky[..., numbers[numbers >= 0]] = values[..., numbers >= 0]
        return grid.unflat(sky)


def precision(values: Array) -> type[np.floating]:
    """Return the real type in which to compute: double, unless the values are single already."""
    return np.float32 if values.dtype in (np.float32, np.complex64) else np.float64


def as_complex(maps: Array) -> Array:
    """Return Q + iU of maps, sharing their memory where that is possible."""
    return np.ascontiguousarray(maps, dtype=float).view(complex)


def as_real(values: Array) -> Array:
    """Undo `as_complex`."""
    return np.ascontiguousarray(values, dtype=complex).view(float)


def quarter_turn(maps: Array) -> Array:
    """Turn the polarisation by 45 degrees, (Q, U) -> (-U, Q), which sends E to B and B to -E."""
    return as_real(1j * as_complex(maps))
