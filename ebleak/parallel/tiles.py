"""A sum of products A^T A, held as the tiles that are not zero, spread over a grid of ranks.

Pixels are taken in *cells* of 16, and a tile couples two cells. Only tiles on and above the
diagonal are kept. On a grid of a x b ranks, that of the cells I and J is with the rank in row
I mod a and column J mod b. The tiles do not depend on the ranks, so any job can add to them.

In a *paired* matrix a pixel's two values are one complex number, and the matrix is Hermitian. Only
the first of each pixel's two columns is then computed and kept.
"""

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
def _reached(work: Array, cells: Array, sky: int) -> Array:
    """Return the keys of the tiles that `_multiply` adds to, each once, row by row."""
    keys, latest = [], np.full(sky, -1)
    for row, _, _, first, stop in work:
        for cell in cells[first:stop]:
            if latest[cell] != row:
                latest[cell] = row
                keys.append(row * sky + cell)
    return np.array(keys, np.int64)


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
def _multiply(
    tiles: Array, index: tuple[Array, Array, int], work: Array, left: Array, right: tuple[Array, Array, Array]
) -> None:
    """Add products to the tiles, whose `index` is the keys from `_reached`, their slots and `sky`.

    Each row of `work` names a cell, its block's depth, the start of its values in `left`, and the
    span of the cells in `right` that it is multiplied with. They are sorted by that first cell.
    """
    (keys, found, sky), (cells, starts, values) = index, right
    height, width = tiles.shape[1:]
    flat, places = tiles.reshape(-1), np.empty(height, np.uint64)
    own, slots, known = np.empty((height, work[:, 1].max())), np.empty(sky, np.int64), 0
    for row, depth, start, first, stop in work:
        while known < keys.size and keys[known] < (row + 1) * sky:
            slots[keys[known] - row * sky] = found[known]
            known += 1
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


class Tiles:
    """The matrix, for `stokes` values in each of a sky's `cells`. Adding is collective."""

    def __init__(self, cells: int, comm: Comm, *, stokes: int, paired: bool) -> None:
        self.cells, self.comm, self.paired = cells, comm, paired
        self.shape = (CELL * stokes, CELL * (1 if paired else stokes))
        # It grows and shrinks in place, so no view of it may be kept.
        self.values = np.empty((0, *self.shape))
        # A tile's key is I * cells + J. These are sorted, and each has its slot in the values.
        self._keys, self._slots = np.empty(0, np.int64), np.empty(0, np.int64)

    @property
    def pairs(self) -> Array:
        """The two cells of each of this rank's `values`."""
        pairs = np.empty((self._keys.size, 2), np.int64)
        pairs[self._slots] = np.transpose(np.divmod(self._keys, self.cells))
        return pairs

    def _slots_of(self, keys: Array) -> Array:
        """Return the slots of some distinct keys, with tiles of zeros for those that are new."""
        places, held = self._keys.searchsorted(keys), self._keys.size
        new = np.sort(keys[np.append(self._keys, -1)[places] != keys])
        if new.size:
            before = self._keys.searchsorted(new)
            self._keys = np.insert(self._keys, before, new)
            self._slots = np.insert(self._slots, before, held + np.arange(new.size))
            self.values.resize((self._keys.size, *self.shape), refcheck=False)
            places = self._keys.searchsorted(keys)
        return self._slots[places]

    def _add_product(self, left: Factors, right: Factors) -> None:
        """Add the tiles that couple a cell of `left` with the same or a later one of `right`."""
        width, sky = self.shape[1], self.cells
        firsts = (right.blocks * sky + right.cells).searchsorted(left.blocks * sky + left.cells)
        stops = np.cumsum(right.counts)[left.blocks]
        columns = [left.cells, left.depths[left.blocks], left.starts(width)[:-1], firsts, stops]
        work = np.stack(columns, axis=1)[firsts < stops]
        if not work.size:
            return
        work = work[np.argsort(work[:, 0], kind="stable")]
        keys = _reached(work, right.cells, sky)
        index, others = (keys, self._slots_of(keys), sky), (right.cells, right.starts(width), right.values)
        _multiply(self.values, index, work, left.values, others)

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
        pairs, step = self.pairs, MESSAGE_BYTES // (32 * math.prod(self.shape))
        for part in reversed(list(chunks(len(pairs), step))):
            yield pairs[part], self.values[part].copy()
            if release:
                self.values.resize((part.start, *self.shape), refcheck=False)

    def add_here(self, pairs: Array, values: Array) -> None:
        """Add distinct tiles to this rank's, wherever they belong. This alone is not collective."""
        slots = self._slots_of(pairs @ [self.cells, 1])
        _add_at(self.values, slots, values)

    def add_pieces(self, pieces: Iterable[Piece], owners: Array | None = None) -> None:
        """Add the tiles that each rank yields, each where it belongs.

        With `owners`, a rank for each cell, a tile goes to the owners of its two cells instead.
        """
        comm, (down, across) = self.comm, grid_shape(self.comm.size)
        nothing, pieces = (np.empty((0, 2), np.int64), np.empty((0, *self.shape))), iter(pieces)
        while True:
            pairs, values = on_every_rank(lambda: next(pieces, nothing), comm)
            if not comm.allreduce(len(pairs)):
                return
            homes = pairs[:, :1] % down * across + pairs[:, 1:] % across
            if owners is not None:
                homes = owners[pairs]
            for shift in range(comm.size):
                target, source = (comm.rank + shift) % comm.size, (comm.rank - shift) % comm.size
                chosen = (homes == target).any(axis=1)
                piece = pairs[chosen], values[chosen]
                self.add_here(*(comm.sendrecv(piece, target, source=source) if shift else piece))

    def by_owner(self, owners: Array) -> "Tiles":
        """Return the tiles in the rows and columns of this rank's cells. These ones are used up."""
        if self.comm.size == 1:
            return self
        own = Tiles(self.cells, self.comm, stokes=self.shape[0] // CELL, paired=self.paired)
        own.add_pieces(self.pieces(release=True), owners)
        return own
