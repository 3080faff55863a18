import h5py
import numpy as np
import pytest

from ebleak.errors import EbleakError
from ebleak.formats.products import DamagedError, read_product, write_product

ARRAYS = {
    "a/maps": np.arange(60.0).reshape(3, 20).T,
    "count": np.array(7),
    "none": np.empty((0, 2)),
}


def is_intact(product):
    return product.keys() == ARRAYS.keys() and all(
        np.array_equal(product[k], ARRAYS[k]) for k in ARRAYS
    )


def test_no_changed_byte_gives_other_values(tmp_path):
    path = tmp_path / "product.h5"
    write_product(path, ARRAYS)
    assert is_intact(read_product(path))
    raw, refused = path.read_bytes(), 0
    for place in range(0, len(raw), 7):
        path.write_bytes(raw[:place] + bytes([raw[place] ^ 0x10]) + raw[place + 1 :])
        try:
            assert is_intact(read_product(path))
        except DamagedError:
            refused += 1
    assert refused > 100


def test_a_newer_format_is_named(tmp_path):
    write_product(tmp_path / "product.h5", ARRAYS)
    with h5py.File(tmp_path / "product.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(EbleakError, match="newer ebleak"):
        read_product(tmp_path / "product.h5")
