"""Plate carree (CAR) pixels: even steps in longitude and latitude, over the sphere or a box of it.

On Fejer's first grid the poles lie on the edges of pixels, and on Clenshaw and Curtis's a row lies
on each. pixell's `downgrade` and `upgrade` of the latter give Fejer's rows with a shift. The rings
are numbered from the north, and the columns eastwards. A map may run either way along both, and its
box may cross longitude 0. Callers' maps are pixell's, which carry their WCS.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import ducc0
import healpy as hp
import numpy as np
import scipy.ndimage

from ebleak.errors import EbleakError
from ebleak.geometry.grid import Array, Grid, Rings, response_of, separations, unit_vectors

# The longitudes of two grids are the same if they agree to one such part of a pixel.
PARTS = 7200
# A header may round a step or a position by this share of a pixel.
ROUNDING = 0.01
_AXES = {"RA---CAR": "DEC--CAR", "GLON-CAR": "GLAT-CAR", "ELON-CAR": "ELAT-CAR"}
_CURE = "Reproject it to Fejer's or to the Clenshaw-Curtis grid, as pixell makes them"


def _numbers(steps: range) -> Array:
    return np.arange(steps.start, steps.stop, steps.step)


def _steps(first: int, count: int, *, rising: bool) -> range:
    return range(first, first + count) if rising else range(first, first - count, -1)


def plain_cards(header: Mapping[str, Any], what: str) -> dict[str, Any]:
    """Return the keys of a WCS in degrees, with no matrix, having checked that it is upright."""

    def number(key: str, default: float = 0.0) -> float:
        return float(header.get(key, default))

    cards: dict[str, Any] = {}
    for i in (1, 2):
        step = number(f"CD{i}_{i}", number(f"CDELT{i}", 1) * number(f"PC{i}_{i}", 1))
        cards |= {f"NAXIS{i}": int(header[f"NAXIS{i}"]), f"CTYPE{i}": header[f"CTYPE{i}"]}
        cards |= {f"CRPIX{i}": number(f"CRPIX{i}"), f"CRVAL{i}": number(f"CRVAL{i}")}
        cards |= {f"CDELT{i}": step, f"CUNIT{i}": "deg"}
        if not str(header.get(f"CUNIT{i}", "deg")).lower().startswith("deg"):
            raise EbleakError(f"{what} has axes in {header[f'CUNIT{i}']}. Give them in degrees.")
    turns = ("CD1_2", "CD2_1", "PC1_2", "PC2_1", "CROTA1", "CROTA2", "CRVAL2", "LONPOLE")
    turned = [key for key in turns if not abs(number(key)) < 1e-9]
    if number("LATPOLE", 90) < 0:
        turned.append("LATPOLE")
    if turned:
        raise EbleakError(
            f"{what} is an oblique CAR map, with {turned[0]} = {header[turned[0]]}, so its rows "
            f"are not lines of constant latitude. {_CURE}."
        )
    return cards


def _count(degrees: float, step: float, what: str) -> int:
    """Return the number of steps in an angle, which must be whole."""
    count = degrees / abs(step) if 0.25 / 60 < abs(step) <= 90 else 0.5
    if abs(count - round(count)) > ROUNDING:
        raise EbleakError(
            f"{what} has pixels of {60 * abs(step):.6g} arcmin, which do not divide {degrees:g} "
            f"degrees or are finer than 0.25 arcmin. {_CURE}."
        )
    return round(count)


@dataclass(frozen=True)
class Car(Grid):
    """A box of one CAR grid.

    Attributes
    ----------
    circle, meridian
        The steps round the equator, and from pole to pole.
    on_poles
        Whether a row lies on each pole.
    offset, phase
        The longitude of column 0, in steps and in PARTS of a step.
    rows, columns
        The ring of each row of a map, and the number of each column, modulo `circle`.
    cards
        The header that it came with, which results get too.
    shift
        How far the rows lie south of Fejer's, in PARTS of a step.
    """

    circle: int
    meridian: int
    on_poles: bool
    phase: int
    rows: range
    columns: range
    offset: float = field(compare=False, repr=False)
    cards: Mapping[str, Any] = field(compare=False, repr=False)
    shift: int = 0

    def __str__(self) -> str:
        sides = dict.fromkeys(
            f"{side:.4g}" for side in (21600 / self.circle, 10800 / self.meridian)
        )
        name = "Clenshaw-Curtis" if self.on_poles else "Fejer"
        text = f"CAR pixels of {' by '.join(sides)} arcmin on the {name} grid"
        if self.shift:
            text += f", shifted south by {self.shift / PARTS:.3g} of a pixel"
        if self.phase:
            text += f", shifted east by {self.offset:.3g} of a pixel"
        return text

    @classmethod
    def of_array(cls, values: Any, what: str) -> "Car | None":
        wcs = getattr(values, "wcs", None)
        if wcs is None or np.ndim(values) < 2:
            return None
        axes, (height, width) = wcs.wcs, np.shape(values)[-2:]
        # Its text header would be rounded, and takes a thousand times as long to make.
        header = {"NAXIS1": width, "NAXIS2": height}
        for i, matrix in enumerate(wcs.pixel_scale_matrix[:2, :2], 1):
            header |= {f"CTYPE{i}": axes.ctype[i - 1], f"CD{i}_1": matrix[0], f"CD{i}_2": matrix[1]}
            header |= {f"CRPIX{i}": axes.crpix[i - 1], f"CRVAL{i}": axes.crval[i - 1]}
        if grid := cls.of_header(header, what):
            return grid
        raise EbleakError(f"{what} has the axes {' and '.join(axes.ctype)}, not CAR. {_CURE}.")

    @classmethod
    def of_header(cls, header: Mapping[str, Any], what: str) -> "Car | None":
        if (header.get("CTYPE1"), header.get("CTYPE2")) not in _AXES.items():
            return None
        cards = plain_cards(header, what)
        east, north = cards["CDELT1"], cards["CDELT2"]
        circle, meridian = _count(360, east, what), _count(180, north, what)
        halves = meridian - 2 * np.sign(north) * (1 - cards["CRPIX2"])  # From the north pole.
        column = cards["CRVAL1"] * circle / 360 + np.sign(east) * (1 - cards["CRPIX1"])
        if not np.isfinite(halves + column):
            raise EbleakError(f"{what} has a CRPIX or a CRVAL that is no number. Correct it.")
        shift = 0
        if abs(halves - round(halves)) > 2 * ROUNDING:
            shift, halves = round((halves % 2 - 1) / 2 * PARTS), halves // 2 * 2 + 1
        first, phase = divmod(round(column * PARTS), PARTS)
        rows = _steps(round(halves) // 2, cards["NAXIS2"], rising=north < 0)
        columns = _steps(first % circle, cards["NAXIS1"], rising=east > 0)
        on_poles = round(halves) % 2 == 0
        if not (rows and 0 < len(columns) <= circle and min(rows[0], rows[-1]) >= 0) or (
            max(rows[0], rows[-1]) >= meridian + on_poles
        ):
            raise EbleakError(
                f"{what} is empty, reaches beyond a pole or goes round the sky more than once. Cut "
                "it to the sphere."
            )
        offset = float(column - first)
        return cls(circle, meridian, on_poles, phase, rows, columns, offset, cards, shift)

    def _boxed(self, factor: int, shape: tuple[int, int], corner: tuple[float, float]) -> "Car":
        """Return a box of pixels `factor` times as wide, with pixell's directions.

        `corner` is the centre of its south-eastern pixel, as a ring and a column of this grid.
        """
        east, north = 360 * factor / self.circle, 180 * factor / self.meridian
        latitude = 90 - np.degrees(self._theta(corner[0]))
        centre = (np.degrees(self._phi(corner[1])) - east * (shape[1] - 1) / 2 + 180) % 360 - 180
        cards = {"NAXIS1": shape[1], "CRPIX1": (shape[1] + 1) / 2, "CRVAL1": centre}
        row = 1 - latitude / north
        cards |= {"NAXIS2": shape[0], "CRPIX2": row if self.shift else round(2 * row) / 2}
        grid = Car.of_header({**self.cards, **cards, "CDELT1": -east, "CDELT2": north}, "the grid")
        assert grid is not None
        return grid

    def header(self) -> dict[str, Any]:
        return dict(self.cards)

    @property
    def identity(self) -> str:
        # The keys of stored products and purifications hash this text. It must never change.
        return (
            f"Car(circle={self.circle}, meridian={self.meridian}, on_poles={self.on_poles}, "
            f"phase={self.phase}, rows={self.rows}, columns={self.columns})"
        ) + (f" shifted by {self.shift}" if self.shift else "")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def lmax(self) -> int:
        return min(self.meridian, self.circle // 2) - 1

    @property
    def resolution(self) -> float:
        return np.pi / (self.lmax + 1)

    @cached_property
    def whole(self) -> "Car":
        height = self.meridian + self.on_poles
        return self._boxed(1, (height, self.circle), (height - 1, self.circle // 2))

    @cached_property
    def _wcs(self) -> Any:
        from astropy.wcs import WCS

        wcs = WCS(naxis=2)
        for name in ("ctype", "crpix", "crval", "cdelt"):
            setattr(wcs.wcs, name, [self.cards[f"{name.upper()}{i}"] for i in (1, 2)])
        return wcs

    def wrap(self, values: Array) -> Array:
        from pixell.enmap import ndmap

        return ndmap(np.asarray(values), self._wcs)

    def _theta(self, ring: Any) -> Array:
        return (ring + (0 if self.on_poles else 0.5 + self.shift / PARTS)) * np.pi / self.meridian

    def _phi(self, column: Any) -> Array:
        return (column + self.offset) * 2 * np.pi / self.circle

    def _lattice(self, pixels: Array) -> tuple[Array, Array]:
        """Return each pixel's ring and column."""
        row, column = np.divmod(pixels, len(self.columns))
        return _numbers(self.rows)[row], (_numbers(self.columns) % self.circle)[column]

    def _in_box(self, ring: Array, column: Array) -> tuple[Array, Array]:
        """Return the indices in a map of rings and columns, which may lie outside it."""
        across = (column - self.columns.start) * self.columns.step
        return (ring - self.rows.start) * self.rows.step, (across + 0.5) % self.circle - 0.5

    def _pixels(self, ring: Array, column: Array) -> Array:
        (height, width), (row, across) = self.shape, self._in_box(ring, column)
        inside = (row >= 0) & (row < height) & (across < width)
        return np.where(inside, row * width + across, -1).astype(np.int64)

    def _position(self, x: Array, y: Array, z: Array) -> tuple[Array, Array]:
        """Return the ring and the column of directions, with their fractions."""
        ring = (np.arctan2(np.hypot(x, y), z) - self._theta(0)) * self.meridian / np.pi
        return ring, np.arctan2(y, x) * self.circle / (2 * np.pi) - self.offset

    def numbers_of(self, other: Grid, pixels: Array) -> Array:
        assert isinstance(other, Car)
        return pixels if other == self else self._pixels(*other._lattice(pixels))

    @property
    def rings(self) -> Rings:
        theta = self._theta(_numbers(self.rows)).clip(0, np.pi)
        return Rings(theta, np.full(theta.size, self.circle, np.uint64), 0 * theta + self._phi(0))

    def ring_places(self, pixels: Array) -> tuple[Array, Array]:
        return pixels // len(self.columns), self._lattice(pixels)[1]

    @cached_property
    def _rule(self) -> tuple[str, Array]:
        """ducc0's name of the grid, and the quadrature weight of a pixel in each row."""
        name = "CC" if self.on_poles else "F1"
        weights = ducc0.sht.get_gridweights(name, self.meridian + self.on_poles)
        if self.shift:  # Each row has its area, and the first and the last reach the poles.
            edges = self._theta(np.arange(1, self.meridian) - 0.5)
            weights = -2 * np.pi * np.diff(np.cos([0, *edges, np.pi]))
        return name, weights[_numbers(self.rows)] / self.circle

    def areas(self, pixels: Array) -> Array:
        return self._rule[1][pixels // len(self.columns)]

    def angles(self, pixels: Array) -> tuple[Array, Array]:
        ring, column = self._lattice(pixels)
        return self._theta(ring), self._phi(column)

    def points(self, pixels: Array, split: int) -> Array:
        (ring, column), within = self._lattice(pixels), (np.arange(split) + 0.5) / split - 0.5
        theta = self._theta(ring[:, None] + within.repeat(split)).clip(1e-12, np.pi - 1e-12)
        return unit_vectors(theta, self._phi(column[:, None] + np.tile(within, split)))

    def rings_of_points(self, pixels: Array, split: int) -> tuple[Rings, Array, Array]:
        (row, column), steps = self.ring_places(pixels), np.arange(split)
        within = (steps + 0.5) / split - 0.5
        theta = self._theta(_numbers(self.rows)[:, None] + within).clip(0, np.pi).ravel()
        nphi = np.full(theta.size, split * self.circle, np.uint64)
        rings = Rings(theta, nphi, 0 * theta + self._phi(within[0]))
        ring = split * row[:, None] + steps.repeat(split)
        return rings, ring, split * column[:, None] + np.tile(steps, split)

    def pixels_at(self, x: Array, y: Array, z: Array) -> Array:
        ring, column = map(np.rint, self._position(x, y, z))
        return self._pixels(ring.clip(0, self.meridian + self.on_poles - 1), column)

    def interpolate(self, values: Array, x: Array, y: Array, z: Array) -> Array:
        (height, width), (row, across) = self.shape, self._in_box(*self._position(x, y, z))
        if width < self.circle:
            across = across.clip(0, width - 1)
        places = [row.clip(0, height - 1), across]
        result = scipy.ndimage.map_coordinates(values, places, order=1, mode="grid-wrap")
        return result * (self.pixels_at(x, y, z) >= 0)

    def rim(self, inside: Array) -> Array:
        padded = np.pad(np.asarray(inside), ((1, 1), (0, 0)))
        padded = np.pad(padded, ((0, 0), (1, 1)), "wrap" if self._is_round else "constant")
        touching = scipy.ndimage.maximum_filter(padded, 3, mode="constant") & ~padded
        row, across = np.array(np.nonzero(touching)) - 1
        ring = self.rows.start + self.rows.step * row
        on_sky = (ring >= 0) & (ring < self.meridian + self.on_poles)
        column = self.columns.start + self.columns.step * across
        return unit_vectors(self._theta(ring[on_sky]), self._phi(column[on_sky]))

    @property
    def _is_round(self) -> bool:
        return len(self.columns) == self.circle

    @cached_property
    def _cells(self) -> Array:
        row, column = (np.arange(size, dtype=np.int32) for size in self.shape)
        of_row = 16 * (row // 4) * -(-column.size // 4) + 4 * (row % 4)
        return (of_row[:, None] + 16 * (column // 4) + column % 4).ravel()

    def cell_numbers(self) -> Array:
        return self._cells

    def coarser(self, factor: int) -> "Car":
        if self.circle % factor or self.meridian % factor or (self.on_poles and factor % 2 == 0):
            raise EbleakError(
                f"{self} make no grid in squares of {factor}. Give a factor that divides "
                f"{self.meridian} and {self.circle}{', and is odd' if self.on_poles else ''}."
            )
        # The squares lie alike in every box: one ends at longitude 180, as in pixell's downgrade.
        origins = (-(factor // 2) if self.on_poles else 0, self.circle // 2 + 1)
        shape, corner = [], []
        for steps, origin in zip((self.rows, self.columns), origins, strict=True):
            low, high = sorted((end - origin) // factor for end in (steps[0], steps[-1]))
            shape.append(high - low + 1)
            corner.append(origin + factor * high + (factor - 1) / 2)
        width = min(shape[1], self.circle // factor)
        return self._boxed(factor, (shape[0], width), (corner[0], corner[1]))

    def _of_rings(self, values: Array) -> Array:
        rings = values.reshape(len(values), len(self.rows), self.circle)
        return self.wrap(rings.take(_numbers(self.columns), axis=2, mode="wrap"))

    def field(self, alm: Array, spin: int) -> Array:
        return self._of_rings(self.rings.synthesis(alm, spin))

    def averaged_e_map(self, alm: Array) -> Array:
        """Along a ring the average scales each m. Across it, Gauss's rule of two points serves."""
        lmax, rings = hp.Alm.getlmax(alm.size), self.rings
        orders = np.arange(lmax + 1)
        alm = alm * np.sinc(orders / self.circle).repeat(lmax + 1 - orders)
        total = np.zeros((2, *self.shape))
        for side in (-1, 1):
            theta = (rings.theta + side * np.pi / self.meridian / 12**0.5).clip(0, np.pi)
            total += self._of_rings(Rings(theta, rings.nphi, rings.phi0).synthesis(alm, 2)) / 2
        return self.wrap(total)

    def _as_rings(self, rows: Array, *, whole: bool) -> Array:
        """Return whole maps on full rings: the box's own, or all of them from the north."""
        height = self.meridian + self.on_poles if whole else len(self.rows)
        places = _numbers(self.rows) if whole else np.arange(height)
        rings = np.zeros((len(rows), height, self.circle))
        rings[:, places[:, None], _numbers(self.columns) % self.circle] = rows
        return rings

    def analyse(self, rows: Array, lmax: int, *, noiseless: bool = False) -> Array:
        rings, spin = self._as_rings(rows, whole=True), 2 * (len(rows) - 1)
        if self.shift:
            return self._fitted(rings, spin, lmax)
        options = {"geometry": self._rule[0], "phi0": self._phi(0), "lmax": lmax, "nthreads": 0}
        return ducc0.sht.analysis_2d(map=rings, spin=spin, **options)

    def _fitted(self, rings: Array, spin: int, lmax: int) -> Array:
        """Analyse rows that have no exact quadrature, by bringing them to Fejer's.

        Continued through the poles, each m of a field is a Fourier series in theta, of cosines or
        of sines. The rows fix its coefficients.
        """
        count, orders = self.meridian, np.arange(self.circle // 2 + 1)
        ours, fejer = self._theta(np.arange(count)), (np.arange(count) + 0.5) * np.pi / count
        modes = np.fft.rfft(rings, axis=2)
        for parity in (0, 1):
            # A sine is a cosine that lags by a quarter of a turn.
            phases = (np.outer(x, np.arange(count) + parity) for x in (ours, fejer))
            at_ours, at_fejer = (np.cos(x - parity * np.pi / 2) for x in phases)
            chosen = orders % 2 == parity
            modes[:, :, chosen] = np.linalg.solve(at_ours.T, at_fejer.T).T @ modes[:, :, chosen]
        options = {"geometry": "F1", "phi0": self._phi(0), "lmax": lmax, "nthreads": 0}
        moved = np.fft.irfft(modes, self.circle, axis=2)
        return ducc0.sht.analysis_2d(map=moved, spin=spin, **options)

    def window_modes(self, taper: Array) -> Array:
        rings = self._as_rings(np.asarray(taper)[None] * self._rule[1][:, None], whole=False)
        options = {"spin": 0, "lmax": self.lmax, **self.rings.options()}
        return ducc0.sht.adjoint_synthesis(map=rings.reshape(1, -1), **options)[0]

    def pixel_response(self, lmax: int, taper: Array | None = None) -> Array:
        weights = self._rule[1] * (1 if taper is None else np.sum(np.asarray(taper) ** 2, axis=1))
        rows = np.searchsorted(np.cumsum(weights), weights.sum() * (np.arange(32) + 0.5) / 32)
        return response_of(*separations(self.points(rows * len(self.columns), 16)), lmax)
