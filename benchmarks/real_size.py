"""All of `ebleak analyse` with `optimal` and both channels, on a data set of a real size.

`analyse` times it on 2 ranks. `accuracy` measures fresh simulations with the same response, and
holds the windows and the error bars to them. `one_map` sets the time of a map beside its peers',
and `growth` does so at two sizes of pixel, with a smaller matrix. Each is run once.
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from benchmarks import real_data
from benchmarks.jobs import launch, timed
from benchmarks.user_matrix import apart
from ebleak.pipeline.conditioning import sample_covariance

RANKS = 2
PARTS = ("analyse", "accuracy", "one_map", "growth")
Result = dict[str, Any]


def analysed(folder: Path, simulations: str = "") -> Result:
    """Run the command, and return its analysis.json with the `wall_seconds` from its launch."""
    (folder / "maps.toml").write_text(tomli_w.dumps(real_data.manifest("optimal", simulations)))
    command = ["-m", "ebleak", "analyse", "maps.toml", "--out", "out", "--overwrite"]
    _, seconds = timed(lambda: launch(command, RANKS, folder=folder))
    return json.loads((folder / "out/analysis.json").read_text()) | {"wall_seconds": seconds}


def cost_of(summary: Result) -> Result:
    """Return what an analysis took. Its memory is the sum of each rank's peak."""
    return {
        "core_seconds": RANKS * summary["wall_seconds"],
        "memory_gb": sum(summary["peak_memory_per_rank_gb"]),
        **{key: summary[key] for key in ("seconds", "monte_carlo", "warnings")},
    }


def with_e_modes(cells: Any, given: Result) -> Result:
    """Hold the covariance of all channels to the scatter of simulations about their own mean."""
    first = next(iter(given["spectra"].values()))
    samples = np.empty((len(first["simulated"]), len(cells.mean)))
    for pair in cells.get_tracer_combinations():
        of_pair = given["spectra"][" x ".join(pair)]
        for kind in cells.get_data_types(pair):
            spectrum = of_pair.get(kind.removeprefix("cl_").upper(), of_pair)
            samples[:, cells.indices(kind, pair)] = spectrum["simulated"]
    scatter, covariance = sample_covariance(samples), cells.covariance.dense
    ratios = scatter.diagonal() / covariance.diagonal()
    return {
        "band_powers": len(covariance),
        "mean_chi2_of_simulations": np.trace(np.linalg.solve(covariance, scatter)),
        "error_bars_over_scatter": {
            kind: np.mean(ratios[cells.indices(kind)]) ** -0.5 for kind in cells.get_data_types()
        },
    }


def accuracy(folder: Path, own: Result) -> Result:
    """Compare the data, and fresh simulations, with the truth through the windows."""
    import sacc

    cells = sacc.Sacc.load_fits(str(folder / "out/cells_coadded.fits"))
    given, truth = analysed(folder, "sim"), []
    of_all_channels = with_e_modes(cells, given)
    cells.keep_selection("cl_bb")
    for first, second in cells.get_tracer_combinations():
        windows = cells.get_bandpower_windows(cells.indices("cl_bb", (first, second)))
        spectrum = real_data.true_bb(first, second, int(windows.values[-1]))
        truth.append(spectrum[windows.values.astype(int)] @ windows.weight)
    samples = np.hstack([spectrum["simulated"] for spectrum in given["spectra"].values()])
    covariance, expected = cells.covariance.dense, np.concatenate(truth)
    errors, residuals = np.sqrt(covariance.diagonal()), samples - expected
    # The simulations' own mean is uncertain by one error bar over the root of their number.
    offsets = residuals.mean(axis=0) / errors
    ratios = (samples.var(axis=0, ddof=1) / errors**2).reshape(len(truth), 3, -1)
    inverse = np.linalg.inv(covariance)
    return {
        "simulations": len(samples),
        "band_powers": errors.size,
        "chi2_of_data": (cells.mean - expected) @ inverse @ (cells.mean - expected),
        "mean_chi2_of_simulations": np.mean(np.sum(residuals @ inverse * residuals, axis=1)),
        "mean_less_truth_in_errors": {
            "rms": np.mean(offsets**2) ** 0.5,
            "most": abs(offsets).max(),
        },
        "error_bars_over_scatter": np.mean(ratios) ** -0.5,
        "the_same_by_pair_and_third": (ratios.mean(axis=2) ** -0.5).tolist(),
        "all_channels": of_all_channels,
        "null_probabilities": np.quantile(
            [x["probability"] for x in own["nulls"]], [0, 0.5, 1]
        ).tolist(),
    }


def one_map(folder: Path, count: int) -> Result:
    """Return what `benchmarks.one_map` finds for a block of maps through `optimal`."""
    launch(["-m", "benchmarks.one_map", str(folder), "optimal", str(count)], 1)
    return json.loads((folder / "one_map.json").read_text())


def growth(folder: Path) -> Result:
    """Return the cost of a map with pixels of 20 arcmin, and with ten times as many."""
    rows = {}
    for arcmin in (20, 6.25):
        (place := folder / f"pixels{arcmin}").mkdir(exist_ok=True)
        if not (place / "hits.fits").exists():
            smaller = (
                "schedule.hours=24",
                "instrument={pixels=19, width_deg=32, sample_rate_hz=12}",
            )
            apart(real_data.write_matrix, place, arcmin, *smaller)
        rows[str(arcmin)] = one_map(place, 16)
    coarse, fine = rows.values()
    return {**rows, "ratios": {key: fine[key] / coarse[key] for key in coarse}}


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--simulations", type=int, default=40, help="the fresh ones")
    parser.add_argument("--keep", type=Path, help="a folder in which the data stay, or already are")
    arguments, result = parser.parse_args(), dict[str, Any]()
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as name:
        folder = (arguments.keep or Path(name)).absolute()
        folder.mkdir(exist_ok=True)
        if not (folder / "hits.fits").exists():
            apart(real_data.write_matrix, folder, 20)
        if not list(folder.glob("data_*")):
            prefixes = [f"sim{number:03}" for number in range(arguments.simulations)]
            apart(real_data.write_maps, folder, ["data", *prefixes])
        if "one_map" in arguments.parts:  # It also compiles the kernels.
            result["one_map"] = one_map(folder, 32)
        if {"analyse", "accuracy"} & set(arguments.parts):
            if "analyse" in arguments.parts and (folder / "out").exists():
                sys.exit(f"{folder / 'out'} would be resumed. Remove it, to time the whole job.")
            result["analyse"] = cost_of(summary := analysed(folder))
            print(result, file=sys.stderr)
        if "accuracy" in arguments.parts:
            result["accuracy"] = accuracy(folder, summary)
        print(result, file=sys.stderr)
        if "growth" in arguments.parts:
            result["growth"] = growth(folder)
    print(json.dumps(result))


if __name__ == "__main__":
    main()
