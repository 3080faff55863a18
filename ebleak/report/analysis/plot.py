"""What the figures of an analysis share: their numbers, their style and their panels."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ebleak.geometry.patch import Array
from ebleak.report.analysis.stored import Pair, Stored

# Okabe and Ito's colours.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = (
    *("#0072B2", "#E69F00", "#009E73"),
    *("#D55E00", "#CC79A7", "#56B4E9"),
)
CYCLE = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, "#000000", "#999933", "#882255", "#777777")
# Journals refuse Type 3 fonts, which are matplotlib's default in PDF.
STYLE: dict[Any, Any] = {
    "pdf.fonttype": 42,
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-4, 4),
}
# The width of one of a journal's columns, and of its page, in inches.
COLUMN, PAGE = 3.5, 7.2
# A figure has panels for at most so many bands.
MOST_BANDS = 12

Row = Mapping[str, object]


@dataclass(frozen=True)
class Plot:
    """A figure, and the numbers that it shows."""

    figure: Figure
    rows: Sequence[Row]


def csv_text(rows: Sequence[Row]) -> str:
    """Return rows as a table with a header. What a row lacks is left empty."""
    text = io.StringIO()
    names = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({key: f"{x:.8g}" if isinstance(x, float) else x for key, x in row.items()})
    return text.getvalue()


def rows_by_bin(stored: Stored, labels: Row, columns: Mapping[str, Array | list[Any]]) -> list[Row]:
    """Return a row for each bin, with some labels, its multipoles and its value in each column."""
    return [
        {**labels, "ell": ell, "ell_first": first, "ell_last": last}
        | {name: values[number] for name, values in columns.items()}
        for number, (ell, (first, last)) in enumerate(
            zip(stored.ell.tolist(), stored.bins.tolist(), strict=True)
        )
    ]


def d_ell(channel: str) -> str:
    """Return the label of an axis of D_l."""
    return rf"$D_\ell^{{{channel}}}$ [$\mu$K$^2$]"


def pair_title(pair: Iterable[str]) -> str:
    """Return the name of a pair of bands."""
    return " \N{MULTIPLICATION SIGN} ".join(pair)


def shades(count: int) -> Array:
    """Return so many colours in an order."""
    return colormaps["viridis"](np.linspace(0, 0.9, count))


def grid(count: int, columns: int = 3, height: float = 2.2) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many panels in rows, as wide as a column or as a page."""
    columns = 2 if count == 4 else min(columns, count)
    rows = -(-count // columns)
    size = (COLUMN, 2.9) if count == 1 else (PAGE, 0.6 + height * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1) for n in range(count)]


def shown_pairs(pairs: Iterable[Pair], bands: Sequence[str]) -> list[Pair]:
    """Return one pair for each band: its own, or else one with another band."""
    pairs = sorted(pairs, key=lambda pair: pair[0] != pair[1])
    chosen = (next((pair for pair in pairs if band in pair), None) for band in bands)
    return list(dict.fromkeys(filter(None, chosen)))[:MOST_BANDS]


def legend_entries(panels: Iterable[Axes]) -> tuple[list[Any], list[str]]:
    """Return the handles and the labels of some panels, each label once."""
    entries: dict[str, Any] = {}
    for panel in panels:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    return list(entries.values()), list(entries)


def legend_on_top(figure: Figure, panels: Iterable[Axes], entry_inches: float = 1.15) -> None:
    """Put one legend of these panels above the figure."""
    columns = max(1, int(figure.get_figwidth() / entry_inches))
    figure.legend(*legend_entries(panels), loc="outside upper center", ncols=columns)


def log_y(panel: Axes) -> None:
    """Give a panel a logarithmic y axis that ends on whole decades, with labels on those alone."""
    panel.set_yscale("log")
    panel.autoscale(axis="y")
    low, high = np.log10(panel.get_ylim())
    panel.set_ylim(10 ** np.floor(low), 10 ** np.ceil(high))
    panel.yaxis.set_minor_locator(NullLocator())
