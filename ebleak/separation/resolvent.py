"""Purification with no eigenvectors: m_pure = s (K + s I)^-1 Z m, with K = Z R C_E R^T Z.

This is the windowed map less the observed image of its own Wiener-filtered E modes. Both ways of
solving take the shift s from the same random probes of K, so they solve the same system.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ebleak.config.schema import Resolvent as Settings
from ebleak.errors import EbleakError
from ebleak.ground.operator import Operator
from ebleak.parallel.blocks import Comm, apply_summed, share
from ebleak.parallel.cores import on_root
from ebleak.parallel.krylov import ConjugateGradients, Linear
from ebleak.patch import Array, Patch
from ebleak.separation.coarse import CoarseLevel
from ebleak.separation.covariance import purification_spectrum
from ebleak.separation.direct import lower_factor
from ebleak.sky.root import CovarianceRoot

PROBES = 8


def _summed_quadratic(covariance: Linear, size: int, numbers: range) -> float:
    """Return these probes' part of Hutchinson's estimate of K's mean diagonal."""
    signs = [np.random.default_rng([3, number]).choice([-1.0, 1.0], size) for number in numbers]
    probes = np.reshape(signs, (len(numbers), size))
    return float(np.sum(probes * covariance(probes))) / (PROBES * size)


class DenseResolvent:
    """Solves by a Cholesky factor, which rank 0 holds. Collective.

    `covariance` is called on rank 0 alone. It returns the whole of K, which is overwritten.
    """

    def __init__(
        self, covariance: Callable[[], Array], window: Array, comm: Comm, settings: Settings
    ) -> None:
        self._weights, self._comm = np.repeat(window, 2), comm

        def factorise() -> Array:
            matrix = covariance()
            scale = _summed_quadratic(lambda probes: probes @ matrix, len(matrix), range(PROBES))
            matrix /= settings.regulariser * scale
            matrix[np.diag_indices(len(matrix))] += 1
            try:
                return lower_factor(matrix)
            except np.linalg.LinAlgError as error:
                raise EbleakError(
                    "the regularised covariance is not positive definite. Raise the regulariser."
                ) from error

        self._factor = on_root(factorise, comm, all_cores=True)

    def _term(self, maps: Array) -> Array:
        def solve() -> Array:
            return scipy.linalg.cho_solve((self._factor, True), maps.T, check_finite=False).T

        solved = on_root(solve, self._comm, all_cores=True)
        return np.zeros(maps.shape) if solved is None else solved

    def apply(self, maps: Array) -> Array:
        """Purify this rank's observed maps. The result carries the window."""
        return apply_summed(self._term, self._weights * maps, self._comm)


class IterativeResolvent:
    """Solves by conjugate gradients, applying C_E in harmonic space. Collective.

    `progress` takes the share of the set-up that is done, and `monitor` each iteration's number.
    """

    def __init__(
        self,
        operator: Operator,
        patch: Patch,
        window: Array,
        comm: Comm,
        settings: Settings,
        *,
        progress: Callable[[float], None] = lambda done: None,
        monitor: Callable[[int], None] = lambda iteration: None,
    ) -> None:
        self._weights = weights = np.repeat(window, 2)
        sky = CovarianceRoot(patch, purification_spectrum(patch.lmax))

        def covariance(maps: Array) -> Array:
            return weights * operator.apply(
                sky.covariance(operator.apply_transpose(weights * maps))
            )

        scale = comm.allreduce(_summed_quadratic(covariance, patch.size, share(PROBES, comm)))
        shift = settings.regulariser * scale
        # Three eighths of a map's values are E modes.
        count = min(settings.coarse_modes, patch.size // 2)
        preconditioner: Linear = np.asarray
        if count:
            preconditioner = CoarseLevel(
                operator, patch, window, comm, count=count, shift=shift, progress=progress
            ).apply
        self._solver = ConjugateGradients(
            lambda maps: maps + covariance(maps) / shift,
            preconditioner,
            comm,
            settings.tolerance,
            settings.max_iterations,
            "the resolvent",
            "Allow more iterations, or raise the regulariser or the number of coarse modes.",
            monitor,
        )

    @property
    def iterations(self) -> int:
        """The most that any block of maps has taken."""
        return self._solver.iterations

    def apply(self, maps: Array) -> Array:
        """Purify this rank's observed maps. The result carries the window."""
        return self._solver.solve(self._weights * maps)
