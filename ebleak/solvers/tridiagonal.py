"""Leading eigenpairs of a dense Hermitian matrix, at the cost of only the vectors wanted.

LAPACK's Householder reflections make the matrix real and tridiagonal, SLEPc's direct solver
finds that matrix's eigenpairs by divide and conquer, and only the chosen vectors are reflected
back. SLEPc's `lapack` solver reflects all of them, and keeps several more copies.
"""

import ctypes
from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs

from ebleak.geometry.patch import Array
from ebleak.parallel.petsc import PETSc, SLEPc

# Given all the eigenvalues, largest first, return how many vectors are wanted.
Wanted = Callable[[Array], int]
DIVIDE_AND_CONQUER = 2


def _solve_tridiagonal(
    diagonal: Array, beside: Array, wanted: Wanted, dtype: np.dtype
) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, and the first row and the other rows of the wanted vectors."""
    size = diagonal.size
    solver = SLEPc.DS().create(PETSc.COMM_SELF)
    solver.setType(SLEPc.DS.Type.HEP)
    solver.setCompact(True)
    solver.setMethod(DIVIDE_AND_CONQUER)
    solver.allocate(size)
    solver.setDimensions(size, 0, 0)
    bands = solver.getMat(SLEPc.DS.MatType.T)
    bands.getDenseArray()[:, 0] = diagonal
    bands.getDenseArray()[:-1, 1] = beside
    solver.restoreMat(SLEPc.DS.MatType.T, bands)
    solver.setState(SLEPc.DS.StateType.INTERMEDIATE)

    # slepc4py 3.18 does not wrap DSSolve, so it is called in the library that slepc4py loaded.
    values = np.empty(size)
    status = ctypes.CDLL(SLEPc.__file__).DSSolve(
        ctypes.c_void_p(solver.handle), ctypes.c_void_p(values.ctypes.data), None
    )
    if status:
        raise PETSc.Error(status)

    order = np.argsort(-values, kind="stable")
    chosen = order[: wanted(values[order])]
    basis = solver.getMat(SLEPc.DS.MatType.Q)
    rows = basis.getDenseArray().T[chosen]
    solver.restoreMat(SLEPc.DS.MatType.Q, basis)
    solver.destroy()
    return values[order], rows[:, 0].copy(), np.asfortranarray(rows[:, 1:].T, dtype=dtype)


def leading_eigenpairs(matrix: Array, wanted: Wanted) -> tuple[Array, Array]:
    """Return all eigenvalues, largest first, and the wanted eigenvectors as columns.

    The lower triangle of `matrix`, which must be in Fortran order, is read and destroyed.
    """
    size = len(matrix)
    names = ("hetrd", "unmqr") if np.iscomplexobj(matrix) else ("sytrd", "ormqr")
    reduce, reflect = get_lapack_funcs(names, (matrix,))
    matrix, diagonal, beside, scales, _ = reduce(matrix, lower=1, lwork=64 * size, overwrite_a=1)
    values, first, rest = _solve_tridiagonal(diagonal, beside, wanted, matrix.dtype)
    if first.size:
        # The reflectors begin one row down. A view shifted by one element has them in place.
        flat = matrix.reshape(-1, order="F")
        reflectors = flat[1 : 1 + size * (size - 1)].reshape((size, size - 1), order="F")
        reflectors[-1] = 0
        rest = np.asfortranarray(np.pad(rest, ((0, 1), (0, 0))))
        rest = reflect("L", "N", reflectors, scales, rest, 64 * first.size + 4160, overwrite_c=1)[0]
        rest[1:] = rest[:-1]
        rest[0] = first
        return values, rest
    return values, np.empty((size, 0), matrix.dtype, order="F")
