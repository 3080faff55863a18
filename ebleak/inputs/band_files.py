"""Reads the files of one band of a manifest."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.instrument import Bandpass, read_bandpass, read_beam
from ebleak.formats.maps import SkyMap
from ebleak.formats.obsmat import ObservationMatrix, matrix_files
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.patch import Patch
from ebleak.geometry.stokes import as_qu
from ebleak.geometry.table import grid_of
from ebleak.inputs.listing import BESIDE, Files, about
from ebleak.inputs.manifest import Manifest
from ebleak.inputs.matrices import MatrixFile
from ebleak.inputs.reading import MaskFile, reader_of
from ebleak.inputs.splits import (
    PassFiles,
    check_matrix,
    checked_spectrum,
    common_pixels,
    is_unobserved,
    observed_template,
    on_patch,
    series_of,
)
from ebleak.inputs.tables import TableOptions, input_spectrum
from ebleak.pipeline.corrections import corrected
from ebleak.pipeline.dataset import Corrections, Series
from ebleak.pipeline.templates import subtract_template
from ebleak.pipeline.window import masked_hits
from ebleak.runs.keys import Key, digest, make_key
from ebleak.sky.averages import fine_band_limit, unresolved_part
from ebleak.sky.theory import gaussian_beam, map_response

# A beam is kept above this, so that the response to every multipole is defined.
LEAST_BEAM = 1e-30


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
        Shape (maps, size), after any passes, and with any angle and gains that are given taken out.
    """

    patch: Patch
    observed: Array
    hits: Array | None
    splits: Array
    templates: Array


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
        self._lists, self._reader = self.files.lists[self.name], reader_of(self.keys)

    @property
    def parts(self) -> list[int | None]:
        """The splits that each come by themselves, or None alone."""
        return list(range(len(self.keys.maps))) if self.keys.has_own_splits else [None]

    def _numbers(self, split: int | None) -> range:
        return range(len(self.keys.maps)) if split is None else range(split, split + 1)

    def matrix_file(self, split: int | None) -> MatrixFile | None:
        """Return its observation matrix, if it has one."""
        keys = self.keys
        path, covariance = (keys.file_of(x, split or 0) for x in ("obsmat", "obsmat_covariance"))
        if not path:
            return None
        options = (keys.obsmat_order or None, keys.obsmat_convention or None)
        return MatrixFile(Path(path), *options, Path(covariance) if covariance else None, self.grid)

    def corrections(self, split: int | None) -> Corrections:
        """Return the angle and the gains that are to be taken out."""
        angle, gain = self.keys.angle_deg, self.keys.gain
        gains = np.broadcast_to(1.0 if gain == "fit" else gain, len(self.keys.maps))
        return Corrections(
            0.0 if angle == "fit" else angle,
            tuple(gains[self._numbers(split)].tolist()),
            fits_angle=angle == "fit",
            fits_gain=gain == "fit",
        )

    def _filtered(self, path: Path, what: str, key: str) -> SkyMap:
        """Read the map of a key, which must not be purified yet."""
        read = self._reader.read_beside if key in BESIDE else self._reader.read
        sky = self._reader.read_data(path) if key == "maps" else read(path, what)
        if sky.window is not None:
            raise EbleakError(f"the {what} {path} is purified already. Give it as it was filtered.")
        if key == "maps" and self.keys.templates and sky.notes.get("EBMETHOD") == "template":
            raise EbleakError(f"{path} has had its template subtracted. Give the original map.")
        return sky

    def _template(self, path: Path, matrix: ObservationMatrix | None) -> Array:
        """Return Q and U of a template, as the filters of some splits have observed it."""
        template = self._filtered(path, "template", "templates")
        if self.keys.has_own_matrices and not is_unobserved(template):
            raise EbleakError(
                f"the template {path} has been through one filter, and the splits have their own. "
                "Give it as `ebleak template` wrote it, and each split's matrix will observe it."
            )
        return observed_template(template, path, self.grid, matrix)

    def _mask_and_hits(
        self, split: int | None, coord: str | None
    ) -> tuple[Array | None, Array | None]:
        """Return the mask and the hits, where they are given."""
        spectra, path = self.manifest.spectra, self.keys.file_of("hits", split or 0)
        if spectra.mask and self.grid not in self.masks:
            stated = (spectra.mask_column or None, spectra.mask_coord or None)
            file = MaskFile("mask", Path(spectra.mask), *stated)
            self.masks[self.grid] = file.read(self._reader, self.grid, coord)
        hits = MaskFile("hits", Path(path)).read(self._reader, self.grid, coord) if path else None
        return self.masks.get(self.grid), hits

    def read(self, split: int | None, matrix: ObservationMatrix | None) -> PartMaps:
        """Read the maps. With passes or templates this uses the matrix, and is then collective."""
        keys, grid, numbers = self.keys, self.grid, self._numbers(split)
        skies = [self._filtered(Path(keys.maps[number]), "map", "maps") for number in numbers]
        mask, hits = self._mask_and_hits(split, skies[0].coord)
        for place, (number, sky) in enumerate(zip(numbers, skies, strict=True)):
            if matrix:
                check_matrix(matrix, sky.qu, is_model=bool(keys.passes))
            if matrix and keys.passes:
                files = PassFiles.read(self._reader, list(map(Path, keys.passes[number])), sky)
                on_its_grid = (
                    None if values is None else grid_of(sky.values).take(values, grid)
                    for values in (mask, hits)
                )
                skies[place] = files.correct(sky, matrix, *on_its_grid)
        maps = [as_qu(sky.qu, "a split", grid=grid) for sky in skies]
        templates = [self._template(Path(path), matrix) for path in keys.templates]
        if len(templates) == 1:  # For its checks of coverage, units, frame and sign.
            subtract_template(maps[0], templates[0])
        observed = common_pixels([*maps, *templates], matrix)
        masked_hits(observed, mask, hits)  # For its checks.
        if not (matrix or keys.transfer_simulations):
            warn(
                "there is no ",
                Setting("obsmat"),
                " and no ",
                Setting("transfer_simulations"),
                ", so the maps are taken to be unfiltered. If they are filtered, BB comes out low "
                "and holds their leakage.",
            )
        patch, given = matrix.patch if matrix else Patch.of(observed), self.corrections(split)
        seen = patch.cut_scalar(observed)
        blocks = np.array([patch.cut(qu) * seen.repeat(2) for qu in (*maps, *templates)])
        splits = corrected(blocks[: len(maps)], given.angle_deg, np.array(given.gains))
        return PartMaps(
            patch,
            seen,
            None if hits is None else patch.cut_scalar(hits),
            splits,
            blocks[len(maps) :],
        )

    def beams(self, window: Array) -> tuple[Array, Array | None]:
        """Return the `beam` and the `fine_beam` of a `Band`, given its weights as a whole map."""
        keys, grid, fwhm = self.keys, self.grid, self.keys.fwhm_arcmin or 0.0
        beam = map_response(fwhm, grid, grid.lmax, pixel_window=keys.pixel_window, window=window)
        fine = gaussian_beam(fwhm, fine_band_limit(grid.lmax))
        if keys.beam:
            fine = read_beam(Path(keys.beam), grid.lmax, fine.size - 1)
            beam = beam * fine[: beam.size]
        beam = np.where(np.abs(beam) > LEAST_BEAM, beam, LEAST_BEAM)
        return beam, unresolved_part(fine, grid.lmax) if keys.pixel_window else None

    def bandpass(self) -> Bandpass:
        """Return its table, or a spike at its frequency."""
        if self.keys.bandpass:
            return read_bandpass(Path(self.keys.bandpass))
        return Bandpass.at(self.keys.frequency_ghz or 0)

    def input_spectra(self) -> dict[str, Array]:
        """Return the spectra from which the user's skies were drawn, where tables give them."""
        spectra = {}
        for mode, kind in (("B", "transfer"), ("E", "leakage")):
            if path := getattr(self.keys, f"{kind}_spectrum"):
                key = f"{kind}_simulations"
                first = self._filtered(self._lists[key][0][0], "simulation", key)
                table = TableOptions(Path(path), f"{kind}_spectrum")
                spectra[mode] = checked_spectrum(
                    input_spectrum(table, mode * 2, first)[0], self.grid
                )
        return spectra

    def series(self, split: int | None, patch: Patch, weights: Array) -> dict[str, Series]:
        """Return its simulations, which are read only when they are needed."""

        def cut(key: str, path: Path) -> tuple[Array, bool]:
            what = {"simulation_templates": "template", "transfer_skies": "sky"}.get(
                key, "simulation"
            )
            with about(self.name):
                sky = self._filtered(path, what, key)
                qu = observed_template(sky, path, self.grid) if what == "template" else sky.qu
                return on_patch(qu, f"the {what} {path}", patch, weights), False

        options = self.keys.model_dump(include={"units", "order", "convention", "columns"})
        lists, series = dict(self._lists), {}
        for name in ("simulations", "noise_simulations"):
            lists[name] = lists[name] and [lists[name][number] for number in self._numbers(split)]
        for name in lists:
            if lists[name] and name != "simulation_templates":
                keys = (name, "simulation_templates") if name == "simulations" else (name,)
                columns = [(paths, partial(cut, key)) for key in keys for paths in lists[key]]
                contents = [options, *(self.files.of(paths) for paths, _ in columns)]
                series[name] = series_of(columns, contents)
        return series

    def origin(self, split: int | None, patch: Patch, weights: Array) -> Key:
        """Return the key of its matrix and weights."""
        keys, sources = self.keys, list[Path | str]()
        if file := self.matrix_file(split):
            sources = [*matrix_files(file.path), file.covariance or ""]
        pixels = (patch.grid.identity, digest(patch.pixels, weights.round(10)))
        contents = self.files.of(sources)
        return make_key("band", contents, keys.obsmat_order, keys.obsmat_convention, pixels)
