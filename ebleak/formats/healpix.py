"""The columns and header of a HEALPix file, in FITS or in TOAST's HDF5."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ebleak.errors import EbleakError
from ebleak.formats.faults import reading
from ebleak.geometry.patch import Array
from ebleak.geometry.stokes import is_blank
from ebleak.limits import check_nside, require_memory

PIXELS_PER_STEP = 2**20
_HDF5_NAMES = {1: ["I"], 2: ["Q", "U"], 3: ["I", "Q", "U"]}


@dataclass(frozen=True)
class Table:
    """An open HEALPix file.

    Attributes
    ----------
    label
        Its role and path, for messages.
    header
        Every key that has a value, in upper case, with that value as text.
    names, rows
        The columns' names in upper case, and their length.
    column
        Reads one column by its number.
    """

    label: str
    header: dict[str, str]
    names: list[str]
    rows: int
    column: Callable[[int], Array]

    @property
    def partial(self) -> bool:
        """Whether a PIXEL column lists the pixels that the file holds."""
        return "PIXEL" in self.names

    @property
    def nside(self) -> int:
        """The resolution, checked against the length of the columns."""
        if self.partial and "NSIDE" not in self.header:
            raise EbleakError(f"{self.label} lists pixels but has no NSIDE key. Add the key.")
        nside = round(float(self.header.get("NSIDE", np.sqrt(self.rows / 12))))
        if not self.partial and 12 * nside**2 != self.rows:
            raise EbleakError(
                f"{self.label} has {self.rows} values a column, which is no whole sky at Nside "
                f"{nside}. Write it again as a HEALPix map."
            )
        check_nside(nside, self.label)
        return nside

    def read(self, columns: Sequence[int], *, nested: bool) -> tuple[Array, bool]:
        """Return full-sky RING columns with zero for every blank, and whether there was one.

        The last two columns are Q and U, so a blank in either stands for both.
        """
        nside = self.nside
        npix = 12 * nside**2
        require_memory(20 * len(columns) * npix, f"reading {self.label}", "Lower its Nside")
        values = np.zeros((len(columns), npix))
        stored = [self.column(number) for number in columns]
        if self.partial:
            pixels = self.column(self.names.index("PIXEL")).astype(np.int64)
            if np.any((pixels < 0) | (pixels >= npix)) or np.unique(pixels).size < pixels.size:
                raise EbleakError(
                    f"the PIXEL column of {self.label} repeats a pixel or has one that does not "
                    f"exist at Nside {nside}. Write the file again."
                )
            values[:, hp.nest2ring(nside, pixels) if nested else pixels] = stored
        blanks = self.partial
        for start in range(0, npix, PIXELS_PER_STEP):
            part = slice(start, min(start + PIXELS_PER_STEP, npix))
            if not self.partial:
                source = hp.ring2nest(nside, np.arange(part.start, part.stop)) if nested else part
                values[:, part] = [column[source] for column in stored]
            blank = is_blank(values[:, part])
            blank[-2:] = blank[-2:].any(axis=0)
            values[:, part][blank] = 0
            blanks |= bool(blank.any())
        return values, blanks


def _texts(cards: Sequence[tuple[str, object]]) -> dict[str, str]:
    texts = {
        key.upper(): (value.decode() if isinstance(value, bytes) else str(value)).strip()
        for key, value in cards
        if value is not None and not isinstance(value, fits.Undefined)
    }
    return {key: text for key, text in texts.items() if text.lower() not in ("", "unknown", "none")}


@contextmanager
def open_table(path: Path, what: str, extension: int | str = 1) -> Iterator[Table]:
    """Open a HEALPix file. Any fault in reading it, inside the block too, is explained."""
    label = f"the {what} {path}"
    with reading(path, what, "a HEALPix map in FITS or TOAST's HDF5"), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        if h5py.is_hdf5(path):
            with h5py.File(path, "r", locking=False) as file:
                data = file["map"]
                count, rows = data.shape
                names = _HDF5_NAMES.get(count, [f"COLUMN_{i}" for i in range(count)])
                yield Table(label, _texts(data.attrs.items()), names, rows, data.__getitem__)
            return
        with path.open("rb") as stream, fits.open(stream) as hdus:
            table = hdus[extension]
            header = _texts([*hdus[0].header.items(), *table.header.items()])
            names = [(column.name or "").strip().upper() for column in table.columns]
            rows = table.header["NAXIS2"] * table.columns[0].format.repeat
            yield Table(label, header, names, rows, lambda i: table.data.field(i).ravel())
