"""Figures of the evidence for a result: null tests, passes, and the comparison of methods."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ebleak.report.analysis import plot
from ebleak.report.analysis.plot import Plot, Row, rows_by_bin
from ebleak.report.analysis.stored import Stored
from ebleak.report.style import ELL, MARKERS

CHANNELS = ("BB", "EE", "EB")
# The aim of passes is that one more would move no band power by more than this share of its error.
CONVERGED = 0.1
# A legend names at most so many null tests.
MOST_NAMES = 12


def _style(number: int) -> dict[str, Any]:
    colour, marker = plot.CYCLE[number % len(plot.CYCLE)], MARKERS[number % len(MARKERS)]
    return {"color": colour, "marker": marker, "ms": 3, "lw": 1}


def null_probabilities(stored: Stored) -> Plot | None:
    """Probabilities of the null tests.

    Good data give a flat histogram. Tests that share maps are correlated, so it may scatter by more
    than the grey band, which holds at least 68% of the counts of independent ones.
    """
    from scipy.stats import binom

    tests = [test for test in stored.nulls if test.probability is not None]
    if not tests:
        return None
    edges = np.linspace(0, 1, 11 if len(tests) >= 30 else 6)
    figure, (panel,) = plot.grid(1)
    counts, below = {}, np.zeros(edges.size - 1)
    for channel, colour in zip(CHANNELS, (plot.BLUE, plot.ORANGE, plot.GREEN), strict=True):
        chances = np.array([test.probability for test in tests if test.channel == channel])
        if chances.size:
            counts[channel] = np.histogram(chances, edges)[0]
            panel.bar(
                *(edges[:-1], counts[channel], np.diff(edges), below),
                align="edge",
                color=colour,
                edgecolor="white",
                label=channel,
            )
            below = below + counts[channel]
    mean = len(tests) / below.size
    low, high = binom.interval(0.68, len(tests), 1 / below.size)
    panel.axhspan(low, high, color="0.88", zorder=0)
    panel.axhline(mean, color="k", ls="--", lw=1, label="uniform")
    panel.set(xlabel="Probability to exceed", ylabel="Null tests", xlim=(0, 1))
    panel.set_ylim(0, 1.1 * max(high, below.max()))
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    plot.legend_on_top(figure, [panel], 0.85)
    rows: list[Row] = [
        {"from": edges[n], "to": edges[n + 1], "expected": mean}
        | {channel: values[n] for channel, values in counts.items()}
        for n in range(below.size)
    ]
    return Plot(figure, rows)


def null_tests(stored: Stored) -> Plot | None:
    """Null spectra.

    Each less the simulations' mean, in units of their scatter. "1-2" is the power of half the
    difference of splits 1 and 2, and "1-2 x 3-4" the cross power of two differences. The grey band
    holds 95% of Gaussian points.
    """
    tests = [test for test in stored.nulls if test.probability is not None]
    if not tests:
        return None
    bands = [x for x in stored.bands if any(test.band == x for test in tests)][: plot.MOST_BANDS]
    channels = [x for x in CHANNELS if any(test.channel == x for test in tests)]
    # Tests that the user has named come first, since a legend may not have room for all.
    names = list(dict.fromkeys(x.name for x in sorted(tests, key=lambda test: not test.named)))
    size = (plot.PAGE if len(channels) > 1 else 1.3 * plot.COLUMN, 1.1 + 1.45 * len(bands))
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(bands), len(channels), sharex=True, squeeze=False)
    panels = dict(zip(product(bands, channels), axes.ravel(), strict=True))
    width, rows = np.ptp(stored.bins, axis=1) + 1, list[Row]()
    for test in tests:
        assert test.expected is not None and test.error is not None
        pulls, place = (test.values - test.expected) / test.error, names.index(test.name)
        labels = {"band": test.band, "test": test.name, "channel": test.channel}
        columns = {"C": test.values, "C_expected": test.expected, "C_error": test.error}
        rows += rows_by_bin(
            stored, {**labels, "probability": test.probability}, columns | {"deviation": pulls}
        )
        if panel := panels.get((test.band, test.channel)):
            ell = stored.ell + 0.6 * width * ((place + 0.5) / len(names) - 0.5)
            if place < MOST_NAMES:
                panel.plot(ell, pulls, ls="none", label=test.name, **_style(place))
            else:
                panel.plot(ell, pulls, ".", ms=2, color="0.5", zorder=1.5, label="the others")
    for (band, channel), panel in panels.items():
        reach = max(3.5, *np.abs(panel.get_ylim()))
        panel.axhspan(-2, 2, color="0.92", zorder=0)
        panel.set(title=f"{band}: {channel}", ylim=(-reach, reach))
    figure.supxlabel(ELL, fontsize=10)
    figure.supylabel(r"Deviation [$\sigma$]", fontsize=10)
    plot.legend_on_top(figure, panels.values(), max(1.15, 0.6 + 0.07 * max(map(len, names))))
    return Plot(figure, rows)


def passes(stored: Stored) -> Plot | None:
    """Passes.

    How far each pass moved the worst band power. An open point is what one more pass is expected to
    do, and the dashed line is the aim for that. Any second panel has the factors by which the
    pipeline's own B-only skies correct the transfer function.
    """
    if not (found := stored.summary.get("passes")):
        return None
    has_factors = any(entry.get("transfer_factors") for entry in found.values())
    figure, panels = plot.grid(1 + has_factors)
    first, width, rows = panels[0], np.ptp(stored.bins, axis=1) + 1, list[Row]()
    for place, (band, entry) in enumerate(found.items()):
        changes, style = np.array(entry.get("changes") or [], float), _style(place)
        numbers = entry["count"] - np.arange(changes.size)[::-1]
        first.plot(numbers, changes, label=band, **style)
        rows += [
            {"band": band, "pass": n, "change": x} for n, x in zip(numbers, changes, strict=True)
        ]
        if (expected := entry.get("expected_change")) is not None:
            ahead = ([*numbers[-1:], entry["count"] + 1], [*changes[-1:], expected])
            first.plot(*ahead, ls=":", mfc="white", markevery=[-1], **style)
            rows.append({"band": band, "pass": entry["count"] + 1, "expected_change": expected})
        if entry.get("transfer_factors"):
            factors = np.array(entry["transfer_factors"], float)
            errors = np.array(entry.get("transfer_factor_errors") or 0 * factors, float)
            ell = stored.ell + 0.5 * width * ((place + 0.5) / len(found) - 0.5)
            panels[1].errorbar(ell, factors, errors, ls="none", **style)
            columns = {"transfer_factor": factors, "transfer_factor_error": errors}
            rows += rows_by_bin(stored, {"band": band}, columns)
    first.plot([], [], "o", ms=3, color="0.3", mfc="white", label="expected")
    first.axhline(CONVERGED, color="0.3", ls="--", lw=0.8)
    last = max(entry["count"] for entry in found.values()) + 1
    first.set(xlabel="Pass", ylabel="Largest change [error bars]", xlim=(0.6, last + 0.4))
    first.xaxis.set_major_locator(MaxNLocator(integer=True))
    plot.log_y(first)
    if has_factors:
        panels[1].axhline(1, color="0.3", lw=0.8)
        panels[1].set(xlabel=ELL, ylabel="Transfer factor")
    plot.legend_on_top(figure, panels)
    return Plot(figure, rows or [{"band": band} for band in found])


def comparison_rows(stored: Stored) -> list[Row]:
    """Return each method's error bar of each band power of BB, and its sigma(r)."""
    rows = list[Row]()
    for method, entry in stored.summary.get("compare", {}).items():
        labels = {"method": method} | {key: entry[key] for key in ("sigma_r", "sigma_r_ratio")}
        for pair, errors in entry["error"].items():
            columns = {"C_error": errors, "error_ratio": entry["error_ratio"][pair]}
            bands = dict(zip(("band_1", "band_2"), pair.split(" x "), strict=True))
            rows += rows_by_bin(stored, labels | bands, columns)
    return rows


