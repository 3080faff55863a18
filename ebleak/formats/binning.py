"""Files of bins: SOOPERCOOL's, and lists of edges or of limits."""

from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError
from ebleak.filetypes import file_kind
from ebleak.formats.columns import parse_columns
from ebleak.formats.faults import reading
from ebleak.geometry.grid import Array
from ebleak.text import read_text

_EDGES = ("bpw_edges", "bin_edges", "edges")


def _numpy_file(path: Path) -> tuple[Array, bool]:
    """Return its numbers, and whether they are SOOPERCOOL's limits."""
    expected = f"an .npz with the arrays bin_low and bin_high, or with {_EDGES[0]}"
    with reading(path, "binning file", expected):
        file = np.load(path, allow_pickle=False)
        if isinstance(file, np.ndarray):
            return file.astype(float), False
        with file:
            names = file.files if len(file) == 1 else [name for name in _EDGES if name in file]
            if {"bin_low", "bin_high"} & set(file.files) or not names:
                return np.stack([file["bin_low"], file["bin_high"]], axis=1).astype(float), True
            return file[names[0]].astype(float), False


def read_binning(path: Path) -> Array:
    """Return the first and last multipole of each bin, shape (bins, 2).

    In a list of edges, each begins a bin and the last is one past the end. In rows of limits, an
    upper one is inclusive, unless each is the next bin's lower one.
    """
    label = f"the binning file {path}"
    if path.suffix in (".npz", ".npy") or "NumPy" in (file_kind(path) or ""):
        numbers, are_limits = _numpy_file(path)
        if are_limits and numbers.ndim == 2 and numbers.size:
            return numbers
    else:
        numbers = parse_columns(read_text(path, "binning file"), label)[1]
    is_list = numbers.ndim == 1 or 1 in numbers.shape
    if is_list and numbers.size > 1:
        return np.stack([numbers.ravel()[:-1], numbers.ravel()[1:] - 1], axis=1)
    if numbers.ndim != 2 or not numbers.size or numbers.shape[1] not in (2, 3):
        raise EbleakError(
            f"{label} holds no bins. Give a list of edges, or rows of each bin's first and last "
            "multipole."
        )
    # The columns may be in any order, and a third is the centre.
    if numbers.shape[1] == 3 or np.all(numbers[:, 0] > numbers[:, 1]):
        numbers = np.sort(numbers, axis=1)
    low, high = numbers[:, [0, -1]].T
    if len(low) > 1 and np.array_equal(high[:-1], low[1:]):
        high = high - 1
    return np.stack([low, high], axis=1)
