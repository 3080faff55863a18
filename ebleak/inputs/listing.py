"""The files that a manifest names: whether their headers agree, and their digests."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ebleak.errors import EbleakError, Setting, naming
from ebleak.formats.headers import check_frames
from ebleak.formats.obsmat import matrix_files
from ebleak.formats.outputs import file_digest
from ebleak.formats.weighted import weights_beside
from ebleak.geometry.grid import Grid
from ebleak.geometry.table import check_same_pixels
from ebleak.inputs.manifest import PATHS, Manifest, as_key, named_files
from ebleak.inputs.patterns import PATTERNS, matches
from ebleak.inputs.reading import reader_of
from ebleak.parallel.comm import Comm
from ebleak.parallel.cores import from_root, on_every_rank, on_root

# In the maps of these keys, the band's own settings only fill a header's gaps.
BESIDE = ("passes", "templates", "simulation_templates", "transfer_skies")


def about(band: str, split: int | None = None) -> AbstractContextManager[None]:
    """Let the errors and warnings of a block name this band or split, and its keys."""
    where = "the band" if split is None else f"split {split + 1} of the band"
    return naming(as_key(band), f"in {where} {band}, ")


@dataclass(frozen=True)
class Files:
    """Every file's SHA-256. For each band, its patterns' files by key, and its first map's grid."""

    digests: dict[Path, str]
    lists: dict[str, dict[str, list[list[Path]]]]
    grids: dict[str, Grid]

    def of(self, paths: Sequence[Path | str]) -> list[str]:
        """Return the digests of some files, and of any weights that go with them."""
        files = [Path(path) for path in paths if path]
        return [self.digests[path] for path in (*files, *filter(None, map(weights_beside, files)))]


class _Entry(NamedTuple):
    band: str
    key: str
    path: Path


def _listing(manifest: Manifest) -> tuple[Files, list[_Entry]]:
    """Return the patterns' files, and every file with its band and key."""
    spectra, lists = manifest.spectra, {}
    entries = [_Entry("", "", Path(name)) for name in (spectra.bins, spectra.mask) if name]
    for name, band in manifest.bands.items():
        lists[name] = {key: list(map(matches, band.patterns(key))) for key in PATTERNS}
        for key in PATHS:
            for path in map(Path, named_files(band, key)):
                files = matrix_files(path) if key == "obsmat" else [path]
                entries += [_Entry(name, key, file) for file in files]
        for key, columns in lists[name].items():
            entries += [_Entry(name, key, path) for paths in columns for path in paths]
    weights = filter(None, [weights_beside(entry.path) for entry in entries])
    return Files({}, lists, {}), entries + [_Entry("", "", path) for path in weights]


def _refuse_copied_simulations(files: Files) -> None:
    """Refuse two simulations of a band that have the same bytes, before any work is done."""
    for band, lists in files.lists.items():
        for key in ("simulations", "noise_simulations"):
            earlier: dict[tuple[str, ...], Path] = {}
            for path in (path for paths in lists[key] for path in paths):
                first = earlier.setdefault(tuple(files.of([path])), path)
                if first != path:
                    raise EbleakError(
                        f"bands.{band}.{key}: {path} is the same map as {first}. Give "
                        "independent ones."
                    )


def check_files(manifest: Manifest, comm: Comm) -> Files:
    """Check the header of every map, and hash every file. The ranks share them. Collective."""
    files, entries = from_root(lambda: _listing(manifest), comm)

    def header(entry: _Entry) -> tuple[Grid, str | None]:
        with about(entry.band):
            reader = reader_of(manifest.bands[entry.band])
            return reader.header(entry.path, beside=entry.key in BESIDE)

    first = next(entry for entry in entries if entry.key == "maps")
    grid, coord = from_root(lambda: header(first), comm)
    for name, band in manifest.bands.items():
        entry = _Entry(name, "maps", Path(band.maps[0]))
        files.grids[name] = from_root(partial(header, entry), comm)[0]

    def check() -> dict[Path, str]:
        digests = {}
        for entry in entries[comm.rank :: comm.size]:
            if entry.key in ("maps", "passes", "templates", *PATTERNS):
                pixels, frame = header(entry)
                check_same_pixels(pixels, str(entry.path), grid, str(first.path))
                if entry.key == "maps" or (frame and coord):
                    with naming(as_key(first.band if frame else entry.band)):
                        names = (str(entry.path), str(first.path))
                        check_frames(frame, coord, names, Setting("map_coord"))
            if entry.path not in digests:
                digests[entry.path] = file_digest(entry.path)
        return digests

    for digests in comm.allgather(on_every_rank(check, comm)):
        files.digests.update(digests)
    on_root(lambda: _refuse_copied_simulations(files), comm)
    return files
