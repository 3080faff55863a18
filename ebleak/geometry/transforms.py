"""Spherical harmonic transforms over only the rings that cross a patch.

Coefficients are in healpy's order, up to one lmax. Analysis is the plain quadrature sum,
which equals healpy's, pixell's and NaMaster's with no iterations.
"""

from collections.abc import Iterator
from functools import cache, cached_property, lru_cache

import ducc0
import numpy as np

from ebleak.geometry.grid import Rings
from ebleak.geometry.patch import Array, Patch, as_complex, precision, quarter_turn
from ebleak.geometry.rings import RingSums, ring_functions

_MODES = {1: "GRAD_ONLY", 2: "STANDARD"}
# A block of maps goes through tables of the harmonics, by matrix products, if they are this small.
TABLE_BYTES, FEWEST_MAPS, MAPS_PER_PRODUCT = 2**27, 4, 32


@cache
def multipoles(lmax: int) -> Array:
    """Return l of each coefficient. The first lmax + 1 are those with m = 0."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


@lru_cache(maxsize=4)
def _tables(theta: bytes, lmax: int, spin: int, kind: type) -> list[Array]:
    """Return the `ring_functions` of each m."""
    return [ring_functions(np.frombuffer(theta), m, lmax, spin).astype(kind) for m in range(lmax + 1)]


def _spans(tables: list[Array]) -> Iterator[slice]:
    """Yield where the coefficients of each m lie."""
    start = 0
    for table in tables:
        yield slice(start, start := start + len(table))


def _turns(count: int) -> Iterator[slice]:
    return (slice(start, start + MAPS_PER_PRODUCT) for start in range(0, count, MAPS_PER_PRODUCT))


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

    @cached_property
    def _rings(self) -> RingSums:
        return RingSums(self.patch, self._geometry["lmax"])

    def _tabulated(self, block: Array, spin: int) -> list[Array]:
        """Return the tables for a block of maps or of coefficients, or none if ducc0 is better."""
        theta, lmax, kind = self._geometry["theta"], self._geometry["lmax"], precision(block)
        if len(block) < FEWEST_MAPS or theta.size * lmax**2 * kind().itemsize > TABLE_BYTES:
            return []
        return _tables(theta.tobytes(), lmax, spin, kind)

    def fields(self, alms: Array, spin: int) -> Array:
        """Return the `spin_field` of each of a block of coefficients, in their precision."""
        result = np.empty((len(alms), self.patch.pixels.size), alms.dtype)
        if not (tables := self._tabulated(alms, spin)):
            for field, own in zip(result, alms.astype(complex, copy=False), strict=True):
                field[:] = self.spin_field(own, spin) if spin else self.scalar_field(own[0])
            return result
        for part in _turns(len(alms)):
            sums = np.empty(self._rings.shape(len(alms[part])), alms.dtype)
            for table, waves, span in zip(tables, sums, _spans(tables), strict=True):
                modes = np.ascontiguousarray(alms[part, :, span].transpose(1, 2, 0))
                if len(modes) == 2:
                    curl = 1j * modes[1]
                    modes[1], modes[0] = modes[0] - curl, modes[0] + curl
                np.matmul(table.transpose(1, 2, 0), modes.view(table.dtype), waves.view(table.dtype))
            result[part] = self._rings.fields(sums)
        return result

    def modes(self, fields: Array, spin: int, rows: int) -> Array:
        """Return the `spin_modes` of each of a block of fields. Spin 0 takes their real part."""
        result = np.empty((len(fields), rows, multipoles(self._geometry["lmax"]).size), complex)
        if not (tables := self._tabulated(fields, spin)):
            for own, field in zip(result, fields, strict=True):
                own[:] = self.spin_modes(field, spin, rows) if spin else self.scalar_modes(field.real)
            return result
        for part in _turns(len(fields)):
            sums = np.empty(self._rings.shape(len(fields[part])), complex)
            self._rings.fill(sums, self.weighted(fields[part]) * (self._area / 2))
            for table, waves, span in zip(tables, sums, _spans(tables), strict=True):
                plus, minus = (table.swapaxes(0, 1) @ waves.view(float)).view(complex)
                result[part, 0, span] = (plus + minus).T
                if rows == 2:
                    result[part, 1, span] = 1j * (minus - plus).T
        return result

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
