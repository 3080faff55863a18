"""A sum of products A^T A, held as the tiles that are not zero, spread over a grid of ranks.

Pixels are taken in *cells* of 16, and a tile couples two cells. Only tiles on and above the
diagonal are kept. On a grid of a x b ranks, that of the cells I and J is with the rank in row
I mod a and column J mod b. The tiles do not depend on the ranks, so any job can add to them.

In a *paired* matrix a pixel's two values are one complex number, and the matrix is Hermitian. Only
the first of each pixel's two columns is then computed and kept.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import MESSAGE_BYTES, Comm, chunks
from ebleak.parallel.cores import on_every_rank
from ebleak.parallel.grid import grid_shape
from ebleak.parallel.lanes import LANES, add_scaled, load, store

CELL = LANES
# Pairs of cells, shape (tiles, 2), and their tiles.
Piece = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Factors:
    """Blocks of rows of A, each dense over a few cells, in flat arrays.

    Attributes
    ----------
    depths, counts
        Each block's number of rows, and of cells.
    cells
        Those cells, in order within each block.
    values
        For each of them, the block's columns in that cell, row by row. In a paired matrix the
        columns that are left out are (-b, a), where a and b are the two halves of those kept.
    """

    depths: Array
    counts: Array
    cells: Array
    values: Array

    @cached_property
    def blocks(self) -> Array:
        """The block that each entry of `cells` belongs to."""
        return np.repeat(np.arange(self.counts.size), self.counts)

    def starts(self, width: int) -> Array:
        """Return where each cell's values begin, and the last one's end. A cell is `width` wide."""
        return np.concatenate([[0], np.cumsum(self.depths[self.blocks] * width)])

    def dealt(self, ways: int, width: int) -> list["Factors"]:
        """Return the cells of each remainder on division by `ways`."""
        if ways == 1:
            return [self]
        parts, starts = [], self.starts(width)
        for remainder in range(ways):
            chosen = np.flatnonzero(self.cells % ways == remainder)
            counts = np.bincount(self.blocks[chosen], minlength=self.counts.size)
            values = _spans(self.values, starts[chosen], starts[chosen + 1])
            parts.append(Factors(self.depths, counts, self.cells[chosen], values))
        return parts


# The kernels hold plain loops only: array expressions would take many seconds to compile.
@numba.njit(cache=True)
def _spans(values: Array, starts: Array, stops: Array) -> Array:
    size = 0
    for n in range(starts.size):
        size += stops[n] - starts[n]
    result, done = np.empty(size), 0
    for n in range(starts.size):
        source, target = values[starts[n] : stops[n]], result[done:]
        for i in range(source.size):
            target[i] = source[i]
        done += source.size
    return result


@numba.njit(cache=True)
def _unplaced(firsts: Array, stops: Array, cells: Array, slots: Array) -> Array:
    """Return the cells in these spans that have no slot, each once."""
    found = []
    for n in range(firsts.size):
        for cell in cells[firsts[n] : stops[n]]:
            if slots[cell] < 0:
                slots[cell] = 0
                found.append(cell)
    return np.array(found, np.int64)


@numba.njit(cache=True)
def _gather(values: Array, depth: int, width: int, own: Array, places: Array) -> int:
    """Copy a cell's columns to the rows of `own`, and say where in a tile each one's products go.

    The pixels that the block misses are left out. Returns the number of rows, padded with copies
    of the last to a multiple of 4.
    """
    count, half = 0, depth // 2
    for x in range(width):
        used = False
        for k in range(depth):
            own[count, k] = values[k * width + x]
            used |= own[count, k] != 0
        if used and len(own) > width:
            for k in range(half):
                own[count + 1, k], own[count + 1, half + k] = -own[count, half + k], own[count, k]
            places[count], places[count + 1] = 2 * x * width, (2 * x + 1) * width
            count += 2
        elif used:
            places[count] = x * width
            count += 1
    while count % 4:
        places[count] = places[count - 1]
        for k in range(depth):
            own[count, k] = own[count - 1, k]
        count += 1
    return count


@numba.njit(cache=True)
def _add_to_row(
    tiles: Array, slots: Array, work: Array, left: Array, right: tuple[Array, Array, Array]
) -> None:
    """Add to the tiles of one row of cells.

    Each row of `work` names a block's depth, the start of this cell's values in `left`, and the
    span of the cells in `right` that it is multiplied with.
    """
    cells, starts, values = right
    height, width = tiles.shape[1:]
    flat, places = tiles.reshape(-1), np.empty(height, np.uint64)
    own = np.empty((height, work[:, 0].max()))
    for depth, start, first, stop in work:
        count = _gather(left[start:], depth, width, own, places)
        for n in range(first, stop):
            for y in range(0, width, LANES):
                tile, source = np.uint64(slots[cells[n]] * height * width + y), starts[n] + y
                # Four rows share each load. A row that was copied gets the same sum twice.
                for i in range(count // 4):
                    at0, at1 = tile + places[4 * i], tile + places[4 * i + 1]
                    at2, at3 = tile + places[4 * i + 2], tile + places[4 * i + 3]
                    sum0, sum1 = load(flat, at0), load(flat, at1)
                    sum2, sum3 = load(flat, at2), load(flat, at3)
                    for k in range(depth):
                        column = load(values, source + k * width)
                        sum0 = add_scaled(sum0, own[4 * i, k], column)
                        sum1 = add_scaled(sum1, own[4 * i + 1, k], column)
                        sum2 = add_scaled(sum2, own[4 * i + 2, k], column)
                        sum3 = add_scaled(sum3, own[4 * i + 3, k], column)
                    store(flat, at0, sum0)
                    store(flat, at1, sum1)
                    store(flat, at2, sum2)
                    store(flat, at3, sum3)


@numba.njit(cache=True)
def _add_at(tiles: Array, slots: Array, values: Array) -> None:
    for n in range(slots.size):
        target, source = tiles[slots[n]].reshape(-1), values[n].reshape(-1)
        for i in range(source.size):
            target[i] += source[i]


def _by_cell(cells: Array) -> Iterator[tuple[int, Array]]:
    """Yield each distinct cell, and where it stands."""
    order = np.argsort(cells, kind="stable")
    distinct, breaks = np.unique(cells[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, breaks[1:]), strict=False)


class Tiles:
    """The matrix, for `stokes` values in each of a sky's `cells`. Adding is collective."""

    def __init__(self, cells: int, comm: Comm, *, stokes: int, paired: bool) -> None:
        self.comm, self.paired = comm, paired
        self.shape = (CELL * stokes, CELL * (1 if paired else stokes))
        # It grows and shrinks in place, so no view of it may be kept.
        self._values = np.empty((0, *self.shape))
        # For each row of cells: the cells of its tiles, and their slots in the values.
        self._rows: dict[int, Array] = {}
        self._slots = np.full(cells, -1)

    @property
    def nbytes(self) -> int:
        """The memory of this rank's tiles."""
        return self._values.nbytes

    @contextlib.contextmanager
    def _row(self, cell: int, cells: Array, firsts: Array, stops: Array) -> Iterator[Array]:
        """Yield each cell's slot in one row, which is given tiles for these spans of `cells`."""
        slots, row = self._slots, self._rows.get(cell, np.empty((2, 0), np.int64))
        slots[row[0]] = row[1]
        missing, held = _unplaced(firsts, stops, cells, slots), len(self._values)
        if missing.size:
            slots[missing] = held + np.arange(missing.size)
            row = self._rows[cell] = np.hstack([row, [missing, slots[missing]]])
            self._values.resize((held + missing.size, *self.shape), refcheck=False)
        yield slots
        slots[row[0]] = -1

    def row(self, cell: int) -> tuple[Array, Array]:
        """Return the cells of this rank's tiles in a row, in order, and those tiles."""
        cells, slots = self._rows[cell][:, np.argsort(self._rows[cell][0])]
        return cells, self._values[slots]

    def _add_product(self, left: Factors, right: Factors) -> None:
        """Add the tiles that couple a cell of `left` with the same or a later one of `right`."""
        width, cells = self.shape[1], self._slots.size
        firsts = (right.blocks * cells + right.cells).searchsorted(left.blocks * cells + left.cells)
        stops = np.cumsum(right.counts)[left.blocks]
        work = np.stack([left.depths[left.blocks], left.starts(width)[:-1], firsts, stops], axis=1)
        work, columns = work[firsts < stops], (right.cells, right.starts(width), right.values)
        for cell, places in _by_cell(left.cells[firsts < stops]):
            with self._row(
                cell, right.cells, firsts=work[places, 2], stops=work[places, 3]
            ) as slots:
                _add_to_row(self._values, slots, work[places], left.values, columns)

    def add_gram(self, factors: Factors) -> None:
        """Add A^T A of every rank's factors. A rank is sent only the cells of its own tiles."""
        comm, (down, across) = self.comm, grid_shape(self.comm.size)
        lefts, rights = (factors.dealt(ways, self.shape[1]) for ways in (down, across))
        for shift in range(comm.size):
            target, source = (comm.rank + shift) % comm.size, (comm.rank - shift) % comm.size
            pair = lefts[target // across], rights[target % across]
            self._add_product(*(comm.sendrecv(pair, target, source=source) if shift else pair))

    def pieces(self, *, release: bool = False) -> Iterator[Piece]:
        """Yield this rank's tiles, a part of a message at a time. `release` ends its use."""
        pairs = np.empty((len(self._values), 2), np.int64)
        for cell, (others, slots) in self._rows.items():
            pairs[slots, 0], pairs[slots, 1] = cell, others
        if release:
            self._rows.clear()
        for part in reversed(
            list(chunks(len(pairs), MESSAGE_BYTES // (32 * math.prod(self.shape))))
        ):
            yield pairs[part], self._values[part].copy()
            if release:
                self._values.resize((part.start, *self.shape), refcheck=False)

    def _add_here(self, pairs: Array, values: Array) -> None:
        targets, others = np.empty(len(pairs), np.int64), pairs[:, 1].copy()
        for cell, places in _by_cell(pairs[:, 0]):
            with self._row(cell, others, firsts=places, stops=places + 1) as slots:
                targets[places] = slots[others[places]]
        _add_at(self._values, targets, np.ascontiguousarray(values))

    def add_pieces(self, pieces: Iterable[Piece], row_owners: Array | None = None) -> None:
        """Add the tiles that each rank yields, wherever they belong.

        With `row_owners`, a rank for each cell, they go to the owner of their row instead.
        """
        comm, (down, across) = self.comm, grid_shape(self.comm.size)
        nothing, pieces = (np.empty((0, 2), np.int64), np.empty((0, *self.shape))), iter(pieces)
        while True:
            pairs, values = on_every_rank(lambda: next(pieces, nothing), comm)
            if not comm.allreduce(len(pairs)):
                return
            owners = pairs[:, 0] % down * across + pairs[:, 1] % across
            if row_owners is not None:
                owners = row_owners[pairs[:, 0]]
            for shift in range(comm.size):
                target, source = (comm.rank + shift) % comm.size, (comm.rank - shift) % comm.size
                chosen = owners == target if comm.size > 1 else slice(None)
                piece = pairs[chosen], values[chosen]
                self._add_here(*(comm.sendrecv(piece, target, source=source) if shift else piece))

    def _with_mirrors(self) -> Iterator[Piece]:
        for pairs, values in self.pieces(release=True):
            yield pairs, values
            above = pairs[:, 0] < pairs[:, 1]
            if not above.any():
                continue
            if self.paired:
                mirrored = values[above].reshape(-1, CELL, 2, CELL).transpose(0, 3, 2, 1).copy()
                mirrored[:, :, 1] *= -1
            else:
                mirrored = values[above].transpose(0, 2, 1)
            yield pairs[above, ::-1], mirrored.reshape(-1, *self.shape)

    def whole_rows(self, owners: Array) -> "Tiles":
        """Return both triangles, with each row on its rank in `owners`. This uses the tiles up."""
        whole = Tiles(owners.size, self.comm, stokes=self.shape[0] // CELL, paired=self.paired)
        whole.add_pieces(self._with_mirrors(), owners)
        return whole
