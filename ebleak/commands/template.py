"""Make the E-only map to send through your own pipeline.

It is the Wiener estimate of the E modes in a satellite's map, in the ground map's frame, beam and
Nside. Observe it as you do the sky, with no noise, and give the result to `ebleak clean`.
"""

import argparse
from pathlib import Path

from ebleak.commands.options import SPELLINGS, add_output, add_satellite_options


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("satellite", type=Path, help="a HEALPix map of I, Q, U or of Q, U")
    parser.add_argument("--nside", type=int, required=True, help="that of the ground map")
    add_output(parser, "a FITS map of I = 0, Q and U")
    group = parser.add_argument_group("the conventions of your pipeline, which the output takes")
    defaults = ("the satellite map's", "C, with a warning", "RING", "COSMO")
    for (name, spelling), default in zip(SPELLINGS.items(), defaults, strict=True):
        group.add_argument(f"--map-{name}", **spelling, help=f"default: {default}")
    group.add_argument(
        "--patch", type=Path, metavar="FILE", help="a mask or hit map that the satellite must cover"
    )
    add_satellite_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    import numpy as np

    from ebleak.commands.inputs import Inputs
    from ebleak.commands.templates import Templates
    from ebleak.formats.maps import SkyMap, write_map
    from ebleak.limits import check_nside

    check_nside(arguments.nside, "the template")
    inputs = Inputs("template", arguments)
    inputs.check_map_output()
    coord = inputs.frame(arguments.map_coord, "map")
    patch = arguments.patch and inputs.mask(arguments.patch, coord)
    template = Templates(inputs).unobserved(arguments.nside, coord, patch)
    result = SkyMap(
        np.pad(template.qu, ((1, 0), (0, 0))),
        coord,
        arguments.map_units or template.units,
        arguments.map_order or "RING",
        arguments.map_convention or "COSMO",
        notes={"EBMETHOD": "unobserved", "EBRECORD": inputs.record()},
    )
    del template
    write_map(arguments.out, result, overwrite=arguments.overwrite)
    print(f"wrote {arguments.out}: Nside {arguments.nside}, frame {coord}, {result.units}")
