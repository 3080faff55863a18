"""A manifest's bands, read and checked, as the road takes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ebleak.errors import Setting
from ebleak.formats.instrument import Bandpass
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.patch import Patch
from ebleak.ground.cost import ProductCost
from ebleak.inputs.agreement import check_agreement
from ebleak.inputs.band_files import BandFiles, PartMaps
from ebleak.inputs.band_passes import after_passes
from ebleak.inputs.band_series import band_series
from ebleak.inputs.listing import Files, about
from ebleak.inputs.manifest import Manifest
from ebleak.inputs.matrices import LatestMatrix, MatrixSource
from ebleak.inputs.options import bins_of, options_of
from ebleak.inputs.windows import Windows
from ebleak.methods.algebra.covariance import is_paired
from ebleak.methods.base import Assumptions, Method
from ebleak.parallel.comm import broadcast
from ebleak.parallel.cores import from_root
from ebleak.pipeline.checks import check_bands, check_splits
from ebleak.pipeline.dataset import Band, Maps
from ebleak.pipeline.holes import Holes, hidden_variances, warn_of_bright_pixels
from ebleak.pipeline.plan import check_room_for_splits
from ebleak.pipeline.survey import BandSurvey, Constant, Filters, deepest_variance
from ebleak.pipeline.treatment import check_estimator
from ebleak.pipeline.wiener_inputs import pixel_variances
from ebleak.pipeline.window import pixel_weights
from ebleak.runs.job import Job
from ebleak.runs.keys import digest, make_key
from ebleak.sky.theory import Theory


@dataclass(frozen=True, eq=False)
class _Weighted:
    """What a part has once its window is known. `Band` and `holes` explain each."""

    patch: Patch
    weights: Array
    variance: Array | None
    hidden: Array


def weights_of(files: BandFiles, windows: Windows) -> list[Array]:
    """Return the weights of each of a band's parts, as whole maps."""
    manifest, (observed, hits) = files.manifest, windows.of(files.name, files.grid)
    return [
        pixel_weights(
            observed,
            mask=files.masks.get(files.grid),
            hits=own,
            by_hits="hits" in manifest.definition.needs,
            apodisation_deg=manifest.spectra.apodisation_deg,
        )[0]
        for own in hits
    ]


def _weighted(
    files: BandFiles, parts: list[PartMaps], weights: list[Array]
) -> tuple[list[_Weighted], tuple[Array, Array | None]]:
    """Return a band's parts under their windows, and its beams."""
    manifest, window, variances = files.manifest, Patch.of(weights[0]), None
    splits = np.concatenate([window.take(part.splits, part.patch) for part in parts])
    check_splits(splits, refuse=True)
    check_agreement(splits, files.keys.maps)
    if len(splits) > 1:
        true_hits = [
            window.cut_scalar(x.patch.expand_scalar(x.hits))
            for x in parts
            if x.hits is not None and files.has_own_hits
        ]
        variances = pixel_variances(splits, window, np.array(true_hits) if true_hits else None)
    # The same pixels are marginalised in every split, and all splits together show which.
    first, hidden = parts[0].patch, np.zeros(parts[0].observed.size)
    known = (
        first,
        first.cut_scalar(weights[0]),
        np.concatenate([first.take(x.splits, x.patch) for x in parts]),
    )
    has_matrix = files.matrix_file(None) is not None
    if has_matrix and manifest.spectra.marginalise:
        hidden = hidden_variances(*known)
    elif files.keys.transfer_simulations and not has_matrix:
        warn_of_bright_pixels(*known, "Give ", Setting("obsmat"), ", with which that is taken out.")
    result = []
    for number, part in enumerate(parts):
        patch, variance = part.patch if has_matrix else window, None
        if variances is not None:
            variance = patch.cut_scalar(window.expand_scalar(variances[number]))
        of_holes = patch.cut_scalar(first.expand_scalar(hidden))
        result.append(_Weighted(patch, patch.cut_scalar(weights[number]), variance, of_holes))
    return result, files.beams(weights[0] if len(parts) == 1 else np.mean(weights, axis=0))


def _assumptions(files: BandFiles, part: _Weighted) -> Assumptions | None:
    """Return the noise of the coadded map and the lensing, for a method that needs them."""
    if "depth" not in files.manifest.definition.needs:
        return None
    if part.variance is None or files.keys.depth_uk_arcmin is not None:
        variance = deepest_variance(part.patch, part.weights, files.keys.depth_uk_arcmin)
    else:
        deepest = np.median((part.variance * part.weights)[part.weights > 0])
        variance = float(deepest) / len(files.keys.maps)
    return Assumptions(variance, files.manifest.simulations.lensing)


