"""Run a study, or resume it: simulate, separate E from B, and forecast sigma(r).

Start it under mpirun or srun to use several ranks.
"""

import argparse
import time
from pathlib import Path

from ebleak.commands.options import add_overrides


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("config", type=Path, help="a TOML file; `ebleak init demo` prints one")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the run's folder (default: runs/ and the config's name)",
    )
    add_overrides(
        parser,
        "override settings of the config",
    )
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace another run in the folder, reusing the stages that did not change",
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="check the config, and print its sizes, memory per rank and stages",
    )


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    begun = time.monotonic()
    from mpi4py import MPI

    from ebleak.methods.config import load_config
    from ebleak.parallel.cores import from_root, on_root
    from ebleak.parallel.failure import StopRequest, whole_job
    from ebleak.study.admission import admit

    comm = MPI.COMM_WORLD
    stop = StopRequest(comm)
    with whole_job(comm), stop.listening():
        config = from_root(lambda: load_config(arguments.config, arguments.set), comm)
        resources = admit(config, comm)

        # numpy and the rest load only now, with the thread limits set and the config known good.
        if arguments.dry_run:
            from ebleak.study.plan import describe_plan

            on_root(lambda: print(describe_plan(config, resources)), comm)
            return
        from ebleak.study.job import run_job

        folder = arguments.out or Path("runs", arguments.config.stem)
        run_job(config, folder, comm, resources, stop, overwrite=arguments.overwrite, begun=begun)
