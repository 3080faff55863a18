"""The resolvent's preconditioner: a dense coarse level that holds the brightest E modes.

With C = G G^T cut off at a multipole L, and V orthonormal amplitudes that span what the patch
sees of it, U = Z R G V has U U^T <= Z R C_E R^T Z. The preconditioner is U U^T + t I, inverted by
Woodbury's identity, with t near the largest eigenvalue left out. That lowers the condition number
from C_l at the lowest multipole that the filters pass, over sigma^2, to C_L over sigma^2.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from ebleak.formats.products import Product
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Array, Patch
from ebleak.methods.base import Survey
from ebleak.parallel.blocks import Comm, apply_summed, chunks, share, total, transpose
from ebleak.parallel.thin import times
from ebleak.runs.keys import Key
from ebleak.sky.covariance import purification_spectrum
from ebleak.sky.root import CovarianceRoot

MODES_PER_STEP = 32
# Modes per fsky L^2, and t as a share of C_L: the values that took the fewest iterations.
DENSITY, LEVEL = 0.85, 0.2


def _coarsened(patch: Patch, window: Array, lmax: int) -> tuple[Patch, Array]:
    """Return the patch and window on the coarsest pixels that resolve lmax."""
    grid = Healpix(2 ** int(np.ceil(np.log2(lmax / 2))))
    if grid.lmax >= patch.lmax:
        return patch, window
    parents = grid.pixels_at(*patch.grid.centres(patch.pixels)).astype(int)
    pixels, index = np.unique(parents, return_inverse=True)
    return Patch(grid, pixels), np.bincount(index, window)


def _amplitudes(patch: Patch, window: Array, spectrum: Array, count: int, comm: Comm) -> Array:
    """Return this rank's rows of V^T, from the low multipoles of white maps under the window."""
    patch, window = _coarsened(patch, window, spectrum.size - 1)
    root, own = CovarianceRoot(patch, spectrum), share(count, comm)
    rows = np.empty((len(own), root.size))
    for part in chunks(len(own), MODES_PER_STEP):
        streams = [np.random.default_rng([2, number]) for number in own[part]]
        white = np.array([stream.standard_normal(patch.size) for stream in streams])
        rows[part] = root.apply_transpose(np.repeat(window, 2) * white)
    rows = transpose(rows, comm)
    gram = total(rows.T @ rows, comm)
    # Where the patch has fewer modes than were drawn, this shortens the spare vectors to nothing.
    gram[np.diag_indices(count)] += 1e-12 * np.trace(gram)
    factor = scipy.linalg.cholesky(gram, lower=True, overwrite_a=True)
    rows = scipy.linalg.solve_triangular(factor, rows.T, lower=True, overwrite_b=True).T
    return transpose(rows.astype(np.float32), comm)


def _build(
    survey: Survey, window: Array, count: int, shift: float, progress: Callable[[float], None]
) -> tuple[Array, Product]:
    """Return this rank's rows of U, in single precision, and (U^T U + t I)^-1."""
    patch, comm = survey.patch, survey.store.comm
    seen = patch.fsky * np.mean(window != 0)
    lmax = int(np.clip(np.sqrt(count / (DENSITY * seen)), 4, patch.lmax))
    spectrum = purification_spectrum(lmax)
    amplitudes, root = (
        _amplitudes(patch, window, spectrum, count, comm),
        CovarianceRoot(patch, spectrum),
    )
    modes, filled = np.empty((len(share(patch.size, comm)), count), np.float32), 0
    for part in chunks(max(comm.allgather(len(amplitudes))), MODES_PER_STEP):
        observed = survey.operator.apply(root.apply(amplitudes[part]))
        observed *= np.repeat(window, 2).astype(observed.dtype)
        pieces = transpose(observed, comm)
        modes[:, filled : filled + pieces.shape[1]] = pieces
        filled += pieces.shape[1]
        progress(filled / count)
    gram = total((modes.T @ modes).astype(float), comm)
    level = shift + LEVEL * spectrum[-1] / patch.pixel_area * window.max() ** 2
    # The floor keeps the result positive definite, whatever single precision has rounded.
    gram[np.diag_indices(count)] += max(level, 1e-4 * np.linalg.norm(gram, 1))
    return modes, {"inverse": np.linalg.inv(gram)}


class CoarseLevel:
    """Holds `count` modes, kept under `key`, each rank a share of their pixels. Collective."""

    def __init__(
        self, survey: Survey, key: Key, window: Array, *, count: int, shift: float
    ) -> None:
        stored, small = survey.store.matrix(key, partial(_build, survey, window, count, shift))
        self._comm, mine = survey.store.comm, share(survey.patch.size, survey.store.comm)
        self._mine, self._inverse = slice(mine.start, mine.stop), small["inverse"]
        self._modes = stored.read("rows", mine)

    def _term(self, maps: Array) -> Array:
        overlaps = total(times(maps[:, self._mine], self._modes), self._comm)
        result = np.zeros_like(maps)
        result[:, self._mine] = times(overlaps @ self._inverse, self._modes, transposed=True)
        return result

    def apply(self, maps: Array) -> Array:
        """Return t (U U^T + t I)^-1 m for each of this rank's maps."""
        return maps - apply_summed(self._term, maps.astype(np.float32), self._comm)
