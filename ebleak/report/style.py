"""What every figure shares: the results to hand, colours, labels and axes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter, StrMethodFormatter

from ebleak.formats.products import Product
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Array, Patch
from ebleak.methods.config import TEMPLATE, StudyConfig
from ebleak.methods.table import METHODS, find_method
from ebleak.report.tables import noise_label

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = {"planck": "#E69F00", "litebird": "#0072B2"}
COLOURS |= {name: colour for name in METHODS if (colour := find_method(name).colour)}
SPARE_COLOURS = ("#56B4E9", "#999933", "#882255", "#777777")
MARKERS = "osD^v<>PX*"
LINES = ("--", ":", "-.")
SATELLITES = {"planck": "Planck-like", "litebird": "LiteBIRD-like"}
ELL = r"Multipole $\ell$"
BB = r"$C_\ell^{BB}$ [$\mu$K$^2$]"


def method_label(config: StudyConfig, method: str) -> str:
    """Return a method's name for readers."""
    choice = config.known_methods[method]
    return choice.method.title.replace(TEMPLATE, SATELLITES.get(choice.satellite, choice.satellite))


@dataclass(frozen=True)
class View:
    """A run's config and stored results."""

    config: StudyConfig
    results: Product

    @property
    def methods(self) -> list[str]:
        """The methods compared."""
        return self.config.study.methods

    @property
    def untemplated(self) -> list[str]:
        """Those that take no template. The others have the response of KS."""
        return [name for name, choice in self.config.chosen.items() if not choice.satellite]

    @property
    def patch(self) -> Patch:
        """The observed pixels."""
        return Patch(Healpix(self.config.sky.nside), self.results["pixels"])

    @property
    def ell(self) -> Array:
        """The centres of the bins that are used."""
        edges = self.results["edges"]
        return self.used((edges[:-1] + edges[1:] - 1) / 2)

    def used(self, values: Array) -> Array:
        """Return the bins that are used, along the last axis."""
        return values[..., self.config.spectra.used_among(self.results["edges"])]

    def of(self, method: str, name: str) -> Array:
        """Return one of a method's results."""
        return self.results[f"methods/{method}/{name}"]

    def label(self, method: str) -> str:
        """Return a method's name for readers."""
        return method_label(self.config, method)

    def first_case_line(self, method: str) -> dict[str, Any]:
        """Return `line`, naming the case if the method is set up for one."""
        style = self.line(method)
        if "depth" in self.config.known_methods[method].method.needs:
            style["label"] += f" ({next(iter(self.config.cases))})"
        return style

    def colour(self, method: str) -> str:
        """Return the one colour that a method has throughout."""
        others = [name for name in self.methods if name not in COLOURS]
        return COLOURS.get(method) or SPARE_COLOURS[others.index(method) % len(SPARE_COLOURS)]

    def line(self, method: str) -> dict[str, Any]:
        """Return the options with which a method's points are drawn."""
        marker = MARKERS[self.methods.index(method) % len(MARKERS)]
        return {
            "color": self.colour(method),
            "marker": marker,
            "ms": 4,
            "label": self.label(method),
        }

    def shifted_ell(self, method: str) -> Array:
        """Return the bin centres, moved a little so that methods' error bars do not overlap."""
        place = self.methods.index(method) - (len(self.methods) - 1) / 2
        return self.ell + place * self.config.spectra.bin_width / (2.5 * len(self.methods))

    def case_title(self, name: str) -> str:
        """Return a case's name and what it stands for."""
        case = self.config.cases[name]
        noise = noise_label(self.config.noise[case.noise])
        return f"{name}: {noise}, {100 * case.lensing:g}% lensing"


def panels(count: int = 1, columns: int = 2, height: float = 3.7) -> tuple[Figure, list[Axes]]:
    """Return a figure with this many axes, in rows."""
    columns = min(columns, count)
    rows = -(-count // columns)
    size = (6.8, 4.5) if count == 1 else (5.2 * columns, height * rows)
    figure = Figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def label(axes: Axes, x: str, y: str, *, log: bool = True, legend: bool = True) -> None:
    """Give a plot its axis labels, grid and legend."""
    axes.set(xlabel=x, ylabel=y, yscale="log" if log else "linear")
    axes.grid(alpha=0.25, lw=0.5)
    if legend:
        axes.legend(fontsize=8, framealpha=0.9)


def plain_log_ticks(axes: Axes) -> None:
    """Label a logarithmic y axis of a decade or two with plain numbers."""
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(
        AutoLocator() if high < 4 * low else LogLocator(subs=(1, 1.5, 2, 3, 5, 7))
    )
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def legend_above(figure: Figure, axes: Axes) -> None:
    """Put the legend of these axes above the figure, where it hides no data."""
    entries = axes.get_legend_handles_labels()
    columns = int(figure.get_figwidth() / 2.2)
    figure.legend(*entries, loc="outside upper center", ncols=columns, fontsize=9, frameon=False)


def scatter_bars(axes: Axes, ell: Array, band_powers: Array, **options: Any) -> None:
    """Plot the mean of simulations, with the standard deviation of one as the error bar."""
    mean = band_powers.mean(axis=0)
    mean = np.where(mean > 0, mean, np.nan)
    axes.errorbar(ell, mean, band_powers.std(axis=0, ddof=1), lw=1, **options)
