"""What passes achieve with a wrong model: in studies, beside a regression, and in users' spectra.

Every part is a variation of configs/passes.toml, and all share one folder of products. It prints
JSON, and draws sigma(r) and the bias against the passes.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.jobs import CONFIGS, run_study

CONFIG, CASE = CONFIGS / "passes.toml", "s4_1"
COMMON = ["output.figures=false", "bound.probes=0"]
EXACT = ["model.chain=[]", "subset.pixel_step=1"]
HALF = ["filters.chain=[]", "model.chain=[]", "subset.pixel_step=2"]
FINE = [
    "sky={nside=128, fwhm_arcmin=60.0}",
    "instrument.sample_rate_hz=5.0",
    "simulations.count=256",
    "spectra.ell_max=256",
]
SET_UPS = {"chain": [], "half": HALF}


def _fit(poly: int, ground: int) -> list[str]:
    return [f'model.chain=[{{kind="filterbin", poly_order={poly}, ground_order={ground}}}]']


# Each is the set-up whose data it takes, and the model.
MODELS = {
    "the chain, with no cuts and one knee": (
        "chain",
        [
            'model.chain=[{kind="ground_bins"}, {kind="counter_1f", knee_scatter=0.0}, '
            '{kind="polynomial"}, {kind="high_pass"}]'
        ],
    ),
    "polynomials, from half the detectors": ("chain", ["subset.pixel_step=2"]),
    "polynomials of order 3": ("chain", _fit(3, 10)),
    "polynomials of order 6": ("chain", _fit(6, 10)),
    "ground order 6": ("chain", _fit(1, 6)),
    "no ground template": ("chain", _fit(1, -1)),
    "no filter": ("chain", _fit(-1, -1)),
    "5 of 19 detectors": ("half", ["subset.pixel_step=4"]),
    "2 of 19 detectors": ("half", ["subset.pixel_step=10"]),
    "every second scan": ("half", ["subset={scan_step=2}"]),
}


class Studies:
    """Runs the config with some settings."""

    def __init__(self, folder: Path, ranks: int) -> None:
        self.folder, self._ranks = folder, ranks
        self._done: dict[tuple[str, ...], dict[str, Any]] = {}

    def fits(self, settings: Sequence[str]) -> dict[str, Any]:
        """Return each method's sigma(r) and mean fit at r = 0, and the model's error."""
        if (key := tuple(settings)) not in self._done:
            self._done[key] = run_study(CONFIG, self.folder, [*COMMON, *settings], self._ranks)
        summary = self._done[key]
        result = {
            method: {name: fit[name][0] for name in ("empirical", "mean", "mean_error")}
            for method, fit in summary["r_fit"][CASE].items()
        }
        return result | {"model_error": summary.get("model_error", 0.0)}

    def against_passes(
        self, truth: Sequence[str], model: Sequence[str], counts: Sequence[int]
    ) -> dict[str, Any]:
        """Return sigma(r) over the true matrix's, and the bias in sigma(r), for each count.

        The runs share their random numbers, so the true matrix's own mean fit is that of chance.
        """
        exact = self.fits([*truth, *EXACT])
        runs = {count: self.fits([*truth, *model, f"model.passes={count}"]) for count in counts}
        result: dict[str, Any] = {"model_error": runs[counts[0]]["model_error"]}
        for method in exact.keys() - {"ks", "model_error"}:
            sigma = exact[method]["empirical"]
            fits = {"exact": exact[method]} | {str(n): run[method] for n, run in runs.items()}
            result[method] = {
                name: {
                    "sigma": fit["empirical"] / sigma,
                    "bias": fit["mean"] / fit["empirical"],
                    "bias_error": fit["mean_error"] / fit["empirical"],
                }
                for name, fit in fits.items()
            } | {"sigma_r": sigma}
        return result


def measure(part: str, studies: Studies) -> dict[str, Any]:
    """Return the figures of one part."""
    if part in SET_UPS:
        return studies.against_passes(SET_UPS[part], [], (0, 1, 2, 4))
    if part == "methods":
        methods = ['study.methods=["ks", "resolvent", "matrix", "optimal"]']
        return studies.against_passes(methods, [], (0, 2))
    if part == "limit":
        return {
            name: studies.against_passes(SET_UPS[truth], model, (2, 4)) | {"truth": truth}
            for name, (truth, model) in MODELS.items()
        }
    if part == "nside128":
        return studies.against_passes([*HALF, *FINE], [], (0, 2, 3))

    from benchmarks import passes_by_hand

    if part == "verdicts":
        models = {name: (name, list[str]()) for name in SET_UPS} | MODELS
        return {
            name: passes_by_hand.verdict(
                passes_by_hand.Stored(CONFIG, studies.folder, [*COMMON, *SET_UPS[truth], *model])
            )
            for name, (truth, model) in models.items()
        }
    result = {}
    for name, settings in SET_UPS.items():
        exact = studies.fits([*settings, *EXACT])["resolvent_weighted"]["empirical"]
        study = passes_by_hand.Stored(CONFIG, studies.folder, [*COMMON, *settings])
        if part == "regression":
            result[name] = passes_by_hand.regression(study, exact)
        else:
            result[name] = passes_by_hand.spectra_of_splits(study)
    return result


def draw(results: dict[str, Any], path: Path) -> None:
    """Draw sigma(r) and the bias against the passes, for ours and for the regression."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    titles = {"chain": "polynomial model of a chain", "half": "model from half the detectors"}
    for (name, title), colour in zip(titles.items(), ("#332288", "#D55E00"), strict=True):
        curves = {
            f"refine: {title}": (results[name]["resolvent_weighted"], "o-"),
            "regression, on the same data": (results["regression"][name], "s--"),
        }
        for label, (fits, style) in curves.items():
            counts = sorted(int(count) for count in fits if count.isdigit())
            for axes, key in ((left, "sigma"), (right, "bias")):
                values = [fits[str(count)][key] for count in counts]
                axes.plot(counts, values, style, color=colour, label=label)
    left.axhline(1, color="grey", linewidth=0.8)
    left.set(ylabel=r"$\sigma(r)$ over the true matrix's", ylim=(0, None))
    right.axhspan(0, 0.3, color="grey", alpha=0.2, linewidth=0, label=r"under 0.3 $\sigma(r)$")
    right.set(ylabel=r"bias on $r$, in its own $\sigma(r)$", ylim=(0, None))
    ticks = [0, 1, 2, 4, 10, 100, 1000]
    for axes in (left, right):
        axes.set_xscale("symlog", linthresh=2, linscale=0.8)
        axes.set_xticks(ticks, map(str, ticks))
        axes.set(xlabel="passes through the true pipeline", xlim=(-0.2, 1500))
    figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Run or resume the parts, and print their figures."""
    parts = ["chain", "half", "regression", "spectra", "methods", "limit", "verdicts", "nside128"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/passes"))
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    studies = Studies(arguments.out, arguments.ranks)
    results = {part: measure(part, studies) for part in arguments.parts}
    print(json.dumps(results))
    if results.keys() >= set(parts[:3]):
        draw(results, arguments.out / "passes.png")


if __name__ == "__main__":
    main()
