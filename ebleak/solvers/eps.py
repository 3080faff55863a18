"""D x = mu H x by SLEPc's EPS solvers, with the matrices' rows spread over ranks."""

import numpy as np

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import Comm, transpose
from ebleak.parallel.petsc import PETSc, SLEPc, dense_matrix
from ebleak.solvers import cholesky
from ebleak.solvers.tridiagonal import DIVIDE_AND_CONQUER, Wanted


def has_solver(name: str) -> bool:
    """Say whether this SLEPc was built with an EPS solver."""
    solver = SLEPc.EPS().create(PETSc.COMM_SELF)
    try:
        solver.setType(name)
    except PETSc.Error:
        return False
    finally:
        solver.destroy()
    return True


def _create(name: str, comm: Comm) -> "SLEPc.EPS":
    solver = SLEPc.EPS().create(comm)
    solver.setType(name)
    solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    if name == "lapack":
        solver.getDS().setMethod(DIVIDE_AND_CONQUER)
    return solver


def solve_eps(
    difference: Array, total: Array, wanted: Wanted, name: str, comm: Comm
) -> tuple[Array, Array]:
    """Return the eigenvalues found, largest first, and this rank's share of the wanted vectors.

    The pencil is first reduced, in place, to the standard problem U^-T D U^-1 with H = U^T U.
    ScaLAPACK's generalized solver cannot orthogonalise our clustered eigenvectors across ranks,
    and its standard solver has no need to.
    """
    solver = _create(name, comm)
    size = total.shape[1]
    cholesky.factorise(total, comm)
    cholesky.divide(difference, total, comm)
    difference[:] = transpose(difference, comm, unit=2)
    cholesky.divide(difference, total, comm)
    matrix = dense_matrix(difference, comm)
    if name in ("scalapack", "elpa"):
        dense, matrix = matrix, matrix.convert("scalapack", PETSc.Mat())
        dense.destroy()
    solver.setOperators(matrix)
    vector = matrix.createVecLeft()

    asked = size // 4
    while True:
        if name == "krylovschur":
            solver.setDimensions(nev=asked, ncv=min(size, 2 * asked + 16))
            solver.setTolerances(tol=1e-12)
            solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)  # Every eigenvalue is between -1 and 1.
        solver.solve()
        values = np.array([solver.getEigenvalue(i).real for i in range(solver.getConverged())])
        if values.size < asked:
            raise EbleakError(
                f'the solver "{name}" converged on only {values.size} of {asked} modes. '
                'Set matrix.solver = "auto".'
            )
        count = wanted(values)
        if count < values.size or values.size == size:
            break
        asked = min(size, 2 * asked)

    parts = np.empty((vector.getLocalSize(), count))
    for i in range(count):
        solver.getEigenvector(i, vector)
        parts[:, i] = vector.array_r
    for item in (solver, matrix, vector):
        item.destroy()
    vectors = transpose(parts, comm)
    cholesky.divide(vectors, total, comm, transposed=True)
    return values, vectors
