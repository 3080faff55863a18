"""Figures with a panel for each pair of bands."""

from collections.abc import Collection

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ebleak.geometry.patch import Array
from ebleak.report.analysis import plot
from ebleak.report.analysis.plot import Plot, Row, d_ell, pair_title, rows_by_bin
from ebleak.report.analysis.stored import Pair, Stored
from ebleak.report.style import ELL

# The least width of a panel in a triangle, in inches.
PANEL = 1.6
# The colour and the line of each part of the best fit.
PARTS = {
    "lensing": (plot.BLUE, "--"),
    "dust": (plot.RED, "-."),
    "synchrotron": (plot.GREEN, (0, (4, 1, 1, 1, 1, 1))),
    "correlation": (plot.SKY, (0, (2, 1))),
    "tensor": (plot.PURPLE, "-"),
}
# The best fit is broad and pale, so that a part which is nearly all of it shows on top.
BEST = "#BDBDBD"
BACKING = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}


def _triangle(
    stored: Stored, pairs: Collection[Pair], *, square: bool = False
) -> tuple[Figure, dict[Pair, Axes]]:
    """Return a panel for each pair, with a row and a column for each band."""
    bands = stored.bands
    if len(bands) > plot.MOST_BANDS or len(pairs) == 1:
        shown = plot.shown_pairs(pairs, bands)
        figure, row = plot.grid(len(shown))
        panels = dict(zip(shown, row, strict=True))
    else:
        places = {pair: [bands.index(name) for name in pair] for pair in pairs}
        if not square:
            places = {pair: sorted(place, reverse=True) for pair, place in places.items()}
        width = max(plot.PAGE, PANEL * len(bands))
        top = min(row for row, _ in places.values())  # The first band may have no auto spectrum.
        height = 0.76 * width * (1 - top / len(bands))
        figure = Figure(figsize=(width, height), layout="constrained")
        cells = figure.add_gridspec(len(bands) - top, len(bands))
        panels = {pair: figure.add_subplot(cells[a - top, b]) for pair, (a, b) in places.items()}
        for pair, (a, b) in places.items():
            panels[pair].tick_params(labelbottom=[a + 1, b] not in places.values())
    for pair, panel in panels.items():
        panel.set_title(pair_title(pair if square else sorted(pair, key=bands.index)), pad=3)
        panel.set_xlim(stored.bins.min() - 1, stored.bins.max() + 1)
        panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        panel.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        panel.tick_params(labelsize=8)
    return figure, panels


def _finish(figure: Figure, panels: dict[Pair, Axes], y: str) -> None:
    """Label the axes, and put the legend in the triangle's empty corner or else on top."""
    if len(panels) == 1:
        next(iter(panels.values())).set(xlabel=ELL, ylabel=y)
    else:
        figure.supxlabel(ELL, fontsize=10)
        figure.supylabel(y, fontsize=10)
    entries = plot.legend_entries(panels.values())
    if entries[1] == ["data"]:
        return
    places = [place for panel in panels.values() if (place := panel.get_subplotspec())]
    if not any(place.is_first_row() and place.is_last_col() for place in places):
        figure.legend(*entries, loc="upper right", bbox_to_anchor=(0.95, 0.95), fontsize=10)
    else:
        plot.legend_on_top(figure, panels.values())


def _draw_data(panel: Axes, ell: Array, columns: dict[str, Array], model: Array | None) -> None:
    """Draw the band powers, and keep them and the model in view whatever is drawn later."""
    values, errors = columns["data"], columns.get("error")
    panel.axhline(0, color="0.85", lw=0.5, zorder=0)
    panel.errorbar(ell, values, errors, fmt="o", ms=2.5, lw=0.8, color="k", zorder=5, label="data")
    reach = 0 if errors is None else errors
    ends = np.concatenate([values - reach, values + reach, [0], [] if model is None else model])
    span = np.ptp(ends) or 1.0
    panel.set_ylim(ends.min() - 0.06 * span, ends.max() + 0.3 * span)


def _draw_fit(panel: Axes, ell: Array, columns: dict[str, Array]) -> None:
    panel.plot(ell, columns["best_fit"], color=BEST, lw=2.8, label="best fit")
    for name, (colour, line) in PARTS.items():
        if name in columns:
            label = "dust \N{MULTIPLICATION SIGN} synchrotron" if name == "correlation" else name
            panel.plot(ell, columns[name], color=colour, ls=line, lw=1, label=label)


