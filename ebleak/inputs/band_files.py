"""Reads the files of one band of a manifest."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.instrument import Bandpass
from ebleak.formats.maps import SkyMap
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.rounds import RoundsFolder
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.patch import Patch, as_real
from ebleak.geometry.stokes import as_qu
from ebleak.geometry.transforms import Transforms
from ebleak.ground.stand_ins import NoFilter
from ebleak.inputs.listing import BESIDE, Files, about
from ebleak.inputs.manifest import Manifest
from ebleak.inputs.matrices import MatrixFile, MatrixSource
from ebleak.inputs.reading import MapReader, MaskFile, bandpass_of, beam_of, reader_of
from ebleak.inputs.splits import (
    check_matrix,
    checked_spectrum,
    common_pixels,
    is_unobserved,
    observed_template,
)
from ebleak.inputs.stored_passes import FittedModel, StoredPasses
from ebleak.inputs.tables import TableOptions, input_spectrum
from ebleak.inputs.unfiltered import Unfiltered
from ebleak.pipeline.corrections import corrected
from ebleak.pipeline.dataset import Corrections, Passes
from ebleak.pipeline.templates import subtract_template
from ebleak.pipeline.window import masked_hits
from ebleak.runs.job import Job
from ebleak.runs.keys import Key, digest, make_key
from ebleak.sky.averages import fine_band_limit, unresolved_part
from ebleak.sky.theory import gaussian_beam, map_response
from ebleak.spectra.bins import Bins

# A beam is kept above this, so that the response to every multipole is defined.
LEAST_BEAM = 1e-30
# The keys of a band that change what is read from a file.
OF_READING = ("units", "order", "convention", "columns")


@dataclass(frozen=True, eq=False)
class PartMaps:
    """The maps of a band, or of one split that has its own matrix or hits, before any window.

    Attributes
    ----------
    patch
        The pixels of its matrix, or else those that it observes.
    observed, hits
        For each of those: whether all of its maps and its matrix have it, and any hits.
    splits, templates
        Shape (maps, size), with any angle and gains that are given taken out.
    passes, refined
        What passes took from the splits, and any simulations that have had passes too.
    """

    patch: Patch
    observed: Array
    hits: Array | None
    splits: Array
    templates: Array
    passes: Passes | None = None
    refined: Array | None = None


@dataclass(frozen=True)
class _NoModel:
    """R' = I on the pixels of a map."""

    path: Path
    reader: MapReader = field(compare=False)

    @property
    def files(self) -> list[Path]:
        return [self.path]

    def read(self, job: Job) -> ObservationMatrix:
        return NoFilter.on(self.reader.read(self.path, "map").qu.any(axis=0))


