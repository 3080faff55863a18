"""How the study scales with ranks, detectors and realisations, stage by stage.

The parts are `strong` (the same work on more ranks), `weak` (realisations in step with ranks),
`growth` (ten times the detectors or realisations) and `eigensolve` (`matrix.solver = "slepc"` on
the pencil of configs/card.toml, whatever the config). Each part's runs are repeated in turn.
"""

import argparse
import json
import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import eigen
from benchmarks.jobs import CONFIGS, MPIRUN, largest_difference, run_study
from benchmarks.timing import add_repeats, spread
from ebleak.report.style import MARKERS, SPARE_COLOURS, label, legend_above, panels

Summary = dict[str, Any]
STAGES = (
    "calibration",
    "noise",
    "skies",
    "transfer_skies",
    "templates",
    "transfer",
    "windows",
    "spectra",
)
BASE = ("output.figures=false", "appendix={}", "filters.route=factors", "bound.probes=0")
TEMPLATES_ONLY = 'study.methods=["ks", "planck", "litebird"]'


class Runner:
    """Runs each study in a new folder, with only the theory and schedule carried over."""

    def __init__(self, arguments: argparse.Namespace, scratch: Path) -> None:
        self._arguments, self._folder = arguments, scratch

    def __call__(self, ranks: int, count: int, *settings: str) -> Summary:
        """Run with `count` realisations, and the other counts in proportion."""
        for path in self._folder.glob("products/*"):
            if not path.name.startswith(("theory", "schedule")):
                path.unlink()
        counts = {"count": count, "transfer": 4 * count}
        counts |= {"calibration": max(1, count // 16), "probes": max(2, count // 2)}
        changes = [*BASE, *(f"simulations.{key}={n}" for key, n in counts.items()), *settings]
        return run_study(
            self._arguments.config, self._folder, changes, ranks, self._arguments.launcher
        )


def stage_seconds(summary: Summary) -> dict[str, float]:
    """Return the time of each simulation stage, and their sum as "simulation"."""
    seconds = {stage: summary["seconds"][stage] for stage in STAGES}
    return seconds | {"simulation": sum(seconds.values())}


def efficiencies(runs: Sequence[Summary], *, weak: bool) -> dict[str, list[float]]:
    """Return each stage's parallel efficiency on each rank count, relative to the first."""
    times = [stage_seconds(run) for run in runs]
    cost = [1 if weak else run["ranks"] for run in runs]
    return {
        stage: [
            times[0][stage] * cost[0] / (t[stage] * c) for t, c in zip(times, cost, strict=True)
        ]
        for stage in times[0]
    }


def scaling(
    run: Runner, ranks: Sequence[int], count: int, kinds: Sequence[str], repeats: int
) -> Summary:
    """Return each stage's efficiency on each rank count, for the kinds "strong" and "weak"."""
    turns: dict[str, list[dict[str, list[float]]]] = {kind: [] for kind in kinds}
    result: Summary = {}
    for _ in range(repeats):
        first = run(ranks[0], count * ranks[0], TEMPLATES_ONLY)
        for kind in kinds:
            weak = kind == "weak"
            runs = [run(n, count * (n if weak else ranks[0]), TEMPLATES_ONLY) for n in ranks[1:]]
            turns[kind].append(efficiencies([first, *runs], weak=weak))
            if not weak:
                result["max_difference"] = max(largest_difference(x, first) for x in (first, *runs))
    for kind, found in turns.items():
        result[kind] = {
            stage: [spread(values) for values in np.transpose([turn[stage] for turn in found])]
            for stage in found[0]
        }
    if "strong" in kinds:
        result["efficiency"] = result["strong"]["simulation"][
            ranks.index(2) if 2 in ranks[1:] else -1
        ]
    return result


def growth(run: Runner, ranks: int, count: int) -> Summary:
    """Return how time and memory grow. No hexagon has ten times another's pixels: 91 to 7 is 13."""
    few = (TEMPLATES_ONLY, "instrument.pixels=7", "instrument.sample_rate_hz=2")
    base = run(ranks, count, *few)
    detectors, realisations = (
        run(ranks, count, *few, "instrument.pixels=91"),
        run(ranks, 10 * count, *few),
    )

    def slower(summary: Summary) -> float:
        return stage_seconds(summary)["simulation"] / stage_seconds(base)["simulation"]

    return {
        "time_for_13x_detectors": slower(detectors),
        "time_for_10x_realisations": slower(realisations),
        "memory_for_10x_realisations": realisations["peak_memory_gb"] / base["peak_memory_gb"],
    }


def eigensolve(folder: Path, ranks: Sequence[int], repeats: int, launcher: str) -> Summary:
    """Return the eigensolve's times, and the median and range of its efficiency, by rank count.

    The rank counts take turns, and each turn gives one efficiency, so a drift of the machine's
    speed cancels. Every solve is a new job, and includes forming the pencil and checking the modes.
    """
    eigen.run_step(folder, "observe-card", 1, launcher)
    turns = [[eigen.solved(folder, "slepc", n, launcher) for n in ranks] for _ in range(repeats)]
    values = np.array([run["values"] for turn in turns for run in turn])
    if not (difference := float(np.abs(values / values[0] - 1).max())) < 1e-6:
        raise SystemExit(f"the eigenvalues differ by {difference:.1e} between the runs")
    seconds = np.array([[run["seconds"] for run in turn] for turn in turns])
    efficiency = seconds[:, :1] * ranks[0] / (seconds * ranks)
    return {
        "solver": turns[0][0]["solver"],
        "seconds": seconds.T.tolist(),
        "efficiency": np.median(efficiency, axis=0).tolist(),
        "lowest": efficiency.min(axis=0).tolist(),
        "highest": efficiency.max(axis=0).tolist(),
        "max_difference": difference,
    }


def draw(result: Summary, kinds: Sequence[str], path: Path) -> None:
    """Plot each stage's efficiency against the rank count."""
    figure, axes = panels(len(kinds), columns=3)
    ranks, colours = result["ranks"], (*SPARE_COLOURS, "#44AA99", "#E69F00", "#0072B2", "#D55E00")
    for panel, kind in zip(axes, kinds, strict=True):
        found = result[kind]
        if kind == "eigensolve":
            panel.fill_between(ranks, found["lowest"], found["highest"], color="0.85")
            panel.plot(ranks, found["efficiency"], "ko-", lw=2.5)
            repeats = len(found["seconds"][0])
            panel.set_title(f"Eigensolve by {found['solver']}: median and range of {repeats}")
        else:
            medians = {stage: [x["median"] for x in row] for stage, row in found.items()}
            for stage, colour, marker in zip(STAGES, colours, MARKERS, strict=False):
                panel.plot(ranks, medians[stage], marker=marker, color=colour, lw=1, label=stage)
            panel.plot(ranks, medians["simulation"], "k-", lw=2.5, label="all together")
            panel.set_title(f"{kind.capitalize()} scaling of the simulations")
        panel.set_xscale("log", base=2)
        panel.set_xticks(ranks, map(str, ranks))
        label(panel, "Ranks of one thread", "Parallel efficiency", log=False, legend=False)
    top = max(1.1, *(panel.get_ylim()[1] for panel in axes))
    for panel in axes:
        panel.set_ylim(0, top)
    if kinds[0] != "eigensolve":
        legend_above(figure, axes[0])
    figure.savefig(path, dpi=120)


def main() -> None:
    """Run the parts asked for."""
    parts = ("strong", "weak", "growth", "eigensolve")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--count", type=int, default=32, help="realisations, and per rank if weak")
    add_repeats(parser)
    parser.add_argument("--config", type=Path, default=CONFIGS / "demo.toml")
    parser.add_argument("--launcher", default=MPIRUN, help='such as "srun -n {ranks}"')
    parser.add_argument("--out", type=Path, default=Path("runs/scaling"))
    arguments = parser.parse_args()
    ranks, count = sorted(arguments.ranks), arguments.count
    os.environ["OMP_NUM_THREADS"] = "1"
    arguments.out.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(dir=arguments.out))
    run = Runner(arguments, scratch)

    result: Summary = {"ranks": ranks}
    if kinds := [kind for kind in ("strong", "weak") if kind in arguments.parts]:
        result |= scaling(run, ranks, count, kinds, arguments.repeats)
    if "eigensolve" in arguments.parts:
        result["eigensolve"] = eigensolve(scratch, ranks, arguments.repeats, arguments.launcher)
        kinds.append("eigensolve")
    if kinds:
        draw(result, kinds, arguments.out / "scaling.png")
    if "growth" in arguments.parts:
        turns = [growth(run, ranks[-1], count) for _ in range(arguments.repeats)]
        result["growth"] = {key: spread([turn[key] for turn in turns]) for key in turns[0]}
    shutil.rmtree(scratch)
    print(json.dumps(result))


if __name__ == "__main__":
    main()
