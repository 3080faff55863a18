"""Symmetric, positive definite systems that fit on one rank."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import Comm, apply_summed, chunks
from ebleak.parallel.cores import on_root


def lower_factor(matrix: Array, panel: int = 1024) -> Array:
    """Return the Cholesky factor of a real matrix in its place, as a Fortran lower triangle.

    OpenBLAS's own overruns a buffer and crashes above an order of about 16000 on two threads.
    """
    factor = matrix.T
    for part in chunks(len(factor), panel):
        done = slice(0, part.start)
        block = factor[part.start :, part] - factor[part.start :, done] @ factor[part, done].T
        corner = scipy.linalg.cholesky(block[: block.shape[1]], lower=True, check_finite=False)
        factor[part.start :, part] = blas.dtrsm(1.0, corner, block, side=1, lower=1, trans_a=1)
    return factor


class DenseSolver:
    """Solves A x = b by a Cholesky factor, which rank 0 holds. Collective.

    `matrix` is called on rank 0 alone. It returns the whole of A, which is overwritten. `cure`
    says what to do if A is not positive definite.
    """

    def __init__(self, matrix: Callable[[], Array], comm: Comm, cure: str) -> None:
        def factorise() -> Array:
            try:
                return lower_factor(matrix())
            except np.linalg.LinAlgError as error:
                raise EbleakError(
                    f"the regularised covariance is not positive definite. {cure}"
                ) from error

        self._comm, self._factor = comm, on_root(factorise, comm, all_cores=True)

    def _term(self, rows: Array) -> Array:
        def solve() -> Array:
            return scipy.linalg.cho_solve((self._factor, True), rows.T, check_finite=False).T

        solved = on_root(solve, self._comm, all_cores=True)
        return np.zeros(rows.shape) if solved is None else solved

    def solve(self, rows: Array) -> Array:
        """Return x for each of this rank's rows b."""
        return apply_summed(self._term, rows, self._comm)
