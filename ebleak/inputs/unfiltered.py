"""Unfiltered maps, such as a satellite's, brought to the frame and the pixels of a ground band."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.maps import SkyMap
from ebleak.geometry.cover import check_cover
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.harmonics import frame_matrix, rotate
from ebleak.geometry.patch import Patch
from ebleak.geometry.table import grid_of
from ebleak.geometry.transforms import multipoles
from ebleak.inputs.manifest import Band
from ebleak.inputs.reading import reader_of
from ebleak.limits import require_memory


@dataclass
class Unfiltered:
    """Reads the maps of a band with `filter_like`, as harmonics in the other band's frame.

    They fade out above the multipoles that both grids resolve, since a sharp end would make the
    Galaxy ring across the sky. The maps then hold the sky at the centres of the other's pixels.
    """

    keys: Band

    @cached_property
    def ground(self) -> SkyMap:
        """The other band's first map."""
        like = self.keys.like
        assert like is not None
        return reader_of(like).read(Path(like.maps[0]), "map")

    @cached_property
    def _source(self) -> Grid:
        return reader_of(self.keys).header(Path(self.keys.maps[0]))[0]

    @property
    def _grid(self) -> Grid:
        return grid_of(self.ground.values)

    @property
    def resolved(self) -> int:
        """The highest multipole that is left as it was."""
        return min(self._source.resolved, self._grid.resolved)

    @cached_property
    def _fading(self) -> Array:
        last = min(self._source.lmax, self._grid.lmax)
        beyond = (np.arange(self._grid.lmax + 1) - self.resolved) / (last + 1 - self.resolved)
        return np.cos(np.pi / 2 * beyond.clip(0, 1)) ** 2

    def response(self) -> Array:
        """Return the factor on each multipole beside the beam, with the maps' own pixel window."""
        if not self.keys.pixel_window:
            return self._fading
        return self._fading * self._source.pixel_response(self._grid.lmax)

    def _frames(self, sky: SkyMap, path: Path) -> tuple[str, str]:
        if sky.coord is None:
            raise EbleakError(
                f"{path} does not state its frame, so it cannot be rotated. Give ",
                Setting("map_coord"),
                ', which is "G" for the maps of Planck and WMAP.',
            )
        if self.ground.coord is None:
            warn(
                f"the maps of {self.keys.filter_like} state no frame, and are taken to be "
                f"equatorial. Give bands.{self.keys.filter_like}.coord."
            )
        return sky.coord, self.ground.coord or "C"

    def _check_cover(self, sky: SkyMap, path: Path, frames: tuple[str, str]) -> None:
        seen, source = Patch.of(self.ground.qu.any(axis=0)), grid_of(sky.values)
        pixels = source.pixels_at(*frame_matrix(*frames[::-1]) @ seen.grid.centres(seen.pixels))
        check_cover(
            source.flat(sky.qu.any(axis=0))[pixels] & (pixels >= 0),
            str(path),
            cure=("Give a map that is not masked, and check ", Setting("map_coord")),
            otherwise="count as zero",
        )

    def check(self, sky: SkyMap, path: Path) -> tuple[str, str]:
        """Refuse a map that cannot be brought to the other band, or return both frames."""
        source, frames = grid_of(sky.values), self._frames(sky, path)
        if source.whole != self._source.whole:
            raise EbleakError(
                f"{path} has {source}, but the band's first map has {self._source}. Give all on "
                "one grid."
            )
        require_memory(40 * source.whole.npix, f"the harmonics of {path}", "Lower its resolution")
        self._check_cover(sky, path, frames)
        return frames

    def modes(self, sky: SkyMap, path: Path) -> Array:
        """Return the E and the B coefficients of one map, up to the other band's band limit."""
        source, frames = grid_of(sky.values), self.check(sky, path)
        lmax, ell = min(source.lmax, self._grid.lmax), multipoles(self._grid.lmax)
        modes = np.zeros((2, ell.size), complex)
        modes[:, ell <= lmax] = [rotate(x, *frames) for x in source.analyse(sky.qu, lmax)]
        return self._fading[ell] * modes
