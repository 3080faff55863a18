"""Maps that are stored times their weights, W m, as sotodlib and spt3g write them."""

import re
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError
from ebleak.filetypes import is_file
from ebleak.formats.conventions import parse_stokes
from ebleak.formats.headers import open_maps, pixel_order
from ebleak.formats.map_file import PIXELS_PER_STEP, MapFile
from ebleak.geometry.grid import Array
from ebleak.geometry.table import check_same_pixels, grid_of

# A pixel is left out if the Stokes parameters are this hard to tell apart in it, as in FilterBin.
RCOND = 1e-3
# A whole matrix by rows, or TOAST's upper triangle.
_FLATTENED = {9: "II IQ IU QI QQ QU UI UQ UU", 6: "II IQ IU QQ QU UU", 4: "QQ QU UQ UU"}


def weights_beside(path: Path) -> Path | None:
    """Return NAME_weights.EXT for NAME_wmap.EXT, if it is there."""
    other = path.parent / re.sub(r"(?<=[_.])wmap(?=(\.\w+)+$)", "weights", path.name)
    return other if other != path and is_file(other) else None


def weight_columns(file: MapFile) -> dict[str, int]:
    """Return the columns of a matrix of weights by names such as "QU", if the file holds one."""
    names = [name.replace("T", "I") for name in file.names]
    if "QQ" in names and "UU" in names:
        return {name: n for n, name in enumerate(names) if re.fullmatch("[IQU]{2}", name)}
    # healpy has no names for the columns of a flattened matrix.
    if not all(file.names[n].startswith("COLUMN") for n in file.maps):
        return {}
    return dict(zip(_FLATTENED.get(len(file.maps), "").split(), file.maps, strict=False))


def diagonal_columns(file: MapFile, order: str) -> dict[str, int]:
    """Return those of a file of weights that has two or three planes with no such names.

    Three are II, QQ and UU, as ACT and sotodlib write them. TOAST's for Q and U alone are QQ, QU
    and UU, which shows in the negative values of the second.
    """
    names = [parse_stokes(file.names[n]) for n in file.maps]
    if all(names) and sorted(filter(None, names)) in (list("QU"), list("IQU")):
        found = {f"{name}{name}": n for name, n in zip(names, file.maps, strict=True)}
    elif len(names) in (2, 3) and all(file.names[n].startswith("COLUMN") for n in file.maps):
        found = dict(zip(("II", "QQ", "UU")[-len(names) :], file.maps, strict=True))
    else:
        return {}
    if len(found) == 3 and file.read([file.maps[1]], order)[0].min() < 0:
        return dict(zip(("QQ", "QU", "UU"), file.maps, strict=True))
    return found


def _solve(weights: Array, maps: Array) -> Array:
    """Return W^-1 m for blocks of shape (pixels, n, n), and zero where that is ill defined."""
    diagonal, identity = np.einsum("pii->pi", weights), np.eye(maps.shape[1])
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    # A parameter with no weight at all drops out, and leaves the others as they are.
    blocks = np.where(identity, 1, weights * scale[:, :, None] * scale[:, None])
    strengths = np.linalg.eigvalsh(blocks)
    good = (strengths[:, 0] > RCOND * strengths[:, -1]) & (diagonal[:, -2:] > 0).all(axis=1)
    if maps.shape[1] == 3:  # Where the weights mix I into Q and U, a blank I leaves them unknown.
        good &= (maps[:, 0] != 0) | ~weights[:, 0, 1:].any(axis=1)
    blocks[~good] = identity
    return good[:, None] * scale * np.linalg.solve(blocks, (scale * maps)[..., None])[..., 0]


def unweighted(values: Array, path: Path, order: str, label: str) -> Array:
    """Return the map m, given W m and the file of W: a matrix, its diagonal or one weight."""
    grid, stokes = grid_of(values), "IQU"[-len(values) :]
    with open_maps(path, "weights") as file:
        check_same_pixels(file.grid, file.label, grid, label)
        order = pixel_order(
            file, None if "ORDERING" in file.header else order, ["a correct header"]
        )
        columns = weight_columns(file) or diagonal_columns(file, order)
        if not columns and len(file.maps) in (1, len(stokes)):
            columns = dict(zip((x + x for x in stokes), file.maps * len(stokes), strict=False))
        if any(x + x not in columns for x in stokes) or ("IQ" in columns and "I" not in stokes):
            raise EbleakError(
                f"{file.label} has {len(file.maps)} column(s), which are no weights for the "
                f"{', '.join(stokes)} of {label}. Give those that were written with it."
            )
        rows = grid.flat(values)
        pixels = np.flatnonzero(rows.any(axis=0))
        weights = np.zeros((pixels.size, len(stokes), len(stokes)))
        # Some writers fill only the upper triangle.
        for i, j in combinations_with_replacement(range(len(stokes)), 2):
            if (name := stokes[i] + stokes[j]) in columns:
                whole = grid.take(file.read([columns[name]], order)[0], file.grid)
                weights[:, i, j] = weights[:, j, i] = grid.flat(whole)[0, pixels]
    if np.any(rows[-2:, pixels].any(axis=0) & (weights[:, -1, -1] <= 0)):
        raise EbleakError(
            f"{file.label} has no weight in pixels where {label} has data. Give the weights that "
            "were written with it."
        )
    for start in range(0, pixels.size, PIXELS_PER_STEP):
        part = slice(start, start + PIXELS_PER_STEP)
        rows[:, pixels[part]] = _solve(weights[part], rows[:, pixels[part]].T).T
    return grid.unflat(rows)
