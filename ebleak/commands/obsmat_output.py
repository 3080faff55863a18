"""What `ebleak obsmat` does with its sources: stream them or add them, to a file or a folder."""

import argparse
import contextlib
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from ebleak.commands.estimate import Estimate
from ebleak.commands.matrix_estimate import add_coadding, add_streaming
from ebleak.commands.obsmat_sources import (
    OF_OBSERVATIONS,
    OF_TABLES,
    Source,
    files_in_traits,
    from_config,
    from_observations,
    grid_asked,
    is_observation,
    read_config,
)
from ebleak.commands.obsmat_table import from_table, table_config
from ebleak.commands.options import refuse_unused
from ebleak.errors import EbleakError
from ebleak.filetypes import is_folder
from ebleak.formats.atomic import make_folder
from ebleak.formats.factors import write_factors
from ebleak.formats.masks import write_hits
from ebleak.formats.observation_table import is_observation_table
from ebleak.formats.outputs import check_output, record, refuse_inputs
from ebleak.formats.parts import INDEX, own_files, read_finished_index
from ebleak.formats.products import may_be_product
from ebleak.geometry.grid import Grid
from ebleak.geometry.table import check_same_pixels
from ebleak.ground.coverage import Coverage
from ebleak.ground.export import export_matrix, of_intensity
from ebleak.ground.factored import check_factorable, make_factors
from ebleak.ground.operator import DetectorScan
from ebleak.ground.stream import Checkpoints, Work, add_stored, stream_season
from ebleak.ground.sums import Sums
from ebleak.parallel.comm import Comm
from ebleak.parallel.cores import from_root, on_root
from ebleak.runs.folder import LOCK, locked
from ebleak.runs.job import Job
from ebleak.runs.progress import Clock, task


def _refuse_other_files(folder: Path) -> None:
    if foreign := set(folder.iterdir()) - {folder / LOCK, *own_files(folder)}:
        raise EbleakError(
            f"{folder} holds other files, such as {min(foreign).name}. Choose a new folder."
        )


def _refuse_other_matrix(
    arguments: argparse.Namespace, checkpoints: Checkpoints, work: Work | None
) -> None:
    """Refuse to lose a matrix without --overwrite. One that holds a part of `work` is resumed."""
    index = checkpoints.index()
    if arguments.overwrite:
        return
    if index is None:
        path = checkpoints.folder / INDEX
        if path.exists() and not may_be_product(path, "parts_format"):
            raise EbleakError(
                f"{path} is no index of a matrix. Choose another folder, or give --overwrite."
            )
        return
    if work is None or not checkpoints.matches(index, work):
        raise EbleakError(
            f"{checkpoints.folder} holds a matrix of other data or settings. Choose another name, "
            "or give --overwrite."
        )
    if len(index.done) == len(work):
        raise EbleakError(f"{checkpoints.folder} is finished. Give --overwrite to make it again.")


@contextlib.contextmanager
def _claim(
    arguments: argparse.Namespace, checkpoints: Checkpoints, work: Work | None
) -> Iterator[None]:
    """Hold the folder --out for this job alone."""
    make_folder(checkpoints.folder)
    _refuse_other_files(checkpoints.folder)
    with locked(checkpoints.folder):
        _refuse_other_matrix(arguments, checkpoints, work)
        yield


def _dry_run(
    arguments: argparse.Namespace, estimate: Estimate, checkpoints: Checkpoints, work: Work | None
) -> None:
    """Refuse a folder that `_claim` would, and print the estimate. Collective."""

    def check() -> None:
        _refuse_other_files(checkpoints.folder)
        _refuse_other_matrix(arguments, checkpoints, work)

    if arguments.parts and is_folder(checkpoints.folder):
        on_root(check, estimate.job.comm)
    estimate.show()


