"""A whole manifest: its bands and named null tests, and whether they belong together."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError, Setting, naming, warn
from ebleak.filetypes import is_file, is_folder
from ebleak.formats.binning import read_binning
from ebleak.formats.conventions import FRAME_NAMES
from ebleak.formats.headers import check_frames
from ebleak.formats.rounds import NEXT, RoundsFolder
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.table import check_same_pixels
from ebleak.inputs.agreement import check_overlap, check_signs
from ebleak.inputs.inspection import wording
from ebleak.inputs.inspection.band import BandInspection, Matrices, Splits
from ebleak.inputs.inspection.problems import Problems, existing
from ebleak.inputs.listing import about
from ebleak.inputs.manifest import Manifest, as_key, file_faults, named_files
from ebleak.inputs.nulls import null_manifest
from ebleak.inputs.options import bins_of
from ebleak.inputs.patterns import count_faults, paired_lists, pattern_faults
from ebleak.inputs.reading import reader_of
from ebleak.inputs.unfiltered import Unfiltered
from ebleak.inputs.windows import FEW
from ebleak.pipeline.checks import are_copies
from ebleak.text import read_text

COMPARED = 8
Lists = dict[str, list[list[Path]]]


@dataclass(frozen=True, eq=False)
class _Summary:
    """What is kept of a band to compare others with: its `coadded` map, on its splits' patch."""

    name: str
    patch: Patch
    coord: str | None
    coadded: Array


def _shared(patch: Patch, other: Patch) -> Array:
    """Say which pixels of a patch another one has too."""
    return patch.take(np.ones((1, other.size)), other)[0, ::2] > 0


