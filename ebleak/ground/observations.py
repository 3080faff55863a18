"""Observations that TOAST saved as HDF5."""

from pathlib import Path

import h5py
import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.faults import reading
from ebleak.ground.toolkit import private_data, toast
from ebleak.limits import require_memory


def _check_classes(file: h5py.File, path: Path) -> None:
    """TOAST's loader imports and calls the classes that a file names, so allow only its own."""
    items = [file]
    file.visititems(lambda _, item: items.append(item))
    for item in items:
        for key in (key for key in item.attrs if key.endswith("class")):
            if not str(item.attrs[key]).startswith("toast."):
                raise EbleakError(
                    f"the observation {path} asks to load the class {item.attrs[key]}, which is "
                    "not TOAST's. Load it in your own workflow, and use ebleak.toast_ops there."
                )


def read_observation(path: Path, det_flags: str) -> toast.Data:
    """Return one observation on this rank alone, with its flags but without its timestreams."""
    data = private_data()
    with reading(path, "observation", "an observation saved by TOAST"):
        with h5py.File(path, "r", locking=False) as file:
            _check_classes(file, path)
            shared = sum(item.nbytes for item in file["shared"].values())
            flagged = det_flags in file["detdata"]
        require_memory(2 * shared, f"the observation {path}", "Split it")
        observation = toast.io.load_hdf5(str(path), data.comm, detdata=[det_flags])
    if not flagged:
        observation.detdata.ensure(det_flags, dtype=np.uint8)
    data.obs.append(observation)
    return data
