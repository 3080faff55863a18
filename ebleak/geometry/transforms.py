"""Spherical harmonic transforms over only the rings that cross a patch.

Coefficients are in healpy's order, up to one lmax. Analysis is the plain quadrature sum,
which equals healpy's, pixell's and NaMaster's with no iterations.
"""

from functools import cache

import ducc0
import numpy as np

from ebleak.geometry.grid import Rings
from ebleak.geometry.patch import Array, Patch, as_complex, quarter_turn

_MODES = {1: "GRAD_ONLY", 2: "STANDARD"}


@cache
def multipoles(lmax: int) -> Array:
    """Return l of each coefficient. The first lmax + 1 are those with m = 0."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


class Transforms:
    """Transforms between the maps of one patch and coefficients up to its lmax, or this one.

    Without `quadrature` every pixel has the patch's mean area, which makes analysis the transpose
    of synthesis times that area.
    """

    def __init__(self, patch: Patch, lmax: int | None = None, *, quadrature: bool = True) -> None:
        every, (ring, place) = patch.grid.rings, patch.grid.ring_places(patch.pixels)
        used, position = np.unique(ring, return_inverse=True)
        rings = Rings(every.theta[used], every.nphi[used], every.phi0[used])
        self.patch = patch
        self._index = rings.starts[position] + place
        self._length = int(rings.nphi.sum())
        self._area = patch.pixel_area
        self._weights = patch.relative_areas if quadrature else 1.0
        self._geometry = {**rings.options(), "lmax": lmax or patch.lmax}

    def weighted(self, field: Array) -> Array:
        """Return a field times the weight that analysis gives each pixel, over the mean area."""
        return field * self._weights if np.ndim(self._weights) else field

    def spin_field(self, alms: Array, spin: int) -> Array:
        """Return the complex field, per pixel, of rows of gradient modes and perhaps curl modes."""
        mode = _MODES[len(alms)]
        rings = ducc0.sht.synthesis(alm=alms, spin=spin, mode=mode, **self._geometry)
        return rings[0, self._index] + 1j * rings[1, self._index]

    def spin_modes(self, field: Array, spin: int, rows: int) -> Array:
        """Return the gradient coefficients of a complex field, and in a second row the curl's."""
        rings, field = np.zeros((2, self._length)), self.weighted(field)
        rings[0, self._index], rings[1, self._index] = field.real, field.imag
        alms = ducc0.sht.adjoint_synthesis(
            map=rings, spin=spin, mode=_MODES[rows], **self._geometry
        )
        alms *= self._area
        return alms

    def gradient_field(self, alm: Array, spin: int) -> Array:
        """Return the complex field, per pixel, of a spin above 0 with only these gradient modes."""
        return self.spin_field(alm[None], spin)

    def gradient_modes(self, field: Array, spin: int) -> Array:
        """Return the gradient coefficients of a complex field of a spin above 0."""
        return self.spin_modes(field, spin, 1)[0]

    def scalar_field(self, alm: Array) -> Array:
        """Return the real scalar field, per pixel, with these coefficients."""
        return ducc0.sht.synthesis(alm=alm[None], spin=0, **self._geometry)[0, self._index]

    def scalar_modes(self, field: Array) -> Array:
        """Return the coefficients of a real scalar field that is zero outside the patch."""
        rings = np.zeros((1, self._length))
        rings[0, self._index] = self.weighted(field)
        return self._area * ducc0.sht.adjoint_synthesis(map=rings, spin=0, **self._geometry)[0]

    def e_map(self, alm: Array) -> Array:
        """Return the map with these E coefficients and no B."""
        return self.gradient_field(alm, 2).view(float)

    def b_map(self, alm: Array) -> Array:
        """Return the map with these B coefficients and no E."""
        return quarter_turn(self.e_map(alm))

    def e_modes(self, values: Array) -> Array:
        """Return the E coefficients of one map."""
        return self.gradient_modes(as_complex(values), 2)

    def b_modes(self, values: Array) -> Array:
        """Return the B coefficients of one map."""
        return self.gradient_modes(-1j * as_complex(values), 2)