def _spectra_of(stored: Stored, channel: str) -> Plot | None:
    spectra = {pair: x for pair, x in stored.spectra(channel).items() if "coadded" in x}
    if not spectra:
        return None
    figure, panels = _triangle(stored, spectra, square=channel == "EB")
    ell, rows, fit = stored.ell, list[Row](), stored.fit if channel == "BB" else None
    for pair, entry in spectra.items():
        names = {"coadded": "data", "error": "error", "noise": "noise", "fiducial": "fiducial"}
        columns = {
            name: stored.to_d_ell * entry[key] for key, name in names.items() if key in entry
        }
        labels: dict[str, object] = {"band_1": pair[0], "band_2": pair[1]}
        if is_fitted := fit is not None and pair in fit.pairs:
            assert fit is not None
            number = fit.pairs.index(pair)
            parts = {"best_fit": fit.best} | fit.parts
            columns |= {name: stored.to_d_ell * x[number] for name, x in parts.items()}
            labels |= {"chi2": fit.chi2_by_pair[number], "bins_in_fit": fit.used.sum()}
        rows += rows_by_bin(stored, labels, {f"D_{key}": x for key, x in columns.items()})
        if (panel := panels.get(pair)) is None:
            continue
        model = None if channel == "EB" else columns.get("best_fit", columns.get("fiducial"))
        _draw_data(panel, ell, columns, model)
        if is_fitted:
            _draw_fit(panel, ell, columns)
            text = rf"$\chi^2$ = {labels['chi2']:.1f} / {labels['bins_in_fit']}"
            panel.text(
                0.04,
                0.95,
                text,
                transform=panel.transAxes,
                va="top",
                fontsize=8,
                zorder=6,
                bbox=BACKING,
            )
        elif model is not None:
            panel.plot(ell, model, color=plot.ORANGE if fit else plot.RED, lw=1.2, label="fiducial")
        if pair[0] == pair[1] and channel != "EB":
            panel.plot(ell, columns["noise"], ":", color="0.25", lw=0.9, label="noise")
    _finish(figure, panels, d_ell(channel))
    return Plot(figure, rows)


def spectra(stored: Stored) -> Plot | None:
    """BB.

    Each pair of bands, as the mean over pairs of different splits, with the beams and the transfer
    function divided out and the mean leakage taken off. The noise is that of the coadded maps.
    The best fit and its parts have been through the windows. Each chi-squared is that of one
    spectrum by itself, over its number of bins in the fit.
    """
    return _spectra_of(stored, "BB")


def spectra_ee(stored: Stored) -> Plot | None:
    """EE.

    The E modes of the maps as they were filtered, before the method. The fiducial is the sky for
    which the covariance holds.
    """
    return _spectra_of(stored, "EE")


def spectra_eb(stored: Stored) -> Plot | None:
    """EB.

    The E modes of the first band with the B modes that the method leaves of the second, less the
    filters' own term. An error in the second band's angle would show here in the shape of EE.
    """
    return _spectra_of(stored, "EB")


def leakage(stored: Stored) -> Plot | None:
    """Leakage beside the error bars.

    The size of the mean leakage that the method leaves, from each pair's own EE and from any E
    modes that the pixels do not resolve. It has been taken off the spectra, and its scatter is in
    their error bars. Where it is above those, the spectra depend on how well the matrix or the
    simulations describe the filters.
    """
    spectra = {pair: x for pair, x in stored.spectra("BB").items() if "leakage" in x}
    if not spectra:
        return None
    figure, panels = _triangle(stored, spectra)
    rows = list[Row]()
    for pair, entry in spectra.items():
        columns = {f"D_{x}": stored.to_d_ell * entry[x] for x in ("leakage", "error") if x in entry}
        rows += rows_by_bin(stored, {"band_1": pair[0], "band_2": pair[1]}, columns)
        if (panel := panels.get(pair)) is None:
            continue
        size = np.abs(columns["D_leakage"])
        panel.plot(stored.ell, size, "o-", ms=2.5, lw=1, color=plot.RED, label="|mean leakage|")
        if (errors := columns.get("D_error")) is not None:
            panel.plot(stored.ell, errors, "s--", ms=2.5, lw=1, color=plot.BLUE, label="error bar")
        if size.any():
            plot.log_y(panel)
    _finish(figure, panels, d_ell("BB"))
    return Plot(figure, rows)
