"""Show how each input of a manifest is read, and every problem, before an analysis.

It makes no solve and needs no MPI. It draws one sheet of the inputs, and ends with a status of 1 if
there is an error.
"""

import argparse
from pathlib import Path

from ebleak.commands.options import add_overrides
from ebleak.errors import EbleakError, warn
from ebleak.runs.job import started


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("manifest", type=Path, help="a TOML file, as `ebleak analyse` takes")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="the sheet, as a .png, or a folder for it (default: the manifest's name, -check.png)",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a file that is no earlier sheet"
    )
    add_overrides(parser, "override settings of the manifest")


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    from ebleak.inputs.inspection.problems import Problems, readable_manifest

    problems = Problems()
    with started(mpi=False, resumes=False):
        if manifest := readable_manifest(arguments.manifest, arguments.set, problems):
            from ebleak.commands.checking import show_inputs

            show_inputs(arguments, manifest, problems)
        for text in problems.warnings:
            warn(text)
        if errors := list(problems.errors):
            listing = "".join(f"\n  {n}. {text}" for n, text in enumerate(errors, 1))
            raise EbleakError(f"{arguments.manifest} has {len(errors)} error(s):{listing}")
        print(
            f"No error, and {len(problems.warnings)} warning(s). `ebleak analyse --dry-run` gives "
            "the time and the memory."
        )
