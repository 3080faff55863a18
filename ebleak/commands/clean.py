"""Remove E-to-B leakage from a filtered map.

Subtract a template that you have observed (--observed-template), have one made and observed here
(--obsmat and --satellite), or keep only the pure-B modes (--obsmat, and --method matrix or
--method resolvent).
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ebleak.commands import options
from ebleak.errors import EbleakError

if TYPE_CHECKING:
    from ebleak.commands.inputs import Inputs
    from ebleak.formats.maps import SkyMap
    from ebleak.patch import Array

_OF_SATELLITE = ("satellite", "no_wiener", "map_fwhm", "pixel_window", "lmax")
_OF_TEMPLATE = (*_OF_SATELLITE, "observed_template", "template_units")
_OF_SOLVE = ("mask", "apodisation", "regulariser", "eigenvalue", "resolvent")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("map", type=Path, help="the filtered map, in FITS or TOAST's HDF5")
    options.add_output(parser, "a FITS map in the input's units, order and convention")
    parser.add_argument(
        "--method", choices=("template", "matrix", "resolvent"), help="needed with --obsmat alone"
    )
    parser.add_argument(
        "--observed-template",
        type=Path,
        metavar="FILE",
        help="the map of `ebleak template`, after your pipeline",
    )
    parser.add_argument(
        "--template-units",
        **options.SPELLINGS["units"],
        help="its units (default: its header's, or else --map-units)",
    )
    parser.add_argument("--satellite", type=Path, metavar="FILE", help="the satellite's map")
    options.add_header_options(parser, "map")
    options.add_matrix_options(parser)
    options.add_satellite_options(parser)


def _method(arguments: argparse.Namespace) -> str:
    """Return the method, having refused options that are missing or that it would ignore."""
    template = arguments.observed_template or arguments.satellite
    method = arguments.method or ("template" if template else arguments.purification and "matrix")
    unused: tuple[str, ...]
    if method == "resolvent" and arguments.obsmat:
        unused = (*_OF_TEMPLATE, "eigenvalue", "purification")
        options.refuse_unused(arguments, unused, "on the resolvent")
    elif method == "matrix" and (arguments.obsmat or arguments.purification):
        unused = (*_OF_TEMPLATE, "resolvent")
        options.refuse_unused(arguments, unused, "on matrix purification")
        if not arguments.obsmat:
            unused = (*_OF_SOLVE, "obsmat")
            options.refuse_unused(arguments, unused, "on a purification that is already solved")
    elif method == "template" and arguments.observed_template:
        unused = (*_OF_SATELLITE, *_OF_SOLVE, "obsmat", "purification")
        options.refuse_unused(arguments, unused, "on a template that is already observed")
    elif method == "template" and arguments.satellite and arguments.obsmat:
        unused = (*_OF_SOLVE[1:], "purification", "template_units")
        options.refuse_unused(arguments, unused, "on template subtraction with --obsmat")
    else:
        raise EbleakError(
            "say how to clean: give --observed-template FILE, or --obsmat FILE with "
            "--method matrix, --method resolvent or --method template --satellite FILE."
        )
    return method


def _observed_template(arguments: argparse.Namespace, sky: "SkyMap") -> "Array":
    from ebleak.formats.maps import check_frames, load_map

    # The same pipeline wrote both files, so what was said of the map fills this header's gaps.
    template = load_map(
        arguments.observed_template,
        "observed template",
        "--map",
        units=arguments.template_units,
        defaults={name: getattr(arguments, f"map_{name}") for name in options.SPELLINGS},
        columns=arguments.map_columns,
    )
    check_frames(sky.coord, template.coord, ("the map", "the observed template"))
    if template.notes.get("EBMETHOD") == "unobserved" and template.qu.any(axis=0).all():
        raise EbleakError(
            f"{arguments.observed_template} is as `ebleak template` wrote it. Send it through the "
            "pipeline that made the map, and give the result."
        )
    return template.qu


def _by_template(inputs: "Inputs", sky: "SkyMap") -> "SkyMap":
    from ebleak.analysis.subtraction import subtract_template
    from ebleak.formats.maps import read_mask
    from ebleak.stokes import as_weights

    arguments = inputs.arguments
    if arguments.observed_template:
        return replace(sky, values=subtract_template(sky.qu, _observed_template(arguments, sky)))
    matrix = inputs.matrix(sky)
    kept = matrix.footprint & sky.qu.any(axis=0)
    if arguments.mask:
        mask = read_mask(arguments.mask, coord=sky.coord)
        kept &= as_weights(mask, "the mask", nside=sky.nside, like="the map") > 0
    template = inputs.template(sky.nside, inputs.frame(sky.coord, "map"), kept)
    return replace(sky, values=subtract_template(kept * sky.qu, matrix.observe(template.qu)))


def _by_matrix(inputs: "Inputs", sky: "SkyMap") -> "SkyMap":
    from ebleak.analysis.purification import purify_map
    from ebleak.formats.purification import read_purification

    if inputs.arguments.obsmat:
        matrix = inputs.matrix(sky)
        window = inputs.window(matrix.footprint & sky.qu.any(axis=0), sky.coord)
        purification = inputs.purification(matrix, window)
    else:
        purification = read_purification(inputs.arguments.purification)
    notes = {"EBKEY": purification.key}
    values = purify_map(sky.qu, purification)
    return replace(sky, values=values, window=purification.window, notes=notes)


def _by_resolvent(inputs: "Inputs", sky: "SkyMap") -> "SkyMap":
    from ebleak.analysis.purification import purify_map

    matrix = inputs.matrix(sky)
    window = inputs.window(matrix.footprint & sky.qu.any(axis=0), sky.coord)
    resolvent = inputs.resolvent(matrix, window)
    notes = {"EBKEY": resolvent.key, "EBREGUL": repr(resolvent.regulariser)}
    return replace(sky, values=purify_map(sky.qu, resolvent), window=resolvent.window, notes=notes)


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    method = _method(arguments)
    import numpy as np

    from ebleak.commands.inputs import Inputs
    from ebleak.formats.maps import write_map

    inputs = Inputs("clean", arguments)
    inputs.check_map_output()
    sky = inputs.read(arguments.map, "map")
    if (before := sky.notes.get("EBMETHOD")) in ("matrix", "resolvent", method):
        raise EbleakError(f"{arguments.map} is already cleaned by {before}. Give the original map.")
    inputs.resolved["method"] = method
    clean = {"template": _by_template, "matrix": _by_matrix, "resolvent": _by_resolvent}[method]
    cleaned = clean(inputs, replace(sky, notes={}))
    notes = {**cleaned.notes, "EBMETHOD": method, "EBRECORD": inputs.record()}
    values = np.concatenate([sky.values[:-2], cleaned.qu])
    write_map(
        arguments.out, replace(cleaned, values=values, notes=notes), overwrite=arguments.overwrite
    )
    print(f"wrote {arguments.out}: cleaned by {method}, {sky.units}, {sky.order}")
