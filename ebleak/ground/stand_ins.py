"""What stands in for the observation matrix of a pipeline that has no model.

Passes correct a map for any R', so R' = I would do for purifying it. But the windows and the error
bars come from skies that go through R', and they must lose about the modes that the pipeline
removes. Filters act along the scan, so in the equatorial frame those lie at certain angles in the
plane of l and m. The harmonic filter

    R' = I - Y g Y^T,     0 <= g(l, m / l) <= 1,

takes them out, with Y the synthesis of E and B on the patch. The g is fitted to a few skies that
the pipeline has filtered.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.optimize import lsq_linear

from ebleak.formats.obsmat import ObservationMatrix
from ebleak.geometry.patch import Array, Patch, as_complex, precision
from ebleak.geometry.transforms import Transforms, multipoles
from ebleak.parallel.blocks import chunks

# The cells of g: this many of equal width in log l from this multipole on, by these edges in m / l.
ELL_CELLS, LOWEST_ELL = 8, 12
SLANT_EDGES = (0.06, 0.12, 0.2, 0.3, 0.42, 0.55, 0.7, 0.85)
CELLS = ELL_CELLS * (len(SLANT_EDGES) + 1)


class NoFilter(ObservationMatrix):
    """R' = I."""

    @classmethod
    def on(cls, pixels: Array) -> "NoFilter":
        """Return it on the pixels in which one whole map is not zero."""
        patch = Patch.of(pixels)
        return cls(patch, scipy.sparse.csr_array(scipy.sparse.identity(patch.size)))


def _cells(lmax: int) -> Array:
    """Return the cell of each coefficient."""
    ell, m = multipoles(lmax), np.repeat(np.arange(lmax + 1), np.arange(lmax + 1, 0, -1))
    edges = np.geomspace(min(LOWEST_ELL, lmax / 4), lmax, ELL_CELLS)[:-1]
    slants = np.searchsorted(SLANT_EDGES, m / np.maximum(ell, 1))
    return edges.searchsorted(ell) * (len(SLANT_EDGES) + 1) + slants


@dataclass(frozen=True, eq=False)
class HarmonicFilter(ObservationMatrix):
    """The harmonic filter whose g in each cell is `removed`. Its `matrix` is empty."""

    removed: Array = field(kw_only=True)

    @classmethod
    def on(cls, patch: Patch, removed: Array) -> "HarmonicFilter":
        """Return the filter on some pixels."""
        return cls(patch, scipy.sparse.csr_array((0, 0)), removed=removed)

    @property
    def _written(self) -> Array:
        return np.ones(self.patch.pixels.size, bool)

    @cached_property
    def _transforms(self) -> Transforms:
        return Transforms(self.patch)

    @cached_property
    def _gains(self) -> Array:
        return self.removed[_cells(self.patch.lmax)]

    def apply(self, maps: Array) -> Array:
        kind = precision(maps)
        result, gains = np.array(maps, kind, order="C"), self._gains.astype(kind)
        fields = result.view(np.result_type(kind, np.complex64))
        for part in chunks(len(maps), self._transforms.maps_at_once):
            modes = self._transforms.spin_modes(fields[part], 2, 2)
            fields[part] -= self._transforms.spin_field(gains * modes, 2)
        return result

    def apply_transpose(self, maps: Array) -> Array:
        # Only the pixels' areas keep it from being symmetric.
        areas = np.broadcast_to(self.patch.relative_areas, self.patch.pixels.size).repeat(2)
        areas = areas.astype(precision(maps))
        return areas * self.apply(maps / areas)


def fit_harmonic_filter(patch: Patch, skies: Array, seen: Array, hits: Array) -> Array:
    """Return the `removed` that best takes some skies to the pipeline's maps of them.

    Both have the shape (skies, size), and the squares of the residuals are weighted by the hits.
    """
    transforms, cells = Transforms(patch), _cells(patch.lmax)
    normal, right, roots = np.zeros((CELLS, CELLS)), np.zeros(CELLS), np.sqrt(hits).repeat(2)
    parts = np.empty((CELLS, patch.size), np.float32)
    for sky, filtered in zip(skies, seen, strict=True):
        modes = transforms.spin_modes(as_complex(sky), 2, 2).astype(np.complex64)
        for block in chunks(CELLS, transforms.maps_at_once):
            chosen = cells == np.arange(CELLS)[block, None, None]
            parts[block] = roots * transforms.spin_field(chosen * modes, 2).view(np.float32)
        normal += parts @ parts.T
        right += parts @ (roots * (sky - filtered))
    # A cell in which the skies have next to no power is left unfiltered.
    root = np.linalg.cholesky(normal + 1e-5 * np.trace(normal) / CELLS * np.eye(CELLS)).T
    return lsq_linear(root, np.linalg.solve(root.T, right), (0, 1), "bvls").x.round(4)
