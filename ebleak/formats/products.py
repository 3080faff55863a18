"""Stored products: named arrays in an HDF5 file, with a format version and checksums."""

import io
import json
import zlib
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from ebleak.errors import EbleakError
from ebleak.formats.atomic import atomic_path
from ebleak.geometry.patch import Array

FORMAT_VERSION = 1
Product = dict[str, Array]


class DamagedError(EbleakError):
    """A stored product is missing, cut short or altered."""


def as_bytes(text: str) -> Array:
    """Return a text as an array, which a product can hold."""
    return np.frombuffer(text.encode(), np.uint8)


def as_text(values: Array) -> str:
    """Undo `as_bytes`."""
    return values.tobytes().decode()


def _checksum(values: Array) -> str:
    return f"{values.dtype.str} {values.shape} {zlib.crc32(values.reshape(-1).view(np.uint8).data)}"


def write_product(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    """Write numeric arrays, whose names may hold slashes, atomically."""
    values = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    # The file is built in memory, because HDF5 does not recover from a disk that fills under it.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs["format_version"] = FORMAT_VERSION
        sums = json.dumps({name: _checksum(array) for name, array in values.items()})
        file["checksums"] = as_bytes(sums)
        for name, array in values.items():
            file[name] = array
    with atomic_path(path) as partial:
        partial.write_bytes(image.getbuffer())


def read_product(path: Path) -> Product:
    """Return every array of a product, each checked against its checksum."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise EbleakError(f"{path} is from a newer ebleak. Upgrade to read it.")
            sums = json.loads(as_text(file["checksums"][()]))
            product = {name: np.asarray(file[name][()]) for name in sums}
        if all(_checksum(array) == sums[name] for name, array in product.items()):
            return product
    except (OSError, KeyError, ValueError, RuntimeError, TypeError):
        pass
    raise DamagedError(
        f"{path} is damaged or missing. Run the study's command again, which recomputes it."
    )
