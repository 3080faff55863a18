"""An approximate inverse that is exactly linear, for a matrix that need not be symmetric.

GMRES (Saad & Schultz 1986) solves one typical system, and so chooses a polynomial p with
p(A) b near A^-1 b. Every other right-hand side then takes the same polynomial, by the same
recurrence and with no inner product. Its result does not depend on which maps share a solve.
"""

from collections.abc import Callable

import numpy as np

from ebleak.geometry.patch import Array
from ebleak.linalg.krylov import Linear
from ebleak.parallel.comm import Comm


class FixedGmres:
    """The polynomial of so many `steps` for a `matrix`, which takes each rank's rows. Collective.

    Rank 0 gives the `typical` right-hand side, which may be several rows. The others give no row.
    `monitor` is called with the number of each step.
    """

    def __init__(
        self, matrix: Linear, typical: Array, steps: int, comm: Comm, monitor: Callable[[int], None]
    ) -> None:
        self._matrix, self._monitor = matrix, monitor
        basis, hessenberg = np.zeros((steps + 1, typical.size)), np.zeros((steps + 1, steps))
        basis[0] = typical.ravel() / np.linalg.norm(typical)
        for step in range(steps):
            monitor(step)
            image = matrix(basis[step].reshape(typical.shape).astype(np.float32)).ravel()
            for _ in range(2):
                overlaps = basis[: step + 1] @ image
                image = image - overlaps @ basis[: step + 1]
                hessenberg[: step + 1, step] += overlaps
            hessenberg[step + 1, step] = length = comm.bcast(float(np.linalg.norm(image)))
            if length < 1e-4 * comm.bcast(abs(hessenberg[0, 0])):  # The Krylov space has closed.
                break
            basis[step + 1] = image / length
        self._hessenberg = comm.bcast(hessenberg[: step + 2, : step + 1])
        self._shares = np.linalg.lstsq(self._hessenberg, np.eye(step + 2)[0], rcond=None)[0]

    def solve(self, rows: Array) -> Array:
        """Return p(A) b, in single precision, for each of this rank's rows b."""
        hessenberg = self._hessenberg.astype(np.float32)
        basis = np.empty((self._shares.size, rows.size), np.float32)
        basis[0] = rows.ravel()
        for step in range(1, len(basis)):
            self._monitor(step)
            image = self._matrix(basis[step - 1].reshape(rows.shape)).ravel()
            image -= hessenberg[:step, step - 1] @ basis[:step]
            basis[step] = image / hessenberg[step, step - 1]
        return (self._shares.astype(np.float32) @ basis).reshape(rows.shape)
