"""Bandpasses: a band's response to intensity, against frequency."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.conventions import GIGAHERTZ
from ebleak.formats.curves import Curves, is_count, read_curves
from ebleak.geometry.grid import Array

PLAUSIBLE_GHZ = (1.0, 5000.0)
# Planck's polarised bands lie at 3 to 12 cm^-1, and its highest at 29. Few in GHz lie so low.
WAVENUMBERS_BELOW, WAVENUMBERS_UP_TO = 20.0, 35.0
_FREQUENCY = r"(freq|wavenum|nu\b|nu_|ν|f\b|[gmt]?hz).*"  # noqa: RUF001
_TRANSMISSION = r"(trans|response|weight|passband|bandpass|efficiency).*"
# A unit that follows a number, as in "the 143 GHz band", is not a column's.
_UNIT = re.compile(
    r"(?<![a-z0-9])(?<![0-9] )"
    r"(?:([gmt]?hz)|cm\s*(?:\^|\*\*)?[({]?(?:-1|⁻¹)|1\s*/\s*cm|icm)(?![a-z])"
)
_RAYLEIGH_JEANS = re.compile(r"rayleigh|(?<![a-z])rj(?![a-z])")


@dataclass(frozen=True, eq=False)
class Bandpass:
    """Rising frequencies in GHz, and the transmission at each."""

    ghz: Array
    transmission: Array

    @classmethod
    def at(cls, ghz: float) -> "Bandpass":
        """Return that of one frequency. BBPower takes each point's width from its neighbours."""
        return cls(ghz + min(1.0, ghz / 2) * np.array([-1.0, 0.0, 1.0]), np.array([0.0, 1.0, 0.0]))

    @property
    def centre(self) -> float:
        """The mean frequency under the transmission."""
        return float(np.average(self.ghz, weights=self.transmission * np.gradient(self.ghz)))


def _unit_in(text: str) -> str | None:
    """Return the key of GIGAHERTZ that a text names, if it names just one."""
    units = {match[1] or "cm^-1" for match in _UNIT.finditer(text.lower())}
    return next((key for key in GIGAHERTZ if {key.lower()} == units), None)


def _table(tables: list[Curves], name: str) -> tuple[Curves, str]:
    """Return the one table that is meant, and the name of its column if `name` is that."""
    bands = [table for table in tables if table.named(_FREQUENCY)] or tables[:1]
    for table in bands:
        if [name.upper()] == table.heading:
            return table, ""
    if len(bands) > 1:
        raise EbleakError(
            f"{bands[0].label} has {len(bands)} tables. Name the extension with ",
            Setting("bandpass_column"),
            f", as in {', '.join(table.heading[0] for table in bands[:4])}.",
        )
    return bands[0], name


def _frequency_column(table: Curves) -> int:
    """Return the one that is named so, or else the first that is in order and counts no rows."""
    if named := table.named(_FREQUENCY):
        return named[0]
    steps = np.diff(table.columns)
    ordered = np.flatnonzero((steps > 0).all(axis=1) | (steps < 0).all(axis=1)).tolist()
    if len(table.columns) > 2 and len(ordered) > 1 and is_count(table.columns[ordered[0]]):
        return int(ordered[1])
    return int(ordered[0]) if ordered and len(steps[0]) > 1 else 0


def _transmission_column(table: Curves, axis: int, name: str) -> int:
    if name:
        return table.chosen(name, Setting("bandpass_column"))
    columns = [n for n in table.beside(axis) if n not in table.named(_FREQUENCY)]
    columns = [n for n in columns if n in table.named(_TRANSMISSION)] or columns
    if not columns:
        raise EbleakError(f"{table.label} has no column of transmission. Add one.")
    if len(columns) > 1:
        warn(
            f"{table.label} has several columns, and column {table.name_of(columns[0])} is taken "
            "for the transmission. To be sure, give ",
            Setting("bandpass_column"),
            ".",
        )
    return columns[0]


