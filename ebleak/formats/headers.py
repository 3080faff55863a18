"""Open a file of maps, and settle from its header and the user's options how to read it."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import h5py
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ebleak.errors import EbleakError, Part, Setting, warn
from ebleak.formats import healpix, images
from ebleak.formats.conventions import FRAME_NAMES, parse_frame, parse_order
from ebleak.formats.faults import reading
from ebleak.formats.map_file import MapFile

OTHER_FRAME_KEYS = (
    "SKYCOORD",
    "COORDREF",
    "COORDTYP",
    "COORDTYPE",
    "COORD",
    "COORDS",
    "FRAME",
    "CTYPE1",
)
MISSION_KEYS = ("TELESCOP", "MISSION", "INSTRUME")
_GALACTIC_MISSIONS = re.compile(r"(WMAP|Planck|COBE|HFI|LFI)\b", re.IGNORECASE)


def _with_spt3g_units(file: MapFile) -> MapFile:
    """spt3g names only the kind of its values. Its base unit of temperature is the mK."""
    if "MAPTYPE" not in file.header:
        return file
    header = {key: "mK" if text == "Tcmb" else text for key, text in file.header.items()}
    return replace(file, header=header)


@contextmanager
def open_maps(
    path: Path,
    what: str,
    extension: str | None = None,
    *,
    needs_data: bool = True,
    loosely: bool = False,
) -> Iterator[MapFile]:
    """Open a file of maps. Any fault in reading it, inside the block too, is explained.

    `loosely` allows a mask in CAR whose pixels are of no grid.
    """
    label = f"the {what} {path}"
    with reading(path, what, "a HEALPix or CAR map in FITS or HDF5"), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as file:
                yield images.in_hdf5(file, label, loosely=loosely) or healpix.in_hdf5(file, label)
            return
        with path.open("rb") as stream, fits.open(stream) as hdus:
            image = images.in_fits(hdus, label, extension, loosely=loosely)
            if image and needs_data and path.stat().st_size == hdus[0].fileinfo()["datLoc"]:
                raise EbleakError(
                    f"{label} is a geometry with no data. It serves only as ", Setting("like"), "."
                )
            yield _with_spt3g_units(image or healpix.in_fits(hdus, label, extension))


def setting(
    file: MapFile,
    keys: Sequence[str],
    parse: Callable[[str], str | None],
    given: str | None,
    cure: Sequence[Part],
) -> str | None:
    """Return what the user gave, or else what the header's keys agree on, or else None."""
    stated = {key: file.header[key] for key in keys if key in file.header}
    found = {parse(text) for text in stated.values()}
    cards = ", ".join(f"{key} = {text!r}" for key, text in stated.items())
    if given is not None:
        if parse(given) is None:
            raise EbleakError(f"{given!r} is not understood. Give ", *cure, ".")
        if found - {parse(given)}:
            warn(f"{file.label} has {cards}; taking it as {parse(given)}, as asked.")
        return parse(given)
    if None in found or len(found) > 1:
        raise EbleakError(
            f"{file.label} has {cards}, which ebleak cannot use. Convert the map, or if the "
            "header is wrong give ",
            *cure,
            ".",
        )
    return found.pop() if found else None


def frame_of(file: MapFile, given: str | None, cure: Sequence[Part]) -> str | None:
    """Return the frame that the user or the header gives, or else that of the mission it names."""
    # The other keys have other uses too, so they count only where they spell a frame.
    others = [key for key in OTHER_FRAME_KEYS if parse_frame(file.header.get(key, ""))]
    # pixell calls the axes RA and DEC in any frame, so they are the last resort.
    keys = ["COORDSYS"] if "COORDSYS" in file.header else others
    keys = [key for key in keys if key != "CTYPE1"] or keys
    if frame := setting(file, keys, parse_frame, given, cure):
        return frame
    for key in MISSION_KEYS:
        if mission := _GALACTIC_MISSIONS.match(file.header.get(key, "")):
            warn(
                f"{file.label} states no frame, and is taken to be Galactic, as the maps of "
                f"{mission[0]} are. If it has been rotated, give ",
                *cure,
                ".",
            )
            return "G"
    return None


def implied_convention(file: MapFile) -> str | None:
    """Return the sign of U that a file's layout implies, where its header states none.

    FITS follows the IAU, so pixell takes a cube with a STOKES axis for that. spt3g does so with its
    own images.
    """
    return "IAU" if file.stokes_axis or file.header.get("MAPTYPE") == "FLAT" else None


def pixel_order(file: MapFile, given: str | None, cure: Sequence[Part]) -> str:
    """Return "RING" or "NESTED". A grid that has no choice of orders counts as RING."""
    if not file.grid.has_orders:
        return "RING"
    order = setting(file, ["ORDERING"], parse_order, given, cure)
    if order is None:
        raise EbleakError(f"{file.label} does not state its pixel order. Give ", *cure, ".")
    return order


def unit_keys(file: MapFile, columns: Sequence[int]) -> list[str]:
    """Return the header's keys that give the units of these columns."""
    # TOAST counts its unit keys from 0, so one column's unit stands for all.
    of_columns = [f"TUNIT{number + 1}" for number in columns if f"TUNIT{number + 1}" in file.header]
    return of_columns or [key for key in ("TUNIT0", "BUNIT", "UNITS") if key in file.header]


def check_frames(
    first: str | None, second: str | None, names: tuple[str, str], setting: Setting | None = None
) -> None:
    """Refuse two things in different frames, and warn if an unstated one is unlikely to match.

    `setting` is that by which the user could state the missing frame, if there is one.
    """
    stated = first or second
    if stated in ("G", "E") and not (first and second):
        known, silent = names if first else names[::-1]
        otherwise: tuple[Part, ...] = (", or give ", setting) if setting else ()
        warn(
            f"{known} is in {FRAME_NAMES[stated]} coordinates, and {silent} states no frame. It is "
            "taken to have the same. Give its header a COORDSYS",
            *otherwise,
            ".",
        )
    if first and second and first != second:
        raise EbleakError(
            f"{names[0]} is in {FRAME_NAMES[first]} coordinates and {names[1]} in "
            f"{FRAME_NAMES[second]}. Give both in one frame."
        )
