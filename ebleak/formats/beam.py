"""Beams: the transform b_l, in text or in FITS."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.curves import Curves, read_curves
from ebleak.geometry.grid import Array

# A beam may end before the band limit once it has fallen to this.
ENDED = 1e-3
# A beam that begins in the first range is normalised at l = 0. One that begins outside the second
# is in steradians or in per cent, unless it is 1 at some multipole.
NEAR_ONE, CALIBRATED = (0.9, 1.1), (0.5, 2.0)
_MULTIPOLE = r"l|ells?|ℓ|multipoles?"  # noqa: RUF001
# The beam of B modes is wanted. These are the names of Planck's and of healpy's columns.
_PREFERRED = (
    r"(b_?l_?|beam_?)?(b|bb|curl)",
    r"(b_?l_?|beam_?)?(p|pol|e|ee|gradient)(_?beam)?",
    r"b_?(l|ell)|(int_)?beam|nominal|t|tt|temperature",
)


def _multipole_column(table: Curves) -> int | None:
    """Return that of l, or None if the rows count l from 0."""
    if named := table.named(_MULTIPOLE):
        return named[0]
    whole = (table.columns == table.columns.round()) & (np.diff(table.columns, prepend=-1) > 0)
    if len(table.columns) > 1 and whole.all(axis=1).any():
        return int(whole.all(axis=1).argmax())
    # A beam begins near 1 and falls. The radii of a profile and the frequencies of a band rise.
    first = table.columns[0]
    is_beam = CALIBRATED[0] < first[:3].max() < CALIBRATED[1] and first[-1] <= first[:3].max()
    return None if is_beam or 0 in table.named("|".join(_PREFERRED)) else 0


def _beam_column(table: Curves, axis: int | None, name: str) -> int:
    if name:
        return table.chosen(name, Setting("beam_column"))
    columns = table.beside(axis)
    for pattern in _PREFERRED:
        if found := [n for n in table.named(pattern) if n in columns and table.columns[n].any()]:
            return found[0]
    if table.named(r"tt_2_tt"):
        raise EbleakError(
            f"{table.label} is a window W_l of Planck's, which is a beam squared. Give its file Bl."
        )
    # A column of errors is far smaller than a beam, and does not begin at its own peak.
    heights = table.columns[:, :12].max(axis=1)
    columns = [n for n in columns if CALIBRATED[0] < heights[n] < CALIBRATED[1]] or columns[:1]
    if any(not np.allclose(table.columns[n], table.columns[columns[0]]) for n in columns):
        warn(
            f"{table.label} holds several beams, and column {table.name_of(columns[0])} is taken. "
            "To be sure, give ",
            Setting("beam_column"),
            ".",
        )
    return columns[0]


def _is_calibrated(ell: Array, beam: Array, peak: float) -> bool:
    """Say whether a beam is 1 at a multipole where it was normalised, as SPT's are at l = 800."""
    return abs(peak - 100) > 10 and bool(np.any(np.abs(beam[ell >= 2] - 1) < 1e-6))


@dataclass(frozen=True)
class BeamFile:
    """A table of l and b_l, or of b_l alone, with what the user has said of it.

    Attributes
    ----------
    column
        That of b_l, by name or by number.
    rescale
        Whether it is scaled to begin at 1. With None, only a beam on a scale of its own is.
    """

    path: Path
    column: str = ""
    rescale: bool | None = None

    def _columns(self) -> tuple[Array, Array]:
        table = read_curves(self.path, "beam")[0]
        if len(table.columns) < 1 or table.columns.shape[1] < 2:
            raise EbleakError(f"{table.label} holds no table. Give rows of l and b_l.")
        axis = _multipole_column(table) if len(table.columns) > 1 else None
        ell = np.arange(table.columns.shape[1]) if axis is None else table.columns[axis]
        if np.any(ell != np.round(ell)) or np.any(np.diff(ell) <= 0) or not 0 <= ell[0] <= 10:
            raise EbleakError(
                f"{table.label} has no rising list of multipoles from about 0. Give its transform "
                "b_l, and not its profile or a bandpass."
            )
        return ell, table.columns[_beam_column(table, axis, self.column)]

    def _scale(self, ell: Array, beam: Array, peak: float) -> float:
        """Return what the table is divided by."""
        if self.rescale is not None:
            return peak if self.rescale else 1.0
        if NEAR_ONE[0] < peak < NEAR_ONE[1] or _is_calibrated(ell, beam, peak):
            return 1.0
        is_kept = CALIBRATED[0] < peak < CALIBRATED[1]
        what = "is taken to be normalised as its maps are" if is_kept else "is scaled to begin at 1"
        warn(
            f"the beam {self.path} begins at {peak:.3g}, and {what}. To be sure, give ",
            Setting("beam_rescale"),
            " true or false.",
        )
        return 1.0 if is_kept else peak

    def read(self, lmax: int, beyond: int = 0) -> Array:
        """Return b_l from l = 0.

        The table must reach lmax. The result goes on to any multipole `beyond` that. Where the
        table has ended, it falls as a Gaussian does.
        """
        ell, beam = self._columns()
        # The beam of polarisation may be zero below l = 2.
        peak = beam[ell >= 2][0] if ell[-1] >= 2 else 0.0
        if not (np.isfinite(beam).all() and 0 < beam.max() <= 1.5 * peak):
            raise EbleakError(
                f"the beam {self.path} is not positive and near its peak at l = 2. Give rows of l "
                "and b_l."
            )
        scale = self._scale(ell, beam, peak)
        beam, peak = beam / scale, peak / scale
        top = 1.0 if NEAR_ONE[0] < peak < NEAR_ONE[1] else peak
        if ell[-1] < lmax and abs(beam[-1]) > ENDED * top:
            raise EbleakError(f"the beam {self.path} ends at l = {ell[-1]:g}. Extend it to {lmax}.")
        wanted = np.arange(max(lmax, beyond) + 1)
        values = np.interp(wanted, ell[ell >= 2], beam[ell >= 2])
        past = wanted > max(ell[-1], lmax)
        values[past] = top * min(abs(beam[-1]) / top, 1) ** (wanted[past] / ell[-1]) ** 2
        return values
