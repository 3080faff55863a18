"""Tables of power spectra, as CAMB, CLASS, healpy and people write them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from ebleak.errors import EbleakError, Setting
from ebleak.filetypes import is_fits
from ebleak.formats.columns import parse_columns
from ebleak.formats.conventions import SPECTRUM_UNITS
from ebleak.formats.faults import reading
from ebleak.geometry.patch import Array
from ebleak.text import read_text

ELL = "ELL"
_ELL_WORDS = ("L", "ELL", "ELLS", "MULTIPOLE")
_HEALPY_NAMES = {"TEMPERATURE": "TT", "GRADIENT": "EE", "CURL": "BB"}
_NAME = re.compile(r"(?:[CND]_?(?:L|ELL)?_?)?(TT|EE|BB|TE|TB|EB)(?![A-Z]).*")
_SCALED = re.compile(r"\bD_?(?:l|ell)(?:\b|_|[TEB]{2})|\(\s*(?:l|ell)\s*\+\s*1\s*\)", re.IGNORECASE)
_SQUARED = re.compile(r"(?<![a-z])(m|u|mu ?|micro|μ|)k(?:_?cmb)?[\])]?(?:\^|\*\*)?[2²]")


@dataclass(frozen=True)
class Reading:
    """What a table's numbers are: "Cl" or "Dl", and in the square of which of SPECTRUM_UNITS."""

    form: str = "Cl"
    units: str = "uK"

    def __str__(self) -> str:
        units = "units of T_CMB^2" if self.units == "dimensionless" else f"{self.units}^2"
        return f"{self.form[0]}_l in {units}"


@dataclass(frozen=True, eq=False)
class SpectrumTable:
    """A table's multipoles and its columns by name, with the reading that its heading suggests."""

    label: str
    ell: Array
    columns: Mapping[str, Array]
    stated: Reading

    def spectra(self, reading: Reading) -> dict[str, Array]:
        """Return each column as C_l in uK^2, indexed by l up to the last multipole.

        Rows are interpolated, and the first holds below it.
        """
        scale = np.full(self.ell.size, SPECTRUM_UNITS[reading.units] ** 2)
        if reading.form == "Dl":
            scale *= 2 * np.pi / np.maximum(self.ell * (self.ell + 1), 2)
        every = np.arange(int(self.ell[-1]) + 1)
        return {
            name: np.interp(every, self.ell, scale * column)
            for name, column in self.columns.items()
        }


def _healpy_table(path: Path, what: str) -> tuple[list[str], list[str], Array]:
    """Return the units, the names and the rows of a file from `healpy.write_cl`."""
    with reading(path, what, "a table from healpy.write_cl"), fits.open(path) as hdus:
        table = hdus[1]
        values = np.array([table.data.field(i) for i in range(len(table.columns))], dtype=float)
        names = [_HEALPY_NAMES.get(name.upper(), name) for name in table.columns.names]
        units = [unit for unit in table.columns.units if unit]
        if "PIXTYPE" in table.header or values.ndim != 2 or not np.isfinite(values).all():
            raise EbleakError(f"the {what} {path} is FITS, but no table of spectra. Give one.")
    if ELL in map(_canonical, names):
        return units, names, values.T
    return units, [ELL, *names], np.column_stack([np.arange(values.shape[1]), *values])


def _canonical(word: str) -> str:
    """Return ELL, or the name of a spectrum, or "" for a column of anything else."""
    word = word.strip().upper()
    if word in _ELL_WORDS:
        return ELL
    match = _NAME.fullmatch(word)
    return match[1] if match else ""


def _named_in(heading: list[str], width: int, label: str) -> list[str] | None:
    """Return the columns' names, if a line of the heading gives them."""
    names = None
    for line in heading:
        # Units stand in brackets, and CLASS numbers its columns, as in 2:TT.
        bare = re.sub(r"\[.*?\]|\(.*?\)|\b\d+:", "", line)
        words = [_canonical(word) for word in re.findall(r"\w+", bare)]
        spectra = [word for word in words if word not in ("", ELL)]
        distinct = len(set(spectra)) == len(spectra)
        if spectra and distinct and len(words) == width and words.count(ELL) == 1:
            names = words
        elif distinct and len(spectra) == width - 1:
            names = [ELL, *spectra]
        elif spectra and words[0] == ELL:
            raise EbleakError(
                f"the heading of {label} names {', '.join(spectra)}, but its rows have "
                f"{width - 1} value(s) beside the multipole. Name each column once."
            )
    return names


def _stated_reading(heading: list[str]) -> Reading:
    text = "\n".join(heading).casefold()
    prefixes = {match[1] for match in _SQUARED.finditer(text)}
    units = {{"": "K", "m": "mK"}.get(prefix, "uK") for prefix in prefixes}
    if "dimensionless" in text and not units:
        units = {"dimensionless"}
    return Reading("Dl" if _SCALED.search(text) else "Cl", units.pop() if len(units) == 1 else "uK")


def read_table(
    path: Path, what: str, name: str, layouts: Sequence[str], columns: Sequence[str] | None = None
) -> SpectrumTable:
    """Read a table in text, or in healpy's FITS. Messages call it `what`; `name` is its setting.

    The first columns are named by `columns`, or else all are by the heading, or else by the one
    of the `layouts`, such as "ell TT EE", that has as many.
    """
    label = f"the {what} {path}"
    names: Sequence[str] | None = columns
    if is_fits(path):
        heading, in_file, rows = _healpy_table(path, what)
        names = names or in_file
    else:
        heading, rows = parse_columns(read_text(path, what), label)
    if min(rows.shape) < 2:
        raise EbleakError(f"{label} holds no table. Give rows of a multipole and then C_l in uK^2.")
    width = rows.shape[1]
    unnamed = {len(layout.split()): layout.split() for layout in layouts}
    names = names or _named_in(heading, width, label) or unnamed.get(width)
    known = [_canonical(name) for name in names or ()]
    chosen = [name for name in known if name]
    if ELL not in known or len(known) > width or len(set(chosen)) < len(chosen):
        raise EbleakError(
            f"{label} has {width} columns, and which is which is not clear. Name them in order, as "
            "in ",
            Setting(f"{name}_columns"),
            " ell,_,EE,BB, where _ skips one.",
        )
    found = {name: values for name, values in zip(known, rows.T, strict=False) if name}
    ell = found.pop(ELL)
    if ell[0] < 0 or np.any(np.diff(ell) <= 0) or not 2 <= ell[-1] < 1e6:
        raise EbleakError(
            f"column {known.index(ELL) + 1} of {label} is not a rising list of multipoles. Name "
            "the columns with ",
            Setting(f"{name}_columns"),
            ".",
        )
    if any(found[name].min() < 0 for name in found.keys() & {"TT", "EE", "BB"}):
        raise EbleakError(
            f"{label} has negative power. Give a smooth, positive spectrum, or if the columns are "
            f"not {','.join(name or '_' for name in known)}, name them with ",
            Setting(f"{name}_columns"),
            ".",
        )
    return SpectrumTable(label, ell, found, _stated_reading(heading))
