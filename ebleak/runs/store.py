"""Stage products, each named by a hash of the settings that it depends on.

That one rule gives resume, and reuse when a setting changes. A product is whole or absent, and
one that fails its checksum is computed again.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebleak.formats.products import DamagedError, Product, read_product, write_product
from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import MESSAGE_BYTES, Comm, chunks, gather, owned_rows, share
from ebleak.parallel.cores import from_root, on_root
from ebleak.parallel.failure import StopRequest
from ebleak.runs.keys import Key
from ebleak.runs.progress import Clock, log

REALISATIONS_PER_RANK = 16


@dataclass(frozen=True)
class Rows:
    """Arrays whose rows are stored across several files. Reading is not collective."""

    folder: Path
    key: Key
    spans: list[range]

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
            product = read_product(self.path(span))
            results = results or [np.empty((len(rows), *product[n].shape[1:])) for n in names]
            low, high = max(span.start, rows.start), min(span.stop, rows.stop)
            for name, result in zip(names, results, strict=True):
                if low < high:
                    part = product[name][low - span.start : high - span.start]
                    result[low - rows.start : high - rows.start] = part
        return results

    def read(self, name: str, rows: range | None = None) -> Array:
        """Return some consecutive rows of one array, or all of them."""
        return self.read_each([name], range(self.count) if rows is None else rows)[0]

    def pieces(self, name: str) -> Iterator[tuple[slice, Array]]:
        """Yield one array a file at a time, each piece with the rows that it holds."""
        for span in self.spans:
            yield slice(span.start, span.stop), read_product(self.path(span))[name]


class Unstored:
    """Stands in for the Rows of a matrix that one rank made. It hands the matrix over once."""

    def __init__(self, rows: Array) -> None:
        self._held, self.count = [rows], len(rows)

    def read(self, name: str, rows: range | None = None) -> Array:
        """Return all the rows, which are this rank's share."""
        return self._held.pop()

    def pieces(self, name: str) -> Iterator[tuple[slice, Array]]:
        """Yield the matrix as its only piece."""
        yield slice(None), self.read(name)


class Scratch:
    """Stands in for a Store where there is one rank and no folder. It keeps nothing."""

    def __init__(self, comm: Comm) -> None:
        self.comm, self.clock = comm, Clock(speaks=False)

    def matrix(
        self, key: Key, compute: Callable[[Callable[[float], None]], tuple[Array, Product]]
    ) -> tuple[Unstored, Product]:
        """Compute a matrix, as `Store.matrix` does."""
        rows, small = compute(lambda done: None)
        return Unstored(rows), small


def _sound(path: Path) -> Product | None:
    """Return a stored product, or None if there is none or it is damaged."""
    if not path.exists():
        return None
    try:
        return read_product(path)
    except DamagedError:
        log.warning("warning: %s is damaged and will be computed again", path.name)
        return None


class Store:
    """Computes what is not stored yet, on all ranks together. They must all see the folder."""

    def __init__(self, folder: Path, comm: Comm, clock: Clock, stop: StopRequest) -> None:
        self.folder, self.comm, self.clock, self.stop = folder, comm, clock, stop

    def own(self, batch: range) -> range:
        """Return the realisations of a batch that are this rank's."""
        part = share(len(batch), self.comm)
        return batch[part.start : part.stop]

    def _reused(self, key: Key, what: str = "") -> None:
        self.clock.seconds.setdefault(key.stage, 0.0)
        log.info("%s%s: reused%s", key.stage, f" ({key.label})" if key.label else "", what)

    def product(self, key: Key, compute: Callable[[], Product | None]) -> Product:
        """Return a small product on every rank. `compute` need only return it on rank 0."""
        path = self.folder / f"{key}.h5"
        stored = from_root(lambda: _sound(path), self.comm)
        if stored is not None:
            self._reused(key)
            return stored
        self.stop.check()
        with self.clock.stage(key.stage, key.label):
            product = compute()
            on_root(lambda: write_product(path, product or {}), self.comm)
        return from_root(lambda: read_product(path), self.comm)

    def _stored_spans(self, key: Key, count: int) -> list[range]:
        """Return sound files' spans that do not overlap, from whatever rank counts made them."""
        spans: list[range] = []
        names = [path.name.split(".")[1] for path in self.folder.glob(f"{key}.[0-9]*-[0-9]*.h5")]
        for start, stop in sorted(tuple(map(int, name.split("-"))) for name in names):
            span = range(start, stop)
            free = (spans[-1].stop if spans else 0) <= start and stop <= count
            if free and _sound(Rows(self.folder, key, []).path(span)) is not None:
                spans.append(span)
        return spans

    def series(self, key: Key, count: int, compute: Callable[[range], Product]) -> Rows:
        """Return the arrays of `count` realisations, which are computed and stored in batches.

        `compute` takes a batch, and returns the rows of this rank's `own` part of it.
        """
        spans = from_root(lambda: self._stored_spans(key, count), self.comm)
        size = REALISATIONS_PER_RANK * self.comm.size
        starts, stops = [0, *(s.stop for s in spans)], [*(s.start for s in spans), count]
        gaps = [range(start, stop) for start, stop in zip(starts, stops, strict=True)]
        batches = [gap[part] for gap in gaps for part in chunks(len(gap), size)]
        rows = Rows(self.folder, key, sorted(spans + batches, key=lambda span: span.start))
        if spans:
            self._reused(key, f" {sum(map(len, spans))} of {count} realisations")
        if not batches:
            return rows
        with self.clock.stage(key.stage, key.label) as progress:
            for number, batch in enumerate(batches, 1):
                self.stop.check()
                product = {name: gather(a, self.comm) for name, a in compute(batch).items()}
                if self.comm.rank == 0:
                    write_product(rows.path(batch), product)
                progress(number / len(batches))
            self.comm.Barrier()
        return rows

    def matrix(
        self, key: Key, compute: Callable[[Callable[[float], None]], tuple[Array, Product]]
    ) -> tuple[Rows, Product]:
        """Return a large matrix, under the name "rows", and small arrays that go with it.

        `compute` takes a progress function, and returns this rank's rows and the small arrays.
        Each rank writes its own rows, and the index is written last.
        """
        path = self.folder / f"{key}.h5"

        def rows_of(index: Product) -> Rows:
            return Rows(self.folder, key, [range(*span) for span in index["spans"].tolist()])

        index = from_root(lambda: _sound(path), self.comm)
        if index is not None:
            rows = rows_of(index)
            own = [rows.spans[i] for i in share(len(rows.spans), self.comm)]
            if all(self.comm.allgather(all(_sound(rows.path(s)) is not None for s in own))):
                self._reused(key)
                return rows, index
            on_root(path.unlink, self.comm)

        self.stop.check()
        # Nothing can be saved part-way here, so a signal ends the job without waiting.
        with self.clock.stage(key.stage, key.label) as progress, self.stop.listening(defer=False):
            local, small = compute(progress)
            height = max(1, MESSAGE_BYTES // (8 * max(self.comm.allgather(local.shape[1]))))
            owners = owned_rows(len(local), self.comm)
            spans = [own[part] for own in owners for part in chunks(len(own), height)]
            small["spans"] = np.array([(span.start, span.stop) for span in spans])
            rows = rows_of(small)
            for part in chunks(len(local), height):
                write_product(rows.path(owners[self.comm.rank][part]), {"rows": local[part]})
            self.comm.Barrier()
            on_root(lambda: write_product(path, small), self.comm)
        return rows, small
