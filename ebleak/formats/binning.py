"""SOOPERCOOL's binning file."""

from pathlib import Path

import numpy as np

from ebleak.formats.faults import reading
from ebleak.geometry.patch import Array


def read_binning(path: Path) -> Array:
    """Return the first and last multipole of each bin, shape (bins, 2)."""
    expected = "an .npz with equally long arrays bin_low and bin_high"
    with reading(path, "binning file", expected), np.load(path, allow_pickle=False) as file:
        return np.stack([file["bin_low"], file["bin_high"]], axis=1).astype(float)
