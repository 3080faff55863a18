"""Figures of what the analysis does to the sky: its maps, windows and correlations."""

from itertools import groupby

import numpy as np
from matplotlib.figure import Figure

from ebleak.report.analysis import plot
from ebleak.report.analysis.plot import Plot, Row, pair_title, rows_by_bin
from ebleak.report.analysis.stored import Stored
from ebleak.report.maps import UK, shape_of, show_map
from ebleak.report.style import ELL, MARKERS

# The correlation matrix has at most so many rows, and names at most so many spectra.
MOST_ROWS, MOST_NAMES = 1200, 36
# About the width that a map gets.
MAP_INCHES = 2.15


def maps(stored: Stored) -> Plot | None:
    """Maps before and after.

    In the maps' own frame, each band's coadded Q as it was filtered, and its tapered B field over
    the multipoles of the bins, before and after the method. The two B fields share a scale unless
    one is over ten times the other. That of the optimal estimator is weighted by the inverse of its
    covariance.
    """
    if not (pictures := stored.pictures[: plot.MOST_BANDS]):
        return None
    height = np.clip(MAP_INCHES * shape_of(pictures[0].patch), 0.9, 3) + 0.4
    figure = Figure(figsize=(9.6, 0.5 + height * len(pictures)))
    figure.set_layout_engine("constrained", rect=(0, 0, 0.98, 1))  # The last label needs room.
    panels, rows = figure.subplots(len(pictures), 3, squeeze=False), list[Row]()
    is_weighted = stored.summary["method"] == "optimal"
    for band, row in zip(pictures, panels, strict=True):
        titles = ("Q", "B before", "B after")
        limits = [float(x) or 1.0 for x in np.nanpercentile(np.abs(band.fields), 99, axis=1)]
        if not is_weighted and 0.1 < limits[2] / limits[1] < 10:
            limits[1:] = 2 * [max(limits[1:])]
        for title, panel, field, limit in zip(titles, row, band.fields, limits, strict=True):
            rms = float(np.sqrt(np.nanmean(np.square(field, dtype=float))))
            unit = "Weighted" if is_weighted and title == "B after" else UK
            show_map(panel, band.patch, field, f"{band.name}: {title}", unit, limit)
            panel.set(xlabel="Longitude [deg]", ylabel="Latitude [deg]")
            panel.label_outer()
            rows.append({"band": band.name, "field": title, "rms": rms, "colour_limit": limit})
    return Plot(figure, rows)


def transfer_functions(stored: Stored) -> Plot | None:
    """Transfer functions.

    The share of the sky's BB that the filters and the method keep, beams aside. The table has every
    pair of bands.
    """
    spectra = {pair: x["transfer"] for pair, x in stored.spectra("BB").items() if "transfer" in x}
    if not spectra:
        return None
    figure, (panel,) = plot.grid(1)
    pairs = plot.shown_pairs(spectra, stored.bands)
    are_alike = len(pairs) > 1 and np.ptp([spectra[pair] for pair in pairs], axis=0).max() < 1e-3
    for number, pair in enumerate(pairs[:1] if are_alike else pairs):
        colour, marker = plot.CYCLE[number % len(plot.CYCLE)], MARKERS[number % len(MARKERS)]
        name = "all bands" if are_alike else pair_title(dict.fromkeys(pair))
        panel.plot(stored.ell, spectra[pair], marker=marker, ms=3, lw=1, color=colour, label=name)
    panel.set(xlabel=ELL, ylabel="Transfer function")
    panel.set_ylim(0, 1.08 * panel.get_ylim()[1])
    plot.legend_on_top(figure, [panel])
    rows = [
        row
        for (first, second), values in spectra.items()
        for row in rows_by_bin(stored, {"band_1": first, "band_2": second}, {"transfer": values})
    ]
    return Plot(figure, rows)


