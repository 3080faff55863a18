"""What passes achieve with a wrong model or with none, beside a regression on filtered skies.

Each row is a pipeline and a model of it on the scan of configs/passes.toml. Its skies have 1% of
the lensing, and its noise is white with 1 uK-arcmin before the filters. Every row takes the same
random numbers. It prints JSON, and draws sigma(r) and the bias against the passes.
"""

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.passes_regression import regression
from benchmarks.passes_skies import Scan, Skies
from ebleak.geometry.patch import Array
from ebleak.ground.operator import Operator
from ebleak.ground.stand_ins import HarmonicFilter, NoFilter, fit_harmonic_filter
from ebleak.methods.refinement import EModeFilter, corrected, mixing, model_error
from ebleak.parallel.comm import NO_MPI
from ebleak.pipeline import r as forecast
from ebleak.pipeline.wiener_inputs import spectrum_of

PASSES, SHOWN, RESAMPLES = 5, (1, 2, 3, 5), 200
POLYNOMIALS = ("filters.chain=[]", "model.chain=[]")
NSIDE_256 = (
    *POLYNOMIALS,
    "sky={nside=256, fwhm_arcmin=30.0}",
    "instrument={pixels=37, sample_rate_hz=5.0}",
    "spectra.ell_max=256",
)


def _fit(poly: int, ground: int) -> tuple[str]:
    return (f'model.chain=[{{kind="filterbin", poly_order={poly}, ground_order={ground}}}]',)


@dataclass(frozen=True)
class Row:
    """The settings of a pipeline, and those of its model, or "none" or "harmonic".

    `dust` is D_l of its EE and of its BB at l = 80, in uK^2.
    """

    pipeline: tuple[str, ...]
    model: tuple[str, ...] | str
    dust: tuple[float, float] = (0.0, 0.0)
    simulations: int = 200
    method: str = "resolvent_weighted"


ROWS = {
    "a chain; polynomials": Row((), ()),
    "a chain; no ground template": Row((), _fit(1, -1)),
    "a chain; order 3": Row((), _fit(3, 10)),
    "a chain; order 6": Row((), _fit(6, 10)),
    "a chain; none": Row((), "none"),
    "a chain; a harmonic filter": Row((), "harmonic"),
    "polynomials; 7 of 19 detectors": Row(POLYNOMIALS, ("subset.pixel_step=3",)),
    "polynomials; every second scan": Row(POLYNOMIALS, ("subset={scan_step=2}",)),
    "polynomials; none": Row(POLYNOMIALS, "none"),
    "a chain; none; bright dust": Row((), "none", dust=(10.0, 5.0)),
    "a chain; none; its E modes alone": Row((), "none", dust=(10.0, 0.0)),
    "polynomials; none; Nside 256": Row(NSIDE_256, "none", simulations=24, method="optimal"),
}


class Analysis:
    """Purifies with one matrix, and fits r."""

    def __init__(self, scan: Scan, skies: Skies, matrix: Operator, method: str) -> None:
        self._powers, self._scan = scan.band_powers(matrix, method), scan
        # An analysis subtracts the mean leakage that its matrix shows.
        self._known = self._powers(matrix.apply(skies.e_modes)).mean(axis=0)

    def _forecast(self, powers: Array, response: Array) -> tuple[float, Array]:
        """Return sigma(r), and the weights with which band powers give r."""
        if len(powers) > 8 * response.size:
            return forecast.empirical(powers, response), forecast.fit_weights(powers, response)
        # So few give no covariance. Each bin's variance is Knox's, scaled to their scatter.
        variances = powers.mean(axis=0) ** 2 / np.diff(self._scan.edges**2)
        variances *= np.mean(powers.var(axis=0, ddof=1) / variances)
        sigma = float(np.sum(response**2 / variances) ** -0.5)
        return sigma, sigma**2 * response / variances

    def fit(self, maps: Array, e_modes: Array, tensor: Array) -> dict[str, Any]:
        """Return sigma(r) and the bias in that unit, from whole maps and two of their parts.

        `resampled` is sigma(r) on bootstrap samples, which are the same for every analysis.
        """
        powers, responses, rng = self._powers(maps), self._powers(tensor), np.random.default_rng(0)
        sigma, weights = self._forecast(powers, responses.mean(axis=0))
        resampled = [
            self._forecast(
                rng.choice(powers, len(powers)), rng.choice(responses, len(responses)).mean(0)
            )[0]
            for _ in range(RESAMPLES)
        ]
        biases = (self._powers(e_modes) - self._known) @ weights / sigma
        error = float(biases.std(ddof=1) / np.sqrt(biases.size))
        fit = {"sigma": sigma, "bias": float(biases.mean()), "bias_error": error}
        return fit | {"resampled": np.array(resampled)}


def _model(row: Row, scan: Scan, folder: Path) -> Operator:
    if row.model == "none":
        return NoFilter.on(scan.patch.expand_scalar(scan.hits))
    if row.model == "harmonic":
        skies = scan.draw("B", scan.theory.bb_lensing, "model", 10)
        removed = fit_harmonic_filter(scan.patch, skies, scan.true.apply(skies), scan.hits)
        return HarmonicFilter.on(scan.patch, removed)
    return Scan(folder, (*row.pipeline, *row.model)).model


