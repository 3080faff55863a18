"""The figure of `ebleak spectra`."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import LogFormatterSciNotation

from ebleak.formats.band_powers import BandPowers
from ebleak.report.style import COLOURS, ELL, MARKERS, label, panels


def draw_band_powers(path: Path, result: BandPowers, title: str, record: str) -> None:
    """Save a PNG with a panel for each spectrum, and one for the transfer functions."""
    names = list(result.windows)
    figure, all_axes = panels(len(names) + bool(result.transfer), columns=3)
    colours, width = (
        [COLOURS[name] for name in ("litebird", "ks", "matrix")],
        np.ptp(result.bins, axis=1) + 1,
    )
    for name, axes in zip(names, all_axes, strict=False):
        pairs = [pair for pair in result.spectra if pair[0] == name]
        for place, pair in enumerate(pairs):
            ell = result.ell + 0.12 * width * (place - (len(pairs) - 1) / 2)
            values, errors = result.spectra[pair], result.errors.get(pair)
            style: dict[str, Any] = {
                "color": colours[place],
                "marker": MARKERS[place],
                "ms": 4,
                "ls": "none",
            }
            legend = rf"map {pair[1] + 1} $\times$ map {pair[2] + 1}"
            axes.errorbar(ell, np.abs(values), errors, lw=1, label=legend, **style)
            if np.any(below := values < 0):
                axes.plot(ell[below], -values[below], mfc="white", zorder=3, **style)
        if pairs[len(pairs) // 2] in result.leakage:
            leakage = np.abs(result.leakage[pairs[len(pairs) // 2]])
            axes.plot(result.ell, leakage, "--", color="0.4", lw=1, label="mean leakage")
        label(axes, ELL, rf"$|C_\ell^{{{name}}}|$ [$\mu$K$^2$]", legend=False)
        axes.yaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(1.5, 0.6)))
    if any(np.any(values < 0) for values in result.spectra.values()):
        all_axes[0].plot([], [], "o", color="grey", mfc="white", ms=4, label="open: negative")
    entries = all_axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=5, fontsize=9, frameon=False)
    if result.transfer:
        for name, marker in zip(result.transfer, MARKERS, strict=False):
            all_axes[-1].plot(result.ell, result.transfer[name], marker=marker, ms=4, label=name)
        label(all_axes[-1], ELL, "Transfer function", log=False)
        all_axes[-1].set_ylim(bottom=0)
    notes = [
        "transfer function divided out" if result.transfer else "no transfer function",
        f"mean leakage {result.leakage_state}",
        "bars: scatter of simulations" if result.errors else "no error bars",
    ]
    figure.suptitle(f"{title}\n{'; '.join(notes)}", fontsize=10)
    figure.savefig(path, format="png", dpi=150, metadata={"Comment": record})
