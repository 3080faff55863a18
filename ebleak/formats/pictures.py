"""The file of the maps that an analysis's report shows."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebleak.formats.outputs import check_version
from ebleak.formats.products import Product, as_bytes, as_text, read_product, write_product
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.table import grid_in

FORMAT_VERSION = 1
FIELDS = ("Q", "B_before", "B_after")


@dataclass(frozen=True, eq=False)
class Pictures:
    """A band's FIELDS in uK, shape (3, pixels), with NaN outside the taper."""

    name: str
    patch: Patch
    fields: Array


def write_pictures(path: Path, pictures: Sequence[Pictures]) -> None:
    """Write each band's fields, their pixels, and the FITS keys of their grid."""
    arrays: Product = {"pictures_format": np.array(FORMAT_VERSION)}
    for band in pictures:
        header = json.dumps(band.patch.grid.header(), default=float)
        own = dict(zip(FIELDS, band.fields.astype(np.float32), strict=True))
        own |= {"pixels": band.patch.pixels, "grid": as_bytes(header)}
        arrays |= {f"bands/{band.name}/{key}": values for key, values in own.items()}
    write_product(path, arrays)


def read_pictures(path: Path) -> list[Pictures]:
    """Undo `write_pictures`."""
    arrays, pictures = read_product(path), []
    check_version(int(arrays["pictures_format"]), FORMAT_VERSION, str(path))
    for name in (key.split("/")[1] for key in arrays if key.endswith("/grid")):
        grid = grid_in(json.loads(as_text(arrays[f"bands/{name}/grid"])), str(path))
        assert grid is not None
        fields = np.array([arrays[f"bands/{name}/{key}"] for key in FIELDS])
        pictures.append(Pictures(name, Patch(grid, arrays[f"bands/{name}/pixels"]), fields))
    return pictures