@dataclass
class BandFiles:
    """One band's files. A `split` that is None stands for all of them.

    Attributes
    ----------
    masks
        The manifest's mask on each grid, once it has been read. All bands share this.
    """

    manifest: Manifest
    name: str
    files: Files
    masks: dict[Grid, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.keys, self.grid = self.manifest.bands[self.name], self.files.grids[self.name]
        self.lists, self.reader = self.files.lists[self.name], reader_of(self.keys)
        self.unfiltered = Unfiltered(self.keys) if self.keys.like else None
        self._filtered_as = self.keys.like or self.keys

    @property
    def folder(self) -> RoundsFolder:
        """Its part of the manifest's folder of passes, or that of the band it is filtered like."""
        return RoundsFolder(Path(self.manifest.passes), self.keys.filter_like or self.name)

    @cached_property
    def stored(self) -> StoredPasses | None:
        """What that holds, if the manifest has one."""
        if not self.manifest.passes:
            return None
        with about(self.folder.band):
            return StoredPasses.of(self.folder, self._filtered_as)

    @property
    def has_passes(self) -> bool:
        """Whether its own maps are corrected by passes."""
        return bool(self.keys.passes or (self.manifest.passes and not self.unfiltered))

    @property
    def takes_pipeline(self) -> bool:
        """Whether it is filtered like a band that has no model, and so by that band's pipeline."""
        return bool(self.unfiltered and self.manifest.passes and not self._filtered_as.obsmat)

    @property
    def uses_matrix(self) -> bool:
        """Whether `read` applies the matrix, and so is collective."""
        return bool(self.keys.templates or self.unfiltered)

    @property
    def has_own_hits(self) -> bool:
        """Whether its hits are those of its own noise, and not only a window that it shares."""
        return bool(self.keys.hits)

    @property
    def parts(self) -> list[int | None]:
        """The splits that each come by themselves, or None alone."""
        differ = self.has_passes and self.stored and self.stored.splits_differ
        return list(range(len(self.keys.maps))) if self.keys.has_own_splits or differ else [None]

    def numbers(self, split: int | None) -> range:
        """Return the numbers of a part's splits."""
        return range(len(self.keys.maps)) if split is None else range(split, split + 1)

    def given_matrix(self, split: int | None) -> MatrixFile | None:
        """Return the observation matrix or the model that the manifest names, if any."""
        keys, split = self._filtered_as, 0 if self.unfiltered else split or 0
        path, covariance = (keys.file_of(x, split) for x in ("obsmat", "obsmat_covariance"))
        if not path:
            return None
        options = (keys.obsmat_order or None, keys.obsmat_convention or None)
        return MatrixFile(Path(path), *options, Path(covariance) if covariance else None, self.grid)

    def matrix_file(self, split: int | None) -> MatrixSource | None:
        """Return that matrix, or what stands in for it beside passes."""
        if given := self.given_matrix(split):
            return given
        if self.stored:
            return FittedModel(self.folder)
        return _NoModel(Path(self.keys.maps[0]), self.reader) if self.keys.passes else None

    def corrections(self, split: int | None) -> Corrections:
        """Return the angle and the gains that are to be taken out."""
        gain = self.keys.gain
        gains = np.broadcast_to(1.0 if gain == "fit" else gain, len(self.keys.maps))
        return Corrections(
            self.keys.given_angle_deg,
            tuple(gains[self.numbers(split)].tolist()),
            fits_angle=self.keys.angle_deg == "fit",
            fits_gain=gain == "fit",
        )

    def filtered(self, path: Path, what: str, key: str) -> SkyMap:
        """Read the map of a key, which must not be purified yet."""
        read = self.reader.read_beside if key in BESIDE else self.reader.read
        sky = self.reader.read_data(path) if key == "maps" else read(path, what)
        if sky.window is not None:
            raise EbleakError(f"the {what} {path} is purified already. Give it as it was filtered.")
        if key == "maps" and self.keys.templates and sky.notes.get("EBMETHOD") == "template":
            raise EbleakError(f"{path} has had its template subtracted. Give the original map.")
        return sky

    def _template(self, path: Path, matrix: ObservationMatrix | None) -> Array:
        """Return Q and U of a template, as the filters of some splits have observed it."""
        template = self.filtered(path, "template", "templates")
        if self.keys.has_own_matrices and not is_unobserved(template):
            raise EbleakError(
                f"the template {path} has been through one filter, and the splits have their own. "
                "Give it as `ebleak template` wrote it, and each split's matrix will observe it."
            )
        return observed_template(template, path, self.grid, matrix)

    def hits_file(self, split: int | None) -> MaskFile | None:
        """Return its own hits, or those of the band that it is filtered like."""
        keys, split = (self.keys, split or 0) if self.has_own_hits else (self._filtered_as, 0)
        path = keys.file_of("hits", split)
        return MaskFile("hits", Path(path), keys.hits_column or None) if path else None

    def mask_and_hits(
        self, split: int | None, coord: str | None
    ) -> tuple[Array | None, Array | None]:
        """Return the mask and the hits, where they are given."""
        spectra, hits = self.manifest.spectra, self.hits_file(split)
        of_ground = reader_of(self._filtered_as)
        if spectra.mask and self.grid not in self.masks:
            stated = (spectra.mask_column or None, spectra.mask_coord or None)
            file = MaskFile("mask", Path(spectra.mask), *stated)
            self.masks[self.grid] = file.read(of_ground, self.grid, coord)
        reader = self.reader if self.has_own_hits else of_ground
        return self.masks.get(self.grid), hits.read(reader, self.grid, coord) if hits else None

    def pipeline_name(self, path: Path) -> str:
        """Return the name under which the other band's pipeline filters one of this band's maps."""
        options = self.keys.model_dump(include={"coord", *OF_READING})
        contents = [self.files.of([path]), options, *self.reader.unstated([path])]
        return f"0_{self.name}_{make_key('like', contents).digest[:10]}"

    def brought(self, path: Path, what: str, key: str, patch: Patch) -> Array:
        """Return an unfiltered map on some pixels of the band that it is filtered like."""
        assert self.unfiltered is not None
        modes = self.unfiltered.modes(self.filtered(path, what, key), path)
        return as_real(Transforms(patch).spin_field(modes, 2))

    def _filtered_like(self, split: int | None, matrix: ObservationMatrix | None) -> list[SkyMap]:
        """Return its unfiltered maps as the other band would have seen them."""
        assert self.unfiltered is not None
        ground, maps = self.unfiltered.ground, []
        patch = matrix.patch if matrix else Patch.of(ground.qu.any(axis=0))
        for path in (Path(self.keys.maps[number]) for number in self.numbers(split)):
            if matrix and self.stored and self.takes_pipeline:
                values = self.stored.filtered_like(self.pipeline_name(path), matrix)
            else:
                values = self.brought(path, "map", "maps", patch)
                values = matrix.apply(values[None])[0] if matrix else values
            qu = patch.expand(values, self.grid) * ground.qu.any(axis=0)
            maps.append(replace(ground, values=qu))
        return maps

    def read(self, split: int | None, matrix: ObservationMatrix | None) -> PartMaps:
        """Read the maps, before any passes. This is collective if it `uses_matrix`."""
        keys, grid, numbers = self.keys, self.grid, self.numbers(split)
        if self.unfiltered:
            skies = self._filtered_like(split, matrix)
        else:
            skies = [self.filtered(Path(keys.maps[number]), "map", "maps") for number in numbers]
        masks = self.mask_and_hits(split, skies[0].coord)
        maps = [as_qu(sky.qu, "a split", grid=grid) for sky in skies]
        if matrix:
            is_model = bool(self.manifest.passes or self._filtered_as.passes)
            for qu in maps:
                check_matrix(matrix, qu, is_model=is_model)
        templates = [self._template(Path(path), matrix) for path in keys.templates]
        if len(templates) == 1:  # For its checks of coverage, units, frame and sign.
            subtract_template(maps[0], templates[0])
        observed = common_pixels([*maps, *templates], matrix)
        masked_hits(observed, *masks)  # For its checks.
        if not (matrix or keys.transfer_simulations or self.unfiltered):
            warn(
                "there is no ",
                Setting("obsmat"),
                " and no ",
                Setting("transfer_simulations"),
                ", so the maps are taken to be unfiltered. If they are filtered, BB comes out low "
                "and holds their leakage.",
            )
        patch, given = matrix.patch if matrix else Patch.of(observed), self.corrections(split)
        seen, gains = patch.cut_scalar(observed), np.array(given.gains)
        blocks = np.array([patch.cut(qu) * seen.repeat(2) for qu in (*maps, *templates)])
        hits = None if masks[1] is None else patch.cut_scalar(masks[1])
        splits = corrected(blocks[: len(maps)], given.angle_deg, gains)
        return PartMaps(patch, seen, hits, splits, blocks[len(maps) :])

    def check_bins(self, bins: Bins) -> None:
        """Refuse bins that the pixels of its unfiltered maps do not resolve."""
        if self.unfiltered and bins.edges[bins.reach] - 1 > self.unfiltered.resolved:
            raise EbleakError(
                f"the maps resolve multipoles only up to {self.unfiltered.resolved}. Give finer "
                "ones, or lower ",
                Setting("ell_max"),
                ".",
            )

    def beams(self, window: Array) -> tuple[Array, Array | None]:
        """Return the `beam` and the `fine_beam` of a `Band`, given its weights as a whole map."""
        keys, grid, fwhm = self.keys, self.grid, self.keys.fwhm_arcmin or 0.0
        are_means = keys.pixel_window and not self.unfiltered
        beam = map_response(fwhm, grid, grid.lmax, pixel_window=are_means, window=window)
        if self.unfiltered:
            beam = beam * self.unfiltered.response()
        fine = gaussian_beam(fwhm, fine_band_limit(grid.lmax))
        if keys.beam:
            fine = beam_of(keys, grid.lmax, fine.size - 1)
            beam = beam * fine[: beam.size]
        beam = np.where(np.abs(beam) > LEAST_BEAM, beam, LEAST_BEAM)
        return beam, unresolved_part(fine, grid.lmax) if are_means else None

    def bandpass(self) -> Bandpass:
        """Return its table, or a spike at its frequency."""
        return bandpass_of(self.keys)

    def input_spectra(self) -> dict[str, Array]:
        """Return the spectra from which the user's skies were drawn, where tables give them."""
        spectra = {}
        for mode, kind in (("B", "transfer"), ("E", "leakage")):
            if path := getattr(self.keys, f"{kind}_spectrum"):
                key = f"{kind}_simulations"
                first = self.filtered(self.lists[key][0][0], "simulation", key)
                table = TableOptions(Path(path), f"{kind}_spectrum")
                spectra[mode] = checked_spectrum(
                    input_spectrum(table, mode * 2, first)[0], self.grid
                )
        return spectra

    def origin(self, split: int | None, patch: Patch, weights: Array) -> Key:
        """Return the key of its matrix and weights."""
        keys, file = self._filtered_as, self.matrix_file(split)
        pixels = (patch.grid.identity, digest(patch.pixels, weights.round(10)))
        contents = self.files.of(file.files if file else [])
        return make_key("band", contents, keys.obsmat_order, keys.obsmat_convention, pixels)
