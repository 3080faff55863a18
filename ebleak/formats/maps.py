"""Polarisation maps and masks: from users' conventions to ours, and back."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits

from ebleak.errors import EbleakError
from ebleak.formats.conventions import (
    FRAME_NAMES,
    MICROKELVIN,
    parse_convention,
    parse_frame,
    parse_order,
    parse_unit,
)
from ebleak.formats.healpix import Table, open_table
from ebleak.formats.outputs import check_version, new_file
from ebleak.geometry.patch import Array
from ebleak.geometry.stokes import nside_of
from ebleak.warning import warn

# A map is stamped with the first version whose readers would find its window. These purifications
# have an earlier one than the rest, and a map with no window is of version 1.
FIRST_VERSIONS = {"matrix": 1, "resolvent": 2}
FORMAT_VERSION = 3
# The rms of Q and U in uK, from a filtered B-mode sky to the noise of a Planck half mission.
PLAUSIBLE_UK = (0.01, 150.0)
OTHER_FRAME_KEYS = ("SKYCOORD", "COORDTYP", "COORDTYPE", "COORD", "COORDS", "FRAME")
MISSION_KEYS = ("TELESCOP", "MISSION", "INSTRUME")
_GALACTIC_MISSIONS = re.compile(r"(WMAP|Planck|COBE|HFI|LFI)\b", re.IGNORECASE)
_STOKES = re.compile(r"(?:STOKES)?([ITQU])(?:STOKES|POLARI[SZ]ATION|POL|MAP)?")


@dataclass(frozen=True, eq=False)
class SkyMap:
    """A map in ebleak's conventions, with those of its file.

    Attributes
    ----------
    values
        Q, U or I, Q, U, shape (2 or 3, npix): RING, uK_CMB, COSMO, and zero where unobserved.
    coord
        "C", "G" or "E", or None if unknown.
    units, order, convention, blank
        How the file holds it: "K_CMB", "mK_CMB" or "uK_CMB"; "RING" or "NESTED"; "COSMO" or
        "IAU"; and the value of an unobserved pixel.
    notes
        What ebleak has done to it, as header keys that begin with EB.
    window
        The weights, shape (npix,), that a purified map already carries.
    """

    values: Array
    coord: str | None = None
    units: str = "uK_CMB"
    order: str = "RING"
    convention: str = "COSMO"
    blank: float = 0.0
    notes: Mapping[str, str] = field(default_factory=dict)
    window: Array | None = None

    @property
    def qu(self) -> Array:
        """Q and U, shape (2, npix)."""
        return self.values[-2:]

    @property
    def nside(self) -> int:
        """The resolution."""
        return nside_of(self.values)


def _setting(
    table: Table,
    keys: Sequence[str],
    parse: Callable[[str], str | None],
    given: str | None,
    flag: str,
) -> str | None:
    """Return what the user gave, or else what the header's keys agree on, or else None."""
    stated = {key: table.header[key] for key in keys if key in table.header}
    found = {parse(text) for text in stated.values()}
    cards = ", ".join(f"{key} = {text!r}" for key, text in stated.items())
    if given is not None:
        if parse(given) is None:
            raise EbleakError(f"{given!r} is not understood. Give {flag}.")
        if found - {parse(given)}:
            warn(f"{table.label} has {cards}; taking it as {parse(given)}, as asked.")
        return parse(given)
    if None in found or len(found) > 1:
        raise EbleakError(
            f"{table.label} has {cards}, which ebleak cannot use. Convert the map, or if the "
            f"header is wrong give {flag}."
        )
    return found.pop() if found else None


def _frame(table: Table, given: str | None, flag: str) -> str | None:
    """Return the frame that the user or the header gives, or else that of the mission it names."""
    # The other keys have other uses too, so they count only where they spell a frame.
    others = [key for key in OTHER_FRAME_KEYS if parse_frame(table.header.get(key, ""))]
    keys = ["COORDSYS"] if "COORDSYS" in table.header else others
    if frame := _setting(table, keys, parse_frame, given, flag):
        return frame
    for key in MISSION_KEYS:
        if mission := _GALACTIC_MISSIONS.match(table.header.get(key, "")):
            warn(
                f"{table.label} states no frame, and is taken to be Galactic, as the maps of "
                f"{mission[0]} are. If it has been rotated, give {flag}."
            )
            return "G"
    return None


def _is_nested(table: Table, given: str | None, flag: str) -> bool:
    order = _setting(table, ["ORDERING"], parse_order, given, flag)
    if order is None:
        raise EbleakError(f"{table.label} does not state its pixel order. Give {flag}.")
    return order == "NESTED"


