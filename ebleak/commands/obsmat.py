"""Make an I, Q, U observation matrix that TOAST's ObsMat loads.

Give a study's config, or observations that TOAST saved as HDF5. Start it under mpirun or srun to
use several ranks.
"""

import argparse
from pathlib import Path

from ebleak.commands.options import add_output, add_overrides


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        "sources",
        type=Path,
        nargs="+",
        metavar="SOURCE",
        help="one TOML config, or HDF5 observations or folders of them",
    )
    add_output(parser, "an .npz file")
    add_overrides(
        parser,
        "override the config; for observations, set a trait of TOAST's operators filterbin, "
        "binning, pixels, weights or pointing",
    )
    group = parser.add_argument_group("needed for observations, which do not record them")
    group.add_argument("--nside", type=int)
    group.add_argument("--poly-order", type=int, metavar="N", help="per subscan; -1 for none")
    group.add_argument("--ground-order", type=int, metavar="N", help="in azimuth; -1 for none")


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    from mpi4py import MPI

    from ebleak.parallel.cores import limit_threads
    from ebleak.parallel.failure import whole_job

    comm = MPI.COMM_WORLD
    with whole_job(comm):
        limit_threads(comm)
        from ebleak.commands.matrices import write_matrix

        write_matrix(arguments, comm)
    if comm.rank == 0:
        print(f"wrote {arguments.out}")