class ManifestData:
    """All that a manifest gives the road. Making it reads and checks the bands. Collective.

    The data of a null test have a `parent`, whose matrices they share, and `weigh` differently.

    Attributes
    ----------
    bands, bandpasses
        In the order of their names. A band whose splits have their own matrices or hits has one
        of `bands` for each.
    bins, options
        What the manifest asks for.
    digests
        The SHA-256 of each of its files.
    theory
        Set this to the job's before any method needs it, or every rank will run CAMB.
    """

    def __init__(
        self,
        manifest: Manifest,
        files: Files,
        job: Job,
        *,
        parent: "ManifestData | None" = None,
        weigh: Callable[[BandFiles, Windows], list[Array]] = weights_of,
    ) -> None:
        self._manifest, self._job, self._weigh = manifest, job, weigh
        self._matrices: LatestMatrix = parent._matrices if parent else LatestMatrix(job)
        self.theory: Theory | None = None
        self.digests = files.digests
        self.bands, self.bandpasses = list[Band](), list[Bandpass]()
        with about(next(iter(manifest.bands))):
            check_estimator(manifest.definition, manifest.spectra.estimator)
        masks = dict[Grid, Array]()
        readers = [BandFiles(manifest, name, files, masks) for name in manifest.bands]
        splits, parts = sum(len(band.maps) for band in manifest.bands.values()), {}
        self._filters: dict[MatrixSource, Filters] = {}
        for reader in readers:
            parts[reader.name] = [self._read(reader, split) for split in reader.parts]
            smallest_size = min(part.patch.size for own in parts.values() for part in own)
            check_room_for_splits(splits, smallest_size, job.resources)
        shared, by_hits = manifest.spectra.window == "shared", "hits" in manifest.definition.needs
        windows = Windows(dict(parts), shared=shared, by_hits=by_hits)
        for reader in readers:
            with about(reader.name):
                self._add_band(reader, parts[reader.name], windows)
        check_bands(self.bands)
        smallest = min(self.bands, key=lambda band: band.fsky)
        with about(smallest.name):
            self.bins = from_root(
                lambda: bins_of(manifest, smallest.patch.grid, smallest.fsky), job.comm
            )
        for reader in readers:
            with about(reader.name):
                reader.check_bins(self.bins)
        self.options = options_of(manifest, self.bands, self.bins)

    def _read(self, reader: BandFiles, split: int | None) -> PartMaps:
        """Read one part's maps, and learn what its matrix is like."""
        job, file = self._job, reader.matrix_file(split)
        job.stop.check()
        with about(reader.name, split):
            matrix = self._matrices.read(file) if file else None
            if file and matrix and file not in self._filters:
                load, paired = (
                    partial(self._matrices.operator, file),
                    is_paired(matrix, matrix.patch.size),
                )
                self._filters[file] = replace(Filters.of(matrix), load=load, paired=paired)
            # The last digits could differ between ranks, and they enter the products' names.
            if matrix and reader.uses_matrix:
                maps = broadcast(reader.read(split, matrix), job.comm)
            else:
                maps = from_root(lambda: reader.read(split, matrix), job.comm)
            if matrix and reader.has_passes:
                maps = broadcast(after_passes(reader, split, maps, matrix), job.comm)
            return maps

    def _add_band(self, reader: BandFiles, parts: list[PartMaps], windows: Windows) -> None:
        comm = self._job.comm
        weighted, beams = from_root(
            lambda: _weighted(reader, parts, self._weigh(reader, windows)), comm
        )
        self.bandpasses.append(from_root(reader.bandpass, comm))
        spectra = from_root(reader.input_spectra, comm)
        for split, maps, part in zip(reader.parts, parts, weighted, strict=True):
            band = self._band(reader, split, maps, part, beams[0])
            self.bands.append(replace(band, fine_beam=beams[1], input_spectra=spectra))

    def _band(
        self, reader: BandFiles, split: int | None, maps: PartMaps, part: _Weighted, beam: Array
    ) -> Band:
        manifest, job, file, patch = (
            self._manifest,
            self._job,
            reader.matrix_file(split),
            part.patch,
        )
        filters = of_method = replace(self._filters[file], patch=patch) if file else None
        origin, holes = [reader.origin(split, patch, part.weights)], None
        if filters and part.hidden.any():
            origin.append(make_key("holes", origin[0], digest(part.hidden), label=reader.name))
            holes = Holes(patch, part.weights, part.hidden, filters.load, origin[1], job)
            thrice = ProductCost(3 * filters.cost.in_block, 3 * filters.cost.in_block)
            filters = replace(filters, memory_gb=filters.memory_gb + holes.memory_gb, cost=thrice)
            of_method = replace(filters, load=Constant(holes))
        known, seed = (patch, part.weights, beam), manifest.simulations.seed
        assumptions = _assumptions(reader, part)

        def new_method() -> Method:
            survey = BandSurvey(*known, of_method, job, seed, tuple(origin), self.theory)
            method = manifest.definition(survey, manifest.settings, assumptions)
            method.spare_a_uniform_sky()
            return method

        return Band(
            reader.name,
            *known,
            Maps.of(patch.take(maps.splits, maps.patch)),
            patch.take(maps.templates, maps.patch) * (part.weights > 0).repeat(2),
            new_method,
            filters,
            part.variance,
            band_series(reader, split, maps, patch, part.weights, job),
            origin=tuple(origin),
            split_number=split,
            holes=holes,
            passes=maps.passes,
            corrections=reader.corrections(split),
            hits=None
            if maps.hits is None or not reader.has_own_hits
            else patch.cut_scalar(maps.patch.expand_scalar(maps.hits)),
            depth_uk_arcmin=reader.keys.depth_uk_arcmin,
        )
