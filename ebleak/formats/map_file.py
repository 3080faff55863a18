"""An open file of maps, whatever its layout: named columns on one grid, and a header."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from ebleak.errors import EbleakError
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.stokes import is_blank
from ebleak.limits import require_memory

PIXELS_PER_STEP = 2**20
# The names of a column that lists the pixels of a partial map.
PIXEL_NAMES = ("PIXEL", "PIXELS", "PIX", "IPIX", "INDEX", "HPX_INDEX")


def header_texts(cards: Iterable[tuple[str, object]]) -> dict[str, str]:
    """Return every key that has a value, in upper case, with that value as text."""
    texts = {
        key.upper(): (value.decode() if isinstance(value, bytes) else str(value)).strip()
        for key, value in cards
        if value is not None and not isinstance(value, fits.Undefined)
    }
    return {key: text for key, text in texts.items() if text.lower() not in ("", "unknown", "none")}


def plane_names(shape: tuple[int, ...]) -> list[str]:
    """Return names for the maps of an array that has none, given its shape less the pixels'."""
    sizes = [size for size in shape if size != 1] or [1]
    stokes = {1: "I", 2: "QU", 3: "IQU"}.get(sizes[0], "")
    if stokes and len(sizes) == 1:
        return list(stokes)
    if stokes and sizes == [sizes[0]] * 2:
        return [first + second for first in stokes for second in stokes]
    return [f"COLUMN_{number}" for number in range(int(np.prod(sizes)))]


@dataclass(frozen=True)
class MapFile:
    """What the readers of all layouts return.

    Attributes
    ----------
    label
        Its role and path, for messages.
    header
        As from `header_texts`.
    names
        Those of the columns, in upper case.
    column
        Reads one column by its number, flattened.
    pixels
        If the columns are partial, this reads the pixel numbers of one.
    stokes_axis
        Whether it is a FITS cube with such an axis.
    area
        Of a pixel of `grid`, over that of the file's own, which may be of no grid.
    """

    label: str
    header: dict[str, str]
    names: list[str]
    grid: Grid
    column: Callable[[int], Array]
    pixels: Callable[[int], Array] | None = None
    stokes_axis: bool = False
    area: float = 1.0

    @property
    def maps(self) -> list[int]:
        """The numbers of the columns, but for any that lists pixels."""
        return [n for n, name in enumerate(self.names) if not (self.pixels and name in PIXEL_NAMES)]

    def _listed(self, pixels: Array, order: str) -> Array:
        pixels = pixels.astype(np.int64)
        if (
            np.any((pixels < 0) | (pixels >= self.grid.npix))
            or np.unique(pixels).size < pixels.size
        ):
            raise EbleakError(
                f"the PIXEL column of {self.label} repeats a pixel or has one that does not "
                f"exist at {self.grid}. Write the file again."
            )
        return self.grid.restored(pixels, order)

    def read(self, columns: Sequence[int], order: str) -> tuple[Array, bool]:
        """Return whole maps with zero for every blank, and whether there was one.

        The last two columns are Q and U, so a blank in either stands for both.
        """
        npix, bad = self.grid.npix, self.header.get("BAD_DATA", "nan").replace("D", "E")
        require_memory(20 * len(columns) * npix, f"reading {self.label}", "Lower its resolution")
        values = np.empty((len(columns), npix))
        stored = [self.column(number) for number in columns]
        if self.pixels:
            values.fill(np.nan)
            for row, number, listed in zip(values, columns, stored, strict=True):
                row[self._listed(self.pixels(number), order)] = listed
        blanks = False
        for start in range(0, npix, PIXELS_PER_STEP):
            stop = min(start + PIXELS_PER_STEP, npix)
            part = values[:, start:stop]
            if not self.pixels and order == "NESTED":
                source = self.grid.reordered(np.arange(start, stop), order)
                part[:] = [column[source] for column in stored]
            elif not self.pixels:
                part[:] = [column[start:stop] for column in stored]
            blank = is_blank(part) | (part == float(bad))
            blank[-2:] = blank[-2:].any(axis=0)
            part[blank] = 0
            blanks |= bool(blank.any())
        return self.grid.unflat(values), blanks
