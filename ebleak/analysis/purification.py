"""Matrix purification with a user's observation matrix."""

import hashlib
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from ebleak.analysis.windows import NEGLIGIBLE
from ebleak.config.schema import Matrix
from ebleak.errors import EbleakError
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.purification import Purification
from ebleak.parallel.memory import node_memory_gb
from ebleak.patch import Array, Patch
from ebleak.separation.solvers import choose_solver
from ebleak.stokes import as_qu, as_weights, nside_of

if TYPE_CHECKING:
    from ebleak.analysis.resolvent import Resolvent

DEFAULTS = Matrix()
# Above this share of entries, BLAS on the dense matrix beats SciPy on the sparse one.
DENSE_ABOVE = 0.02


def _check_inside(window: Array, observed: Array, what: str) -> None:
    if count := np.count_nonzero(window[~observed] > NEGLIGIBLE * window.max()):
        raise EbleakError(
            f"{what} lacks {count} pixels of the purification's window, and the gap would leak E "
            "into B. Solve with a --mask that leaves them out."
        )


def checked_window(matrix: ObservationMatrix, window: Array) -> Array:
    """Return a copy of a window, having checked that the matrix covers it."""
    window = as_weights(window, "the window", nside=matrix.nside, like="the observation matrix")
    _check_inside(window, matrix.footprint, "the observation matrix")
    return window


def free_gb(matrix: ObservationMatrix) -> float:
    """Return the memory that is left beside a matrix and the libraries."""
    return node_memory_gb() - 0.5 - 2 * scipy.sparse.csr_array(matrix.matrix).data.nbytes / 1e9


def fastest_form(matrix: ObservationMatrix) -> ObservationMatrix:
    """Return the matrix as it best multiplies a dense covariance: sparse, or dense itself."""
    rows = scipy.sparse.csr_array(matrix.matrix)
    dense = rows.nnz > DENSE_ABOVE * matrix.patch.size**2
    return replace(matrix, matrix=rows.toarray()) if dense else matrix


def purification_key(
    matrix: ObservationMatrix, window: Array, regulariser: float, eigenvalue_min: float
) -> str:
    """Return a hash of all that a purification depends on."""
    rows, pixels = scipy.sparse.csr_array(matrix.matrix), matrix.patch.pixels
    digest = hashlib.sha256(repr((matrix.nside, regulariser, eigenvalue_min)).encode())
    for part in (pixels, rows.indptr, rows.indices):
        digest.update(part.astype("<i8").data)
    for part in (rows.data, np.round(window[pixels], 10)):
        digest.update(np.ascontiguousarray(part, "<f8").data)
    return digest.hexdigest()[:16]


def solve_purification(
    matrix: ObservationMatrix,
    window: Array,
    *,
    regulariser: float = DEFAULTS.regulariser,
    eigenvalue_min: float = DEFAULTS.eigenvalue_min,
) -> Purification:
    """Find the pure-B modes of a matrix R under a window Z. This starts MPI, on one rank.

    They solve (C_B + s I) x = lambda (C_E + s I) x, with C = Z R C_sky R^T Z.

    Parameters
    ----------
    window
        As from `make_window(matrix.footprint)`.
    regulariser
        s, as a share of the mean diagonal of C_E.
    eigenvalue_min
        The modes with lambda at least this are kept.
    """
    if not (1e-10 <= regulariser <= 1 < eigenvalue_min < np.inf):
        raise EbleakError(
            f"--regulariser is {regulariser:g} and --eigenvalue-min {eigenvalue_min:g}. Give the "
            "first from 1e-10 to 1, and the second above 1."
        )
    window, patch = checked_window(matrix, window), matrix.patch
    key = purification_key(matrix, window, regulariser, eigenvalue_min)
    window *= matrix.footprint

    from mpi4py import MPI

    from ebleak.separation.eigenmodes import analytic_covariances, find_modes, is_paired

    paired = is_paired(matrix, patch.size)
    solver = choose_solver("auto", patch.size, paired=paired, memory_gb=free_gb(matrix))
    covariances = analytic_covariances(
        fastest_form(matrix), patch, window[patch.pixels], MPI.COMM_SELF, paired=paired
    )
    cut = {"regulariser": regulariser, "eigenvalue_min": eigenvalue_min}
    modes = find_modes(covariances, MPI.COMM_SELF, solver=solver, count=0, at_least=0, **cut)
    return Purification(window, modes.vectors[:, np.repeat(window[patch.pixels] > 0, 2)], key)


def purify_map(ground: Array, purification: "Purification | Resolvent") -> Array:
    """Return the pure-B part of a filtered map as Q and U, shape (2, npix).

    The result carries the purification's window, and must not be masked again.
    """
    from ebleak.separation.eigenmodes import purify

    window = purification.window
    qu = as_qu(ground, "the map", nside=nside_of(window), like="the purification")
    _check_inside(window, qu.any(axis=0), "the map")
    if not isinstance(purification, Purification):
        return purification._purify(qu)
    patch = Patch(nside_of(window), np.flatnonzero(window))
    return patch.expand(purify(patch.cut(qu)[None], purification.modes, window[patch.pixels])[0])
