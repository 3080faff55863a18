"""Masks, hit maps and other maps that are no Stokes parameters."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.conventions import FRAME_NAMES, is_variance, parse_frame
from ebleak.formats.headers import check_frames, frame_of, open_maps, pixel_order, unit_keys
from ebleak.formats.healpix import table_hdu
from ebleak.formats.images import image_hdu
from ebleak.formats.map_file import MapFile
from ebleak.formats.outputs import new_file
from ebleak.formats.weighted import diagonal_columns, weight_columns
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


def _as_hits(file: MapFile, columns: list[int], order: str) -> Array:
    """Return the mean of some columns of hits or inverse variances, or of variances inverted."""
    mean = sum(file.read([number], order)[0][0] for number in columns) / len(columns)
    assert isinstance(mean, np.ndarray)
    units = [file.header[key] for key in unit_keys(file, columns)]
    if mean.min() < -0.01 * np.abs(mean).max():
        raise EbleakError(
            f"{file.label} has negative values, as a map of the sky has. Give hits or inverse "
            "variances."
        )
    if any(map(is_variance, units)) or file.names[columns[0]].endswith("_COV"):
        warn(f"{file.label} holds variances, so their inverses are taken for the weights.")
        np.divide(1, mean, out=mean, where=mean > 0)
    return mean * file.area


def _hits(file: MapFile, column: str | None, setting: Setting) -> Array:
    """Return the hits of Q and U, from whichever columns have them."""
    order = pixel_order(file, None, _HEADER)
    if column is not None:
        return _as_hits(file, [_named_column(file, column, setting)], order)
    counts = [file.names.index(name) for name in _OF_HITS if name in file.names]
    matrix = weight_columns(file) or ({} if counts else diagonal_columns(file, order))
    if not matrix and not counts and {"QQ_COV", "UU_COV"} <= set(file.names):
        matrix = {name: file.names.index(f"{name}_COV") for name in ("QQ", "UU")}
    # A plane that is empty, as when hits are stored in I alone, is no weight of Q and U.
    if matrix and (hits := _as_hits(file, [matrix["QQ"], matrix["UU"]], order)).any():
        return hits
    if counts or len(file.maps) == 1:
        return _as_hits(file, (counts or file.maps)[:1], order)
    return _weights(file, None, setting) * file.area


def _weights(file: MapFile, column: str | None, setting: Setting) -> Array:
    """Return the column that was asked for, or the only one that can be meant."""
    order = pixel_order(file, None, _HEADER)

    def read(number: int) -> Array:
        return file.read([number], order)[0][0]

    if column is not None:
        return read(_named_column(file, column, setting))
    variances = any(is_variance(file.header[key]) for key in unit_keys(file, file.maps))
    if (matrix := weight_columns(file)) and not variances:
        return (read(matrix["QQ"]) + read(matrix["UU"])) / 2
    for name in _OF_MASK:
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
        if other.min() < -0.01 * np.abs(other).max():
            raise EbleakError(
                f"{file.label} has negative values, as a map of the sky has. Give a mask, or "
                "choose its column with ",
                setting,
                ".",
            )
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
    with open_maps(path, "hit map" if counts else "mask", loosely=True) as file:
        frame = frame_of(file, coord, (Setting(f"{name}_coord"), " C, G or E"))
        read = _hits if counts else _weights
        return read(file, column, Setting(f"{name}_column", "column")), frame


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


def write_hits(path: Path, hits: Array, coord: str | None, *, overwrite: bool) -> None:
    """Write a hit map as FITS, in RING order or as an image, with its frame if that is known."""
    grid = grid_of(hits)
    if grid.has_orders:
        hdus = fits.HDUList([fits.PrimaryHDU(), table_hdu({"HITS": hits}, grid, "HITS", "RING")])
    else:
        hdus = fits.HDUList([image_hdu(hits, grid)])
    if coord:
        hdus[-1].header["COORDSYS"] = coord
    with new_file(path, overwrite=overwrite) as partial:
        save_fits(partial, hdus)


def load_columns(path: Path, what: str, grid: Grid, like: str) -> Array:
    """Return every column of a file on the pixels of `like`, flattened and with 0 for blanks."""
    with open_maps(path, what) as file:
        check_same_pixels(file.grid, file.label, grid, like)
        order = pixel_order(file, None, _HEADER)
        columns = (grid.take(file.read([number], order)[0], file.grid) for number in file.maps)
        return np.concatenate(list(map(grid.flat, columns)))