@dataclass
class Inspection:
    """Reads all that a manifest names, one band at a time.

    Attributes
    ----------
    lines
        What holds for all bands, once they have been read.
    """

    manifest: Manifest
    problems: Problems
    lines: list[tuple[str, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._matrices, self._read = Matrices(), dict[str, _Summary]()
        self._resolved: dict[str, int] = {}

    def _read_files(self, band: BandInspection, lists: Lists) -> None:
        keys = band.keys
        band.read_weights()
        band.describe_depth()
        band.read_matrices(self._matrices)
        for key in ("templates", "passes"):
            band.read_list(key, existing(named_files(keys, key)))
        firsts = {key: [band.read_list(key, x) for x in own][:1] for key, own in lists.items()}
        for kind, name in (("transfer", "BB"), ("leakage", "EE")):
            band.read_spectrum(kind, name, next(iter(firsts[f"{kind}_simulations"]), None))

    def _compare(self, band: BandInspection, splits: Splits, other: _Summary) -> None:
        """Check some maps against a band's, with which they must share their pixels and sky."""
        patch, name = splits.patch, f"the band {other.name}"
        with band.step():
            check_same_pixels(patch.grid, "the first map", other.patch.grid, name)
            check_frames(splits.coord, other.coord, ("the first map", name), Setting("map_coord"))
            smaller = min(patch.pixels.size, other.patch.pixels.size)
            check_overlap(int(_shared(patch, other.patch).sum()), smaller, other.name)
            ours, theirs = splits.values.mean(axis=0), patch.take(other.coadded[None], other.patch)
            check_signs(ours, theirs[0], ("the maps", f"those of {other.name}"))
            if band.title.startswith("band") and are_copies(ours, theirs[0]):
                warn(f"the maps are those of {other.name}, so their noise is not independent.")

    def _band(self, name: str, lists: Lists) -> BandInspection:
        keys, opening = self.manifest.bands[name], partial(about, name)
        band = BandInspection(self.manifest, keys, f"band {name}", opening, self.problems)
        like = self._read.get(keys.filter_like)
        band.read_maps(Unfiltered(keys) if like else None)
        splits = None if keys.filter_like else band.splits
        ground = like or splits
        band.read_instrument(ground.patch.grid if ground else None)
        self._read_files(band, lists)
        if like and band.splits:
            self._resolved[name] = band.splits.patch.grid.resolved
            frame = FRAME_NAMES[like.coord or "C"]
            text = f"as {like.name}, once they are brought to {like.patch.grid}, {frame}"
            band.lines.append(("filtered", text))
        elif self.manifest.passes and not keys.filter_like:
            band.describe_passes(RoundsFolder(Path(self.manifest.passes), name))
        if splits:
            # Of many bands, each is compared with the first few.
            for other in list(self._read.values())[:COMPARED]:
                self._compare(band, splits, other)
            coadded = splits.values.mean(axis=0)
            self._read[name] = _Summary(name, splits.patch, splits.coord, coadded)
        return band

    def _null_test(self, band: str, name: str) -> BandInspection:
        own, key = null_manifest(self.manifest, band, name), f"{band}.nulls.{name}"
        keys, given = own.bands[band], self.manifest.bands[band].nulls[name].model_fields_set
        for fault in (*file_faults(keys), *pattern_faults(keys)):
            if fault[1:].split()[0].rstrip(":") in given:  # The others are the band's own faults.
                self.problems.add(f"bands.{key}{fault}")
        self.problems.add(*count_faults({key: keys}))
        opening = partial(naming, as_key(band), f"in the null test {name} of {band}, ")
        test = BandInspection(own, keys, f"null test {name} of {band}", opening, self.problems)
        test.read_maps(None)
        self._read_files(test, paired_lists({band: keys})[band])
        if own.passes:
            test.describe_passes(RoundsFolder(Path(own.passes), band))
        if test.splits and band in self._read:
            self._compare(test, test.splits, self._read[band])
        return test

    def bands(self) -> Iterator[BandInspection]:
        """Yield each band and then its named tests. Unfiltered bands come last."""
        bands = self.manifest.bands
        lists = paired_lists(bands)
        for name in sorted(bands, key=lambda name: bool(bands[name].filter_like)):
            yield self._band(name, lists[name])
            for test in bands[name].nulls:
                yield self._null_test(name, test)

    def _window(self) -> Patch | None:
        """Return the pixels of the smallest window, and say which all bands have."""
        patches = [band.patch for band in self._read.values()]
        patches = [patch for patch in patches if patch.grid.whole == patches[0].grid.whole]
        if len(patches) < 2 or self.manifest.spectra.window != "shared":
            return min(patches, key=lambda patch: patch.fsky, default=None)
        first, cure = patches[0], 'spectra.window = "own"'
        inside = np.all([_shared(first, other) for other in patches[1:]], axis=0)
        if not inside.any():
            raise EbleakError(
                f"the bands have no pixel in common. Check their frames, or give {cure}."
            )
        if inside.sum() < FEW * max(patch.pixels.size for patch in patches):
            warn(f"the bands share under half of one's pixels. Leave one out, or give {cure}.")
        window = Patch(first.grid, first.pixels[inside])
        self.lines.append(("footprint", wording.of_footprint(window)))
        return window

    def _bins(self, window: Patch | None) -> None:
        spectra = self.manifest.spectra
        if spectra.bins and not existing([spectra.bins]):
            return
        if window is None:
            if spectra.bins:
                read_binning(Path(spectra.bins))
            return
        bins = bins_of(self.manifest, window.grid, window.fsky)
        for name, resolved in self._resolved.items():
            if bins.edges[bins.reach] - 1 > resolved:
                self.problems.add(
                    f"the maps of the band {name} resolve multipoles only up to {resolved}. Give "
                    "finer ones, or lower spectra.ell_max."
                )
        first, last = bins.edges[bins.asked[0]], bins.edges[bins.asked[-1] + 1] - 1
        self.lines.append(("bins", f"{bins.asked.size}, from l = {first} to {last}"))

    def _passes(self, folder: Path) -> None:
        """Say how far `ebleak refine` has come, and check the maps that wait for its next call."""
        if existing([folder]) and not is_folder(folder):
            raise EbleakError(
                f"passes names {folder}, which is no folder. Name that of the passes."
            )
        if not is_file(path := folder / NEXT):
            self.lines.append(("passes", f"none yet. `ebleak refine` begins them in {folder}"))
            return
        try:
            asked = [(x["band"], folder / x["seen"]) for x in json.loads(read_text(path, "list"))]
        except (ValueError, TypeError, KeyError):
            raise EbleakError(f"{path} is damaged. Run `ebleak refine` again.") from None
        made = [(band, seen) for band, seen in asked if is_file(seen)]
        waiting = f"your pipeline has made {len(made)} of the {len(asked)} maps of this round"
        self.lines.append(("passes", f"{folder}: {waiting if asked else 'no map is asked for'}"))
        for band, seen in made:
            if isinstance(band, str) and band in self.manifest.bands:
                with self.problems.kept(about(band)):
                    reader_of(self.manifest.bands[band]).layout(seen, beside=True)

    def read_the_rest(self) -> None:
        """Check what all bands share. Call it after `bands`."""
        window, keys = None, partial(naming, as_key("NAME"))
        with self.problems.kept(keys()):
            window = self._window()
        with self.problems.kept(keys()):
            self._bins(window)
        if self.manifest.passes:
            with self.problems.kept(keys()):
                self._passes(Path(self.manifest.passes))
