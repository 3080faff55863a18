"""Scramble the products of a blinded job, so that whoever opens one sees no map or spectrum.

The bits of each number are read as an integer and multiplied by an odd constant, modulo 2^bits.
That is undone exactly, so unblinding reuses the product. It guards against a glance, and is no
cipher: whoever has the products has the maps too. The arrays get other names, so that a reader
which knows no veil finds the file damaged, and does not take the integers for values.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ebleak.formats import products
from ebleak.formats.products import DamagedError, Product
from ebleak.geometry.patch import Array

# These are the format, and must never change.
PREFIX, FACTOR = "veiled_1/", 0x9E3779B97F4A7C15


def _multiplied(values: Array, power: int, kind: str) -> Array:
    """Return the bits of each value times a power of FACTOR, as a "u"nsigned integer or "f"loat."""
    size = values.itemsize
    factor = np.array(pow(FACTOR, power, 256**size), f"u{size}")
    return np.asarray(np.multiply(values.view(f"u{size}"), factor)).view(f"{kind}{size}")


def veiled(product: Product) -> Product:
    """Return a product with its real numbers scrambled. Counts and texts stay as they are."""
    result = {}
    for name, value in product.items():
        values = np.asarray(value)
        if values.dtype.kind == "f":
            result[PREFIX + name] = _multiplied(np.asarray(values, f"f{values.itemsize}"), 1, "u")
        else:
            result[name] = values
    return result


def read_product(path: Path) -> Product:
    """Return every array of a product, as it was before any veil."""
    return {
        name.removeprefix(PREFIX): _multiplied(x, -1, "f") if name.startswith(PREFIX) else x
        for name, x in products.read_product(path).items()
    }


def read_rows(path: Path, names: Sequence[str], rows: slice) -> list[Array]:
    """Return some rows of some arrays of a product, as they were before any veil."""
    try:
        return products.read_rows(path, names, rows)
    except DamagedError:
        if len(names) > 1:  # Some may be veiled, and others not.
            return [read_rows(path, [name], rows)[0] for name in names]
        return [_multiplied(products.read_rows(path, [PREFIX + names[0]], rows)[0], -1, "f")]


def veil_file(path: Path, *, by_row: bool) -> None:
    """Scramble a stored product in its place, if it is sound and is not veiled yet."""
    try:
        product = products.read_product(path)
    except DamagedError:
        return
    if any(values.dtype.kind == "f" for values in product.values()):
        products.write_product(path, veiled(product), by_row=by_row)
