"""Observations that TOAST saved as HDF5."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import h5py
import numpy as np

from ebleak.errors import EbleakError, warn
from ebleak.formats.faults import reading
from ebleak.ground.toolkit import defaults, private_data, toast
from ebleak.limits import require_memory

# sotodlib's classes only add constructors to these, and store what these store.
_BASES = {
    "site_class": "toast.instrument.GroundSite",
    "focalplane_class": "toast.instrument.Focalplane",
    "telescope_class": "toast.instrument.Telescope",
}


def _foreign_classes(file: h5py.File, path: Path) -> list[tuple[str, str]]:
    """Return the groups and the keys that name sotodlib's classes.

    TOAST's loader imports and calls the classes that a file names, so any others but its own are
    refused.
    """
    items, found = [file], []
    file.visititems(lambda _, item: items.append(item))
    for item in items:
        for key in (key for key in item.attrs if key.endswith("class")):
            name, parents = str(item.attrs[key]), item.name.split("/")[1:-1]
            is_known = key in _BASES and item.name.startswith("/instrument")
            if name.startswith("sotodlib.") and (is_known or parents in (["metadata"], ["attr"])):
                found.append((item.name, key))
            elif not name.startswith("toast."):
                raise EbleakError(
                    f"the observation {path} asks to load the class {name}, which is "
                    "not TOAST's. Load it in your own workflow, and use ebleak.toast_ops there."
                )
    return found


def _write_stand_in(path: Path, stand_in: Path, foreign: list[tuple[str, str]]) -> None:
    """Write a small file that links to an observation's data, and names only TOAST's classes."""
    changed = {name.split("/")[1] for name, _ in foreign}
    with h5py.File(path, "r", locking=False) as file, h5py.File(stand_in, "w") as copy:
        copy.attrs.update(file.attrs)
        for name in file:
            if name in changed:
                file.copy(name, copy)
            else:
                copy[name] = h5py.ExternalLink(path.absolute(), name)
        for name, key in foreign:
            if key in _BASES:
                copy[name].attrs[key] = _BASES[key]
            else:  # Such as its housekeeping, which the matrix does not need.
                del copy[name]


def _check_unflagged(path: Path, det_flags: str, held: list[str]) -> None:
    """Refuse flags that seem to be misnamed, and warn of those that are missing."""
    if det_flags != defaults.det_flags or any("flag" in name.lower() for name in held):
        raise EbleakError(
            f"the observation {path} has no detector flags called {det_flags!r}. Its detector "
            f"data are: {', '.join(held) or 'none'}. Name them with --set filterbin.det_flags=NAME."
        )
    warn(
        "an observation holds no detector flags, so all its samples are taken to be good. If any "
        "were flagged when the map was made, the matrix is wrong: save the flags too."
    )


@contextmanager
def _name_for_toast(path: Path, foreign: list[tuple[str, str]]) -> Iterator[str]:
    """Yield a file's name, or else that of a stand-in which TOAST can load.

    It needs one for `foreign` classes, and for a name that is not UTF-8, which its logger refuses.
    """
    if str(path).isprintable() and not foreign:
        yield str(path)
        return
    with ExitStack() as stack:
        try:
            stand_in = Path(stack.enter_context(tempfile.TemporaryDirectory()), "observation.h5")
            if foreign:
                _write_stand_in(path, stand_in, foreign)
            else:
                stand_in.symlink_to(path.absolute())
        except OSError as error:
            raise EbleakError(
                f"TOAST can open {path} only through a temporary file, and none can be made: "
                f"{error.strerror or error}. Set TMPDIR to a folder that has room."
            ) from error
        yield str(stand_in)


def read_observation(path: Path, det_flags: str) -> toast.Data:
    """Return one observation on this rank alone, with its flags but without its timestreams."""
    data = private_data()
    with reading(path, "observation", "an observation saved by TOAST"):
        with h5py.File(path, "r", locking=False) as file:
            foreign = _foreign_classes(file, path)
            shared = sum(item.nbytes for item in file["shared"].values())
            held = list(file["detdata"])
        if det_flags not in held:
            _check_unflagged(path, det_flags, held)
        require_memory(2 * shared, f"the observation {path}", "Split it")
        with _name_for_toast(path, foreign) as name:
            observation = toast.io.load_hdf5(name, data.comm, detdata=[det_flags])
    if det_flags not in held:
        observation.detdata.ensure(det_flags, dtype=np.uint8)
    data.obs.append(observation)
    return data
