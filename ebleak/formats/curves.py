"""Tables of a beam or a bandpass, in text or in FITS, with whatever names their columns have."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from ebleak.errors import EbleakError, Setting
from ebleak.filetypes import is_fits
from ebleak.formats.columns import named_columns
from ebleak.formats.faults import reading
from ebleak.geometry.grid import Array
from ebleak.text import read_text

_ERRORS = re.compile(r"err|sigma|uncert|flag|std|^d_|^delta")


@dataclass(frozen=True, eq=False)
class Curves:
    """The numeric columns of one table.

    Attributes
    ----------
    names
        Each column's in lower case, with any unit in brackets, or "" if it has none.
    heading
        The lines above the numbers of a text, or the name of a FITS extension.
    """

    label: str
    names: list[str]
    columns: Array
    heading: list[str]

    def name_of(self, number: int) -> str:
        """Return a column's name without its unit, or else its number from 1."""
        return re.sub(r"\s*[\[(].*", "", self.names[number]) or str(number + 1)

    def named(self, pattern: str) -> list[int]:
        """Return the columns whose whole names match a regular expression."""
        return [n for n in range(len(self.names)) if re.fullmatch(pattern, self.name_of(n))]

    def beside(self, axis: int | None) -> list[int]:
        """Return the columns that may be curves along this one: no errors, flags or row numbers."""
        others = [n for n in range(len(self.names)) if n != axis]
        curves = [n for n in others if not _ERRORS.search(self.name_of(n))]
        return [n for n in curves if not is_count(self.columns[n])] or curves or others

    def chosen(self, name: str, setting: Setting) -> int:
        """Return the column that the user has named, or numbered from 1."""
        names = [self.name_of(number) for number in range(len(self.names))]
        for known in (names, [str(number + 1) for number in range(len(names))]):
            if name.strip().lower() in known:
                return known.index(name.strip().lower())
        raise EbleakError(
            f"{self.label} has the columns {', '.join(names)}. Give ",
            setting,
            " one of them, or its number from 1.",
        )


def is_count(column: Array) -> bool:
    """Say whether a column counts the rows, from 0 or from 1."""
    return column.size > 2 and column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _in_fits(table: fits.BinTableHDU | fits.TableHDU, label: str) -> Curves:
    names, columns = [], []
    for number, column in enumerate(table.columns):
        values = table.data.field(number)
        # IDL writes a whole curve into the cell of one row.
        if values.dtype.kind in "fiu" and (values.ndim == 1 or len(values) == 1):
            names.append(f"{column.name} [{column.unit or ''}]".lower())
            columns.append(np.array(values, float).ravel())
    size = max(map(len, columns), default=0)
    kept = [number for number, column in enumerate(columns) if len(column) == size]
    values = np.array([columns[number] for number in kept]).reshape(len(kept), size)
    return Curves(label, [names[number] for number in kept], values, [table.name])


def read_curves(path: Path, what: str) -> list[Curves]:
    """Return the table in a text, or those of a FITS file that are no maps."""
    label = f"the {what} {path}"
    if is_fits(path):
        with reading(path, what, "a table in text or FITS"), fits.open(path) as hdus:
            tables = [hdu for hdu in hdus[1:] if not hdu.is_image and hdu.data is not None]
            if not (tables := [hdu for hdu in tables if "ORDERING" not in hdu.header]):
                raise EbleakError(f"{label} is a map or an image, and holds no table. Give one.")
            return [_in_fits(table, label) for table in tables]
    heading, names, rows = named_columns(read_text(path, what), label)
    return [Curves(label, [name.lower() for name in names], rows.T, heading)]
