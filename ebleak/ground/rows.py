"""The sparse rows of R, from a season's sums."""

from dataclasses import dataclass

import numba
import numpy as np
import scipy.sparse

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.pixels import nested_numbers
from ebleak.ground.coverage import inverted
from ebleak.ground.sums import Sums
from ebleak.parallel.blocks import Comm, gather
from ebleak.parallel.tiles import CELL, Tiles

# Both triangles, and then their sparse rows, over the memory of the tiles of one.
PEAK_OVER_TILES = 5


@dataclass(frozen=True, eq=False)
class MatrixRows:
    """One rank's consecutive rows of R, with each pixel's `stokes` values side by side.

    Attributes
    ----------
    patch, hits, solved
        The pixels, in RING order as ever, their hits, and whether R writes them.
    order
        The place in the patch of each of the matrix's pixels, which are in NESTED order.
    paired
        If so, there are only the columns of Q. Those of U are the same, turned by 45 degrees.
    """

    patch: Patch
    hits: Array
    solved: Array
    order: Array
    rows: scipy.sparse.csr_array
    stokes: int
    paired: bool

    def whole(self, comm: Comm) -> scipy.sparse.csr_array:
        """Return all of R on rank 0, with every column and in the patch's order. Collective."""
        rows, step = self.rows, self.stokes
        if self.paired:
            rows, step = rows[0::2] + 1j * rows[1::2], 1
        parts = (rows.data, rows.indices.astype(np.int32), np.diff(rows.indptr).astype(int))
        data, indices, counts = (gather(part, comm) for part in parts)
        if comm.rank:
            return scipy.sparse.csr_array((0, 0))
        places = (step * self.order[:, None] + np.arange(step)).ravel().astype(np.int32)
        parts = (data, places[indices], np.append(0, np.cumsum(counts)))
        whole = scipy.sparse.csr_array(parts, shape=(places.size,) * 2)[np.argsort(places)]
        whole.sort_indices()
        if not self.paired:
            return whole
        real, imaginary = whole.data.real, whole.data.imag
        blocks = np.stack([real, -imaginary, imaginary, real], axis=1).reshape(-1, 2, 2)
        shape = (self.patch.size,) * 2
        return scipy.sparse.bsr_array((blocks, whole.indices, whole.indptr), shape=shape).tocsr()


@numba.njit(cache=True)
def _compress(rows: Array, columns: Array, out: tuple[Array, Array, Array]) -> None:
    """Append dense rows to sparse ones, less their zeros and the `columns` that are negative.

    `out` is the values, the columns and, from the first of these rows on, the pointers.
    """
    values, indices, pointers = out
    entry = np.uint64(pointers[0])
    for row in range(len(rows)):
        for j in range(columns.size):
            values[entry], indices[entry] = rows[row, j], columns[j]
            entry += np.uint64((rows[row, j] != 0) & (columns[j] >= 0))
        pointers[row + 1] = entry


def _sparse_rows(
    gram: Tiles, cells: Array, places: Array, inverse: Array
) -> scipy.sparse.csr_array:
    """Return I - B^-1 G in the rows of some cells.

    `places` numbers the matrix's pixels in each cell of the sky, with -1 for the others.
    """
    stokes, kept = (size // CELL for size in gram.shape)
    values, indices = np.empty(1 + gram.nbytes // 8), np.empty(1 + gram.nbytes // 8, np.int32)
    pointers, row = np.zeros(stokes * np.count_nonzero(places[cells] >= 0) + 1, np.int64), 0
    for cell in cells.tolist():
        others, tiles = gram.row(cell)
        held = np.flatnonzero(places[cell] >= 0)
        own = inverse[places[cell, held]]
        block = tiles.reshape(others.size, CELL, stokes, -1).transpose(1, 2, 0, 3)[held]
        block = -own @ block.reshape(held.size, stokes, -1)
        diagonal = kept * (CELL * others.searchsorted(cell) + held)
        for k in range(kept):
            block[np.arange(held.size), k, diagonal + k] += own.any(axis=(1, 2))
        columns = (kept * places[others, :, None] + np.arange(kept)).ravel()
        _compress(block.reshape(-1, columns.size), columns, (values, indices, pointers[row:]))
        row += stokes * held.size
    for array in (values, indices):
        array.resize(pointers[-1], refcheck=False)
    parts = (values, indices, pointers.astype(np.int32) if values.size < 2**31 else pointers)
    return scipy.sparse.csr_array(parts, shape=(row, kept * len(inverse)))


def matrix_rows(sums: Sums, *, rcond: float = 1e-3, patch: Patch | None = None) -> MatrixRows:
    """Return this rank's rows of R, which uses the sums up. Collective.

    A `patch`, if given, must hold every pixel that is hit. Its others are left unfiltered.
    """
    comm = sums.comm
    patch, hits, weight = sums.coverage.summed(comm, patch)
    inverse, nested = inverted(weight, rcond), nested_numbers(sums.nside)[patch.pixels]
    if not inverse.any():
        raise EbleakError(
            "no pixel is seen at enough angles to solve for its Stokes parameters. Add detectors "
            "or scans, or lower filterbin.rcond_threshold."
        )
    order = np.argsort(nested)
    places = np.full((sums.cells, CELL), -1)
    places.reshape(-1)[nested[order]] = np.arange(order.size)
    cells, owners = np.unique(nested // CELL), np.zeros(sums.cells, int)
    owners[cells] = places[cells].max(axis=1) * comm.size // order.size
    own = cells[owners[cells] == comm.rank]

    # Every pixel needs its tile on the diagonal, even if no filter has touched it.
    sums.tiles.add_pieces([(np.stack([own, own], axis=1), np.zeros((own.size, *sums.tiles.shape)))])
    sums.require(PEAK_OVER_TILES * sums.tiles.nbytes)
    rows = _sparse_rows(sums.tiles.whole_rows(owners), own, places, inverse[order])
    return MatrixRows(patch, hits, inverse.any(axis=(1, 2)), order, rows, sums.stokes, sums.paired)
