"""Reads the halves of a named null test, and gives both one window inside their band's."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError, warn
from ebleak.geometry.grid import Array
from ebleak.geometry.table import check_same_pixels
from ebleak.inputs.band_files import BandFiles
from ebleak.inputs.bands import ManifestData
from ebleak.inputs.listing import check_files
from ebleak.inputs.manifest import Manifest, file_faults
from ebleak.inputs.nulls import null_manifest
from ebleak.inputs.patterns import count_faults, pattern_faults
from ebleak.inputs.windows import FEW, Windows
from ebleak.parallel.cores import on_root
from ebleak.pipeline.dataset import Band
from ebleak.pipeline.named_nulls import NamedPair
from ebleak.pipeline.survey import deepest_variance
from ebleak.runs.job import Job
from ebleak.spectra.response import ratio_or_zero
from ebleak.spectra.windows import window_and_scale


def _check_paths(own: Manifest, band: str, name: str) -> None:
    keys = own.bands[band]
    faults = [f"bands.{band}.nulls.{name}{x}" for x in (*file_faults(keys), *pattern_faults(keys))]
    if faults := faults or list(count_faults({f"{band}.nulls.{name}": keys})):
        raise EbleakError("\n  ".join(faults))


def _weights(
    parts: list[Band], files: BandFiles, windows: Windows, *, by_own_hits: bool
) -> list[Array]:
    """Return the same weights for each half, so that a sky which both have drops out.

    They are those of the band's `parts` if they can be, and the band's set-up then serves.
    """
    grid, (inside, hits) = files.grid, windows.of(files.name, files.grid)
    weights = np.mean([x.patch.expand_scalar(x.weights, grid) for x in parts], axis=0)
    kept = np.count_nonzero(inside * weights) / np.count_nonzero(parts[0].weights)
    if not kept:
        raise EbleakError("the halves have no pixel in the band's window. Check their frames.")
    if kept < FEW:
        warn(f"the halves have only {kept:.0%} of the band's pixels in common, and test no more.")
    if "hits" in files.manifest.definition.needs:
        if by_own_hits:
            inverses = [ratio_or_zero(1.0 * (weights > 0), x) for x in hits if x is not None]
            weights = ratio_or_zero(np.ones(1), np.sum(inverses, axis=0))
        weights = weights * inside / np.max(weights * inside)
    elif kept < 1:
        scale = files.manifest.spectra.apodisation_deg or None
        weights = weights * window_and_scale(inside, None, scale)[0]
    return [grid.wrap(weights)] * len(hits)


def _assumed_depth(band: Band) -> float | None:
    """Return the depth in uK-arcmin that a band's method assumes, if it does."""
    assumed = band.new_method().assumptions
    if assumed is None:
        return None
    depth = (assumed.variance_uk2 / deepest_variance(band.patch, band.weights, 1.0)) ** 0.5
    return float(f"{depth:.4g}")


def _sharing_set_up(half: Band, parts: list[Band]) -> Band:
    """Return a half with its band's method and holes, if it has that matrix and those weights."""
    if same := next((part for part in parts if part.origin[0] == half.origin[0]), None):
        shared = ("new_method", "filters", "holes", "origin")
        return replace(half, **{name: getattr(same, name) for name in shared})
    return half


def read_halves(
    manifest: Manifest, band: str, name: str, data: ManifestData, job: Job
) -> tuple[NamedPair, dict[Path, str]]:
    """Return a named test of an analysis with these `data`, and its files' digests. Collective."""
    parts, keys = [x for x in data.bands if x.name == band], manifest.bands[band].nulls[name]
    update: dict[str, object] = {"depth_uk_arcmin": _assumed_depth(parts[0])}
    if len(parts) > 1 and not keys.hits:  # One split's hits need not cover the halves.
        update["hits"] = ""
    own = null_manifest(manifest, band, name)
    own = own.model_copy(update={"bands": {band: own.bands[band].model_copy(update=update)}})
    on_root(lambda: _check_paths(own, band, name), job.comm)
    files = check_files(own, job.comm, data.digests)
    check_same_pixels(files.grids[band], keys.maps[0], parts[0].patch.grid, f"the band {band}")
    weigh = partial(_weights, parts, by_own_hits=bool(keys.hits))
    halves = ManifestData(own, files, job, parent=data, weigh=weigh).bands
    shared = [_sharing_set_up(half, parts) for half in halves]
    return NamedPair(name, shared, bool(keys.obsmat), bool(keys.hits)), files.digests
