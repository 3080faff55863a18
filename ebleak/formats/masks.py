"""Masks, hit maps and other maps that are no Stokes parameters."""

import re
from pathlib import Path

import numpy as np
from astropy.io import fits

from ebleak.errors import EbleakError, Setting
from ebleak.formats.conventions import FRAME_NAMES, parse_frame
from ebleak.formats.headers import check_frames, frame_of, open_maps, pixel_order, unit_keys
from ebleak.formats.healpix import table_hdu
from ebleak.formats.images import image_hdu
from ebleak.formats.map_file import MapFile
from ebleak.formats.outputs import new_file
from ebleak.formats.weighted import weight_columns
from ebleak.formats.writers import save_fits
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.harmonics import frame_matrix
from ebleak.geometry.regrid import resampled
from ebleak.geometry.table import check_same_pixels, grid_of

_HEADER = ("the file a correct header",)
# Of several columns, the first of these that a file has is its mask, or its hits.
_OF_MASK, _OF_HITS = ("PMASK", "P_MASK", "MASK", "SIGNAL"), ("HITS", "N_OBS", "NHITS", "NOBS")


def _named_column(file: MapFile, name: str, setting: Setting) -> int:
    if name.strip().upper() in file.names:
        return file.names.index(name.strip().upper())
    if name.isascii() and name.isdigit() and 1 <= int(name) <= len(file.maps):
        return file.maps[int(name) - 1]
    raise EbleakError(
        f"{file.label} has the columns {', '.join(file.names)}. Give ",
        setting,
        " one of them, or its number from 1.",
    )


def _weights(file: MapFile, column: str | None, setting: Setting, *, counts: bool) -> Array:
    """Return the column that was asked for, or the only one that can be meant."""
    order = pixel_order(file, None, _HEADER)

    def read(number: int) -> Array:
        return file.read([number], order)[0][0]

    if column is not None:
        return read(_named_column(file, column, setting))
    variances = any(re.search(r"[^-]2", file.header[key]) for key in unit_keys(file, file.maps))
    if (matrix := weight_columns(file)) and not variances:
        return (read(matrix["QQ"]) + read(matrix["UU"])) / 2
    for name in _OF_HITS + _OF_MASK if counts else _OF_MASK:
        if name in file.names:
            return read(file.names.index(name))
    if file.names == ["TEMPERATURE", "N_OBS"] and "MAP" in file.header.get("TELESCOP", ""):
        if (weights := read(1)).max() > 1:  # WMAP's masks are in N_OBS, and so are its counts.
            raise EbleakError(
                f"{file.label} has counts or bits in N_OBS, and so is no mask of WMAP's. Give one "
                "of zeros and ones, or ",
                setting,
                ".",
            )
        return weights
    found = read(file.maps[0])
    for other in map(read, file.maps[1:]):
        if not found.any():
            found = other
        elif other.any() and np.any(other != found):
            raise EbleakError(
                f"{file.label} has columns that differ ({', '.join(file.names)}). Choose one with ",
                setting,
                ".",
            )
    return found


def load_mask(
    path: Path, name: str, *, column: str | None, coord: str | None, counts: bool = False
) -> tuple[Array, str | None]:
    """Return a mask, or the `counts` of a hit map, on its own grid, and its frame if known.

    Its settings are NAME_column and NAME_coord.
    """
    with open_maps(path, "hit map" if counts else "mask") as file:
        frame = frame_of(file, coord, (Setting(f"{name}_coord"), " C, G or E"))
        return _weights(file, column, Setting(f"{name}_column", "column"), counts=counts), frame


def moved_mask(
    weights: Array, frame: str | None, grid: Grid | None, coord: str | None, *, counts: bool = False
) -> tuple[Array, str]:
    """Return a mask on a grid and in the frame `coord`, and what that took, if anything.

    With no grid it keeps its own pixels, and if either frame is unknown it is not turned.
    """
    source, steps, rotation = grid_of(weights), [], np.eye(3)
    if frame and coord and frame != coord:
        rotation, grid = frame_matrix(coord, frame), grid or source.whole
        steps.append(f"turned from {FRAME_NAMES[frame]} to {FRAME_NAMES[coord]} coordinates")
    if grid and grid.whole != source.whole:
        steps.append(f"brought from {source} to {grid}")
    return resampled(weights, grid or source, rotation, counts=counts), " and ".join(steps)


def read_mask(
    path: str | Path,
    *,
    coord: str | None = None,
    like: Array | None = None,
    column: str | None = None,
    counts: bool = False,
) -> Array:
    """Read a mask or a hit map as one whole map, with zero for blanks.

    Parameters
    ----------
    path
        A HEALPix or CAR file, in FITS or HDF5.
    coord, like
        The frame, "C", "G" or "E", and a map that it is for. It is turned to the one, and brought
        to the pixels of the other. Of zeros and ones, a pixel is then kept only if all of it is.
        Other weights are averaged over each pixel.
    column
        The name of its column, or its number from 1, if there are several that differ.
    counts
        Whether it holds hits or inverse variances, which scale with a pixel's area.

    Returns
    -------
    Array
        Shape (npix,) in RING order, or a pixell map of shape (ny, nx), in the file's own units.
    """
    weights, frame = load_mask(Path(path), "mask", column=column, coord=None, counts=counts)
    if coord and not frame:
        check_frames(frame, coord, (f"the mask {path}", "its map"))
    grid, coord = None if like is None else grid_of(like), coord and (parse_frame(coord) or coord)
    return moved_mask(weights, frame, grid, coord, counts=counts)[0]


def write_hits(path: Path, hits: Array, *, overwrite: bool) -> None:
    """Write a hit map as FITS, in RING order or as an image."""
    grid = grid_of(hits)
    if grid.has_orders:
        hdus = fits.HDUList([fits.PrimaryHDU(), table_hdu({"HITS": hits}, grid, "HITS", "RING")])
    else:
        hdus = fits.HDUList([image_hdu(hits, grid)])
    with new_file(path, overwrite=overwrite) as partial:
        save_fits(partial, hdus)


def load_columns(path: Path, what: str, grid: Grid, like: str) -> Array:
    """Return every column of a file on the pixels of `like`, flattened and with 0 for blanks."""
    with open_maps(path, what) as file:
        check_same_pixels(file.grid, file.label, grid, like)
        order = pixel_order(file, None, _HEADER)
        columns = (grid.take(file.read([number], order)[0], file.grid) for number in file.maps)
        return np.concatenate(list(map(grid.flat, columns)))
