"""Spherical harmonic transforms over only the rings that cross a patch.

Coefficients are in healpy's order, up to one lmax. Analysis is the plain quadrature sum,
which equals healpy's and NaMaster's with no iterations.
"""

from functools import cache

import ducc0
import numpy as np

from ebleak.geometry.patch import Array, Patch, as_complex, quarter_turn

_MODES = {1: "GRAD_ONLY", 2: "STANDARD"}


@cache
def multipoles(lmax: int) -> Array:
    """Return l of each coefficient. The first lmax + 1 are those with m = 0."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


class Transforms:
    """Transforms between the maps of one patch and coefficients up to its lmax, or this one."""

    def __init__(self, patch: Patch, lmax: int | None = None) -> None:
        rings = ducc0.healpix.Healpix_Base(patch.nside, "RING").sht_info()
        first = rings["ringstart"].astype(np.int64)
        ring = np.searchsorted(first, patch.pixels, side="right") - 1
        used, position = np.unique(ring, return_inverse=True)
        ends = np.cumsum(rings["nphi"][used].astype(np.int64))
        starts = np.concatenate([[0], ends[:-1]])
        self.patch = patch
        self._index = starts[position] + patch.pixels - first[ring]
        self._length = int(ends[-1])
        self._area = patch.pixel_area
        self._geometry = {
            **{key: rings[key][used] for key in ("theta", "nphi", "phi0")},
            "ringstart": starts.astype(np.uint64),
            "lmax": lmax or patch.lmax,
            "nthreads": 0,
        }

    def spin_field(self, alms: Array, spin: int) -> Array:
        """Return the complex field, per pixel, of rows of gradient modes and perhaps curl modes."""
        mode = _MODES[len(alms)]
        rings = ducc0.sht.synthesis(alm=alms, spin=spin, mode=mode, **self._geometry)
        return rings[0, self._index] + 1j * rings[1, self._index]

    def spin_modes(self, field: Array, spin: int, rows: int) -> Array:
        """Return the gradient coefficients of a complex field, and in a second row the curl's."""
        rings = np.zeros((2, self._length))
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
        rings[0, self._index] = field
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
