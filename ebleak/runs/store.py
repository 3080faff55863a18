"""Stage products, each named by a hash of the settings that it depends on.

That one rule gives resume, and reuse when a setting changes. A product is whole or absent, and
one that fails its checksum is computed again.

A step asks its job's store for each product, and does not know whether that keeps it. `Scratch`
keeps nothing on disk, and `Store` keeps everything in a folder.
"""

import contextlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebleak.filetypes import is_file
from ebleak.formats.atomic import make_folder
from ebleak.formats.products import DamagedError, Product, write_product
from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import MESSAGE_BYTES, chunks, owned_rows, share
from ebleak.parallel.comm import Comm
from ebleak.parallel.cores import from_root, on_every_rank, on_root
from ebleak.parallel.failure import StopRequest
from ebleak.runs.keys import Key
from ebleak.runs.progress import Clock, expect, log, note_reuse, task
from ebleak.runs.veil import read_product, read_rows, veiled

# A batch brings a rank at most this many realisations, and is meant to last no longer than this.
REALISATIONS_PER_RANK, BATCH_SECONDS = 16, 30.0
# It brings fewer if their maps would take more memory than this.
BATCH_BYTES = 2**28
# Until a series has been timed, its realisations are taken to be this many times as slow as a plan
# says. After that they are taken to be at most this many times as fast: the first may be cheap.
FIRST_CAUTION, LATER_CAUTION = 4.0, 2.0
# Takes a progress function, and returns this rank's rows of a matrix and some small arrays.
MatrixRecipe = Callable[[Callable[[float], None]], tuple[Array, Product]]


@dataclass(frozen=True)
class Rows:
    """Arrays whose rows are stored across several files. Reading is not collective.

    The files of a `lower` triangle leave out the columns beyond their last row.
    """

    folder: Path
    key: Key
    spans: list[range]
    lower: bool = False
    bytes_to_read = 0

    @property
    def count(self) -> int:
        """The number of rows."""
        return self.spans[-1].stop

    def path(self, span: range) -> Path:
        """Return the file of one span of rows."""
        return self.folder / f"{self.key}.{span.start}-{span.stop}.h5"

    def read_each(self, names: Sequence[str], rows: range) -> list[Array]:
        """Return some consecutive rows of several arrays."""
        spans = [s for s in self.spans if s.start < rows.stop and rows.start < s.stop]
        results: list[Array] = []
        for span in spans or self.spans[:1]:
            common = range(max(span.start, rows.start), min(span.stop, rows.stop))
            first = common.start - span.start if common else 0
            parts = read_rows(self.path(span), names, slice(first, first + len(common)))
            if not results:
                shapes = [(self.count,) if self.lower else part.shape[1:] for part in parts]
                kinds = [np.float32 if part.dtype == np.float32 else float for part in parts]
                results = [np.zeros((len(rows), *x), k) for x, k in zip(shapes, kinds, strict=True)]
            for part, result in zip(parts, results, strict=True):
                place = result[common.start - rows.start :][: len(common)]
                (place[:, : span.stop] if self.lower else place)[...] = part
        return results

    def read(self, name: str, rows: range) -> Array:
        """Return some consecutive rows of one array."""
        return self.read_each([name], rows)[0]

    def at_hand(self, rows: range) -> "Rows":
        """Return what reads these rows, as `Deferred.at_hand` does."""
        return self


@dataclass(frozen=True)
class HeldRows:
    """Stands in for Rows whose `arrays` are in memory, from the row `first` on."""

    key: Key
    count: int
    arrays: Product
    first: int = 0

    def read_each(self, names: Sequence[str], rows: range) -> list[Array]:
        """Return some consecutive rows of several arrays."""
        return [self.read(name, rows) for name in names]

    def read(self, name: str, rows: range) -> Array:
        """Return some consecutive rows of one array."""
        return self.arrays[name][rows.start - self.first :][: len(rows)]


