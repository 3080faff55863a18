"""Make an observation matrix: a file that TOAST's ObsMat loads, its factors, or a folder of parts.

Give a study's config, observations that TOAST saved as HDF5, a table of the Simons Observatory's
observations, or folders of parts to add up. Start it under mpirun or srun to use several ranks.
"""

import argparse
from pathlib import Path

from ebleak.commands.options import add_dry_run, add_output, add_overrides
from ebleak.runs.job import started


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        "sources",
        type=Path,
        nargs="+",
        metavar="SOURCE",
        help="one TOML config, HDF5 observations or folders of them, matrices in parts, or a table "
        "of observations (sotodlib's obsdb, or text) with or without a config",
    )
    add_output(parser, "an .npz file; with --factors an .h5 file, and with --parts a folder")
    parser.add_argument(
        "--out-hits",
        type=Path,
        metavar="FILE",
        help="also write the weight of Q and U in each pixel, as a FITS map that --hits takes",
    )
    add_dry_run(parser, "sources")
    form = parser.add_mutually_exclusive_group()
    form.add_argument(
        "--factors",
        action="store_true",
        help="write R's low-rank factors, which for few detectors or fine pixels are far smaller "
        "and faster than its entries. Only ebleak reads them",
    )
    form.add_argument(
        "--parts",
        action="store_true",
        help="write a folder, for a whole season: no rank holds it all, a stopped job resumes, and "
        "such folders can be added",
    )
    parser.add_argument(
        "--scans",
        metavar="FIRST:STOP",
        help="of a config's schedule or a table, take only these, counted from 0",
    )
    parser.add_argument(
        "--like",
        type=Path,
        metavar="MAP",
        help="take the pixels of this map or geometry, HEALPix or CAR, in place of an Nside",
    )
    add_overrides(
        parser,
        "override the config; for observations, set a trait of TOAST's operators filterbin, "
        "binning, pixels, weights or pointing",
    )
    table = parser.add_argument_group("for a table of observations")
    table.add_argument("--where", metavar="SQL", help="take only the rows that meet this condition")
    table.add_argument(
        "--weights",
        type=Path,
        metavar="TABLE",
        help="each observation's weight: sotodlib's database of atomic maps, or text",
    )
    table.add_argument(
        "--weights-where",
        metavar="SQL",
        help="""the rows of --weights to take, such as "freq_channel = 'f090'" """,
    )
    group = parser.add_argument_group("needed for observations, and optional for a table")
    group.add_argument("--nside", type=int)
    group.add_argument("--poly-order", type=int, metavar="N", help="per subscan; -1 for none")
    group.add_argument("--ground-order", type=int, metavar="N", help="in azimuth; -1 for none")


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    with started(resumes=arguments.parts) as job:
        from ebleak.commands.obsmat_output import write_matrix

        write_matrix(arguments, job)
        if not arguments.dry_run:
            print(f"wrote {arguments.out}")
