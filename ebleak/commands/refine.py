"""Make the next skies to send through your pipeline, if you have no exact observation matrix.

Given a manifest, each call makes one round for all its bands and splits, and lists the skies in
DIR/next.json. Filter each as you did its split, with no noise, and call again until the list is
empty. Given one map, it writes one sky. Give that and your pipeline's map of it as --pass: here, to
learn whether another pass is worth it, and at the end to `ebleak clean` or `ebleak spectra`.
"""

import argparse
import json
from pathlib import Path

from ebleak.commands import options
from ebleak.commands.ranks import job_for
from ebleak.errors import EbleakError, naming
from ebleak.parallel.cores import from_root
from ebleak.runs.job import Job, started


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("map", type=Path, help="a manifest (.toml), or one filtered map")
    options.add_output(parser, "the folder of a manifest's passes, or the FITS file of a map's sky")
    options.add_dry_run(parser)
    group = parser.add_argument_group("for a manifest")
    options.add_overrides(group, "override settings of the manifest")
    group.add_argument(
        "--passes", type=int, metavar="N", help="make at least so many, even if they have converged"
    )
    options.add_obsmat(parser)
    options.add_noise(parser)
    options.add_mask(parser, "--mask", text="leave out the pixels where this is zero")
    options.add_beam(parser)
    options.add_pass(parser)
    options.add_header_options(parser, "map")


def _refine(arguments: argparse.Namespace, job: Job) -> None:
    from ebleak.api.refinement import SingleMap
    from ebleak.commands.estimate import load_theory
    from ebleak.commands.inputs import Inputs, written
    from ebleak.errors import warn
    from ebleak.formats.passes import sky_like, write_sky
    from ebleak.geometry.table import grid_of
    from ebleak.inputs.splits import common_pixels
    from ebleak.parallel.cores import on_root
    from ebleak.pipeline.refinement import sky_of
    from ebleak.pipeline.window import masked_hits
    from ebleak.runs.progress import task

    inputs = Inputs("refine", arguments, job)
    inputs.check_map_output()
    ground = inputs.read_together(arguments.map)
    if before := ground.notes.get("EBMETHOD"):
        raise EbleakError(
            f"{arguments.map} is ebleak's own ({before}). Give the original map at every step."
        )
    files = options.pass_files(arguments)[0]
    last = files and inputs.read_pass(files, ground)
    model = inputs.matrix(ground, is_model=True) if arguments.obsmat else None
    if arguments.map_fwhm_arcmin is None:
        warn("taking the map to have no beam. Give --map-fwhm-arcmin; 0 is no beam.")
    mask, hits = inputs.mask_and_hits(grid_of(ground.values), ground.coord)
    single = SingleMap(
        ground.qu,
        model,
        depth_uk_arcmin=arguments.depth_uk_arcmin,
        hits=hits,
        mask=1.0 * (masked_hits(common_pixels([ground.qu], model), mask, hits) > 0),
        fwhm_arcmin=arguments.map_fwhm_arcmin or 0.0,
        pixel_window=arguments.pixel_window,
    )
    estimate, patch = inputs.estimate, single.refiner.patch
    passes = (last.history.number if last.history else 1) if last else 0
    estimate.add_theory()
    estimate.add({"solve": single.seconds(passes)}, single.memory_gb(passes), counted=True)
    estimate.add_map_output(ground)
    if estimate.dry_run:
        if last:
            single.refiner.checked(last.sky, last.seen, last.history, last.what)
        estimate.describe_map(patch, f"{passes + 1} solve(s) of the Wiener filter")
        estimate.show()
        return
    load_theory(patch.lmax)
    with task("solve", "Wiener filter"):
        if last:
            report, history = single.next(last.sky, last.seen, last.history, last.what)
        else:
            history = single.first()
    if last:
        inputs.resolved["last_pass"] = vars(report)
        print(report)

    def write() -> None:
        sky = sky_like(ground, sky_of(history, single.refiner.grid), {"EBRECORD": inputs.record()})
        with task("writing"):
            write_sky(arguments.out, sky, history, overwrite=arguments.overwrite)
        print(written(arguments.out, f"the sky of pass {history.number}", sky))

    on_root(write, job.comm)


def _refine_manifest(arguments: argparse.Namespace) -> None:
    from ebleak.inputs.manifest import as_key, load_manifest

    own = ("map", "out", "dry_run", "set", "passes", "overwrite")
    others = tuple(name for name in options.given(arguments) if name not in own)
    options.refuse_unused(arguments, others, "on a manifest, whose keys say all")
    if arguments.passes is not None and not 1 <= arguments.passes <= 100:
        raise EbleakError(f"--passes is {arguments.passes}. Give from 1 to 100.")
    overrides = [*arguments.set, f"passes={json.dumps(str(arguments.out), ensure_ascii=False)}"]
    with started(resumes=False) as job, naming(as_key("NAME")):
        manifest = from_root(lambda: load_manifest(arguments.map, overrides), job.comm)
        # numpy and the rest load only now, with the thread limits set and the keys known good.
        from ebleak.commands.rounds import make_round

        make_round(
            manifest,
            job,
            least_passes=arguments.passes or 1,
            overwrite=arguments.overwrite,
            dry_run=arguments.dry_run,
        )


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    if arguments.map.suffix.lower() == ".toml":
        _refine_manifest(arguments)
        return
    options.refuse_unused(arguments, ("set", "passes"), "on one map")
    if not any(options.pass_files(arguments)):  # --empty-pass may stay in every call of a loop.
        options.refuse_unused(arguments, ("seen_",), "without --pass")
    if not arguments.obsmat:
        options.refuse_unused(arguments, ("obsmat",), "without --obsmat")
    if arguments.depth_uk_arcmin is None:
        raise EbleakError("one map does not show its noise. Give --depth-uk-arcmin, or a manifest.")
    with job_for(arguments) as job:
        _refine(arguments, job)
