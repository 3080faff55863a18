"""The files of one band, or of one named null test."""

import io
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.filetypes import is_folder
from ebleak.formats.headers import check_frames
from ebleak.formats.instrument import Bandpass
from ebleak.formats.maps import SkyMap
from ebleak.formats.masks import load_mask
from ebleak.formats.obsmat import ObservationMatrix, matrix_files
from ebleak.formats.parts import own_files
from ebleak.formats.rounds import RoundsFolder
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Patch
from ebleak.geometry.stokes import as_qu
from ebleak.geometry.table import check_same_pixels, grid_of
from ebleak.inputs.agreement import check_agreement, check_sizes
from ebleak.inputs.inspection import wording
from ebleak.inputs.inspection.problems import Problems, existing
from ebleak.inputs.listing import BESIDE
from ebleak.inputs.manifest import Band, Manifest, named_files
from ebleak.inputs.matrices import MatrixFile
from ebleak.inputs.reading import MaskFile, bandpass_of, beam_of, reader_of
from ebleak.inputs.splits import check_matrix, checked_spectrum
from ebleak.inputs.tables import TableOptions, input_spectrum
from ebleak.inputs.unfiltered import Unfiltered
from ebleak.inputs.windows import FEW
from ebleak.pipeline.checks import check_splits
from ebleak.pipeline.window import check_observed, masked_hits
from ebleak.runs.job import Job
from ebleak.sky.theory import ARCMIN, gaussian_beam

# A larger matrix would take more than seconds to read.
LARGEST_MATRIX_GB = 1.0
# Unfiltered maps that are finer than this grid are described by their values at its centres.
SAMPLE = Healpix(256)


@dataclass(frozen=True, eq=False)
class Splits:
    """The maps of a band that could be read.

    Attributes
    ----------
    patch
        The pixels that all of them observe, on the grid of the first.
    values
        Shape (maps, patch.size).
    numbers
        Their places among the band's `maps`.
    area
        That of a pixel of the maps over that of one of the patch, if they have been sampled.
    """

    patch: Patch
    coord: str | None
    values: Array
    numbers: list[int]
    area: float = 1.0

    @property
    def observed(self) -> Array:
        """Whether each pixel of a whole map is in the patch."""
        return self.patch.expand_scalar(np.ones(self.patch.pixels.size)) > 0


@dataclass
class Matrices:
    """Reads matrices, and holds the latest, which the next band may share."""

    held: dict[MatrixFile, ObservationMatrix] = field(default_factory=dict)

    def read(self, file: MatrixFile) -> ObservationMatrix | None:
        """Return a matrix, or None if it is too large for a check."""
        files = own_files(file.path) if is_folder(file.path) else matrix_files(file.path)
        if sum(path.stat().st_size for path in existing(files)) > 1e9 * LARGEST_MATRIX_GB:
            return None
        if file not in self.held:
            self.held.clear()
            self.held[file] = file.read(Job())
        return self.held[file]


def _sampled(qu: Array) -> tuple[Array, float]:
    """Return a fine map at the centres of SAMPLE, and its pixels' mean area over theirs."""
    grid = grid_of(qu)
    pixels = grid.pixels_at(*SAMPLE.centres(np.arange(SAMPLE.npix)))
    area = np.mean(grid.areas(pixels[pixels >= 0])) * SAMPLE.npix / (4 * np.pi)
    return grid.flat(qu)[:, pixels] * (pixels >= 0), float(area)


def depth_uk_arcmin(splits: Splits, hits: Array | None) -> float:
    """Return the noise of the coadded map where its hits are typical, from the splits' scatter.

    With the variance c / h of a split whose hits are h, the coadded map's is c over their sum.
    """
    patch, count = splits.patch, len(splits.values)
    if hits is None:
        hits = np.ones((count, patch.pixels.size)) * patch.relative_areas
    scatter, seen = splits.values.var(axis=0, ddof=1).reshape(-1, 2).mean(axis=1), hits.all(axis=0)
    scale = np.mean(scatter[seen] / np.mean(1 / hits[:, seen], axis=0))
    return float(
        np.sqrt(scale / patch.typical(seen * hits.sum(axis=0)) * patch.pixel_area * splits.area)
        / ARCMIN
    )


