"""The simulations of one band of a manifest, which are read only when they are needed."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ebleak.geometry.patch import Array, Patch
from ebleak.inputs.band_files import OF_READING, BandFiles, PartMaps
from ebleak.inputs.listing import BESIDE, about
from ebleak.inputs.reading import reader_of
from ebleak.inputs.splits import Cut, observed_template, on_patch, series_of
from ebleak.inputs.stored_passes import FittedModel, transfer_name
from ebleak.pipeline.dataset import Maps, Series
from ebleak.runs.job import Job
from ebleak.runs.keys import digest

OF_TRANSFER = ("transfer_skies", "transfer_simulations")


def _cut_for(files: BandFiles, key: str, patch: Patch, weights: Array, job: Job) -> Cut:
    """Return what reads one file of a key."""
    what = {"simulation_templates": "template", "transfer_skies": "sky"}.get(key, "simulation")

    def cut(path: Path) -> tuple[Array, bool]:
        with about(files.name):
            if files.keys.like and key in OF_TRANSFER:  # Both are the other band's skies.
                qu = reader_of(files.keys.like).read_beside(path, "sky").qu
            elif files.stored and files.takes_pipeline:
                model = FittedModel(files.folder).read(job)
                return files.stored.filtered_like(files.pipeline_name(path), model), False
            elif files.unfiltered:
                return files.brought(path, what, key, patch), False
            elif what == "template":
                qu = observed_template(files.filtered(path, what, key), path, files.grid)
            else:
                qu = files.filtered(path, what, key).qu
            return on_patch(qu, f"the {what} {path}", patch, weights), False

    return cut


def _of_passes(files: BandFiles, split: int | None, patch: Patch) -> dict[str, Series]:
    """Return the B-only skies of a folder of passes, before and after the filters."""
    stored, split = files.stored, 0 if files.unfiltered else split or 0
    if stored is None or not (count := stored.progress.transfer_skies):
        return {}
    names = [transfer_name(stored.progress.filters[split], number) for number in range(count)]
    contents = files.files.of([stored.folder.state(name) for name in names])

    def read(half: int, number: int) -> Maps:
        return Maps.of(stored.transfer_sky(split, number, patch)[half][None])

    skies = Series(count, 1, partial(read, 0), ["skies", contents])
    seen = Series(count, 1, partial(read, 1), ["seen", contents])
    if files.unfiltered and not files.takes_pipeline:
        seen = replace(skies, contents=["modelled", contents], unfiltered=True)
    return {"transfer_skies": skies, "transfer_simulations": seen}


def band_series(
    files: BandFiles, split: int | None, maps: PartMaps, patch: Patch, weights: Array, job: Job
) -> dict[str, Series]:
    """Return a part's simulations, under the names that `Band.series` has for them."""
    options = files.keys.model_dump(include=set(OF_READING))
    if files.unfiltered:
        options |= {"coord": files.keys.coord, "pipeline": files.takes_pipeline}
    lists, series = dict(files.lists), _of_passes(files, split, patch)
    for name in ("simulations", "noise_simulations"):
        lists[name] = lists[name] and [lists[name][number] for number in files.numbers(split)]
    for name in lists:
        if lists[name] and name != "simulation_templates":
            keys = (name, "simulation_templates") if name == "simulations" else (name,)
            columns = [
                (paths, _cut_for(files, key, patch, weights, job))
                for key in keys
                for paths in lists[key]
            ]
            contents: list[object] = [options, *(files.files.of(paths) for paths, _ in columns)]
            for key in filter(files.keys.patterns, keys):
                firsts = (paths[0] for paths in lists[key])
                contents += files.reader.unstated(firsts, beside=key in BESIDE)
            unfiltered = bool(files.unfiltered) and not files.takes_pipeline
            series[name] = replace(
                series_of(columns, contents), unfiltered=unfiltered and name != "transfer_skies"
            )
    if count := files.manifest.simulations.refined:
        # Maps that are filtered like another band's need no passes.
        given = series["simulations"]
        series["refined_simulations"] = replace(
            given, count=count, contents=[given.contents, count]
        )
        if (refined := maps.refined) is not None:
            contents = [digest(np.float32(refined))]
            width = refined.shape[1]
            series["refined_simulations"] = Series(
                count, width, lambda number: Maps.of(refined[number]), contents
            )
    return series
