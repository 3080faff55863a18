"""Correct a map for a model R' of the true observation matrix R, by passes through the pipeline.

With S the covariance of the sky's E modes and N = v Z^-2 that of white noise,

    K = S R'^T (R' S R'^T + N)^-1

is the Wiener filter for E under the model. From m_0 = m, each pass k takes

    e_k = K m_(k-1),     m_k = m - (R e_k - R' e_k).

m_k is nearly the map that R' would have made, so any method can purify it with R'. What still leaks
is (R - R')(E - e_k), a product of two small errors.
"""

from functools import cached_property

import numpy as np

from ebleak.geometry.patch import Array
from ebleak.methods.algebra.covariance import hit_weighted_covariance
from ebleak.methods.algebra.dense import DenseSolver
from ebleak.methods.base import Survey
from ebleak.parallel.blocks import add_to_diagonal, share
from ebleak.runs.keys import Key, digest
from ebleak.runs.progress import Heartbeat
from ebleak.sky.root import CovarianceRoot
from ebleak.solvers.krylov import ConjugateGradients

# The residual is a share of the map, whose E modes may be hundreds of times its noise.
TOLERANCE, MAX_ITERATIONS = 1e-5, 20000


def corrected(maps: Array, seen: Array, modelled: Array) -> Array:
    """Return m_k, given R e_k and R' e_k."""
    return maps - (seen - modelled)


def weighted_norm(maps: Array, hits: Array) -> float:
    """Return the length of some maps, with each pixel weighted by its hits."""
    return float(np.sum(hits.repeat(2) * maps**2)) ** 0.5


def model_error(seen: Array, modelled: Array, hits: Array) -> float:
    """Return the rms of R e - R' e over that of R e."""
    return weighted_norm(seen - modelled, hits) / weighted_norm(seen, hits)


class EModeFilter:
    """K for a survey, whose deepest pixel has this variance. Every method is collective.

    `solver` is "dense", which pays for many maps, or "iterative", which has the `tolerance`.
    """

    def __init__(
        self, survey: Survey, variance_uk2: float, solver: str, *, tolerance: float = TOLERANCE
    ) -> None:
        self._survey, self._variance, self._solver = survey, variance_uk2, solver
        self._tolerance = tolerance
        self._z = (survey.hits**0.5).repeat(2)
        self._sky = CovarianceRoot(survey.patch, survey.theory.ee)

    @cached_property
    def key(self) -> Key:
        """What it depends on. The variance comes from a fit, whose last digits may differ."""
        survey = self._survey
        inputs = (digest(survey.theory.ee), f"{self._variance:.8e}", self._solver)
        return survey.key("wiener", *inputs, label=self._solver)

    def _dense(self) -> DenseSolver:
        survey, ee = self._survey, self._survey.theory.ee

        def system() -> Array:
            mine = share(survey.patch.size, survey.store.comm, unit=2)
            rows = hit_weighted_covariance(survey, ee, 0 * ee).read("rows", mine)
            rows /= self._variance
            add_to_diagonal(rows, mine.start, 1)
            return rows

        return DenseSolver(survey.store, self.key, system, "Check the depth.")

    def _iterative(self) -> ConjugateGradients:
        def system(maps: Array) -> Array:
            return maps + self._z * self._survey.operator.apply(self.sky(self._z * maps))

        return ConjugateGradients(
            system,
            np.asarray,
            self._survey.store.comm,
            self._tolerance,
            MAX_ITERATIONS,
            "the Wiener filter for E",
            "Check the depth, which is in uK-arcmin, and the map's units.",
            Heartbeat("Wiener filter"),
        )

    @cached_property
    def _system(self) -> DenseSolver | ConjugateGradients:
        """The solver of (Z R' S R'^T Z / v + I) x = b."""
        return self._dense() if self._solver == "dense" else self._iterative()

    def rest(self, maps: Array) -> Array:
        """Return Z^2 (m - R' K m): what the E modes do not explain, weighted by the hits."""
        return self._z * self._system.solve(self._z * maps)

    def _back(self, rest: Array) -> Array:
        return self._survey.operator.apply_transpose(rest) / self._variance

    def sky(self, rest: Array) -> Array:
        """Return K m on the patch, given its `rest`."""
        return self._sky.covariance(self._back(rest))

    def amplitudes(self, rest: Array) -> Array:
        """Return K m as the amplitudes of a `CovarianceRoot`, which gives it on any pixels."""
        return self._sky.apply_transpose(self._back(rest))