def _stokes_columns(table: Table, given: Sequence[str] | None, flag: str) -> list[int]:
    """Return the numbers of the columns of Q, U or of I, Q, U."""
    listing = f"{table.label} has the columns {', '.join(table.names)}"
    if given is not None:
        names = [name.strip().upper() for name in given]
        if len(set(names)) != len(names) or len(names) not in (2, 3) or {*names} - {*table.names}:
            raise EbleakError(f"{listing}. Give {flag} two or three of them: Q,U or I,Q,U.")
        return [table.names.index(name) for name in names]
    found: dict[str, list[int]] = {"I": [], "Q": [], "U": []}
    for number, name in enumerate(table.names):
        bare = re.sub(r"[\s_-]", "", name)
        if match := _STOKES.fullmatch("I" if bare in ("TEMPERATURE", "INTENSITY") else bare):
            found[match[1].replace("T", "I")].append(number)
    if len(found["Q"]) != 1 or len(found["U"]) != 1 or len(found["I"]) > 1:
        raise EbleakError(
            f"{listing}, and not one Q and one U. A temperature-only map has no polarisation to "
            f"work on. If Q and U are there under other names, give {flag} Q,U or I,Q,U."
        )
    return found["I"] + found["Q"] + found["U"]


def warn_if_implausible(sky: SkyMap, label: str, flag: str) -> None:
    """Warn if the polarisation looks a factor of 1000 from what a CMB map holds."""
    rms = np.linalg.norm(sky.qu) / np.sqrt(np.count_nonzero(sky.qu))
    if rms > PLAUSIBLE_UK[1] or (rms < PLAUSIBLE_UK[0] and "EBMETHOD" not in sky.notes):
        warn(
            f"read in {sky.units}, the polarisation of {label} has an rms of {rms:.2g} uK, where "
            f"about 1 uK is usual. Its units may be wrong by a factor of 1000: check {flag}."
        )


def load_map(
    path: Path,
    what: str,
    flag: str,
    *,
    units: str | None = None,
    coord: str | None = None,
    order: str | None = None,
    convention: str | None = None,
    columns: Sequence[str] | None = None,
    defaults: Mapping[str, str | None] | None = None,
) -> SkyMap:
    """Read a map, as `read_map` does. Messages call it `what`, and its options `flag`-units etc.

    `defaults` has values for the same options, which hold only where the header is silent.
    """
    silent = defaults or {}
    with open_table(path, what) as table:
        chosen = _stokes_columns(table, columns, f"{flag}-columns")
        # TOAST counts its unit keys from 0, so one column's unit stands for all.
        keys = [f"TUNIT{number + 1}" for number in chosen]
        if not table.header.keys() & keys:
            keys = ["TUNIT0", "BUNIT", "UNITS"]
        unit_flag = f"{flag}-units K, mK or uK"
        units = _setting(table, keys, parse_unit, units, unit_flag) or silent.get("units")
        if units is None:
            raise EbleakError(f"{table.label} does not state its units. Give {unit_flag}.")
        coord = _frame(table, coord, f"{flag}-coord C, G or E")
        keys = ["POLCCONV", "POLCONV", "POL_CONV"]
        sign_flag = f"{flag}-convention COSMO or IAU"
        convention = _setting(table, keys, parse_convention, convention, sign_flag)
        convention = convention or silent.get("convention") or "COSMO"
        order = order or (None if "ORDERING" in table.header else silent.get("order"))
        nested = _is_nested(table, order, f"{flag}-order RING or NESTED")
        notes = {key: text for key, text in table.header.items() if key.startswith("EB")}
        check_version(int(notes.get("EBFORMAT", 1)), FORMAT_VERSION, table.label)
        values, blanks = table.read(chosen, nested=nested)
    if not values[-2:].any():
        raise EbleakError(
            f"Q and U of the {what} {path} are zero or unobserved in every pixel, as in a "
            "temperature-only map. Give a polarisation map."
        )
    values *= MICROKELVIN[units]
    if convention == "IAU":
        values[-1] *= -1
    window = None
    if notes.get("EBMETHOD") in FIRST_VERSIONS or notes.get("EBFORMAT") == "3":
        with open_table(path, "window of the purified map", "WINDOW") as table:
            window = table.read([1], nested=False)[0][0]
    order, blank = "NESTED" if nested else "RING", hp.UNSEEN if blanks else 0.0
    return SkyMap(values, coord, units, order, convention, blank, notes, window)


def read_map(
    path: str | Path,
    *,
    units: str | None = None,
    coord: str | None = None,
    order: str | None = None,
    convention: str | None = None,
    columns: Sequence[str] | None = None,
) -> SkyMap:
    """Read a HEALPix polarisation map from FITS or from TOAST's HDF5.

    Parameters
    ----------
    units, coord, order, convention
        What the header lacks or has wrong, such as "mK", "G", "NESTED" and "IAU".
    columns
        The names of the columns of Q, U or of I, Q, U, if they are not the usual ones.
    """
    sky = load_map(
        Path(path),
        "map",
        "--map",
        units=units,
        coord=coord,
        order=order,
        convention=convention,
        columns=columns,
    )
    warn_if_implausible(sky, f"the map {path}", "--map-units")
    return sky