def against_passes(row: Row, scan: Scan, skies: Skies, folder: Path) -> dict[str, Any]:
    """Return the model's error, and the fit after each number of passes.

    Each map is mixed with its own weights. Its E modes and a tensor sky then go apart with those.
    """
    model, observe = _model(row, scan, folder), scan.true.apply
    parts = [observe(skies.e_modes), observe(skies.tensor)]
    known = (scan.beam, scan.sky.ee, scan.variance)
    spectrum = spectrum_of(scan.patch, scan.hits, skies.maps[:1], *known)
    of_step = None if isinstance(model, NoFilter) else model
    wiener = EModeFilter(scan.patch, scan.hits, spectrum, scan.variance, of_step, NO_MPI)
    loop = list(islice(wiener.loop(skies.maps, observe, mixing), PASSES))
    whole = [(estimates, seen) for estimates, seen, _ in loop]
    apart = [
        list(wiener.with_weights(maps, observe, [weights[: len(maps)] for *_, weights in loop]))
        for maps in parts
    ]
    analysis = Analysis(scan, skies, model, row.method)
    fits = {"0": analysis.fit(skies.maps, *parts)}
    for count in SHOWN:
        after = [
            corrected(maps, passes[count - 1][1], model.apply(passes[count - 1][0]))
            for maps, passes in zip([skies.maps, *parts], [whole, *apart], strict=True)
        ]
        fits[str(count)] = analysis.fit(*after)
    return {"model_error": model_error(parts[0], model.apply(skies.e_modes), scan.hits), **fits}


def _relative(fits: dict[str, Any], exact: dict[str, Any]) -> dict[str, Any]:
    """Return fits with sigma(r) over that of the true matrix, and the error of that ratio."""
    for count in filter(str.isdigit, fits):
        fits[count]["sigma"] /= exact["sigma"]
        if "resampled" in fits[count]:
            ratios = fits[count].pop("resampled") / exact["resampled"]
            fits[count]["sigma_error"] = float(ratios.std())
    return fits | {"sigma_r": exact["sigma"]}


def measure(names: Sequence[str], folder: Path, done: Callable[[str, Any], None]) -> None:
    """Hand each row's figures to `done`, with sigma(r) over the true matrix's."""
    set_up = None
    for name in names:
        row = ROWS[name]
        if set_up != (row.pipeline, row.dust):
            set_up, scan = (row.pipeline, row.dust), Scan(folder, row.pipeline)
            skies = scan.skies(row.simulations, row.dust)
            parts = map(scan.true.apply, (skies.e_modes, skies.tensor))
            exact = Analysis(scan, skies, scan.true, row.method).fit(skies.maps, *parts)
        done(name, _relative(against_passes(row, scan, skies, folder), exact))
        if name in ("a chain; none", "polynomials; none"):
            done(name.replace("none", "regression"), _relative(regression(scan, skies), exact))


def draw(results: dict[str, Any], path: Path) -> None:
    """Draw sigma(r) and the bias against the passes, for the chain."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    curves = {
        "polynomials": ("a model that is 9% off", "#332288", "o-"),
        "none": ("no model", "#117733", "o-"),
        "order 6": ("a model that filters far too much", "#D55E00", "o-"),
        "regression": ("regression on filtered skies", "0.3", "s--"),
    }
    for name, (label, colour, style) in curves.items():
        fits = results[f"a chain; {name}"]
        counts = sorted(int(count) for count in fits if count.isdigit())
        for axes, key in ((left, "sigma"), (right, "bias")):
            values = [abs(fits[str(count)][key]) for count in counts]
            axes.plot(counts, values, style, color=colour, label=label, ms=4)
    left.axhline(1, color="grey", linewidth=0.8)
    left.set(ylabel=r"$\sigma(r)$ over the true matrix's", yscale="log")
    left.set_yticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    right.axhline(0.3, color="grey", linewidth=0.8)
    right.set(ylabel=r"bias on $r$, in its own $\sigma(r)$", yscale="log")
    ticks = [0, 1, 2, 3, 5, 10, 100, 1000]
    for axes in (left, right):
        axes.set_xscale("symlog", linthresh=3, linscale=1.2)
        axes.set_xticks(ticks, map(str, ticks))
        axes.set(xlabel="passes through the true pipeline", xlim=(-0.2, 1500))
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Run the rows that its folder lacks, and print their figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/passes"))
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    path = arguments.out / "passes.json"
    results = json.loads(path.read_text()) if path.exists() else {}

    def done(name: str, figures: Any) -> None:
        results[name] = figures
        path.write_text(json.dumps(results, indent=1))
        print(name, "is done", file=sys.stderr, flush=True)

    measure([name for name in arguments.rows if name not in results], arguments.out, done)
    print(json.dumps(results))
    if results.keys() >= set(list(ROWS)[:5]):
        draw(results, arguments.out / "passes.png")


if __name__ == "__main__":
    main()