def _write_hits(
    arguments: argparse.Namespace,
    coverage: Coverage,
    like: Grid | None,
    frame: str | None,
    comm: Comm,
) -> None:
    """Write the weight of Q and U in each pixel, if --out-hits asks for it. Collective."""
    if not arguments.out_hits:
        return
    patch, _, weight = coverage.summed(comm)

    def write() -> None:
        hits = patch.expand_scalar((weight[:, -2, -2] + weight[:, -1, -1]) / 2, like)
        write_hits(arguments.out_hits, hits, frame, overwrite=arguments.overwrite)
        print(f"wrote {arguments.out_hits}")

    on_root(write, comm)


def _factorise(arguments: argparse.Namespace, source: Source, comm: Comm, clock: Clock) -> None:
    with clock.stage("factors") as progress:
        factors, coverage = make_factors(source.work, source.layout, comm, progress)
    settings = source.record(source.files)

    def write() -> None:
        assert factors is not None
        write_factors(arguments.out, factors, record=settings, overwrite=arguments.overwrite)

    with task("writing"):
        on_root(write, comm)
    _write_hits(arguments, coverage, source.grid, source.frame, comm)


def _stream(arguments: argparse.Namespace, source: Source, job: Job) -> None:
    work, layout, comm, clock = source.work, source.layout, job.comm, job.clock
    if arguments.factors:
        check_factorable(layout)
    estimate = Estimate(job, dry_run=arguments.dry_run)
    if source.streaming:
        add_streaming(estimate, arguments, source.streaming, layout, len(work))
    if arguments.dry_run and not arguments.parts:
        estimate.show()
        return
    if arguments.factors:
        _factorise(arguments, source, comm, clock)
        return
    if arguments.parts:
        settings = source.record(source.defining)
        checkpoints = Checkpoints(
            arguments.out, layout, settings, job.stop, renew=arguments.overwrite
        )
        if arguments.dry_run:
            _dry_run(arguments, estimate, checkpoints, work)
            return
        with job.holding(_claim(arguments, checkpoints, work)), clock.stage("assembly") as progress:
            sums = stream_season(work, layout, comm, checkpoints, progress)
        _write_hits(arguments, sums.coverage, source.grid, source.frame, comm)
        return
    with clock.stage("assembly") as progress:
        parts = [stream_season(work, layout, comm, progress=progress)]
    if layout.paired:  # A study has no stream of I. TOAST wants one, and it is filtered alike.
        same = {name: partial(_intensities, piece) for name, piece in work.items()}
        with clock.stage("assembly", "I") as progress:
            of_i = replace(layout, stokes=1, paired=False)
            parts.insert(0, stream_season(same, of_i, comm, progress=progress))
    with task("writing"):
        export_matrix(
            arguments.out,
            parts,
            layout,
            like=source.grid,
            record=source.record(source.files),
            overwrite=arguments.overwrite,
        )
    _write_hits(arguments, parts[-1].coverage, source.grid, source.frame, comm)


def _intensities(piece: Callable[[], Iterable[DetectorScan]]) -> Iterable[DetectorScan]:
    return map(of_intensity, piece())


