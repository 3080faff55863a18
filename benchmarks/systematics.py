"""Run the sweeps behind docs/choosing.md, in one folder so that they share their stages."""

import argparse
import json
from pathlib import Path
from typing import Any

from benchmarks.jobs import CONFIGS, launch, run_study
from benchmarks.satellite_noise import write_maps

MATCHED = "mismatch={}"
SIMULATIONS = 512
COMMON = [
    "output.figures=false",
    f"simulations={{count={SIMULATIONS}, transfer={2 * SIMULATIONS}, calibration=48}}",
    "bound.probes=48",
]
# For three days of scans, whose biases are far above their errors.
FEWER = "simulations={count=128, transfer=256, calibration=12}"
# The config, its key, the values, and other settings.
SWEEPS: list[tuple[str, str, list[Any], list[str]]] = [
    ("mismatch", "mismatch.gain", [0.9, 0.95, 1, 1.05, 1.1], [MATCHED]),
    ("mismatch", "mismatch.angle_deg", [0, 0.1, 0.2, 0.4], [MATCHED]),
    ("mismatch", "mismatch.beam", [0.8, 0.9, 1, 1.1, 1.2], [MATCHED]),
    ("foregrounds", "foregrounds.frequency_ghz", [40, 60, 90, 120, 150], []),
    ("estimators", "satellites.probe.polarisation.depth_uk_arcmin", [2, 6, 20, 60], []),
    ("satellite_noise", "satellites.planck.noise_maps", ['""', "noise/*.fits"], []),
    ("subset", "subset.pixel_step", [1, 2, 4], []),
    ("common_mode", "filters.common_mode", ["false", "true"], []),
    ("survey", "subset.scan_step", [1, 2, 4], [FEWER]),
]
# `optimal` is set up anew for every case and value, so it is run only where the table needs it.
OPTIMAL = ['study.methods=["ks", "optimal"]', 'cases={s4_1={noise="s4", lensing=0.01}}']
OPTIMAL_POINTS = [
    ("mismatch", "mismatch={}"),
    ("mismatch", "mismatch={gain=1.05}"),
    ("mismatch", "mismatch={beam=0.9}"),
    ("mismatch", "mismatch={angle_deg=0.2}"),
    ("foregrounds", "foregrounds.frequency_ghz=90"),
    ("subset", "subset.pixel_step=2"),
]


def thousandths(value: float) -> float:
    """Return 1000 times a value, to four digits."""
    return float(f"{1e3 * value:.4g}")


def of_optimal(folder: Path, ranks: int) -> dict[str, list[float]]:
    """Return 1000 times sigma(r) and the bias at each point, reusing the sweeps' products."""
    own, result = folder / "optimal", {}
    if not own.exists():
        own.mkdir()
        (own / "products").symlink_to("../products")
    for name, setting in OPTIMAL_POINTS:
        summary = run_study(CONFIGS / f"{name}.toml", own, [*COMMON, *OPTIMAL, setting], ranks)
        fit = summary["r_fit"]["s4_1"]["optimal"]
        result[setting] = [thousandths(fit[key][0]) for key in ("empirical", "mean")]
    return result


def digest(sweep: dict[str, Any]) -> dict[str, Any]:
    """Return, for each value, 1000 times sigma(r), the bias on r and the bound."""
    return {
        str(value): {
            case: {"bound": thousandths(summary["sigma_r_bound"][case])}
            | {
                method: [thousandths(fit[name][0]) for name in ("empirical", "mean")]
                for method, fit in fits.items()
            }
            for case, fits in summary["r_fit"].items()
        }
        for value, summary in zip(sweep["values"], sweep["summaries"], strict=True)
    }


def main() -> None:
    """Run or resume the sweeps, and print their figures as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/systematics"))
    parser.add_argument("--ranks", type=int, default=2)
    arguments = parser.parse_args()
    if not (arguments.out / "noise").exists():
        write_maps(arguments.out / "noise", 2 * SIMULATIONS, 64)
    result: dict[str, Any] = {}
    for name, key, values, settings in SWEEPS:
        command = ["-m", "ebleak", "sweep", str(CONFIGS / f"{name}.toml"), key, *map(str, values)]
        command += ["--out", ".", "--set", *COMMON, *settings]
        launch(command, arguments.ranks, folder=arguments.out)
        result[key] = digest(json.loads((arguments.out / f"sweep-{key}.json").read_text()))
    result["optimal"] = of_optimal(arguments.out, arguments.ranks)
    print(json.dumps(result))


if __name__ == "__main__":
    main()
