"""A user's maps and masks as files, with what the user has said of them.

The commands fill these classes from their options, and a manifest from its keys.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ebleak.errors import EbleakError, Setting, warn, worded
from ebleak.formats.beam import BeamFile
from ebleak.formats.headers import check_frames
from ebleak.formats.instrument import Bandpass, BandpassFile
from ebleak.formats.maps import MapLayout, SkyMap, load_layout, load_map, warn_if_implausible
from ebleak.formats.masks import load_mask, moved_mask
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.stokes import as_weights
from ebleak.inputs.map_keys import MapKeys


@dataclass(frozen=True)
class MapReader:
    """Reads the maps of one pipeline. Each of its settings overrules their headers.

    Attributes
    ----------
    prefix
        The first word of those settings in messages: "map" or "satellite".
    frequency
        In GHz or as a bandpass, for maps in Rayleigh-Jeans or flux units.
    """

    units: str | None = None
    coord: str | None = None
    order: str | None = None
    convention: str | None = None
    columns: Sequence[str] | None = None
    prefix: str = "map"
    frequency: float | BandpassFile | None = None

    def _options(self, *, beside: bool) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in ("units", "coord", "order", "convention")}
        options = {"defaults": given} if beside else {**given, "columns": self.columns}
        return {**options, "frequency": self.frequency}

    def layout(self, path: Path, *, beside: bool = False) -> MapLayout:
        """Return how a map would be read, without its values."""
        return load_layout(path, "map", self.prefix, **self._options(beside=beside))

    def header(self, path: Path, *, beside: bool = False) -> tuple[Grid, str | None]:
        """Return the grid and the frame of a map that could be read, without its values."""
        layout = self.layout(path, beside=beside)
        return layout.grid, layout.coord

    def unstated(self, paths: Iterable[Path], *, beside: bool = False) -> list[object]:
        """Return what the values of some maps depend on, beyond their bytes and these settings.

        It is empty for maps in CMB units whose convention is stated or COSMO. The keys of stored
        products take it.
        """
        layouts = (self.layout(path, beside=beside) for path in paths)
        found = dict.fromkeys((x.frequency_ghz, x.is_implied) for x in layouts)
        return [list(entry) for entry in found if any(entry)]

    def read(self, path: Path, what: str, weights: Path | None = None) -> SkyMap:
        """Read a map, which messages call `what`, and divide it by any `weights`."""
        return load_map(path, what, self.prefix, weights=weights, **self._options(beside=False))

    def read_data(self, path: Path, what: str = "map", weights: Path | None = None) -> SkyMap:
        """Read a map of the real sky, and warn if its units look wrong."""
        sky = self.read(path, what, weights)
        warn_if_implausible(sky, f"the {what} {path}", self.prefix, self.frequency)
        return sky

    def read_beside(self, path: Path, what: str, prefix: str = "", **stated: Any) -> SkyMap:
        """Read a template or the map of a pass, where the settings only fill the header's gaps.

        What is `stated` of this file, under settings with that `prefix`, overrules its header.
        """
        return load_map(path, what, prefix or self.prefix, **self._options(beside=True), **stated)


def reader_of(band: MapKeys) -> MapReader:
    """Return what reads a band's maps."""
    settings = (band.units, band.coord, band.order, band.convention)
    units, coord, order, convention = (setting or None for setting in settings)
    frequency = _bandpass_file(band) if band.bandpass else band.frequency_ghz
    return MapReader(units, coord, order, convention, band.columns or None, frequency=frequency)


def _bandpass_file(band: MapKeys) -> BandpassFile:
    options = (band.bandpass_units, band.bandpass_column, band.bandpass_response)
    return BandpassFile(Path(band.bandpass), *options)


def bandpass_of(band: MapKeys) -> Bandpass:
    """Return a band's table, or a spike at its frequency."""
    return _bandpass_file(band).read() if band.bandpass else Bandpass.at(band.frequency_ghz or 0)


def beam_of(band: MapKeys, lmax: int, beyond: int = 0) -> Array:
    """Return b_l of a band that has a table of it, as `BeamFile.read` does."""
    return BeamFile(Path(band.beam), band.beam_column, band.beam_rescale).read(lmax, beyond)


@dataclass(frozen=True)
class MaskFile:
    """A mask or a hit map.

    Attributes
    ----------
    name
        Its setting: "hits", or that of a mask.
    column, coord
        Which of its columns is meant, and its frame if its header is silent.
    """

    name: str
    path: Path
    column: str | None = None
    coord: str | None = None

    def read(self, maps: MapReader, grid: Grid | None, coord: str | None) -> Array:
        """Return it in the frame `coord`, on a grid or else on its own, as one whole map.

        A frame that the user has given for the `maps` also stands for a mask that states none.
        """
        path, setting, counts = self.path, Setting(self.name), self.name == "hits"
        weights, frame = load_mask(
            path, self.name, column=self.column, coord=self.coord, counts=counts
        )
        weights = as_weights(weights, f"the {'hit map' if counts else 'mask'} {path}")
        frame = frame or maps.coord
        if "C" in (frame, coord) and None in (frame, coord):
            warn(
                f"of the {maps.prefix} and the mask {path}, only one states its frame, and the "
                "other is taken to be equatorial too. If it is, give ",
                Setting(f"{maps.prefix}_coord"),
                " C.",
            )
        if None in (frame, coord):
            silent = Setting(f"{maps.prefix if frame else self.name}_coord")
            check_frames(frame, coord, (f"the mask {path}", f"the {maps.prefix}"), silent)
        weights, steps = moved_mask(weights, frame, grid, coord, counts=counts)
        if steps:
            print(worded(setting, f" {path} is {steps}"))
        if not weights.any():
            raise EbleakError(
                setting, f" {path} leaves no pixel of the {maps.prefix}. Check their frames."
            )
        return weights
