"""The sheet of `ebleak check`: a row of maps for each band, and then the beams and bandpasses."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ebleak.formats.instrument import Bandpass
from ebleak.geometry.patch import Array, Patch
from ebleak.report.maps import UK, show_map
from ebleak.report.style import ELL

MOST_ROWS = 24
# The size of a panel and of its place on the sheet, and the height of the heading, in inches.
PANEL, CELL, HEADING = (3.0, 1.9), (4.8, 2.7), 0.3
COLUMNS = 4
_AXES = {"C": ("RA", "Dec"), "G": ("Galactic l", "Galactic b"), "E": ("Ecliptic lon.", "lat.")}


class Sheet:
    """A figure with room for so many rows of maps. Each is drawn as it comes, and then let go.

    A `blind` one shows differences of maps alone, in which the sky cancels.
    """

    def __init__(self, title: str, rows: int, *, blind: bool) -> None:
        self._rows, self._blind, self._drawn = min(rows, MOST_ROWS), blind, 0
        self._size = (COLUMNS * CELL[0], (self._rows + 1) * CELL[1] + HEADING)
        self._figure = Figure(figsize=self._size)
        if rows > MOST_ROWS:
            title += f" (the first {MOST_ROWS} of {rows} rows of maps)"
        if blind:
            title += ". Blind: no map of the sky is shown"
        self._figure.suptitle(title, y=1 - 0.15 / self._size[1], parse_math=False)
        self._beams, self._bandpasses = (self._panel(self._rows, x, wide=True) for x in (0, 2))
        self._beams.set(xlabel=ELL, ylabel=r"$b_\ell$", title="Beams, with no pixel window")
        self._bandpasses.set(xlabel="Frequency [GHz]", ylabel="Transmission", title="Bandpasses")

    def _panel(self, row: int, column: int, *, wide: bool = False) -> Axes:
        left, bottom = column * CELL[0] + 0.7, (self._rows - row) * CELL[1] + 0.5
        box = np.array([left, bottom, PANEL[0] + wide * CELL[0], PANEL[1]]) / np.tile(self._size, 2)
        return self._figure.add_axes(tuple(box))

    def _next_panels(self) -> list[Axes]:
        self._drawn += 1
        if self._drawn > self._rows:
            return []
        return [self._panel(self._drawn - 1, column) for column in range(COLUMNS)]

    def add_unread(self, title: str) -> None:
        """Fill the row of a band whose maps cannot be read."""
        for number, panel in enumerate(self._next_panels()):
            panel.set_axis_off()
            if number == 0:
                panel.text(0, 0.5, f"{title}: no map could be read", color="firebrick")

    def add_maps(
        self, title: str, patch: Patch, coord: str | None, splits: Array, weights: tuple[str, Array]
    ) -> None:
        """Draw some named weights, Q and U of the splits' mean, and half of their difference."""
        shown = list[tuple[str, Array]]()
        if not self._blind:
            mean = splits.mean(axis=0)
            shown += [("Q", mean[0::2]), ("U, in COSMO", mean[1::2])]
        if len(splits) > 1:
            half = (splits[0] - splits[1]) / 2
            shown += [("Q of (map 1 - map 2) / 2", half[0::2]), ("U of the same", half[1::2])]
        if not (panels := self._next_panels()):
            return
        show_map(panels[0], patch, weights[1], f"{title}: {weights[0]}", "", 0)
        for panel, (name, values) in zip(panels[1:], shown, strict=False):
            show_map(panel, patch, values, name, UK, float(np.percentile(np.abs(values), 98)) or 1)
        across, up = _AXES.get(coord or "", ("Longitude", "Latitude"))
        for panel in panels:
            panel.set(xlabel=f"{across} [deg]", ylabel=f"{up} [deg]", visible=bool(panel.images))

    def add_instrument(self, name: str, beam: Array | None, bandpass: Bandpass | None) -> None:
        """Draw a band's beam and its bandpass, where those are known."""
        # Both curves of a band take one colour, even if another band lacks one of its own.
        style = {"label": name, "color": f"C{len(self._beams.lines) % 10}"}
        ell = np.arange(2, 2 if beam is None else beam.size)
        self._beams.plot(ell, [] if beam is None else beam[2:], **style)  # type: ignore[arg-type]
        if bandpass:
            passed = bandpass.transmission / bandpass.transmission.max()
            first, last = np.flatnonzero(passed > 1e-3)[[0, -1]]
            part = slice(max(first - 1, 0), last + 2)
            self._bandpasses.plot(bandpass.ghz[part], passed[part], **style)  # type: ignore[arg-type]

    def as_png(self, comment: str) -> bytes:
        """Return the picture, with a comment in its metadata."""
        if self._beams.lines:
            self._beams.set_ylim(bottom=0)
            self._beams.legend(fontsize=8, ncols=1 + len(self._beams.lines) // 7)
        image = io.BytesIO()
        self._figure.savefig(image, format="png", dpi=90, metadata={"Comment": comment})
        return image.getvalue()
