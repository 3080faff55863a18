"""The bias and the coverage of the fit of r, its time for six bands, and BBPower's r beside it.

`fit_skies` makes the band powers from filtered maps. Each sky then gets the whole default fit, with
its chain. All runs on one core. With --bbpower, BBPower fits the first few skies of each row:
`benchmarks.bbpower` says what that needs.
"""

import argparse
import json
import sys
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import bbpower
from benchmarks.analyse import BANDS, LMAX, Bands, Experiment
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


@dataclass(frozen=True)
class Row:
    """The seeds of some `skies`, and the first seed of those that give their `covariances`."""

    bands: Bands
    method: str
    r: float
    skies: range
    seed: int
    covariances: int
    runs: dict[str, int] = field(default_factory=dict)


ROWS = {
    "r=0": Row(BANDS, "resolvent", 0, range(1001001, 1001201), 1000000, 6),
    "r=0, more skies": Row(BANDS, "resolvent", 0, range(5000000, 5000600), 1000000, 6),
    "r=0.01": Row(BANDS, "resolvent", 0.01, range(2001001, 2001201), 2000000, 6),
    "r=0, ks": Row(BANDS, "ks", 0, range(1001001, 1001201), 1000000, 2),
    "r=0.01, ks, six bands": Row(
        SIX_BANDS, "ks", 0.01, range(3001001, 3001101), 3000000, 2, {"count": 96}
    ),
}


def measure(row: Row, folder: Path, *, beside: int, chain: bool) -> dict[str, Any]:
    """Return the figures of a row, with BBPower's fits of the first `beside` skies."""
    experiment = Experiment(folder, row.bands)
    skies = analyses(
        experiment,
        row.method,
        row.r,
        skies=row.skies,
        covariances=row.covariances,
        seed=row.seed,
        **row.runs,
    )
    theirs = [beside_bbpower(sky, chain=chain) for sky in skies[:beside]]
    return {"skies": len(skies), **accuracy(skies, row.r), "beside_bbpower": theirs}


def main() -> None:
    """Print the results as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--bbpower", type=int, default=0, metavar="SKIES")
    parser.add_argument("--chain", action="store_true", help="BBPower runs its chains too")
    parser.add_argument("--keep", type=Path, help="a folder in which the files stay")
    arguments, result = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as name:
        folder = arguments.keep or Path(name)
        folder.mkdir(exist_ok=True)
        for title in arguments.rows:
            result[title] = measure(
                ROWS[title], folder, beside=arguments.bbpower, chain=arguments.chain
            )
            print(title, json.dumps(result[title]), file=sys.stderr, flush=True)
    print(json.dumps(result, indent=1))


if __name__ == "__main__":
    main()