@dataclass
class BandInspection:
    """Reads one band's files, each whether or not the others could be read.

    Attributes
    ----------
    naming
        Makes the context in which messages name the band.
    lines
        What has been read, and how, each under a label.
    splits, hits, mask, beam, bandpass
        Each once it has been read. The hits of each split and the mask are on the splits' patch.
    """

    manifest: Manifest
    keys: Band
    title: str
    naming: Callable[[], AbstractContextManager[None]]
    problems: Problems
    lines: list[tuple[str, str]] = field(default_factory=list)
    splits: Splits | None = None
    hits: Array | None = None
    mask: Array | None = None
    beam: Array | None = None
    bandpass: Bandpass | None = None

    def __post_init__(self) -> None:
        self._reader = reader_of(self.keys)

    @contextmanager
    def step(self) -> Iterator[None]:
        """Run a block whatever its faults, and take what its readers print for lines."""
        with self.problems.kept(self.naming()), redirect_stdout(printed := io.StringIO()):
            yield
        self.lines += [("", line) for line in printed.getvalue().splitlines()]

    def _filtered(self, path: Path, what: str, key: str) -> SkyMap:
        read = self._reader.read_beside if key in BESIDE else self._reader.read
        sky = self._reader.read_data(path) if key == "maps" else read(path, what)
        if sky.window is not None:
            raise EbleakError(f"the {what} {path} is purified already. Give it as it was filtered.")
        return sky

    def read_maps(self, unfiltered: Unfiltered | None) -> None:
        """Read the splits, and compare them with each other and with any band they are like."""
        whole: Patch | None = None
        coord, rows, numbers, area = None, [], list[int](), 1.0
        for number, name in enumerate(self.keys.maps):
            with self.step():
                if not existing([name]):
                    continue
                layout = self._reader.layout(path := Path(name))
                self.lines.append(
                    (f"map {number + 1}", f"{path.name}: {wording.of_layout(layout)}")
                )
                sky = self._filtered(path, "map", "maps")
                if unfiltered:
                    with self.step():
                        unfiltered.check(sky, path)
                is_fine = self.keys.filter_like and layout.grid.lmax > SAMPLE.lmax
                qu, area = _sampled(sky.qu) if is_fine else (sky.qu, 1.0)
                del sky
                if whole is None:
                    whole, coord = Patch.of(qu.any(axis=0)), layout.coord
                first = self.keys.maps[numbers[0]] if numbers else name
                check_frames(layout.coord, coord, (name, first), Setting("map_coord"))
                rows.append(whole.cut(as_qu(qu, name, grid=whole.grid, like=first)))
                numbers.append(number)
        if whole is None or not rows:
            return
        values, names = np.array(rows), [self.keys.maps[number] for number in numbers]
        common = values.reshape(len(rows), -1, 2).any(axis=2).all(axis=0)
        with self.step():
            if not common.any():
                raise EbleakError("the maps have no pixel in common. Check their frames.")
            patch = Patch(whole.grid, whole.pixels[common])
            self.splits = Splits(patch, coord, values[:, common.repeat(2)], numbers, area)
            sampled = f", as sampled at {SAMPLE}" if area != 1 else ""
            self.lines.append(("footprint", wording.of_footprint(patch) + sampled))
            gains = self.keys.gain if isinstance(self.keys.gain, list) else [1.0]
            own = np.take(gains, numbers, mode="wrap")
            check_agreement(self.splits.values / own[:, None], names)
        if self.splits and len(numbers) == len(set(names)) == len(self.keys.maps):
            with self.step():
                check_splits(self.splits.values, refuse=True)

    def _own_file(self, key: str, split: int) -> str:
        """Return a split's file under a key that may hold a list, even one of the wrong length."""
        names = named_files(self.keys, key)
        return names[split % len(names)] if names else ""

    def _weights(self, file: MaskFile) -> Array:
        """Read a mask or a hit map on the maps' pixels, or on its own if those are not known."""
        if self.splits is None:
            return load_mask(
                file.path,
                file.name,
                column=file.column,
                coord=file.coord,
                counts=file.name == "hits",
            )[0]
        return file.read(self._reader, self.splits.patch.grid, self.splits.coord)

    def read_weights(self) -> None:
        """Read the mask and the hits, and check that they cover the maps."""
        splits, spectra, found = self.splits, self.manifest.spectra, dict[str, Array]()
        mask, stated = None, (spectra.mask_column or None, spectra.mask_coord or None)
        for path in [] if self.keys.filter_like else existing([spectra.mask]):
            with self.step():
                weights = self._weights(MaskFile("mask", path, *stated))
                if splits:
                    masked_hits(splits.observed, weights, None)
                    mask, self.mask = weights, splits.patch.cut_scalar(weights)
                    self.lines.append(("mask", f"{path.name} keeps {np.mean(self.mask > 0):.1%}"))
        for path in existing(list(dict.fromkeys(named_files(self.keys, "hits")))):
            with self.step():
                hits = self._weights(MaskFile("hits", path, self.keys.hits_column or None))
                if splits and not self.keys.filter_like:
                    inside = splits.patch.cut_scalar(masked_hits(splits.observed, mask, hits))
                    found[str(path)] = inside
                    low, high = np.percentile(inside[inside > 0], [5, 95])
                    self.lines.append(("hits", f"{path.name}: mostly from {low:.3g} to {high:.3g}"))
        own = [found.get(self._own_file("hits", n)) for n in (splits.numbers if splits else ())]
        if own and all(hits is not None for hits in own) and np.array(own).all(axis=0).any():
            self.hits = np.array(own)

    def describe_depth(self) -> None:
        """Say how deep the coadded map is. Differences of splits hold nothing of the sky."""
        if self.splits and len(self.splits.values) > 1:
            depth = depth_uk_arcmin(self.splits, self.hits)
            self.lines.append(
                ("depth", f"{depth:.3g} uK-arcmin coadded, from the maps' differences")
            )
        elif self.keys.depth_uk_arcmin is None:
            self.lines.append(("depth", "not known, since it takes two maps"))
        if self.keys.depth_uk_arcmin is not None:
            self.lines.append(("depth", f"{self.keys.depth_uk_arcmin:g} uK-arcmin, as given"))

    def describe_passes(self, folder: RoundsFolder) -> None:
        """Say how far its passes have come."""
        with self.step():
            if progress := folder.read_progress():
                state = "converged" if progress.has_converged else "not converged"
                self.lines.append(("passes", f"{progress.splits.count} so far, {state}"))

    def read_instrument(self, grid: Grid | None) -> None:
        """Read the beam, which must reach the band limit of any `grid`, and the bandpass."""
        keys, lmax = self.keys, grid.lmax if grid else 2
        with self.step():
            if existing([keys.beam]):
                self.beam = beam_of(keys, lmax)
                self.lines.append(("beam", f"{Path(keys.beam).name}: {wording.of_beam(self.beam)}"))
            elif keys.fwhm_arcmin is not None:
                self.beam = gaussian_beam(keys.fwhm_arcmin, lmax)
                gaussian = f"Gaussian, with a FWHM of {keys.fwhm_arcmin:g} arcmin"
                self.lines.append(("beam", gaussian if keys.fwhm_arcmin else "none"))
        if keys.pixel_window:
            self.lines.append(("", "times the pixel window"))
        with self.step():
            if existing([keys.bandpass]):
                self.bandpass = bandpass_of(keys)
                text = wording.of_bandpass(self.bandpass)
                self.lines.append(("frequency", f"{Path(keys.bandpass).name}: {text}"))
            elif keys.frequency_ghz:
                self.bandpass = Bandpass.at(keys.frequency_ghz)
                self.lines.append(("frequency", f"{keys.frequency_ghz:g} GHz"))

    def read_matrices(self, matrices: Matrices) -> None:
        """Read each matrix, and compare it with the maps that it is said to have made."""
        keys, splits = self.keys, self.splits
        options = (keys.obsmat_order or None, keys.obsmat_convention or None)
        is_model = bool(keys.passes or self.manifest.passes)
        if not keys.obsmat and not (keys.filter_like or keys.transfer_simulations or is_model):
            self.lines.append(("matrix", "none, so the maps are taken to be unfiltered"))
        names = named_files(keys, "obsmat")
        for split, name in enumerate(names):
            if name in names[:split] or not existing([name, *matrix_files(Path(name))]):
                continue
            covariance = next(iter(existing([self._own_file("obsmat_covariance", split)])), None)
            grid = splits.patch.grid if splits else None
            with self.step():
                matrix = matrices.read(MatrixFile(Path(name), *options, covariance, grid))
                if matrix is None:
                    text = f"over {LARGEST_MATRIX_GB:g} GB, so only `analyse --dry-run` reads it"
                else:
                    text = f"{matrix.patch.grid}; {wording.of_footprint(matrix.patch)}"
                self.lines.append(("model" if is_model else "matrix", f"{Path(name).name}: {text}"))
                if matrix and splits:
                    check_matrix(matrix, splits.patch.expand(splits.values[0]), is_model=is_model)

    def _check_headers(self, key: str, paths: list[Path]) -> None:
        """Check each file of a list. Of many that are at fault, the first stands for all."""
        splits, apart = self.splits, Problems()
        for path in paths:
            with apart.kept(self.naming()):
                grid, coord = self._reader.header(path, beside=key in BESIDE)
                # The pipeline's maps of a pass may be finer, and unfiltered maps of any kind.
                if splits and key != "passes" and not self.keys.filter_like:
                    check_same_pixels(grid, str(path), splits.patch.grid, "the band's first map")
                if splits and coord and splits.coord and not self.keys.filter_like:
                    check_frames(coord, splits.coord, (str(path), "the band's first map"))
        errors = list(apart.errors)
        if len(errors) > 3:
            errors[2:] = [f"{errors[2]} In all, {len(errors)} files of this list are at fault."]
        self.problems.add(*errors)
        self.problems.warnings |= dict.fromkeys(list(apart.warnings)[:3])

    def _compare_simulation(
        self, splits: Splits, sky: SkyMap, path: Path, *, like_data: bool
    ) -> None:
        if grid_of(sky.values).whole != splits.patch.grid.whole:
            return  # The check of its header has said so.
        values = splits.patch.cut(as_qu(sky.qu, str(path), grid=splits.patch.grid))
        weights = np.ones(splits.patch.pixels.size) if self.mask is None else self.mask
        lacking = np.mean(~values.reshape(-1, 2).any(axis=1)[weights > 0])
        # The window that all bands share may yet leave those pixels out.
        if lacking > FEW or len(self.manifest.bands) == 1:
            check_observed(values, weights, f"the simulation {path}")
        elif lacking:
            warn(f"the simulation {path} lacks {lacking:.1%} of the maps' pixels. Mask those.")
        if like_data:
            check_sizes([splits.values[0], values], [self.keys.maps[0], str(path)])

    def read_list(self, key: str, paths: list[Path]) -> SkyMap | None:
        """Check the header of every map of a key's list, and return the first, which is read."""
        if not paths:
            return None
        self._check_headers(key, paths)
        apart, splits = Problems(), self.splits
        with apart.kept():
            layout = self._reader.layout(paths[0], beside=key in BESIDE)
        if apart.errors:
            return None
        names = paths[0].name + (f" to {paths[-1].name}" if len(paths) > 1 else "")
        self.lines.append((key, f"{len(paths)} file(s), {names}: {wording.of_layout(layout)}"))
        with self.step():
            sky = self._filtered(paths[0], "simulation" if "simulations" in key else "map", key)
            if splits and key.endswith("simulations") and not self.keys.filter_like:
                self._compare_simulation(splits, sky, paths[0], like_data=key == "simulations")
            return sky
        return None

    def read_spectrum(self, kind: str, name: str, simulation: SkyMap | None) -> None:
        """Read the table of "BB" or "EE" from which the simulations of a kind were drawn."""
        for path in existing([getattr(self.keys, f"{kind}_spectrum")]):
            with self.step():
                if simulation:
                    table = TableOptions(path, f"{kind}_spectrum")
                    spectrum, reading = input_spectrum(table, name, simulation)
                    self.lines.append((table.option, f"{path.name}: {name} as {reading}"))
                    checked_spectrum(spectrum, grid_of(simulation.values))