def _units(table: Curves, axis: int, centre: float) -> str:
    """Return those of the column of frequencies: as stated, or as its values leave no doubt."""
    name = table.names[axis]
    for text in (name, *table.heading[::-1]):
        if units := _unit_in(text):
            return units
    # LFI's frequencies are in GHz, in a column that is called WAVENUMBER.
    is_wavenumber = "wavenum" in (name or " ".join(table.heading).lower())
    if centre > 1e9 * PLAUSIBLE_GHZ[0]:
        return "Hz"
    if is_wavenumber and centre < WAVENUMBERS_BELOW:
        return "cm^-1"
    if centre < (WAVENUMBERS_UP_TO if is_wavenumber else WAVENUMBERS_BELOW):
        raise EbleakError(
            f"{table.label} lies at {centre:.3g} and states no unit, so it could be in GHz or in "
            "cm^-1. Give ",
            Setting("bandpass_units"),
            ".",
        )
    return "GHz"


def _checked(table: Curves, frequency: Array, transmission: Array) -> Bandpass:
    """Return two columns in rising order, still in the table's own units."""
    order = np.argsort(frequency)
    frequency, transmission = frequency[order], transmission[order]
    is_whole = frequency.size > 20 and np.all(frequency == frequency.round())
    if is_whole and frequency[0] <= 2 and transmission[:3].max() > 0.9 * transmission.max() > 0:
        raise EbleakError(
            f"{table.label} is at its peak from 0 on, as a beam is. Give rows of GHz and "
            "transmission."
        )
    frequency, transmission = frequency[frequency != 0], transmission[frequency != 0]
    is_sound = frequency.size > 1 and frequency[0] > 0 and np.all(np.diff(frequency) > 0)
    if not (is_sound and 0 < transmission.sum() < np.inf):
        raise EbleakError(
            f"{table.label} repeats a frequency, has a negative one or passes nothing. Give "
            "rows of GHz and transmission, which is no level in dB."
        )
    return Bandpass(frequency, transmission)


@dataclass(frozen=True)
class BandpassFile:
    """A table of frequency and transmission, with what the user has said of it.

    Attributes
    ----------
    units
        A key of GIGAHERTZ.
    column
        That of the transmission, by name or by number, or else a FITS extension.
    response
        "intensity", or "rayleigh-jeans" for a table that holds the nu^2 of such a source.
    """

    path: Path
    units: str = ""
    column: str = ""
    response: str = ""

    def read(self) -> Bandpass:
        """Return it in GHz, as a response to intensity."""
        table, name = _table(read_curves(self.path, "bandpass"), self.column)
        if min(table.columns.shape) < 2:
            raise EbleakError(f"{table.label} holds no table. Give rows of GHz and transmission.")
        axis = _frequency_column(table)
        stored = _checked(table, *table.columns[[axis, _transmission_column(table, axis, name)]])
        units = self.units or _units(table, axis, stored.centre)
        ghz, transmission = stored.ghz * GIGAHERTZ[units], stored.transmission
        if not PLAUSIBLE_GHZ[0] < (centre := stored.centre * GIGAHERTZ[units]) < PLAUSIBLE_GHZ[1]:
            raise EbleakError(
                f"read in {units}, {table.label} lies at {centre:.3g} GHz. Give its frequencies in "
                "GHz, or ",
                Setting("bandpass_units"),
                ".",
            )
        if self.response == "rayleigh-jeans":
            transmission = transmission * (centre / ghz) ** 2
        elif not self.response and _RAYLEIGH_JEANS.search(" ".join(table.heading).lower()):
            warn(
                f"the heading of {table.label} speaks of a Rayleigh-Jeans source, and the table is "
                "taken for a response to intensity. To be sure, give ",
                Setting("bandpass_response"),
                ".",
            )
        return Bandpass(ghz, transmission)
