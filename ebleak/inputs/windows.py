"""The windows of a manifest's bands, which by default are one.

Foregrounds are uneven. Bands that weight the sky differently see different amounts of them, and a
likelihood takes that for their spectrum in frequency, or for decorrelation.
"""

from collections.abc import Sequence

import numpy as np

from ebleak.errors import EbleakError, warn
from ebleak.geometry.grid import Array, Grid
from ebleak.inputs.agreement import check_overlap
from ebleak.inputs.band_files import PartMaps
from ebleak.runs.progress import log

# Bands keep their own hits if the squares of those correlate so well with the shared ones'.
ALIKE = 0.995
# A band that keeps less than this share of its pixels draws a warning.
FEW = 0.5

Parts = Sequence[PartMaps]


def _whole(part: PartMaps, values: Array, grid: Grid) -> Array:
    return grid.flat(part.patch.expand_scalar(values, grid))


def _footprint(parts: Parts, grid: Grid) -> Array:
    """Return whether each pixel of a grid is observed and has hits in all of some parts."""
    seen = (x.observed if x.hits is None else x.observed * x.hits for x in parts)
    return np.all(
        [_whole(x, values, grid) > 0 for x, values in zip(parts, seen, strict=True)], axis=0
    )


def _coadded_hits(parts: Parts, grid: Grid, inside: Array) -> Array:
    """Return the sum of some parts' hits in the pixels `inside`, with a mean of 1."""
    hits = np.sum([_whole(x, x.hits, grid)[inside] for x in parts if x.hits is not None], axis=0)
    return hits / hits.mean()


class Windows:
    """The pixels that each band may use, and the hits that weight them.

    Parameters
    ----------
    bands
        Each band's parts, by name.
    shared, by_hits
        Whether all bands have one window, and whether the method weights the pixels by their hits.
    """

    def __init__(self, bands: dict[str, Parts], *, shared: bool, by_hits: bool) -> None:
        self._bands, self._shared, self._by_hits = bands, shared, by_hits
        self._found: dict[Grid, tuple[Array, Array | None]] = {}
        self._pixels: dict[tuple[str, Grid], Array] = {}

    def _pixels_of(self, name: str, grid: Grid) -> Array:
        """Return the numbers of a band's pixels on a grid."""
        if (name, grid) not in self._pixels:
            self._pixels[name, grid] = np.flatnonzero(_footprint(self._bands[name], grid))
        return self._pixels[name, grid]

    def _of_all(self, grid: Grid) -> tuple[Array, Array | None]:
        """Return the pixels of all bands, and the geometric mean of their hits if those differ."""
        if grid not in self._found:
            inside = np.ones(grid.npix, bool)
            for parts in self._bands.values():
                inside &= _footprint(parts, grid)
            if not inside.any():
                raise EbleakError(
                    "the bands have no pixel in common. Check their frames, or give "
                    'spectra.window = "own".'
                )
            self._found[grid] = inside, None
            if self._by_hits:
                hits = np.array([_coadded_hits(x, grid, inside) for x in self._bands.values()])
                mean = np.exp(np.log(hits).mean(axis=0))
                likeness = (
                    hits**2 @ mean**2 / np.linalg.norm(hits**2, axis=1) / np.linalg.norm(mean**2)
                )
                self._found[grid] = inside, mean if likeness.min() < ALIKE else None
        return self._found[grid]

    def of(self, name: str, grid: Grid) -> tuple[Array, list[Array | None]]:
        """Return a band's pixels and each of its parts' hits, as whole maps on its grid.

        The splits of a band always have the same pixels. Under shared hits each part's own are
        rescaled, so that their sum is those.
        """
        parts = self._bands[name]
        inside = _footprint(parts, grid)
        if not inside.any():
            raise EbleakError("the maps have no pixel in common. Check their frames.")
        for other in (x for x in self._bands if x > name):
            theirs = self._pixels_of(other, grid)
            check_overlap(int(inside[theirs].sum()), min(inside.sum(), theirs.size), other)
        factors = np.ones(grid.npix)
        if self._shared and len(self._bands) > 1:
            before, (inside, hits) = inside.sum(), self._of_all(grid)
            if (kept := inside.sum() / before) < FEW:
                warn(
                    f"only {kept:.0%} of the pixels are in every band, and the window that all "
                    "share leaves out the rest. Leave the smallest band out, or give "
                    'spectra.window = "own".'
                )
            if kept < 1 or hits is not None:
                log.info(
                    "the band %s keeps %.0f%% of its pixels in the shared window", name, 100 * kept
                )
            if hits is not None:
                factors[inside] = hits / _coadded_hits(parts, grid, inside)
        whole = [
            None if x.hits is None else grid.unflat(factors * _whole(x, x.hits, grid))
            for x in parts
        ]
        return grid.unflat(inside), whole
