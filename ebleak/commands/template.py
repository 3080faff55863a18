"""Make the E-only map to send through your own pipeline.

It is the Wiener estimate of the E modes in a satellite's map, in the ground map's frame, beam and
pixels. Observe it as you do the sky, with no noise, and give the result to `ebleak clean`.
"""

import argparse
from pathlib import Path

from ebleak.commands.options import (
    SPELLINGS,
    add_dry_run,
    add_mask,
    add_output,
    add_satellite_options,
)
from ebleak.errors import EbleakError
from ebleak.runs.job import Job, started


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("satellite", type=Path, help="a map of I, Q, U or of Q, U")
    pixels = parser.add_mutually_exclusive_group(required=True)
    pixels.add_argument("--nside", type=int, help="that of the ground map")
    pixels.add_argument(
        "--like",
        type=Path,
        metavar="MAP",
        help="or the map itself, or its geometry, whose header then gives the defaults below",
    )
    add_output(parser, "a FITS map of I = 0, Q and U")
    add_dry_run(parser)
    group = parser.add_argument_group("the conventions of your pipeline, which the output takes")
    defaults = ("the satellite map's", "C, with a warning", "RING", "COSMO")
    for (name, spelling), default in zip(SPELLINGS.items(), defaults, strict=True):
        group.add_argument(f"--map-{name}", **spelling, help=f"default: {default}")
    group.add_argument(
        "--map-frequency-ghz", type=float, metavar="GHZ", help="for units such as K_RJ or MJy/sr"
    )
    add_mask(group, "--patch", text="a mask or hit map that the satellite must cover")
    add_satellite_options(parser)


def _template(arguments: argparse.Namespace, job: Job) -> None:
    from ebleak.commands.inputs import Inputs
    from ebleak.commands.templates import Templates
    from ebleak.formats.conventions import MICROKELVIN
    from ebleak.formats.grids import Geometry, read_geometry
    from ebleak.formats.maps import SkyMap, with_zero_intensity, write_map
    from ebleak.geometry.table import grid_of_nside

    if arguments.like:
        like = read_geometry(arguments.like, arguments.map_coord)
    else:
        like = Geometry(grid_of_nside(arguments.nside, "the template"), arguments.map_coord)
    units, ghz = (
        arguments.map_units or like.units,
        arguments.map_frequency_ghz or like.frequency_ghz,
    )
    if units and units not in MICROKELVIN and not ghz:
        raise EbleakError(f"a template in {units} needs a frequency. Give --map-frequency-ghz.")
    inputs = Inputs("template", arguments, job)
    inputs.check_map_output()
    coord = inputs.frame(like.coord, "map")
    patch = arguments.patch and inputs.mask("patch", None, coord)
    template = Templates(inputs).unobserved(like.grid, coord, patch)
    inputs.estimate.add_map_output(template)
    if arguments.dry_run:
        inputs.estimate.show()
        return
    result = SkyMap(
        with_zero_intensity(template.qu),
        coord,
        units or (template.units if template.units in MICROKELVIN else "uK_CMB"),
        arguments.map_order or like.order or "RING",
        arguments.map_convention or like.convention or "COSMO",
        notes={"EBMETHOD": "unobserved", "EBRECORD": inputs.record()},
        frequency_ghz=ghz,
        stokes_axis=like.stokes_axis,
    )
    del template
    write_map(arguments.out, result, overwrite=arguments.overwrite)
    print(f"wrote {arguments.out}: {like.grid}, frame {coord}, {result.units}")


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    with started(mpi=False, resumes=False) as job:
        _template(arguments, job)