def check_frames(first: str | None, second: str | None, names: tuple[str, str]) -> None:
    """Refuse two things in different frames, and warn if an unstated one is unlikely to match."""
    stated = first or second
    if stated in ("G", "E") and not (first and second):
        known, silent = names if first else names[::-1]
        warn(
            f"{known} is in {FRAME_NAMES[stated]} coordinates, and {silent} states no frame. It is "
            "taken to have the same. Give its header a COORDSYS, or use a -coord option."
        )
    if first and second and first != second:
        raise EbleakError(
            f"{names[0]} is in {FRAME_NAMES[first]} coordinates and {names[1]} in "
            f"{FRAME_NAMES[second]}. Give both in one frame."
        )


def load_mask(path: Path) -> tuple[Array, str | None]:
    """Return the weights of `read_mask`, and their frame if the header shows it."""
    with open_table(path, "mask") as table:
        cure = "the file a correct header"
        frame = _frame(table, None, cure)
        columns = [number for number, name in enumerate(table.names) if name != "PIXEL"]
        columns = [n for n in columns if table.names[n] in ("PMASK", "P_MASK")] or columns
        values, _ = table.read(columns, nested=_is_nested(table, None, cure))
    if np.any(values != values[0]):
        raise EbleakError(
            f"{table.label} has columns that differ ({', '.join(table.names)}). Save the one that "
            "is the mask in a file of its own."
        )
    return values[0].copy(), frame


def load_columns(path: Path, what: str) -> Array:
    """Return every column of a HEALPix file as it is, but in RING order and with 0 for blanks."""
    with open_table(path, what) as table:
        nested = _is_nested(table, None, "the file a correct header")
        columns = [number for number, name in enumerate(table.names) if name != "PIXEL"]
        return np.concatenate([table.read([number], nested=nested)[0] for number in columns])


def read_mask(path: str | Path, *, coord: str | None = None) -> Array:
    """Read a mask as RING weights, shape (npix,), with zero for blanks.

    Of several columns, that named for polarisation is taken; otherwise they must be equal. If
    `coord` is given, a mask that states another frame is refused.
    """
    weights, frame = load_mask(Path(path))
    if coord:
        check_frames(frame, coord, (f"the mask {path}", "its map"))
    return weights


def _table(columns: Mapping[str, Array], name: str, unit: str | None = None) -> fits.BinTableHDU:
    described = [
        fits.Column(key, "K" if key == "PIXEL" else "D", unit, array=values)
        for key, values in columns.items()
    ]
    return fits.BinTableHDU.from_columns(described, name=name)


def partial_table(columns: Mapping[str, Array], name: str) -> fits.BinTableHDU:
    """Return an extension with full-sky RING columns, in the pixels where any is not zero."""
    values = np.array(list(columns.values()))
    pixels = np.flatnonzero(values.any(axis=0))
    table = _table({"PIXEL": pixels, **dict(zip(columns, values[:, pixels], strict=True))}, name)
    table.header.update(PIXTYPE="HEALPIX", NSIDE=nside_of(values), ORDERING="RING")
    table.header.update(INDXSCHM="EXPLICIT", OBJECT="PARTIAL")
    return table


def map_hdus(sky: SkyMap) -> fits.HDUList:
    """Return what `write_map` writes."""
    observed = sky.qu.any(axis=0)
    columns = {}
    for name, row in zip("IQU"[-len(sky.values) :], sky.values, strict=True):
        sign = -1 if (name, sky.convention) == ("U", "IAU") else 1
        stored = sign * row / MICROKELVIN[sky.units]
        stored[~observed & (row == 0)] = sky.blank
        columns[f"{name}_STOKES"] = (
            hp.reorder(stored, r2n=True) if sky.order == "NESTED" else stored
        )
    table = _table(columns, "MAP", sky.units)
    del columns
    table.header.update(PIXTYPE="HEALPIX", NSIDE=sky.nside, ORDERING=sky.order)
    table.header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY")
    table.header.update(FIRSTPIX=0, LASTPIX=observed.size - 1, POLAR=True, POLCCONV=sky.convention)
    if sky.coord:
        table.header["COORDSYS"] = sky.coord
    table.header.update({**sky.notes, "EBFORMAT": 1})
    hdus = fits.HDUList([fits.PrimaryHDU(), table])
    if sky.window is not None:
        method = sky.notes.get("EBMETHOD", "")
        if method not in FIRST_VERSIONS and "EBSET" not in sky.notes:
            method = "matrix"
        table.header.update(EBMETHOD=method, EBFORMAT=FIRST_VERSIONS.get(method, FORMAT_VERSION))
        hdus.append(partial_table({"WINDOW": sky.window}, "WINDOW"))
    return hdus


def write_map(path: str | Path, sky: SkyMap, *, overwrite: bool = False) -> None:
    """Write a map as FITS, atomically, in the units, order and convention that it names."""
    hdus = map_hdus(sky)
    with new_file(Path(path), overwrite=overwrite) as partial:
        hdus.writeto(partial)
