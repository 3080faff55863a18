"""The efficiency of the route `toast` over realisations and over detectors, and its memory.

The same maps of skies and of noise are made three ways: on one rank, on groups of one rank each,
which divide the realisations, and on one group of all the ranks, which divide the detectors. The
focal plane, the filters and the scans are those of configs/card.toml. The three jobs take turns,
and each times its set-up and its maps by the clock.
"""

import argparse
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.jobs import CONFIGS, MPIRUN, launch, timed
from benchmarks.timing import add_repeats, sample, spread


def simulate(arguments: argparse.Namespace) -> None:
    """Be one rank of a job, which saves its times, its memory and its maps."""
    from mpi4py import MPI

    from ebleak.geometry.healpix import Healpix
    from ebleak.ground.calibration import DetectorNoise
    from ebleak.ground.operator import FactoredOperator
    from ebleak.ground.scan import Season, own_units
    from ebleak.ground.schedule import parse_schedule
    from ebleak.ground.simulation import ToastSimulation
    from ebleak.ground.timestream import TimestreamPipeline
    from ebleak.memory import peak_memory_gb
    from ebleak.methods.config import load_config
    from ebleak.parallel.blocks import gather, share

    comm, config = MPI.COMM_WORLD, load_config(CONFIGS / "card.toml", arguments.set)
    schedule = parse_schedule((arguments.folder / "schedule.txt").read_text(), "the schedule")
    season = Season(schedule, config.instrument, config.filters, Healpix(config.sky.nside))
    units = own_units(schedule, config.instrument, comm)
    operator = FactoredOperator(season.detector_scans(units), season.grid, comm)
    skies = np.random.default_rng(0).standard_normal((arguments.maps, operator.size))
    skies = skies[share(arguments.maps, comm)]
    expected, patch = gather(operator.apply(skies), comm), operator.patch
    del operator

    def together(work: Callable[[], Any]) -> tuple[Any, float]:
        comm.Barrier()
        result, seconds = timed(work)
        return result, max(comm.allgather(seconds))

    simulation, set_up = together(
        lambda: ToastSimulation(season, patch, 1, comm, arguments.group_size)
    )
    noise = DetectorNoise(1.0, 0.01, 2.0)

    def make_maps() -> list[np.ndarray]:
        drawn = simulation.detector_maps(noise, "benchmark", range(arguments.maps))
        return [simulation.observe(skies), drawn]

    _, templates = together(lambda: simulation.observe(skies[:1]))  # The first map builds them.
    maps, seconds = together(make_maps)
    signal, drawn = (gather(block, comm) for block in maps)
    held = simulation.holdings()
    result = {
        "seconds": set_up + templates + seconds,
        "seconds_after_set_up": seconds,
        "streams_per_rank": held["streams_per_rank"],
        "timestreams_per_rank_gb": held["memory_per_rank_gb"],
        "peak_memory_per_rank_gb": comm.allgather(peak_memory_gb()),
    }
    if comm.size == 1:
        plain = TimestreamPipeline(simulation.data, patch, config.filters)
        result["seconds_per_sky"] = {
            "kept_templates": sample(lambda: simulation.observe(skies[:1])),
            "plain_filterbin": sample(lambda: plain.observe(skies[0])),
        }
    simulation.close()
    if comm.rank == 0:
        result["difference_from_shortcut"] = float(np.abs(signal - expected).max())
        np.save(arguments.folder / "noise.npy", drawn)
        (arguments.folder / "result.json").write_text(json.dumps(result))


def compare(arguments: argparse.Namespace, folder: Path) -> dict[str, Any]:
    """Run the three jobs in turn, and return their figures. Exit if their maps differ."""
    from ebleak.ground.schedule import schedule_text
    from ebleak.methods.config import load_config

    config = load_config(CONFIGS / "card.toml", arguments.set)
    (folder / "schedule.txt").write_text(schedule_text(config))
    common = ["-m", "benchmarks.toast_route", "--folder", str(folder), "--set", *arguments.set]
    common += ["--maps", str(arguments.maps)]
    most, noises = arguments.ranks, []
    layouts = {"one_rank": (1, 1), "over_realisations": (most, 1), "over_detectors": (most, most)}
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in layouts}
    launch([*common, "--group-size=1"], 1, arguments.launcher)  # This compiles the kernels.
    for _ in range(arguments.repeats):
        for name, (ranks, group_size) in layouts.items():
            launch([*common, "--group-size", str(group_size)], ranks, arguments.launcher)
            runs[name].append(result := json.loads((folder / "result.json").read_text()))
            noises.append(np.load(folder / "noise.npy"))
            apart = np.abs(noises[-1] - noises[0]).max() / noises[0].std()
            if not max(apart, result["difference_from_shortcut"]) < 1e-8:
                raise SystemExit(f"the maps differ {name}: noise by {apart:.1e}; {result}")
    results = {name: dict(runs[name][-1]) for name in layouts}
    for part in ("", "_after_set_up"):
        seconds = {name: np.array([run[f"seconds{part}"] for run in runs[name]]) for name in runs}
        for name, (ranks, _) in layouts.items():
            efficiency = seconds["one_rank"] / (ranks * seconds[name])
            results[name][f"seconds{part}"] = spread(seconds[name])
            results[name][f"efficiency{part}"] = spread(efficiency)
    skies = [run["seconds_per_sky"] for run in runs["one_rank"]]
    results["one_rank"]["seconds_per_sky"] = {
        way: spread([sky[way] for sky in skies]) for way in skies[0]
    }
    return results


def main() -> None:
    """Print the figures as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--maps", type=int, default=8, help="skies, and as many maps of noise")
    add_repeats(parser)
    parser.add_argument("--launcher", default=MPIRUN)
    parser.add_argument("--set", nargs="*", default=[], help="changes to the config")
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--group-size", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.folder:
        simulate(arguments)
        return
    # Every rank must see the folder, which on a cluster a node's own temporary one would not do.
    with tempfile.TemporaryDirectory(dir=".") as folder:
        print(json.dumps(compare(arguments, Path(folder).absolute())))


if __name__ == "__main__":
    main()