def windows(stored: Stored) -> Plot | None:
    """Band-power windows.

    One curve for each bin. Its sum with the sky's C_l is the expected band power of BB. The SACC
    files have those of every pair of bands.
    """
    if (cells := stored.cells) is None:
        return None
    pairs = plot.shown_pairs(cells.get_tracer_combinations("cl_bb"), stored.bands)
    figure, panels = plot.grid(len(pairs), columns=2, height=1.7)
    rows, names = list[Row](), [f"bin_{first}_{last}" for first, last in stored.bins]
    for pair, panel in zip(pairs, panels, strict=True):
        window = cells.get_bandpower_windows(cells.indices("cl_bb", pair))
        shown = (window.values >= 2) & (window.values <= stored.bins[-1] @ [-2, 3])
        ell, weights = np.array(window.values[shown]), np.array(window.weight[shown], float)
        panel.axhline(0, color="0.8", lw=0.6)
        panel.set_prop_cycle(color=plot.shades(len(names)))
        panel.plot(ell, weights, lw=0.9)
        panel.set(title=pair_title(pair), xlabel=ELL, ylabel=r"$W_{b\ell}$", xlim=(0, ell[-1]))
        rows += [
            {"band_1": pair[0], "band_2": pair[1], "ell": x} | dict(zip(names, row, strict=True))
            for x, row in zip(ell.tolist(), weights.tolist(), strict=True)
        ]
    return Plot(figure, rows)


def correlation(stored: Stored) -> Plot | None:
    """Correlation matrix.

    The correlation of the band powers, from their covariance. Within each spectrum the multipole
    rises to the right and downwards. Of very many spectra it shows BB, or only the first of those.
    """
    if (cells := stored.cells) is None or cells.covariance is None:
        return None
    labels = [(x.data_type[-2:].upper(), *x.tracers) for x in cells.data]
    count = len(labels)
    if count > MOST_ROWS:
        of_bb = sum(channel == "BB" for channel, *_ in labels)
        count = min(of_bb, MOST_ROWS - MOST_ROWS % stored.ell.size)
    matrix = np.array(cells.covariance.dense[:count, :count], float)
    matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))

    if count > MOST_NAMES * stored.ell.size:
        names = ["EB and BE" if channel in ("EB", "BE") else channel for channel, *_ in labels]
    else:
        names = [f"{pair_title(pair)} {channel}" for channel, *pair in labels]
    blocks = [(name, len(list(group))) for name, group in groupby(names[:count])]
    edges = np.cumsum([0, *(size for _, size in blocks)])
    width = plot.PAGE if len(blocks) > 3 or count > 60 else 1.3 * plot.COLUMN
    figure = Figure(figsize=(width, 0.86 * width), layout="constrained")
    panel = figure.add_subplot()
    image = panel.imshow(
        matrix,
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        extent=(0, count, count, 0),
        interpolation="none",
        aspect="auto",
    )
    centres, titles = (edges[:-1] + edges[1:]) / 2, [name for name, _ in blocks]
    panel.set_xticks(centres, titles, rotation=90 * (len(blocks) > 3), fontsize=8)
    panel.set_yticks(centres, titles, rotation=90 * (len(blocks) <= 3), fontsize=8, va="center")
    if count == stored.ell.size:
        step = -(-stored.ell.size // 8)
        ticks = (np.arange(stored.ell.size)[::step] + 0.5, [f"{x:g}" for x in stored.ell[::step]])
        panel.set_xticks(*ticks)
        panel.set_yticks(*ticks)
        panel.set(title=titles[0], xlabel=ELL, ylabel=ELL)
    panel.tick_params(length=0)
    panel.hlines(edges[1:-1], 0, count, color="0.4", lw=0.4)
    panel.vlines(edges[1:-1], 0, count, color="0.4", lw=0.4)
    figure.colorbar(image, label="Correlation", pad=0.02, aspect=30)

    ell = np.resize(stored.ell, count)
    heads = [f"{' '.join(label)} {x:g}" for label, x in zip(labels, ell, strict=False)]
    rows: list[Row] = [
        {"band_power": head} | dict(zip(heads, row, strict=True))
        for head, row in zip(heads, matrix.round(4).tolist(), strict=True)
    ]
    return Plot(figure, rows)
