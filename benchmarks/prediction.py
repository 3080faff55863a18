"""The dry run's predictions over what a finished run measured, with nothing reused in it."""

import argparse
import json
from pathlib import Path

from ebleak.ground.schedule import parse_schedule
from ebleak.ground.sizes import estimate_sizes
from ebleak.memory import node_memory_gb
from ebleak.methods.config import load_config
from ebleak.parallel.resources import Resources
from ebleak.study.plan import core_gflops, make_plan


def main() -> None:
    """Print the ratios. Run this on the machine that made the run, of one thread a rank."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    config = load_config(folder / "config.toml")
    summary = json.loads((folder / "summary.json").read_text())
    schedule = parse_schedule((folder / "schedule.txt").read_text(), "the schedule")
    job = Resources(summary["ranks"], 1, 1, config.study.memory_gb or node_memory_gb())
    plan = make_plan(config, estimate_sizes(config, schedule), job, core_gflops())
    first, *others = summary["peak_memory_per_rank_gb"]
    seconds = plan.seconds | {"total": sum(plan.seconds.values())}
    took = summary["seconds"]
    result = {
        "memory": [plan.first_rank_gb / first, *(plan.other_rank_gb / other for other in others)],
        "seconds": {stage: seconds[stage] / took[stage] for stage in seconds if stage in took},
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main()
