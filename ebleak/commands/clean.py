"""Remove E-to-B leakage from a filtered map.

Subtract a template that you have observed (--observed-template), have one made and observed here
(--obsmat and --satellite), or keep only the pure-B modes (--obsmat, and --method resolvent,
resolvent_weighted or matrix). If the matrix is only a model, or if you have none, add --pass from
`ebleak refine`.
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ebleak.commands import options
from ebleak.commands.ranks import job_for
from ebleak.errors import EbleakError
from ebleak.methods.table import METHODS, find_method
from ebleak.parallel.cores import on_every_rank, on_root

if TYPE_CHECKING:
    from ebleak.commands.inputs import Inputs
    from ebleak.formats.maps import SkyMap
    from ebleak.runs.job import Job

_OF_BEAM = ("map_fwhm", "pixel_window")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("map", type=Path, help="the filtered map, HEALPix or CAR")
    options.add_output(parser, "a FITS map in the input's pixels, units and convention")
    options.add_dry_run(parser)
    parser.add_argument(
        "--method",
        choices=list(METHODS),
        help="needed with --obsmat alone. One that leaves no map is for `ebleak spectra`",
    )
    options.add_observed_template(parser)
    options.add_header_options(parser, "map")
    options.add_matrix_options(parser)
    options.add_pass(parser)
    options.add_satellite_options(parser)


def _method(arguments: argparse.Namespace) -> str:
    """Return the method, having refused options that are missing or that it would ignore."""
    from ebleak.commands.methods import OF_SATELLITE, refuse_foreign_options

    unclear = EbleakError(
        "say how to clean: give --observed-template FILE, or --obsmat FILE with "
        "--method resolvent, --method matrix or --method template --satellite FILE, or --pass "
        "SKY SEEN with --method resolvent."
    )
    if arguments.method:
        name = arguments.method
    elif arguments.observed_template or arguments.satellite:
        name = "template"
    elif arguments.purification:
        name = "matrix"
    else:
        raise unclear
    method = find_method(name)
    if not method.leaves_map:
        raise EbleakError(
            f"--method {name} leaves no one cleaned map. Give it to `ebleak spectra` instead."
        )
    refuse_foreign_options(arguments, name)
    options.refuse_lone_seen_options(arguments)
    unused: tuple[str, ...]
    has_pass = any(options.pass_files(arguments))
    if not arguments.obsmat and has_pass:
        options.refuse_unused(arguments, ("obsmat",), "without --obsmat")
    if method.templates and arguments.observed_template:
        unused = (*OF_SATELLITE, *_OF_BEAM, "mask", "apodisation", "obsmat")
        options.refuse_unused(arguments, unused, "on a template that is already observed")
    elif method.templates and arguments.satellite and arguments.obsmat:
        unused = ("apodisation", "template_units")
        options.refuse_unused(arguments, unused, "on template subtraction with --obsmat")
    elif method.templates or not (arguments.obsmat or arguments.purification or has_pass):
        raise unclear
    elif not (arguments.obsmat or has_pass):
        unused = (*_OF_BEAM, "mask", "apodisation", "regulariser", "eigenvalue", "obsmat", "set")
        options.refuse_unused(arguments, unused, "on a purification that is already solved")
    elif "depth" not in method.needs:
        options.refuse_unused(arguments, _OF_BEAM, f"on --method {name}")
    return name


def _by_template(inputs: "Inputs", name: str, sky: "SkyMap") -> "SkyMap":
    from ebleak.commands.templates import Templates
    from ebleak.pipeline.templates import subtract_template

    templates, qu = Templates(inputs), sky.qu
    if path := inputs.arguments.observed_template:
        observed = templates.read_observed(path, sky)
    else:
        matrix = inputs.matrix(sky)
        observed, qu = templates.through(matrix, sky), qu * templates.kept_pixels(sky, matrix)
    if inputs.estimate.dry_run and not path:
        return sky
    subtracted, _ = find_method(name).split_templates([observed])
    return replace(sky, values=subtract_template(qu, subtracted))


def _by_purification(inputs: "Inputs", name: str, sky: "SkyMap") -> "SkyMap":
    from ebleak.api.purification import Purifier, purify_map
    from ebleak.commands.methods import Purifying
    from ebleak.geometry.patch import Patch
    from ebleak.ground.stand_ins import NoFilter
    from ebleak.inputs.splits import common_pixels
    from ebleak.runs.progress import task

    estimate = inputs.estimate
    files = options.pass_files(inputs.arguments)[0]
    if inputs.arguments.obsmat or files:
        matrix = inputs.matrix(sky, is_model=bool(files)) if inputs.arguments.obsmat else None
        if files:
            sky = inputs.corrected(files, sky, matrix)
        weights = inputs.weights(name, common_pixels([sky.qu], matrix), sky.coord)
        purifying = Purifying.by_matrix(inputs, name, matrix or NoFilter.on(weights), weights)
    else:
        purifying = Purifying.by_file(inputs, inputs.arguments.purification)
    cost = purifying.cost
    estimate.add(cost.set_up, cost.first_gb, cost.other_gb)
    estimate.add({"solve": cost.alone}, counted=True)
    estimate.describe_map(Patch.of(purifying.window), f"solver: {cost.solver}")
    # Stored modes take no time, and only they can show whether the map covers their window.
    if estimate.dry_run and isinstance(purifying.source, Purifier):
        return sky
    purification = purifying.ready()
    notes = {**sky.notes, "EBKEY": purification.key}
    if isinstance(purification, Purifier):
        if name == "resolvent":
            notes["EBREGUL"] = repr(purification.settings["regulariser"])
        else:
            notes["EBSET"] = json.dumps(purification.settings)
    with task("solve", name):
        values = purify_map(sky.qu, purification)
    return replace(sky, values=values, window=purification.window, notes=notes)


def _clean(arguments: argparse.Namespace, job: "Job") -> None:
    name = on_every_rank(lambda: _method(arguments), job.comm)
    from ebleak.commands.inputs import Inputs, written
    from ebleak.formats.maps import with_qu, write_map

    inputs = Inputs("clean", arguments, job)
    inputs.check_map_output()
    sky = inputs.read_together(arguments.map)
    if (before := sky.notes.get("EBMETHOD")) == name or sky.window is not None:
        raise EbleakError(f"{arguments.map} is already cleaned by {before}. Give the original map.")
    inputs.resolved["method"] = name
    inputs.estimate.lines.append(f"Method: {name}")
    clean = _by_template if find_method(name).templates else _by_purification
    cleaned = clean(inputs, name, replace(sky, notes={}))
    if inputs.estimate.dry_run:
        inputs.estimate.add_map_output(sky)
        inputs.estimate.show()
        return

    def write() -> None:
        notes = {**cleaned.notes, "EBMETHOD": name, "EBRECORD": inputs.record()}
        result = replace(with_qu(sky, cleaned.qu), notes=notes, window=cleaned.window)
        write_map(arguments.out, result, overwrite=arguments.overwrite)
        print(written(arguments.out, f"cleaned by {name}", result))

    on_root(write, job.comm)


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    with job_for(arguments) as job:
        _clean(arguments, job)
