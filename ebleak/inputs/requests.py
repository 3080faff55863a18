"""The skies that `ebleak refine` asks a pipeline to filter, and the reading of its answers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError, Setting, warn, worded
from ebleak.formats.maps import SkyMap, write_map
from ebleak.formats.passes import sky_like
from ebleak.formats.rounds import RoundsFolder
from ebleak.geometry.grid import Array
from ebleak.geometry.patch import Patch
from ebleak.geometry.table import grid_of
from ebleak.inputs.band_files import BandFiles
from ebleak.inputs.pass_files import SeenReader, less_empty
from ebleak.parallel.comm import Comm
from ebleak.parallel.cores import from_root, on_root
from ebleak.pipeline.passes import StaleError


@dataclass(frozen=True, eq=False)
class Request:
    """One run of the pipeline.

    Attributes
    ----------
    name, number
        What names its files, and the number of a pass.
    split
        The split whose filters it is to take.
    purpose, keys
        What next.json says of it.
    sky
        Returns its Q and U on the grid of that split.
    """

    folder: RoundsFolder
    name: str
    split: int
    purpose: str
    sky: Callable[[], Array]
    number: int | None = None
    keys: dict[str, object] = field(default_factory=dict)

    @property
    def sky_path(self) -> Path:
        """The file that the pipeline reads."""
        return self.folder.file(self.name, "sky", self.number)

    @property
    def seen_path(self) -> Path:
        """The file that it writes."""
        return self.folder.file(self.name, "seen", self.number)

    def entry(self, top: Path) -> dict[str, object]:
        """Return it as the next.json of this folder lists it."""
        sky, seen = (str(path.relative_to(top)) for path in (self.sky_path, self.seen_path))
        place = {"band": self.folder.band, "split": self.split}
        return {**place, "sky": sky, "seen": seen, "purpose": self.purpose, **self.keys}


def _set_aside(path: Path) -> None:
    if path.exists():
        path.replace(path.with_suffix(".stale"))


class Exchange:
    """Writes one band's skies and reads what the pipeline has made of them. All is collective.

    Attributes
    ----------
    grounds
        The band's splits.
    again, faults
        The requests that have no good answer, and the errors that some of those have drawn.
    """

    def __init__(self, files: BandFiles, comm: Comm, keys: dict[str, object] | None = None) -> None:
        self._files, self._comm, self.folder, self._keys = files, comm, files.folder, keys or {}
        self.grounds: list[SkyMap] = from_root(
            lambda: [files.filtered(Path(name), "map", "maps") for name in files.keys.maps], comm
        )
        self.again, self.faults = list[Request](), list[str]()
        self._answers: dict[Path, tuple[Patch, Array]] = {}
        self._new = set[Path]()

    def request(
        self,
        name: str,
        split: int,
        purpose: str,
        sky: Callable[[], Array],
        number: int | None = None,
        keys: dict[str, object] | None = None,
    ) -> Request:
        """Return a request in this folder, with the keys that all of those have."""
        return Request(self.folder, name, split, purpose, sky, number, self._keys | (keys or {}))

    def _is_written(self, request: Request, sky: Array) -> bool:
        """Say whether a request's file already holds this sky."""
        try:
            old = self._files.reader.read_beside(request.sky_path, "sky", may_be_empty=True).qu
        except EbleakError:
            return False
        return old.shape == sky.shape and np.linalg.norm(old - sky) <= 1e-6 * np.linalg.norm(sky)

    def write_skies(self, requests: Sequence[Request], *, renews: bool = False) -> None:
        """Write those skies that are not there, or if it `renews` them all that have changed.

        The map of a sky that has changed is set aside.
        """

        def write() -> None:
            self.folder.path.mkdir(parents=True, exist_ok=True)
            for request in requests:
                if request.sky_path.exists() and not renews:
                    continue
                qu = request.sky()
                if renews and request.sky_path.exists():
                    if self._is_written(request, qu):
                        continue
                    _set_aside(request.seen_path)
                sky = sky_like(self.grounds[request.split], qu, {})
                write_map(request.sky_path, sky, overwrite=True)

        on_root(write, self._comm)
        if renews:
            self._new |= {request.seen_path for request in requests}

    def set_aside(self, requests: Sequence[Request]) -> None:
        """Rename any answers to some requests, which were filtered for other maps."""
        for request in requests:
            on_root(partial(_set_aside, request.seen_path), self._comm)

    def _read(self, request: Request) -> tuple[Patch, Array] | str:
        """Return an answer on its own pixels, or else why there is none."""
        files, path = self._files, request.seen_path
        if not path.exists():
            return "missing"
        reader = SeenReader(
            files.reader, self.grounds[request.split], files.hits_file(request.split)
        )
        try:
            qu = reader.read(path, may_be_empty=request.purpose == "empty")
        except EbleakError as error:
            if error.__cause__ is None:  # The file is whole, and is not what was asked for.
                raise
            return str(error)
        patch = Patch.of(qu.any(axis=0))
        return patch, patch.cut(qu)

    def has_answers(self, requests: Sequence[Request]) -> bool:
        """Read the pipeline's maps, and say whether all are there. The others go into `again`."""
        before, missing = len(self.again), []
        for request in requests:
            with self.blaming(request):
                answer = from_root(partial(self._read, request), self._comm)
                if not isinstance(answer, str):
                    self._answers[request.seen_path] = answer
                    continue
                self.again.append(request)
                if answer != "missing":
                    warn(f"{answer} It is listed again.")
                elif request.seen_path not in self._new:
                    missing.append(request.seen_path.name)
        if missing:
            others = f" and {len(missing) - 3} more" if len(missing) > 3 else ""
            warn(f"{', '.join(missing[:3])}{others}: missing, and listed again.")
        return len(self.again) == before

    def seen(self, request: Request) -> Array:
        """Return an answer as a whole map, less the split's map of any empty sky."""
        grid = grid_of(self.grounds[request.split].values)
        patch, values = self._answers[request.seen_path]
        if request.purpose == "empty" or not self._files.keys.empty_pass:
            return patch.expand(values, grid)
        of_empty, arrays = self.folder.read_on_patch(f"{request.split}_empty")
        return less_empty(patch.expand(values, grid), of_empty.expand(arrays["seen"], grid))

    def keep(self, request: Request, **arrays: Array) -> None:
        """Copy an answer into the band's state, with any further arrays."""
        ground = self.grounds[request.split].qu
        patch = Patch.of(ground.any(axis=0))
        arrays["seen"] = patch.cut(self.seen(request))
        if request.purpose == "filter_like":  # There may be hundreds of these.
            del self._answers[request.seen_path]
        on_root(lambda: self.folder.write_on_patch(request.name, patch, arrays), self._comm)

    def forget(self, requests: Iterable[Request]) -> None:
        """Undo `keep`, so that some answers are read again."""
        for request in requests:
            on_root(self.folder.state(request.name).unlink, self._comm)

    def is_kept(self, name: str) -> bool:
        """Say whether the state has the answer of this name."""
        return from_root(self.folder.state(name).exists, self._comm)

    def empty_requests(self) -> list[Request]:
        """Return those of the empty skies that are wanted and are not kept yet."""
        splits = range(len(self.grounds) * self._files.keys.empty_pass)
        return [
            self.request(f"{n}_empty", n, "empty", partial(np.zeros_like, self.grounds[n].qu))
            for n in splits
            if not self.is_kept(f"{n}_empty")
        ]

    @contextmanager
    def blaming(self, *requests: Request) -> Iterator[None]:
        """List some requests again if a block finds fault with their answers, and go on."""
        try:
            yield
        except StaleError as error:
            warn(f"{error} It is listed again.")
            self.again += requests
        except EbleakError as error:
            self.faults.append(str(error))
            self.again += [request for request in requests if request not in self.again]

    def hint(self) -> str:
        """Return what to add to a fault that an offset of the pipeline could explain."""
        if self._files.keys.empty_pass:
            return ""
        return worded(" If it makes something of an empty sky, set ", Setting("empty_pass"), ".")


def on_common_pixels(maps: Sequence[Array], hits: Array) -> tuple[Array, Array]:
    """Return whole maps as a block on the pixels that all of them and the hits have, with those."""
    grid = grid_of(hits)
    for qu in maps:
        hits = hits * grid.take(qu.any(axis=0), grid_of(qu))
    patch = Patch.of(hits)
    return np.array([patch.cut(qu) for qu in maps]), patch.cut_scalar(hits)
