"""Let a command that takes an observation matrix use every rank of its job."""

import argparse
import gzip
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from ebleak.methods.table import find_method

if TYPE_CHECKING:
    from ebleak.parallel.crew import Crew

# By these, Open MPI, MPICH and Slurm tell a process how many ranks there are.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")


def _is_purified(path: Path | None) -> bool:
    """Say whether a map's header names a purification. numpy must not be imported yet."""
    if path is None or not path.is_file():
        return False
    try:
        with (gzip.open if path.suffix == ".gz" else open)(path, "rb") as stream:
            found = re.search(rb"EBMETHOD= '(\w+)", stream.read(2**16))
    except (OSError, EOFError, zlib.error):  # The map's reader will say what is wrong.
        return False
    return bool(found and found[1] != b"template")


def _gains_from_ranks(arguments: argparse.Namespace) -> bool:
    if not arguments.obsmat or all(os.environ.get(name, "1") == "1" for name in _SIZES):
        return False
    if "method" not in arguments:  # `refine` always solves with the matrix.
        return True
    if arguments.method:
        purifies = find_method(arguments.method).kind == "purified"
    else:
        purifies = any(_is_purified(vars(arguments).get(name)) for name in ("map", "map2"))
    return purifies or arguments.obsmat.is_dir()


def on_the_jobs_ranks(
    command: Callable[[argparse.Namespace, "Crew | None"], None], arguments: argparse.Namespace
) -> None:
    """Run a command once, with the ranks as its crew, or else in this process alone.

    Ranks that were given different outputs each do their own.
    """
    if not _gains_from_ranks(arguments):
        command(arguments, None)
        return
    from mpi4py import MPI

    from ebleak.parallel.cores import limit_threads
    from ebleak.parallel.crew import Crew
    from ebleak.parallel.failure import whole_job

    comm = MPI.COMM_WORLD
    if comm.size == 1 or len(set(comm.allgather(str(arguments.out.absolute())))) > 1:
        command(arguments, None)
        return
    with whole_job(comm):
        limit_threads(comm)
        Crew(comm).lead(lambda crew: command(arguments, crew))
