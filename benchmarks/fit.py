"""The bias and the coverage of the fit of r, its time for six bands, and BBPower's r beside it.

`fit_skies` makes the band powers from filtered maps. Each sky then gets the whole default fit, with
its chain. All runs on one core. With --bbpower, BBPower fits the first few skies of each case:
`benchmarks.bbpower` says what that needs.
"""

import argparse
import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import bbpower
from benchmarks.analyse import LMAX, Bands, Experiment
from benchmarks.fit_skies import analyses
from ebleak.config.fit import Fit
from ebleak.fit.fitting import fit_r
from ebleak.formats.likelihood import Analysis
from ebleak.sky.theory import planck_theory

SIX_BANDS: Bands = {
    "f027": (27, 91, 15, 1),
    "f039": (39, 63, 10, 1),
    "f093": (93, 30, 1.5, 1),
    "f145": (145, 17, 1.7, 1),
    "f225": (225, 11, 3, 2),
    "f280": (280, 9, 6, 2),
}


def fitted(analysis: Analysis, settings: Fit, seed: int = 1) -> dict[str, Any]:
    """Return analysis.json's `r`."""
    return fit_r(analysis, settings, planck_theory(LMAX), lensing=1, seed=seed).summary


def accuracy(skies: list[Analysis], r: float) -> dict[str, Any]:
    """Return how the fits of some skies fare against their true r."""
    begun, count = time.process_time(), len(skies)
    fits = [fitted(sky, Fit(), seed) for seed, sky in enumerate(skies)]
    values, errors, limits, intervals, chi2, chances = (
        np.array([fit[key] for fit in fits])
        for key in ("value", "error", "upper_95", "interval_68", "chi2", "probability")
    )
    medians = np.array([fit["parameters"]["r"]["median"] for fit in fits])
    scatter = values.std(ddof=1)
    return {
        "mean_r": values.mean(),
        "scatter_of_r": scatter,
        "mean_error": errors.mean(),
        "scatter_of_error": errors.std(ddof=1),
        "bias_over_scatter": (values.mean() - r) / scatter,
        "bias_of_median_over_scatter": (medians.mean() - r) / scatter,
        "monte_carlo_error_of_bias": count**-0.5,
        "within_one_error": np.mean(np.abs(values - r) < errors),
        "within_interval_68": np.mean((intervals[:, 0] < r) & (r < intervals[:, 1])),
        "monte_carlo_error_of_coverage": (0.683 * 0.317 / count) ** 0.5,
        "below_upper_95": np.mean(r < limits),
        "mean_chi2": chi2.mean(),
        "mean_dof": np.mean([fit["dof"] for fit in fits]),
        "probability_under_0.05": np.mean(chances < 0.05),
        "probability_under_0.003": np.mean(chances < 0.003),
        "converged": sum(fit["convergence"]["converged"] for fit in fits),
        "gaussian": sum(fit["likelihood"] == "gaussian" for fit in fits),
        "cpu_seconds_of_a_fit": (time.process_time() - begun) / count,
    }


def beside_bbpower(analysis: Analysis, *, chain: bool = False) -> dict[str, Any]:
    """Return both codes' r for the same files."""
    ours = fitted(analysis, Fit())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "out")
        bbpower.write_files(folder, analysis, Fit(), planck_theory(LMAX))
        theirs = bbpower.best_fit(folder)
        samples = bbpower.chain_of_r(folder) if chain else None
    result = {key: ours[key] for key in ("value", "error", "upper_95", "chi2", "likelihood")}
    result["bbpower"] = theirs
    result["difference_in_errors"] = (theirs["r"] - ours["value"]) / ours["error"]
    if samples is not None:
        result["mean"] = ours["parameters"]["r"]["mean"]
        theirs |= {"mean": samples.mean(), "error": samples.std()}
        theirs["upper_95"] = float(np.quantile(samples[samples >= 0], 0.95))
    return result


def main() -> None:
    """Print the results as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=200, help="half as many for six bands")
    parser.add_argument("--covariances", type=int, default=6, help="a third as many for KS")
    parser.add_argument("--bbpower", type=int, default=0, metavar="SKIES")
    parser.add_argument("--chain", action="store_true", help="BBPower runs one too, at r = 0")
    parser.add_argument("--keep", type=Path, help="a folder in which the files stay")
    arguments = parser.parse_args()
    count, covariances, result = arguments.simulations, arguments.covariances, {}
    with tempfile.TemporaryDirectory() as name:
        folder = arguments.keep or Path(name)
        folder.mkdir(exist_ok=True)
        three, six = Experiment(folder), Experiment(folder, SIX_BANDS)
        of_three = partial(analyses, three, skies=count, covariances=covariances)
        fewer = max(covariances // 3, 1)
        cases = {
            "three bands, r=0": (0, of_three("resolvent", 0, seed=10**6)),
            "three bands, r=0.01": (0.01, of_three("resolvent", 0.01, seed=2 * 10**6)),
            "three bands, r=0, ks": (0, of_three("ks", 0, seed=10**6, covariances=fewer)),
            "six bands, r=0.01, ks": (
                0.01,
                analyses(
                    six, "ks", 0.01, skies=count // 2, covariances=fewer, seed=3 * 10**6, count=96
                ),
            ),
        }
    for title, (r, skies) in cases.items():
        result[title] = {"skies": len(skies), **accuracy(skies, r)}
        result[title]["beside_bbpower"] = [
            beside_bbpower(sky, chain=arguments.chain and r == number == 0)
            for number, sky in enumerate(skies[: arguments.bbpower])
        ]
        print(title, json.dumps(result[title]), file=sys.stderr, flush=True)
    print(json.dumps(result, indent=1))


if __name__ == "__main__":
    main()
