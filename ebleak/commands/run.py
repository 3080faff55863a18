"""Run a study, or resume it: simulate, separate E from B, and forecast sigma(r).

Start it under mpirun or srun to use several ranks.
"""

import argparse
import time
from pathlib import Path

from ebleak.commands.options import add_job_options


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("config", type=Path, help="a TOML file; `ebleak init demo` prints one")
    add_job_options(parser, "config")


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
