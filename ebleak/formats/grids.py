"""The grid of a stored product, and that of a user's map or geometry file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ebleak.errors import EbleakError, Setting
from ebleak.formats.conventions import (
    CONVENTION_KEYS,
    inverted_unit,
    parse_convention,
    parse_order,
    parse_unit,
)
from ebleak.formats.headers import frame_of, implied_convention, open_maps, unit_keys
from ebleak.formats.units import stated_ghz
from ebleak.geometry.grid import Grid
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.table import grid_in, grid_of_nside


def stored_grid(grid: Grid) -> dict[str, Any]:
    """Return what a product stores of its grid: the "nside", or else the "grid" as JSON."""
    if isinstance(grid, Healpix):
        return {"nside": grid.nside}
    return {"grid": json.dumps(grid.header())}


def restored_grid(stored: Mapping[str, Any], label: str) -> Grid:
    """Undo `stored_grid`."""
    if "grid" not in stored:
        return grid_of_nside(int(stored["nside"]), label)
    if grid := grid_in(json.loads(stored["grid"]), label):
        return grid
    raise EbleakError(f"{label} is on pixels that this ebleak does not know. Upgrade to read it.")


@dataclass(frozen=True)
class Geometry:
    """A file's grid, and those of its conventions that its header states."""

    grid: Grid
    coord: str | None
    units: str | None = None
    order: str | None = None
    convention: str | None = None
    stokes_axis: bool | None = None
    frequency_ghz: float | None = None


def read_geometry(path: Path, coord: str | None = None) -> Geometry:
    """Read the header of a map, of a mask or of a geometry that has no data."""
    with open_maps(path, "map or geometry", needs_data=False) as file:
        units = [file.header[key] for key in unit_keys(file, file.maps[:3])]
        signs = [file.header.get(key, "") for key in CONVENTION_KEYS]
        return Geometry(
            file.grid,
            frame_of(file, coord, (Setting("map_coord"), " C, G or E")),
            next(filter(None, (parse_unit(text) or inverted_unit(text) for text in units)), None),
            parse_order(file.header.get("ORDERING", "")),
            next(filter(None, map(parse_convention, signs)), implied_convention(file)),
            None if file.grid.has_orders else file.stokes_axis,
            stated_ghz(file.header),
        )