def _coadd(arguments: argparse.Namespace, job: Job) -> None:
    folders, comm = arguments.sources, job.comm
    refuse_unused(
        arguments, (*OF_OBSERVATIONS, "scans", "set", "factors"), "on matrices that are made"
    )
    indices = [from_root(partial(read_finished_index, folder), comm) for folder in folders]
    layout, homes = indices[0].layout, dict[str, Path]()
    if like := grid_asked(arguments, comm, None):
        check_same_pixels(like, str(arguments.like), layout.grid, str(folders[0]))
    for folder, index in zip(folders, indices, strict=True):
        ours, theirs = vars(layout), vars(index.layout)
        if differing := [key for key in ours if ours[key] != theirs[key]]:
            raise EbleakError(
                f"{folders[0]} and {folder} differ in {', '.join(differing)}, so they cannot be "
                "added. Make both from one kind of source, with the same settings."
            )
        if twice := next((name for name in index.done if name in homes), None):
            raise EbleakError(
                f"{homes[twice]} and {folder} both hold {twice}, which would double its weight. "
                "Add parts that share no data."
            )
        homes |= dict.fromkeys(index.done, folder)
    settings = {
        "command": "obsmat",
        "sum_of": [json.loads(index.record or "{}") for index in indices],
    }
    checkpoints = Checkpoints(arguments.out, layout, record(settings), job.stop)
    estimate = Estimate(job, dry_run=arguments.dry_run)
    add_coadding(estimate, arguments, folders, indices)
    if arguments.dry_run:
        _dry_run(arguments, estimate, checkpoints, None)
        return
    with (
        job.holding(_claim(arguments, checkpoints, None))
        if arguments.parts
        else contextlib.nullcontext()
    ):
        sums = Sums(layout, comm)
        with task("adding") as progress:
            for done, (folder, index) in enumerate(zip(folders, indices, strict=True), 1):
                add_stored(sums, folder, index)
                sums.require(sums.tiles.values.nbytes)
                progress(done / len(folders))
        with task("writing"):
            if arguments.parts:
                checkpoints.save(sums, list(homes), left=0)
            else:
                export_matrix(
                    arguments.out,
                    [sums],
                    layout,
                    like=like,
                    record=checkpoints.record,
                    overwrite=arguments.overwrite,
                )
    _write_hits(arguments, sums.coverage, like, None, comm)


def _check_out(arguments: argparse.Namespace, inputs: list[Path], comm: Comm) -> None:
    """Refuse an --out that would replace an input, or that cannot be written. Collective."""
    out = arguments.out

    def check() -> None:
        if hits := arguments.out_hits:
            if out.resolve() in (hits.resolve(), hits.resolve().parent):
                raise EbleakError("--out-hits is --out, or lies in it. Choose another name.")
            check_output(hits, overwrite=arguments.overwrite, inputs=inputs)
        if not arguments.parts:
            check_output(out, overwrite=arguments.overwrite, inputs=inputs)
        elif is_folder(out):
            refuse_inputs([out, *own_files(out)], [*inputs, *arguments.sources])
        else:
            refuse_inputs([out], inputs)

    on_root(check, comm)


def write_matrix(arguments: argparse.Namespace, job: Job) -> None:
    """Write the matrix of a config, a table, observations or other matrices. Collective."""
    made = [is_folder(source) and bool(own_files(source)) for source in arguments.sources]
    paths = [
        path
        for source in arguments.sources
        for path in (
            filter(is_observation, sorted(source.rglob("*"))) if is_folder(source) else [source]
        )
    ]
    inputs = [*paths, *filter(None, [arguments.like, arguments.weights])]
    comm = job.comm
    tables = list(filter(is_observation_table, paths))
    others = [path for path in paths if path not in tables]
    if not tables:
        refuse_unused(arguments, OF_TABLES, "without a table of observations")
    if len(tables) == 1 and len(others) <= 1 and not any([*made, *map(is_observation, others)]):
        config = table_config(arguments, others[0] if others else None, comm)
        _check_out(arguments, inputs + config.input_files(), comm)
        _stream(arguments, from_table(arguments, tables[0], config, comm), job)
    elif all(made):
        _check_out(arguments, inputs, comm)
        _coadd(arguments, job)
    elif paths and all(map(is_observation, paths)) and not any(made):
        _check_out(arguments, inputs + files_in_traits(arguments.set), comm)
        _stream(arguments, from_observations(arguments, paths, comm), job)
    elif len(paths) == 1:
        config = read_config(arguments, comm)
        _check_out(arguments, inputs + config.input_files(), comm)
        _stream(arguments, from_config(arguments, config, comm), job)
    else:
        raise EbleakError(
            "give one config, or observations that TOAST saved as HDF5, or matrices in parts, or "
            "one table of observations with at most one config."
        )
