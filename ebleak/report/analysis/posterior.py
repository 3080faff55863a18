"""Figures of the fit of r."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ebleak.geometry.patch import Array
from ebleak.report.analysis import plot
from ebleak.report.analysis.plot import Plot, Row
from ebleak.report.analysis.stored import Stored

# The densities are histograms of so many cells along each axis, which are then smoothed.
CELLS = 120
# The contours hold these shares of the samples.
SHARES = (0.95, 0.68)


def _span(samples: Array) -> tuple[float, float]:
    """Return the range of an axis: all but the farthest tails, and never beyond the samples."""
    low, high = np.percentile(samples, [0.1, 99.9])
    margin = 0.1 * (high - low)
    low, high = max(low - margin, samples.min()), min(high + margin, samples.max())
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def density(samples: Array, effective: float) -> tuple[list[Array], Array]:
    """Return the centres along each axis, and the density of samples of shape (count, axes).

    The Gaussian kernel has the samples' own covariance, scaled by Scott's rule for so many
    `effective` samples. It is cut and renormalised at the ends, where a prior may stop the chain.
    """
    from scipy.signal import fftconvolve

    count, axes = samples.shape
    counts, edges = np.histogramdd(samples, CELLS, [_span(x) for x in samples.T])
    steps = np.array([x[1] - x[0] for x in edges])
    width = effective ** (-1 / (axes + 4))
    covariance = width**2 * np.atleast_2d(np.cov((samples / steps).T)) + 0.25 * np.eye(axes)
    offsets = np.indices((CELLS + 1,) * axes) - CELLS // 2
    kernel = np.exp(-np.einsum("i...,ij,j...", offsets, np.linalg.inv(covariance), offsets) / 2)
    smooth = fftconvolve(counts, kernel, "same") / fftconvolve(1 + 0 * counts, kernel, "same")
    return [(x[1:] + x[:-1]) / 2 for x in edges], smooth.clip(0) / (count * steps.prod())


def levels_of(values: Array) -> Array:
    """Return the densities above which lie SHARES of a density's sum."""
    falling = np.sort(values, axis=None)[::-1]
    return falling[np.searchsorted(np.cumsum(falling) / falling.sum(), SHARES)]


def posterior_r(stored: Stored) -> Plot | None:
    """The posterior of r.

    All other parameters are marginalised. The fit lets r be negative, and the upper limit is that
    of the part with r of zero or more, which is shaded up to the limit.
    """
    if stored.fit is None:
        return None
    (r,), values = density(stored.fit.samples[:, :1], _effective(stored))
    found, peak = stored.summary["r"], values.max()
    figure, (panel,) = plot.grid(1)
    panel.plot(r, values / peak, color=plot.BLUE, lw=1.5)
    inside = np.linspace(0, found["upper_95"], CELLS)
    panel.fill_between(
        inside, np.interp(inside, r, values / peak, 0, 0), color=plot.SKY, alpha=0.4, lw=0
    )
    panel.axvline(0, color="0.5", lw=0.6)
    panel.axvline(found["upper_95"], color=plot.RED, ls="--", lw=1)
    digits = max(1 - int(np.floor(np.log10(found["error"]))), 0)
    value, error, limit = (f"{found[x]:.{digits}f}" for x in ("value", "error", "upper_95"))
    panel.set_title(rf"$r = {value} \pm {error}$,   $r < {limit}$ (95%)")
    panel.set(xlabel="$r$", ylabel=r"$P / P_\mathrm{max}$", ylim=(0, 1.05))
    panel.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return Plot(figure, [{"r": x, "density": y} for x, y in zip(r, values, strict=True)])


def _effective(stored: Stored) -> float:
    return float(np.clip(stored.summary["r"]["convergence"]["effective_samples"] or 0, 300, 1e5))


def _contours(panel: Axes, samples: Array, effective: float) -> None:
    (x, y), values = density(samples, effective)
    levels = np.unique([*levels_of(values), 1.01 * values.max()])
    panel.contourf(x, y, values.T, levels, colors=["#BBDDF2", plot.BLUE])
    panel.set_ylim(y[0], y[-1])


def corner(stored: Stored) -> Plot | None:
    """All free parameters.

    The contours hold 68% and 95% of the posterior, and the lines mark the best fit. The table has
    the percentiles and correlations, and fit.npz has the chain.
    """
    if (fit := stored.fit) is None or (count := len(fit.names)) < 2:
        return None
    width = max(plot.COLUMN + 0.5, 1.0 + 1.05 * count)
    figure = Figure(figsize=(width, width))
    # Fixed margins spare the layout of up to 45 panels, which would take longer than their drawing.
    edge, rim = 0.95 / width, 1 - 0.15 / width
    cells = figure.add_gridspec(
        count, count, left=edge, bottom=edge, right=rim, top=rim, wspace=0.06, hspace=0.06
    )
    best = [stored.summary["r"]["parameters"][name]["best"] for name in fit.names]
    for row, column in zip(*np.tril_indices(count), strict=True):
        panel = figure.add_subplot(cells[row, column])
        panel.xaxis.set_major_locator(MaxNLocator(3, prune="both"))
        if row == column:
            (x,), values = density(fit.samples[:, [row]], _effective(stored))
            panel.plot(x, values, color=plot.BLUE, lw=1.2)
            panel.set(ylim=(0, 1.08 * values.max()), yticks=[])
        else:
            _contours(panel, fit.samples[:, [column, row]], _effective(stored))
            panel.yaxis.set_major_locator(MaxNLocator(3, prune="both"))
            panel.axhline(best[row], color="0.3", lw=0.5, ls=":")
        panel.axvline(best[column], color="0.3", lw=0.5, ls=":")
        panel.set_xlim(_span(fit.samples[:, column]))
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter("{x:.6g}")
        panel.tick_params(labelsize=8, labelbottom=row == count - 1, labelleft=column == 0)
        panel.tick_params("x", labelrotation=45)
        if row == count - 1:
            panel.set_xlabel(fit.labels[column], fontsize=11)
        if column == 0 < row:
            panel.set_ylabel(fit.labels[row], fontsize=11)
    figure.align_labels()

    percents, correlations = (2.5, 16, 50, 84, 97.5), np.corrcoef(fit.samples.T)
    rows: list[Row] = [
        {"parameter": name, "best": float(best[n])}
        | {f"percentile_{x:g}": np.percentile(fit.samples[:, n], x) for x in percents}
        | {f"correlation_{x}": y for x, y in zip(fit.names, correlations[n], strict=True)}
        for n, name in enumerate(fit.names)
    ]
    return Plot(figure, rows)
