"""Every purifying method against the Fisher bound, with enough simulations to tell 2%.

This is the demo's study at Nside 64, with a case of full lensing added. It also checks each
method's windows, on skies that took no part in making them.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.jobs import CONFIGS, run_study

METHODS = ["ks", "resolvent", "resolvent_weighted", "optimal"]
SETTINGS = [
    f"study.methods={METHODS}",
    "simulations={count=1600, reference=512, transfer=1024, calibration=48}",
    'cases.s4_100={noise="s4", lensing=1.0}',
    "bound.probes=160",
    "filters.route=factors",
    "appendix={steep_spectrum=true}",
    "output.figures=false",
]


def digest(summary: dict[str, Any]) -> dict[str, Any]:
    """Return each sigma(r) over the bound, the error of that, and the worst miss of each window."""
    bounds = summary["sigma_r_bound"]
    errors = (summary["sigma_r_empirical_error"], max(summary["sigma_r_bound_error"].values()))
    return {
        "over_bound": {
            method: {
                case: summary["sigma_r"][case][method]["empirical"] / bounds[case]
                for case in bounds
            }
            for method in METHODS
        },
        "error": float(np.hypot(*errors)),
        "window_check": summary["window_check"],
    }


def main() -> None:
    """Run or resume the study, and print its figures."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/optimal"))
    parser.add_argument("--ranks", type=int, default=2)
    arguments = parser.parse_args()
    summary = run_study(CONFIGS / "demo.toml", arguments.out, SETTINGS, arguments.ranks)
    print(json.dumps(digest(summary)))


if __name__ == "__main__":
    main()