@dataclass(frozen=True)
class Deferred:
    """Stands in for Rows of maps that are not stored, and are made when they are needed.

    `bytes_to_read` is the memory that one row then takes.
    """

    key: Key
    count: int
    compute: Callable[[range], Product]
    bytes_to_read: int

    def at_hand(self, rows: range) -> HeldRows:
        """Return what reads these rows, which differ from rank to rank. Collective."""
        return HeldRows(self.key, self.count, self.compute(rows), rows.start)


class Unstored:
    """Stands in for the Rows of a matrix that stays in the memory of the ranks that made it."""

    def __init__(self, rows: Array, comm: Comm) -> None:
        owners = owned_rows(len(rows), comm)
        self._held, self._local, self.count = [rows], owners[comm.rank], owners[-1].stop

    def read(self, name: str, rows: range) -> Array:
        """Return some of this rank's rows. Asking for them all hands them over, once."""
        if rows == self._local:
            return self._held.pop()
        assert self._local.start <= rows.start and rows.stop <= self._local.stop
        return self._held[0][rows.start - self._local.start : rows.stop - self._local.start]


def _most_per_rank(row_bytes: int) -> int:
    return max(1, min(REALISATIONS_PER_RANK, BATCH_BYTES // max(row_bytes, 1)))


class Scratch:
    """The store of a job with no folder. It computes all that it is asked for. All is collective.

    Attributes
    ----------
    comm, clock
        The job's ranks, and what times its stages.
    """

    def __init__(self, comm: Comm, clock: Clock | None = None) -> None:
        self.comm, self.clock = comm, clock or Clock(speaks=False)

    def holds(self, key: Key) -> bool:
        """Say whether a product is stored already. Collective."""
        return False

    def local(self, batch: range) -> range:
        """Return the realisations of a batch that are this rank's. This is not collective."""
        part = share(len(batch), self.comm)
        return batch[part.start : part.stop]

    def whole(self, rows: Rows | HeldRows, name: str) -> Array:
        """Return all rows of a small array on every rank. Each reads only its share."""
        local = on_every_rank(lambda: rows.read(name, share(rows.count, self.comm)), self.comm)
        return np.concatenate(self.comm.allgather(local))

    def product(self, key: Key, compute: Callable[[], Product | None]) -> Product:
        """Return a small product on every rank. `compute` need only return it on rank 0."""
        with task(key.stage, key.label):
            return self.comm.bcast(compute())

    def series(
        self, key: Key, count: int, compute: Callable[[range], Product], *, row_bytes: int = 0
    ) -> Rows | HeldRows:
        """Return small arrays of `count` realisations, which are computed in batches.

        `compute` takes a batch, and returns the rows of this rank's `local` part of it. It needs
        `row_bytes` of memory for each.
        """
        parts: list[Product] = []
        with self.clock.stage(key.stage, key.label, count) as progress:
            for batch in chunks(count, self.comm.size * _most_per_rank(row_bytes)):
                product, has_rows = compute(range(count)[batch]), self.local(range(count)[batch])
                parts += filter(None, self.comm.allgather(product if has_rows else None))
                progress(batch.stop / count)
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return HeldRows(key, count, arrays)

    def maps(
        self, key: Key, count: int, compute: Callable[[range], Product], row_bytes: int
    ) -> Rows | Deferred:
        """Return large arrays of `count` realisations. `compute` takes this rank's rows."""
        return Deferred(key, count, compute, row_bytes)

    def matrix(
        self, key: Key, compute: MatrixRecipe, *, lower: bool = False
    ) -> tuple[Rows | Unstored, Product]:
        """Return a large matrix, under the name "rows", and small arrays that go with it."""
        with task(key.stage, key.label) as progress:
            rows, small = compute(progress)
        return Unstored(rows, self.comm), small


def _sound(path: Path) -> Product | None:
    """Return a stored product, or None if there is none or it is damaged."""
    try:
        return read_product(path)
    except DamagedError:
        return None


def warn_of_damage(path: Path) -> None:
    """Say that a file which could not be read will be made again, if there was one."""
    if is_file(path):
        log.warning("warning: %s is damaged and will be computed again", path.name)


class Store(Scratch):
    """Computes what is not stored yet, on all ranks together. They must all see the folder.

    A `blind` one veils all that it writes, but for the methods' matrices. Any reads what is veiled.
    """

    def __init__(
        self, folder: Path, comm: Comm, clock: Clock, stop: StopRequest, *, blind: bool = False
    ) -> None:
        super().__init__(comm, clock)
        self.folder, self.stop, self._blind = folder, stop, blind
        self._predicted: Mapping[str, float] = {}
        self._items: Mapping[str, int] = {}
        # The matrices that this job has written or checked. Their rows are still checked when read.
        self._sound_matrices: set[Path] = set()

    def follow(self, seconds: Mapping[str, float], items: Mapping[str, int]) -> None:
        """Size batches and tell the time left by a plan, with the `items` of stages that it counts.

        Those are the realisations of all of a stage's series together. Rank 0's plan is taken,
        since all ranks must agree on each batch. Collective.
        """
        self._predicted, self._items = self.comm.bcast((seconds, items))
        expect(seconds, items, anew=True)

    def _write(self, path: Path, product: Product, *, by_row: bool = False) -> None:
        write_product(path, veiled(product) if self._blind else product, by_row=by_row)

    def _reused(self, key: Key, what: str = "", items: int = 1) -> None:
        note_reuse(key.stage, items)
        self.clock.seconds.setdefault(key.stage, 0.0)
        log.info("%s%s: reused%s", key.stage, f" ({key.label})" if key.label else "", what)

    def holds(self, key: Key) -> bool:
        """Say whether a product is stored already. Collective."""
        return from_root((self.folder / f"{key}.h5").exists, self.comm)

    def folder_for(self, key: Key) -> Path:
        """Return a folder for a product that keeps its own files. Collective."""
        path = self.folder / str(key)
        on_root(lambda: make_folder(path), self.comm)
        return path

    def product(self, key: Key, compute: Callable[[], Product | None]) -> Product:
        """Return a small product on every rank. `compute` need only return it on rank 0."""
        path = self.folder / f"{key}.h5"
        stored = from_root(lambda: _sound(path), self.comm)
        if stored is not None:
            self._reused(key)
            return stored
        warn_of_damage(path)
        self.stop.check()
        with self.clock.stage(key.stage, key.label):
            product = compute()
            on_root(lambda: self._write(path, product or {}), self.comm)
        return from_root(lambda: read_product(path), self.comm)

    def _damaged(self, rows: Rows) -> list[range]:
        """Return the spans whose files are damaged or missing. Each rank checks its share."""

        def check() -> list[range]:
            local = (rows.spans[number] for number in share(len(rows.spans), self.comm))
            return [span for span in local if _sound(rows.path(span)) is None]

        damaged = self.comm.allreduce(on_every_rank(check, self.comm))

        def discard() -> None:
            # The new batches may have other names, and every later run would meet these again.
            for path in map(rows.path, damaged):
                warn_of_damage(path)
                with contextlib.suppress(OSError):
                    path.unlink()

        if damaged:
            on_root(discard, self.comm)
        return damaged

    def _stored_spans(self, key: Key, count: int) -> list[range]:
        """Return sound files' spans that do not overlap, from whatever rank counts made them."""

        def listed() -> list[range]:
            names = (path.name for path in self.folder.glob(f"{key}.*"))
            matches = (re.fullmatch(rf"{key}\.(\d+)-(\d+)\.h5", name) for name in names)
            ends = sorted((int(match[1]), int(match[2])) for match in matches if match)
            return [range(start, stop) for start, stop in ends if stop <= count]

        found = from_root(listed, self.comm)
        damaged = self._damaged(Rows(self.folder, key, found))
        spans: list[range] = []
        for span in found:
            if span not in damaged and (not spans or spans[-1].stop <= span.start):
                spans.append(span)
        return spans

    def _store_batch(self, rows: Rows, batch: range, product: Product) -> None:
        """Write each rank's own realisations to a file of their own, and add those to `rows`."""
        local = self.local(batch)

        def write() -> None:
            if local:
                self._write(rows.path(local), product, by_row=True)

        on_every_rank(write, self.comm)
        rows.spans.extend(span for span in self.comm.allgather(local) if span)

    def _batch_size(self, seconds_each: float, ranks: int, step: int, row_bytes: int) -> int:
        """Return how many realisations make a batch, if each adds so many seconds to it."""
        turns = BATCH_SECONDS / max(seconds_each * ranks * step, 1e-9)
        return ranks * step * int(max(1, min(turns, _most_per_rank(row_bytes) / step)))

    def series(
        self,
        key: Key,
        count: int,
        compute: Callable[[range], Product],
        *,
        joint: bool = False,
        step: int = 1,
        row_bytes: int = 0,
    ) -> Rows:
        """Return the arrays of `count` realisations, which are computed and stored in batches.

        `compute` takes a batch, and returns the rows of this rank's `local` part of it. `joint`
        says that every rank works on every realisation, so that a batch need not grow with the
        ranks. Otherwise each rank gets a multiple of `step`, however long that takes.
        """
        spans = self._stored_spans(key, count)
        rows, stored = Rows(self.folder, key, spans), sum(map(len, spans))
        if spans:
            self._reused(key, f" {stored} of {count} realisations", stored)
        if stored == count:
            return rows
        starts, stops = [0, *(s.stop for s in spans)], [*(s.start for s in spans), count]
        each, least, done = self._predicted.get(key.stage, 0.0) / count, 0.0, 0
        if items := self._items.get(key.stage):
            planned = self._predicted.get(key.stage, 0.0) / items
            each, least = FIRST_CAUTION * planned, planned / LATER_CAUTION
        with self.clock.stage(key.stage, key.label, count - stored) as progress:
            for gap in map(range, starts, stops):
                while gap:
                    self.stop.check()
                    size = self._batch_size(each, 1 if joint else self.comm.size, step, row_bytes)
                    batch, gap = gap[:size], gap[size:]
                    begun = self.clock.unclaimed()
                    self._store_batch(rows, batch, compute(batch))
                    each = max(self.comm.bcast(self.clock.unclaimed() - begun) / len(batch), least)
                    done += len(batch)
                    progress(done / (count - stored))
        spans.sort(key=lambda span: span.start)
        return rows

    def maps(
        self, key: Key, count: int, compute: Callable[[range], Product], row_bytes: int
    ) -> Rows:
        return self.series(
            key, count, lambda batch: compute(self.local(batch)), row_bytes=row_bytes
        )

    def matrix(
        self, key: Key, compute: MatrixRecipe, *, lower: bool = False
    ) -> tuple[Rows, Product]:
        """Return a large matrix, under the name "rows", and small arrays that go with it.

        Each rank writes its own rows, and the index is written last. `lower` says that the matrix
        is zero above its diagonal.
        """
        path = self.folder / f"{key}.h5"

        def rows_of(index: Product) -> Rows:
            spans = [range(*span) for span in index["spans"].tolist()]
            return Rows(self.folder, key, spans, lower)

        index = from_root(lambda: _sound(path), self.comm)
        if index is None:
            warn_of_damage(path)
        else:
            rows = rows_of(index)
            if path in self._sound_matrices or not self._damaged(rows):
                self._sound_matrices.add(path)
                self._reused(key)
                return rows, index
            on_root(path.unlink, self.comm)

        self.stop.check()
        # Nothing can be saved part-way here, so a signal ends the job without waiting.
        with self.clock.stage(key.stage, key.label) as progress, self.stop.listening(defer=False):
            local, small = compute(progress)
            height = max(1, MESSAGE_BYTES // (8 * max(self.comm.allgather(local.shape[1]))))
            owners = owned_rows(len(local), self.comm)
            spans = [held[part] for held in owners for part in chunks(len(held), height)]
            small["spans"] = np.array([(span.start, span.stop) for span in spans])
            rows = rows_of(small)

            def write() -> None:
                for part in chunks(len(local), height):
                    span = owners[self.comm.rank][part]
                    piece = local[part, : span.stop] if lower else local[part]
                    write_product(rows.path(span), {"rows": piece}, by_row=True)

            on_every_rank(write, self.comm)
            on_root(lambda: write_product(path, small), self.comm)
        self._sound_matrices.add(path)
        return rows, small
