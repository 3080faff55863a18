"""Figures of the optional checks. Each returns None if its check is off."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ebleak.methods.config import WITHOUT_KS
from ebleak.report.style import BB, COLOURS, ELL, SPARE_COLOURS, View, label, legend_above, panels

EMPIRICAL = r"Empirical $\sigma(r) \times 10^3$"
CORNER = 192


def eigenvalues(view: View) -> Figure | None:
    """Eigenvalues.

    The upper half of the spectrum. An eigenvalue is a mode's ratio of B to E power, regularised.
    """
    if not view.config.appendix.eigenmodes:
        return None
    figure, (axes,) = panels()
    values, kept = view.results["appendix/eigenmodes/eigenvalues"], view.of("matrix", "modes_kept")
    axes.plot(np.arange(values.size) + 1, values, color=view.colour("matrix"), label="Eigenvalues")
    axes.axvline(int(kept), color="0.3", ls="--", lw=1, label=f"Cut: {kept} modes kept")
    label(axes, "Mode number", r"Eigenvalue $\lambda$")
    return figure


def mode_counts(view: View) -> Figure | None:
    """The number of modes.

    Mean BB after matrix purification, with the transfer function left in. More modes keep more
    signal, and let more leakage through.
    """
    if not view.config.appendix.mode_counts:
        return None
    figure, axes = panels(2)
    counts = view.results["appendix/mode_counts/counts"]
    shades = colormaps["viridis"](np.linspace(0, 0.9, counts.size))
    titles = {"lensing": "Lensing B skies: signal kept", "e": "E skies: leakage"}
    for panel, (name, title) in zip(axes, titles.items(), strict=True):
        means = view.used(view.results[f"appendix/mode_counts/{name}"])
        for count, mean, shade in zip(counts, means, shades, strict=True):
            positive = np.where(mean > 0, mean, np.nan)
            panel.plot(view.ell, positive, "o-", ms=3, color=shade, label=f"{count} modes")
        panel.set_title(title, fontsize=10)
        label(panel, ELL, BB)
    return figure


def covariance_full_sky(view: View) -> Figure | None:
    """Monte Carlo covariance on the full sky.

    A corner of the QQ covariance of unfiltered E modes at Nside 8. The difference has its own
    scale, and its size is given beside what sampling noise alone would make it.
    """
    if not view.config.appendix.covariance_nside:
        return None
    analytic, sampled, count, error, expected = (
        view.results[f"appendix/covariance/full_sky/{name}"]
        for name in ("analytic", "sampled", "count", "error", "expected_error")
    )
    figure, axes = panels(3, columns=3, height=4.2)
    pictures = {
        "Analytic": analytic,
        f"Monte Carlo, {count} skies": sampled,
        f"Difference: {100 * error:.1f}% of the norm,\n{100 * expected:.1f}% expected": sampled
        - analytic,
    }
    for number, (panel, title) in enumerate(zip(axes, pictures, strict=True)):
        corner = pictures[title][:CORNER, :CORNER]
        limit = np.abs(corner if number == 2 else analytic).max()
        image = panel.imshow(corner, cmap="RdBu_r", vmin=-limit, vmax=limit)
        panel.set(title=title, xlabel="RING pixel", ylabel="RING pixel")
        figure.colorbar(image, label=r"Covariance for $C_\ell = \ell^{-2}$")
    return figure


def covariance_convergence(view: View) -> Figure | None:
    """Monte Carlo purification on a small patch.

    The error of the observed E covariance, and the ratio of E to B power that passes the modes
    found from it, for skies of equal spectra. The dotted line is at as many skies as map values.
    """
    nside = view.config.appendix.covariance_nside
    if not nside:
        return None
    size, counts, errors, leakage, analytic = (
        view.results[f"appendix/covariance/{name}"]
        for name in ("size", "counts", "errors", "leakage", "analytic_leakage")
    )
    figure, (left, right) = panels(2)
    colour = view.colour("matrix_mc") if "matrix_mc" in view.methods else SPARE_COLOURS[-2]
    left.plot(counts, errors, "o-", color=colour, label="Monte Carlo")
    left.plot(
        counts, errors[-1] * np.sqrt(counts[-1] / counts), "k--", lw=1, label=r"$1 / \sqrt{N}$"
    )
    right.plot(counts, leakage, "o-", color=colour, label="Monte Carlo")
    right.axhline(float(analytic), color=COLOURS["matrix"], label="Analytic covariance")
    for panel, quantity in (
        (left, "Relative error of the covariance"),
        (right, "E power / B power"),
    ):
        panel.axvline(int(size), color="0.3", ls=":", lw=1)
        panel.set_xscale("log")
        panel.set_title(f"Nside {nside}, {size} map values", fontsize=10)
        label(panel, "Simulated skies $N$", quantity)
    return figure


def lowest_multipole(view: View) -> Figure | None:
    """sigma(r) against the lowest multipole.

    The empirical forecast from the bins above each edge. The dotted line is the study's own
    edge. Below it the noise is as the timestreams make it, and was not fitted.
    """
    if not view.config.appendix.lowest_ell:
        return None
    figure, axes = panels(len(view.config.cases))
    for panel, name in zip(axes, view.config.cases, strict=True):
        for method in view.methods:
            values = 1e3 * view.of(method, f"cases/{name}/by_lowest_bin")
            edges = view.results["edges"][: values.size]
            shown = edges <= max(120, 2 * view.config.spectra.ell_min)
            panel.plot(edges[shown], values[shown], **view.line(method))
        panel.axvline(view.config.spectra.ell_min, color="0.3", ls=":", lw=1)
        panel.set_title(view.case_title(name), fontsize=10)
        label(panel, r"Lowest multipole $\ell_\mathrm{min}$", EMPIRICAL)
    return figure


def ks_and_plain(view: View) -> Figure | None:
    """KS against the plain estimator.

    Masked skies of E and lensing B modes, with no filter and no noise. The plain estimator
    carries the variance of the E modes that the mask mixes in, and a bias where EE is far from
    flat across a bin. Bars are the scatter of one simulation.
    """
    if not view.config.appendix.plain_pseudo_cl:
        return None
    ks, plain, expected = (
        view.used(view.results[f"appendix/plain_pseudo_cl/{name}"])
        for name in ("ks", "plain", "expected")
    )
    figure, (left, right) = panels(2)
    styles = [(plain, "0.35", "Plain pseudo-$C_\\ell$", -1.5), (ks, view.colour("ks"), "KS", 1.5)]
    for values, colour, text, shift in styles:
        spread = values.std(axis=0, ddof=1)
        left.errorbar(
            view.ell + shift, values.mean(axis=0), spread, fmt="o", ms=4, color=colour, label=text
        )
        right.plot(view.ell, spread, "o-", ms=4, color=colour, label=text)
    left.plot(view.ell, expected, "k--", lw=1, label="Input")
    label(left, ELL, BB, log=False)
    label(right, ELL, f"Standard deviation of {BB}")
    return figure


def template_without_ks(view: View) -> Figure | None:
    """Template subtraction without KS.

    The scatter that each template leaves in BB, and the empirical sigma(r), with the pure
    estimator (filled) and the plain one (open).
    """
    if not view.config.appendix.template_without_ks:
        return None
    figure, (left, right) = panels(2)
    cases = list(view.config.cases)
    for name in view.config.used_satellites:
        plain = {"ls": "--", "mfc": "white", "label": f"{name} without KS"}
        for method, changes in ((name, {}), (name + WITHOUT_KS, plain)):
            style: dict[str, Any] = view.line(name) | {"ms": 5} | changes
            left.plot(
                view.ell, view.used(view.of(method, "leakage_bb")).std(axis=0, ddof=1), **style
            )
            values = [1e3 * view.of(method, f"cases/{case}/empirical") for case in cases]
            style["ls"] = ""
            right.plot(cases, values, **style)
    label(left, ELL, f"Scatter of leaked {BB}", legend=False)
    label(right, "Case", EMPIRICAL, log=False, legend=False)
    legend_above(figure, left)
    right.set_ylim(bottom=0)
    return figure
