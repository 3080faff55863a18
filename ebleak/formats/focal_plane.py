"""Focal planes that TOAST saved as HDF5, alone or within a telescope or an observation."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ebleak.errors import EbleakError
from ebleak.formats.faults import reading
from ebleak.geometry.patch import Array

# Detectors that look less than this far apart, in radians, are one pixel of the focal plane.
SAME_SIGHT = 1e-7
WIDEST_DEG = 90


@dataclass(frozen=True, eq=False)
class Plane:
    """The lines of sight, in the file's order.

    Attributes
    ----------
    quaternions
        Of the first detector on each.
    weights
        The sum of its detectors' inverse noise variances, over the mean.
    width_deg
        Twice the largest angle from the boresight.
    """

    quaternions: Array
    weights: Array
    width_deg: float


def _detectors(file: h5py.File, path: Path) -> Array:
    tables: list[h5py.Dataset] = []

    def visit(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and "quat" in (item.dtype.names or ()):
            tables.append(item)

    file.visititems(visit)
    if len(tables) != 1 or not tables[0].size:
        raise EbleakError(
            f"{path} has {len(tables)} tables of detectors with a column `quat`. Give a file with "
            "one, as TOAST's Focalplane.save_hdf5 writes it."
        )
    return tables[0][:]


def read_plane(path: Path) -> Plane:
    """Return the lines of sight in a file. None of the classes that it names is loaded."""
    with reading(path, "focal plane", "a focal plane saved by TOAST"):
        with h5py.File(path, "r", locking=False) as file:
            table = _detectors(file, path)
        quaternions = np.array(table["quat"], float).reshape(len(table), 4)
    lengths = np.linalg.norm(quaternions, axis=1)
    if not np.all(np.abs(lengths - 1) < 1e-4):
        raise EbleakError(
            f"{np.sum(~(np.abs(lengths - 1) < 1e-4))} detectors of the focal plane {path} have no "
            "pointing: their `quat` is no unit quaternion. Save it without them."
        )
    sights = Rotation.from_quat(quaternions).apply([0.0, 0.0, 1.0])
    width = 2 * np.degrees(np.arccos(np.clip(sights[:, 2].min(), -1, 1)))
    if width > WIDEST_DEG:
        raise EbleakError(
            f"the focal plane {path} reaches {width / 2:.0f} degrees from the boresight. Check "
            "that its quaternions are in TOAST's order, x, y, z, w."
        )
    leaders = [min(near) for near in KDTree(sights).query_ball_point(sights, SAME_SIGHT)]
    firsts, numbers = np.unique(leaders, return_inverse=True)
    nets = np.array(table["psd_net"], float) if "psd_net" in (table.dtype.names or ()) else lengths
    weights = np.bincount(numbers, nets**-2 if np.all(nets > 0) else None)
    return Plane((quaternions / lengths[:, None])[firsts], weights / weights.mean(), float(width))
