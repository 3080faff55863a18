"""The files that a manifest names: whether their headers agree, and their digests."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ebleak.errors import EbleakError, Setting, naming
from ebleak.formats.headers import check_frames
from ebleak.formats.obsmat import matrix_files
from ebleak.formats.outputs import file_digest
from ebleak.formats.rounds import RoundsFolder
from ebleak.formats.weighted import weights_beside
from ebleak.geometry.grid import Grid
from ebleak.geometry.table import check_same_pixels
from ebleak.inputs.manifest import PATHS, Band, Manifest, as_key, named_files, with_skies
from ebleak.inputs.patterns import PATTERNS, paired_lists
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
    """Every file's SHA-256. For each band, its patterns' files by key, and its grid.

    That is the grid of its first map, or of the first map of the band that it is filtered like.
    """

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


def _borrowed_files(like: Band) -> list[Path]:
    """Return the files of a band that are read for another, which is filtered like it."""
    names = [like.maps[0], like.file_of("hits", 0), like.file_of("obsmat_covariance", 0)]
    matrix = like.file_of("obsmat", 0)
    return [
        *map(Path, filter(None, names)),
        *(matrix_files(Path(matrix)) if matrix else []),
    ]


def _listing(manifest: Manifest) -> tuple[Files, list[_Entry]]:
    """Return the patterns' files, and every file with its band and key."""
    spectra, lists = (
        manifest.spectra,
        paired_lists({x: with_skies(y) for x, y in manifest.bands.items()}),
    )
    entries = [_Entry("", "", Path(name)) for name in (spectra.bins, spectra.mask) if name]
    for name, band in manifest.bands.items():
        for key in PATHS:
            for path in map(Path, named_files(band, key)):
                files = matrix_files(path) if key == "obsmat" else [path]
                entries += [_Entry(name, key, file) for file in files]
        for key, columns in lists[name].items():
            of_band = key if band.patterns(key) else ""  # It may have another band's skies.
            entries += [_Entry(name, of_band, path) for paths in columns for path in paths]
        others = _borrowed_files(band.like) if band.like else []
        if manifest.passes:
            others += RoundsFolder(Path(manifest.passes), band.filter_like or name).state_files()
        entries += [_Entry(name, "", path) for path in others]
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


def check_files(manifest: Manifest, comm: Comm, known: Mapping[Path, str] | None = None) -> Files:
    """Check the header of every map, and hash every file that is not `known`. Collective."""
    files, entries = from_root(lambda: _listing(manifest), comm)

    def header(entry: _Entry) -> tuple[Grid, str | None]:
        with about(entry.band):
            reader = reader_of(manifest.bands[entry.band])
            return reader.header(entry.path, beside=entry.key in BESIDE)

    def first_header(name: str) -> tuple[Grid, str | None]:
        band = manifest.bands[name]
        with about(band.filter_like or name):
            return reader_of(band.like or band).header(Path((band.like or band).maps[0]))

    name, band = next(iter(manifest.bands.items()))
    first = _Entry(band.filter_like or name, "maps", Path((band.like or band).maps[0]))
    grid, coord = from_root(partial(first_header, name), comm)
    for name in manifest.bands:
        files.grids[name] = from_root(partial(first_header, name), comm)[0]

    def check() -> dict[Path, str]:
        digests = {}
        for entry in entries[comm.rank :: comm.size]:
            is_map = entry.key in ("maps", "passes", "templates", *PATTERNS)
            # A pipeline's maps may be finer, and unfiltered maps are on any grid and in any frame.
            if is_map and (entry.key == "passes" or manifest.bands[entry.band].filter_like):
                header(entry)
            elif is_map:
                pixels, frame = header(entry)
                check_same_pixels(pixels, str(entry.path), grid, str(first.path))
                if entry.key == "maps" or (frame and coord):
                    with naming(as_key(first.band if frame else entry.band)):
                        names = (str(entry.path), str(first.path))
                        check_frames(frame, coord, names, Setting("map_coord"))
            if entry.path not in digests:
                digests[entry.path] = (known or {}).get(entry.path) or file_digest(entry.path)
        return digests

    for digests in comm.allgather(on_every_rank(check, comm)):
        files.digests.update(digests)
    on_root(lambda: _refuse_copied_simulations(files), comm)
    return files
