"""Write the tutorial's example: a small simulated experiment, its manifest and its pipeline."""

import argparse
import shutil
from pathlib import Path

from ebleak.commands import obsmat
from ebleak.commands.init import CONFIGS
from ebleak.errors import EbleakError
from ebleak.parallel.launcher import launched_ranks

TEXT_FILES = ("maps.toml", "pipeline.py", "survey.toml", "scans.txt")
# The pipeline's filters have higher orders than the model's, which are in survey.toml.
TRUE_FILTERS = ("--set=filters.poly_order=2", "--set=filters.ground_order=12")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("folder", type=Path, help="a new or empty folder")
    parser.add_argument("--seed", type=int, default=1, help="of the sky and the noise (default: 1)")


def _make_matrix(survey: Path, *options: str) -> None:
    parser = argparse.ArgumentParser()
    obsmat.configure(parser)
    obsmat.execute(parser.parse_args([*options, "--", str(survey)]))


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise EbleakError(f"{folder} is not empty. Choose a new folder for the example.")
        for name in TEXT_FILES:
            shutil.copyfile(CONFIGS / "example" / name, folder / name)
    except OSError as error:
        raise EbleakError(
            f"cannot write the example into {folder}: {error.strerror}. Choose another folder."
        ) from error


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    if launched_ranks() > 1:
        raise EbleakError("one process writes the example. Run it without mpirun or srun.")
    if arguments.seed < 0:
        raise EbleakError(f"--seed is {arguments.seed}. Give 0 or more.")
    folder = arguments.folder
    _make_folder(folder)
    survey, hits, filters = (
        folder / name for name in ("survey.toml", "hits.fits", "pipeline_filters.npz")
    )
    _make_matrix(survey, f"--out={folder / 'model.npz'}", f"--out-hits={hits}")
    _make_matrix(survey, f"--out={filters}", *TRUE_FILTERS)

    from ebleak.commands.example_maps import TRUE_R, write_maps

    write_maps(folder / "maps", filters, hits, arguments.seed)
    print(f"wrote the maps of a sky with r = {TRUE_R:g}. Their manifest is {folder / 'maps.toml'}")
