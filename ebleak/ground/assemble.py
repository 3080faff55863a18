"""The observation operator as an assembled, distributed sparse matrix."""

import numba
import numpy as np
import scipy.sparse

from ebleak.errors import EbleakError
from ebleak.ground.operator import FactoredOperator
from ebleak.parallel.blocks import MESSAGE_BYTES, Comm, apply_summed, chunks, share
from ebleak.patch import Array


@numba.njit(cache=True)
def _subtract_gram(columns: Array, rows: Array, first: int, slab: Array) -> None:
    """Subtract from `slab` the rows of a block's A^T A that begin at row `first`."""
    low, high = np.searchsorted(columns, first), np.searchsorted(columns, first + len(slab))
    if low == high:
        return
    gram = np.dot(rows[:, low:high].copy().T, rows)
    for i in range(high - low):
        target = slab[columns[low + i] - first]
        for j in range(columns.size):
            target[columns[j]] -= gram[i, j]


def assemble_rows(operator: FactoredOperator) -> scipy.sparse.csr_array:
    """Return this rank's `share` of the rows of R, cut at whole pixels. Collective."""
    comm, size, stokes = operator.comm, operator.size, operator.stokes
    height = stokes * max(1, MESSAGE_BYTES // (8 * size * stokes))
    reach = np.array([block.columns[[0, -1]] for block in operator.blocks]).reshape(-1, 2)
    pieces = [scipy.sparse.csr_array((0, size))]
    for owner in range(comm.size):
        owned = share(size, comm, rank=owner, unit=stokes)
        for part in chunks(len(owned), height):
            rows = slice(owned.start + part.start, owned.start + part.stop)
            term = np.zeros((rows.stop - rows.start, size))
            for number in np.flatnonzero((reach[:, 0] < rows.stop) & (reach[:, 1] >= rows.start)):
                block = operator.blocks[number]
                _subtract_gram(block.columns, block.rows, rows.start, term)
            slab = np.empty_like(term)
            comm.Reduce(term, slab, root=owner)
            if comm.rank == owner:
                filtered = scipy.sparse.csr_array(slab) + operator.weight[rows]
                pieces.append(operator.covariance[rows, rows] @ filtered)
    matrix = scipy.sparse.csr_array(scipy.sparse.vstack(pieces))
    matrix.sort_indices()
    return matrix


class AssembledOperator:
    """R as a PETSc AIJ matrix, `matrix`, built from each rank's rows."""

    def __init__(self, rows: scipy.sparse.csr_array, comm: Comm) -> None:
        from ebleak.parallel.petsc import PETSc

        if max(comm.allgather(rows.nnz)) > np.iinfo(PETSc.IntType).max:
            raise EbleakError(
                "one rank's part of the observation matrix has more entries than PETSc's indices "
                'can count. Use more ranks, or set filters.route = "factors".'
            )
        self.comm = comm
        sizes = (rows.shape[0], rows.shape[1])
        parts = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        self.matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=parts, comm=comm)

    def _product(self, maps: Array, *, transposed: bool) -> Array:
        from ebleak.parallel.petsc import dense_matrix

        owned = slice(*self.matrix.getOwnershipRange())
        multiply = self.matrix.transposeMatMult if transposed else self.matrix.matMult

        def own_rows(block: Array) -> Array:
            columns = dense_matrix(block[:, owned].T, self.comm)
            product = multiply(columns)
            term = np.zeros_like(block)
            if owned.stop > owned.start:
                term[:, owned] = product.getDenseArray().T
            product.destroy()
            columns.destroy()
            return term

        return apply_summed(own_rows, maps, self.comm)

    def apply(self, maps: Array) -> Array:
        """Return R m for each of this rank's maps."""
        return self._product(maps, transposed=False)

    def apply_transpose(self, maps: Array) -> Array:
        """Return R^T m for each of this rank's maps."""
        return self._product(maps, transposed=True)
