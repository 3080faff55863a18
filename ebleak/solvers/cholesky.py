"""Cholesky factorisation and triangular solves for matrices whose rows are spread over ranks.

PETSc offers only the whole solve with a ScaLAPACK factor. Reducing a pencil to a standard
eigenproblem needs its two halves apart.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import Comm, broadcast, chunks, owned_rows

PANEL = 128


def _panels(local: Array, comm: Comm) -> Iterator[tuple[int, slice, slice]]:
    """Yield the owner of each panel of rows, and its rows there and in the whole matrix."""
    for owner, rows in enumerate(owned_rows(len(local), comm)):
        for part in chunks(len(rows), PANEL):
            yield owner, part, slice(rows.start + part.start, rows.start + part.stop)


def _share_panel(local: Array, comm: Comm, owner: int, part: slice, whole: slice) -> Array:
    panel = np.empty((whole.stop - whole.start, local.shape[1] - whole.start))
    if comm.rank == owner:
        panel[:] = local[part, whole.start :]
    broadcast(panel, comm, owner)
    return panel


def factorise(local: Array, comm: Comm) -> None:
    """Replace the upper triangle of H by U, where H = U^T U. A failure is raised on all ranks."""
    mine = owned_rows(len(local), comm)[comm.rank]
    for owner, part, whole in _panels(local, comm):
        panel = _share_panel(local, comm, owner, part, whole)
        corner = scipy.linalg.cholesky(panel[:, : len(panel)])
        panel = scipy.linalg.solve_triangular(corner, panel, trans="T")
        if comm.rank == owner:
            local[part, whole.start :] = panel
        first = max(whole.stop, mine.start)
        if first < mine.stop:
            later = panel[:, first - whole.start :]
            local[first - mine.start :, first:] -= later[:, : mine.stop - first].T @ later


def divide(vectors: Array, factor: Array, comm: Comm, *, transposed: bool = False) -> None:
    """Replace each rank's rows X by X U^-1, or by X U^-T, with U from `factorise`."""
    panels = list(_panels(factor, comm))
    for owner, part, whole in reversed(panels) if transposed else panels:
        panel = _share_panel(factor, comm, owner, part, whole)
        corner, beyond = panel[:, : len(panel)], panel[:, len(panel) :]
        if not len(vectors):
            continue
        if transposed:
            vectors[:, whole] -= vectors[:, whole.stop :] @ beyond.T
        vectors[:, whole] = scipy.linalg.solve_triangular(
            corner, vectors[:, whole].T, trans="N" if transposed else "T"
        ).T
        if not transposed:
            vectors[:, whole.stop :] -= vectors[:, whole] @ beyond
