"""The observation operator as an assembled, distributed sparse matrix."""

import numba
import numpy as np
import scipy.sparse
from mpi4py import MPI

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.ground.operator import Block, FactoredOperator
from ebleak.parallel.blocks import MESSAGE_BYTES, Comm, apply_summed, chunks, share


# The kernels hold plain loops only: array expressions would take many seconds to compile.
@numba.njit(cache=True)
def _subtract_at(gram: Array, rows: Array, columns: Array, slab: Array) -> None:
    for i in range(rows.size):
        target = slab[rows[i]]
        for j in range(columns.size):
            target[columns[j]] -= gram[i, j]


@numba.njit(cache=True)
def _fill_rows(slab: Array, inverse: Array, used: Array, values: Array, columns: Array) -> None:
    stokes, entry = slab.shape[1], 0
    for pixel in range(len(slab)):
        for i in range(stokes):
            for column in range(slab.shape[2]):
                if used[pixel, column]:
                    value = 0.0
                    for k in range(stokes):
                        value += inverse[pixel, i, k] * slab[pixel, k, column]
                    values[entry], columns[entry] = value, column
                    entry += 1


def _subtract_gram(block: Block, first: int, slab: Array) -> None:
    """Subtract from `slab` the rows of a block's A^T A that begin at row `first`."""
    part = slice(*block.columns.searchsorted((first, first + len(slab))))
    _subtract_at(
        block.rows[:, part].T @ block.rows, block.columns[part] - first, block.columns, slab
    )


def _solve_and_compress(
    slab: Array, weight: Array, inverse: Array, first: int
) -> tuple[Array, ...]:
    """Return B^-1 (B + slab) as the values, columns and lengths of sparse rows."""
    pixels, stokes, _ = weight.shape
    own = slab[:, first : first + len(slab)].reshape(pixels, stokes, pixels, stokes)
    own[np.arange(pixels), :, np.arange(pixels)] += weight
    slab = slab.reshape(pixels, stokes, -1)
    used = (slab != 0).any(axis=1) & inverse.any(axis=(1, 2))[:, None]
    lengths = np.repeat(np.count_nonzero(used, axis=1), stokes)
    values, columns = np.empty(lengths.sum()), np.empty(lengths.sum(), np.int32)
    _fill_rows(slab, inverse, used, values, columns)
    return values, columns, lengths


def assemble_rows(operator: FactoredOperator) -> scipy.sparse.csr_array:
    """Return this rank's `share` of the rows of R, cut at whole pixels. Collective."""
    comm, size, stokes = operator.comm, operator.size, operator.stokes
    weight, inverse = (
        m.data.reshape(-1, stokes, stokes) for m in (operator.weight, operator.covariance)
    )
    reach = np.array([block.columns[[0, -1]] for block in operator.blocks]).reshape(-1, 2)
    work = np.empty((stokes * max(1, min(128, MESSAGE_BYTES // (8 * size * stokes))), size))
    pieces: list[tuple[Array, ...]] = [(np.empty(0), np.empty(0, np.int32), np.zeros(1, np.int64))]
    for owner in range(comm.size):
        owned = share(size, comm, rank=owner, unit=stokes)
        for rows in (owned[part] for part in chunks(len(owned), len(work))):
            slab = work[: len(rows)]
            slab[:] = 0
            for number in np.flatnonzero((reach[:, 0] < rows.stop) & (reach[:, 1] >= rows.start)):
                _subtract_gram(operator.blocks[number], rows.start, slab)
            if comm.rank != owner:
                comm.Reduce(slab, None, root=owner)
                continue
            comm.Reduce(MPI.IN_PLACE, slab, root=owner)
            pixels = slice(rows.start // stokes, rows.stop // stokes)
            pieces.append(_solve_and_compress(slab, weight[pixels], inverse[pixels], rows.start))
    values, columns, lengths = (np.concatenate(part) for part in zip(*pieces, strict=True))
    pointers = np.cumsum(lengths, dtype=np.int32 if values.size < 2**31 else np.int64)
    return scipy.sparse.csr_array((values, columns, pointers), shape=(lengths.size - 1, size))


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