def compare(stored: Stored) -> Plot | None:
    """Methods compared.

    The error bars of BB and the error of r that each method gives, on the same data and
    simulations. Error bars alone may mislead, since the methods correlate their bins differently.
    """
    if not (rows := comparison_rows(stored)):
        return None
    methods, pairs = stored.summary["compare"], plot.shown_pairs(stored.spectra("BB"), stored.bands)
    sigmas = {name: x["sigma_r"] for name, x in methods.items() if x["sigma_r"] is not None}
    figure, panels = plot.grid(len(pairs) + bool(sigmas), height=2.0)
    for pair, panel in zip(pairs, panels, strict=False):
        for place, (name, entry) in enumerate(methods.items()):
            if errors := entry["error"].get(" x ".join(pair)):
                values = stored.to_d_ell * np.array(errors, float)
                panel.plot(stored.ell, values, label=name, **_style(place))
        panel.set(title=plot.pair_title(pair), xlabel=ELL, ylabel=f"Error of {plot.d_ell('BB')}")
        panel.set_ylim(0, 1.05 * panel.get_ylim()[1])
    if sigmas:
        colours = [_style(list(methods).index(name))["color"] for name in sigmas]
        bars = panels[-1].barh(list(sigmas), list(sigmas.values()), 0.6, color=colours)
        panels[-1].bar_label(bars, fmt="%.2g", padding=3, fontsize=8)
        panels[-1].set(xlabel=r"$\sigma(r)$", xlim=(0, 1.45 * max(sigmas.values())))
        panels[-1].xaxis.set_major_locator(MaxNLocator(3))
        panels[-1].invert_yaxis()
    plot.legend_on_top(figure, panels)
    return Plot(figure, rows)
