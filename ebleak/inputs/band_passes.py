"""Corrects the maps of one band of a manifest by its passes, from a folder or from lists."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ebleak.errors import warn
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.geometry.patch import Array
from ebleak.geometry.table import grid_of
from ebleak.inputs.band_files import BandFiles, PartMaps
from ebleak.inputs.pass_files import PassFiles, SeenReader
from ebleak.pipeline.dataset import Passes
from ebleak.pipeline.holes import warn_of_bright_pixels
from ebleak.pipeline.refinement import Taken


def _taken(files: BandFiles, number: int, model: ObservationMatrix) -> Taken:
    """Return what passes take from one split."""
    sky = files.filtered(Path(files.keys.maps[number]), "map", "maps")
    if files.stored:
        return files.stored.taken(sky.qu, model, number)
    reader = SeenReader(files.reader, sky, files.hits_file(number))
    grid, masks = grid_of(sky.values), files.mask_and_hits(number, sky.coord)
    mask, hits = (None if x is None else grid.take(x, files.grid) for x in masks)
    paths = list(map(Path, files.keys.passes[number]))
    return PassFiles.read(reader, paths).taken(sky, model, mask, hits)


def _refined(files: BandFiles, split: int | None, model: ObservationMatrix) -> Array:
    """Return the simulations that have had passes, shape (simulations, splits, size)."""
    assert files.stored is not None
    maps = []
    for simulation in range(files.manifest.simulations.refined):
        for number in files.numbers(split):
            path = files.lists["simulations"][number][simulation]
            qu = files.filtered(path, "simulation", "simulations").qu
            taken = files.stored.taken(qu, model, number, simulation)
            maps.append(taken.after(model.patch.cut(qu)))
    return np.reshape(maps, (-1, len(files.numbers(split)), model.patch.size))


def _warn_of_pixels(files: BandFiles, maps: PartMaps, kept: Array) -> None:
    """Warn of pixels that the passes lack, and of any bright sky there."""
    wanted = maps.observed if maps.hits is None else maps.observed & (maps.hits > 0)
    if (mask := files.masks.get(files.grid)) is not None:
        wanted = wanted & (maps.patch.cut_scalar(mask) > 0)
    if lost := np.count_nonzero(wanted & ~kept):
        warn(
            f"the passes lack {lost} of the {np.count_nonzero(wanted)} pixels, which are left out. "
            "They were made under a smaller mask, or your pipeline left those pixels blank."
        )
    cure = "Passes do not take that out. Leave it out of the filters' fit."
    warn_of_bright_pixels(maps.patch, 1.0 * kept, maps.splits, cure)


def after_passes(
    files: BandFiles, split: int | None, maps: PartMaps, model: ObservationMatrix
) -> PartMaps:
    """Return a part's maps less what their passes take. Collective."""
    taken = [_taken(files, number, model) for number in files.numbers(split)]
    kept = maps.observed & np.all([x.kept for x in taken], axis=0)
    _warn_of_pixels(files, maps, kept)
    longest, factors = max(len(x.corrections) for x in taken), [x.contraction for x in taken]
    rows = [np.pad(x.corrections, ((longest - len(x.corrections), 0), (0, 0))) for x in taken]
    gains, kind = np.array(files.corrections(split).gains), "fitted" if files.stored else "none"
    passes = Passes(
        np.stack(rows, axis=1) * kept.repeat(2) / gains[:, None],
        min(x.count for x in taken),
        max((x.model_errors for x in taken), key=lambda errors: errors[-1]),
        None if None in factors else float(np.mean(np.array(factors))),
        "given" if files.keys.obsmat else kind,
        bool(files.stored and files.stored.progress.has_converged),
    )
    splits = maps.splits * kept.repeat(2) - passes.taken[-1]
    refined = _refined(files, split, model) if files.stored else None
    return replace(maps, observed=kept, splits=splits, passes=passes, refined=refined)
