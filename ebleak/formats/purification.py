"""A solved matrix purification, and its file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.outputs import check_output, check_version
from ebleak.formats.products import DamagedError, as_bytes, as_text, read_product, write_product
from ebleak.geometry.patch import Array, Patch
from ebleak.limits import require_memory

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Purification:
    """The pure-B modes of one observation matrix and window.

    Attributes
    ----------
    window
        The weights that purified maps carry, shape (npix,).
    modes
        Unit vectors over the pixels where the window is not zero, with Q and U side by side.
    key
        A hash of the matrix, the window and the settings.
    """

    window: Array
    modes: Array
    key: str


def write_purification(
    path: str | Path, purification: Purification, *, overwrite: bool = False, record: str = ""
) -> None:
    """Store a purification atomically, with a `record` of how it was made."""
    check_output(Path(path), overwrite=overwrite)
    pixels = np.flatnonzero(purification.window)
    arrays = {
        "purification_format": FORMAT_VERSION,
        "nside": round(np.sqrt(purification.window.size / 12)),
        "pixels": pixels,
        "window": purification.window[pixels],
        "modes": purification.modes,
        "key": as_bytes(purification.key),
        "record": as_bytes(record),
    }
    write_product(Path(path), arrays)


def read_purification(path: str | Path) -> Purification:
    """Read what `write_purification` or `ebleak clean --method matrix` stored."""
    path, label = Path(path), f"the purification {path}"
    try:
        require_memory(path.stat().st_size, label, "Lower Nside")
        stored = read_product(path)
        check_version(int(stored["purification_format"]), FORMAT_VERSION, label)
    except (OSError, DamagedError, KeyError) as error:
        raise EbleakError(
            f"{label} is missing, damaged or another kind of file. Check the path, or remove it "
            "and solve again with `ebleak clean --obsmat FILE --method matrix`."
        ) from error
    window = Patch(int(stored["nside"]), stored["pixels"]).expand_scalar(stored["window"])
    return Purification(window, stored["modes"], as_text(stored["key"]))
