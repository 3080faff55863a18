"""The quadratic estimator, which reaches the Fisher bound: the B power of z = R^T C^-1 m.

It is that of Tegmark (1997), with the filters in the map's covariance.
C = R S R^T + N is the map's covariance at r = 0. S holds the sky's E modes and lensing, and white
timestream noise leaves N = v R H^-1, with H the relative hits and v the variance of the deepest
pixel. With Z^2 = H, the dense solver takes

    z = R^T Z K^-1 Z m / v,     K = Z R S R^T Z / v + Z R Z^-1 + f I.

The second term is symmetric only if the filters are one joint projection and the hits are theirs,
so its symmetric part is taken. The floor f keeps K positive definite.

The iterative solver takes z = (I + W S)^-1 R^T N^-1 m, with W = R^T N^-1 R. If H R is symmetric,
R^T N^-1 is H / v. If not, N^-1 is taken as (2 - R)^T H (2 - R) / v, which is positive for any R and
any hits. For a mode of which the filters keep a share t from 0.2 to 1, that is 1 / t to 35%.

A wrong depth, lensing or hit map costs precision and adds no bias, because the response is measured
with the same weights.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from ebleak.config.schema import Section
from ebleak.linalg.choice import choose_linear, dense_solve_gb, dense_solve_seconds
from ebleak.methods.base import Assumptions, Cost, Method, Work

if TYPE_CHECKING:
    from ebleak.formats.products import Product
    from ebleak.geometry.patch import Array
    from ebleak.methods.algebra.amplitudes import AmplitudeSolver
    from ebleak.methods.algebra.covariance import Progress
    from ebleak.methods.algebra.dense import DenseSolver
    from ebleak.parallel.resources import Resources
    from ebleak.spectra.estimator import Estimator

# The steps of an iterative solve at a depth of 1 uK-arcmin, and the power by which they follow it.
STEPS_AT_1_UK, STEPS_SLOPE = 50, -0.6
# Its set-up as a number of maps, and the time of a step over that of one in double precision.
SET_UP_MAPS, SINGLE_PRECISION_TIME = 24, 0.5
# From this size on, the dense solver's set-up takes longer than a few thousand iterative solves.
DENSE_UP_TO = 20000
# The share of a band power by which `tolerance` lets further steps change it is this many times it.
BAND_POWER_FACTOR = 1000
# H R counts as symmetric if it differs from its transpose by less than this, on a random map.
ASYMMETRY = 1e-3


class OptimalSettings(Section):
    """The quadratic estimator. In a study it takes each case's own noise and lensing."""

    noise_floor: float = Field(
        0.01,
        ge=1e-6,
        le=1,
        description="For `dense`, the noise that every mode is assumed to keep however much the "
        "filters remove, as a share of the white level.",
    )
    solver: Literal["auto", "dense", "iterative"] = Field(
        "auto",
        description=f"`auto` is `dense` for maps of up to {DENSE_UP_TO} values, if that fits.",
    )
    tolerance: float = Field(
        1e-5,
        ge=1e-12,
        le=1e-2,
        description="`iterative` stops once its steps change no band power by more than "
        f"{BAND_POWER_FACTOR} times this share of it.",
    )
    max_iterations: int = Field(
        10000, ge=1, le=10**6, description="A solve that needs more is an error."
    )


class Optimal(Method):
    """Weights the map by the inverse of its whole covariance."""

    title, colour = "Optimal", "#000000"
    key_name = "Optimal"
    section, Settings = "optimal", OptimalSettings
    needs = ("matrix", "hits", "depth")
    kind = "purified"
    leaves_map = False
    solver_title = "Optimal estimator"
    assumptions: Assumptions

    @classmethod
    def solver(cls, settings: Any, size: int, job: Resources, *, paired: bool = True) -> str:
        asked = settings.solver
        if asked == "auto" and size > DENSE_UP_TO:
            asked = "iterative"
        return choose_linear(asked, size, job, iterative_gb=0, subject="optimal estimator")

    @classmethod
    def cost(cls, settings: Any, work: Work, job: Resources) -> Cost:
        n = work.size
        if cls.solver(settings, n, job) == "iterative":
            steps = max(round(STEPS_AT_1_UK * work.depth_uk_arcmin**STEPS_SLOPE), 8)
            per_map = steps * SINGLE_PRECISION_TIME * (work.transform + work.observe)
            stages = {("optimal", "iterative"): SET_UP_MAPS * per_map / job.ranks}
            held = 0.5 + 4e-6 * n
            return Cost(per_map, stages, held, held, steps)
        # Cases with the same lensing share the sky's part, and all share the noise's.
        stages = {
            ("covariance", "optimal"): (1.25 * n * work.observe + 1e-7 * n**2) / job.ranks,
            ("optimal", ""): dense_solve_seconds(n, job.ranks, job.threads),
        }
        spread = dense_solve_gb(n) / job.ranks
        return Cost(2e-10 * n**2 + work.observe, stages, spread, spread, products=1, dense=True)

    @cached_property
    def _spectra(self) -> tuple[Array, Array]:
        """The EE and BB of S."""
        theory = self.survey.theory
        return theory.ee, self.assumptions.lensing * theory.bb_lensing

    @cached_property
    def _z(self) -> Array:
        return (self.weights**0.5).repeat(2)

    def inputs(self) -> object:
        from ebleak.runs.keys import digest

        solver = (self.settings.noise_floor, None)
        if self.chosen_solver == "iterative":
            solver = ("amplitudes", self.settings.tolerance)
        # The variance comes from a fit, whose last digits may differ between jobs.
        variance, theory = f"{self.assumptions.variance_uk2:.8e}", self.survey.theory
        spectra = digest(*self._spectra, theory.bb_tensor)
        return self.survey.key("optimal", spectra, variance, *solver)

    def _over_z(self, maps: Array) -> Array:
        """Return Z^-1 m, and zero in the pixels that have no weight."""
        import numpy as np

        return np.divide(maps, self._z, out=np.zeros(maps.shape), where=self._z > 0)

    def _noise(self, maps: Array) -> Array:
        """Apply the symmetric part of Z R Z^-1."""
        operator = self.survey.operator
        forwards = self._z * operator.apply(self._over_z(maps))
        return (forwards + self._over_z(operator.apply_transpose(self._z * maps))) / 2

    def _floor(self) -> float:
        """Return f. It is raised where the hits fit R so ill that the noise has negative modes."""
        from ebleak.linalg.krylov import lowest_eigenvalue

        lowest = lowest_eigenvalue(self._noise, self.survey.patch.size, self.survey.store.comm)
        return self.settings.noise_floor + 1.5 * max(-lowest, 0)

    @cached_property
    def _dense(self) -> DenseSolver:
        """The solver of K x = b."""
        from ebleak.methods.algebra.covariance import hit_weighted_covariance, symmetric_part
        from ebleak.methods.algebra.dense import DenseSolver
        from ebleak.parallel.blocks import add_to_diagonal, chunks, share

        survey, comm = self.survey, self.survey.store.comm

        def of_noise(progress: Progress) -> tuple[Array, Product]:
            operator = survey.bulk_operator

            def filtered(maps: Array) -> Array:
                return self._z * operator.apply(self._over_z(maps))

            size, paired = survey.patch.size, survey.paired
            return symmetric_part(filtered, size, comm, paired=paired, progress=progress), {}

        def system() -> Array:
            floor, mine = self._floor(), share(survey.patch.size, comm, unit=2)
            sky = hit_weighted_covariance(survey, *self._spectra)
            noise, _ = survey.store.matrix(
                survey.key("covariance", "noise", label="noise"), of_noise
            )
            rows = sky.read("rows", mine)
            rows /= self.assumptions.variance_uk2
            for part in chunks(len(mine), 1024):
                rows[part] += noise.read("rows", mine[part])
            add_to_diagonal(rows, mine.start, floor)
            return rows

        key = survey.key("optimal", self.inputs(), label="dense")
        cure = "Check the depth, or raise optimal.noise_floor."
        return DenseSolver(survey.store, key, survey.patch.size, system, cure)

    @cached_property
    def _is_symmetric(self) -> bool:
        """Whether H R is symmetric."""
        import numpy as np

        survey, hits = self.survey, self._z**2
        comm, operator = survey.store.comm, survey.operator
        probe = np.random.default_rng(6).standard_normal((int(comm.rank == 0), hits.size))
        forwards, backwards = hits * operator.apply(probe), operator.apply_transpose(hits * probe)
        difference = np.linalg.norm(forwards - backwards)
        return bool(comm.bcast(difference <= ASYMMETRY * np.linalg.norm(forwards)))

    def _weighted(self, maps: Array, *, transposed: bool = False) -> Array:
        """Apply R^T N^-1, or its transpose, in the maps' precision."""
        operator = self.survey.operator
        weights = (self._z**2 / self.assumptions.variance_uk2).astype(maps.dtype)
        if self._is_symmetric:
            return weights * maps
        inside = self._z > 0
        maps = inside * (operator.apply(maps) if transposed else maps)
        maps = weights * (2 * maps - operator.apply(maps))
        maps = inside * (2 * maps - operator.apply_transpose(maps))
        return maps if transposed else operator.apply_transpose(maps)

    def _weight(self, skies: Array) -> Array:
        """Apply W."""
        return self._weighted(self.survey.operator.apply(skies))

    def _weight_transpose(self, skies: Array) -> Array:
        return self.survey.operator.apply_transpose(self._weighted(skies, transposed=True))

    @cached_property
    def amplitudes(self) -> AmplitudeSolver:
        """The iterative solver."""
        import numpy as np

        from ebleak.methods.algebra.amplitudes import AmplitudeSolver, Stopping
        from ebleak.runs.progress import log

        survey, settings, variance = self.survey, self.settings, self.assumptions.variance_uk2
        if not self._is_symmetric:
            log.info("optimal: H R is not symmetric, so a step takes four products with R")

        def noise_of(white: Array) -> Array:
            return self._weight(self._over_z(variance**0.5 * white))

        cure = "Check the depth and the hits, or raise optimal.max_iterations or optimal.tolerance."
        return AmplitudeSolver(
            survey,
            survey.key("optimal", self.inputs(), label="iterative"),
            np.array(self._spectra),
            variance * survey.patch.pixel_area / survey.patch.typical(self.weights),
            weight=self._weight,
            noise_of=noise_of,
            stopping=Stopping(
                BAND_POWER_FACTOR * settings.tolerance, settings.max_iterations, cure
            ),
        )

    def _inverse_covariance(self, maps: Array) -> Array:
        return self._z * self._dense.solve(self._z * maps) / self.assumptions.variance_uk2

    def apply(self, maps: Array) -> Array:
        if self.chosen_solver == "iterative":
            weighted = self._weighted(maps)
            return weighted - self._weight(self.amplitudes.sky(weighted))
        return self.survey.operator.apply_transpose(self._inverse_covariance(maps))

    def apply_transpose(self, maps: Array) -> Array:
        if self.chosen_solver == "iterative":
            sky = self.amplitudes.sky(self._weight_transpose(maps), self._weight_transpose)
            return self._weighted(maps - sky, transposed=True)
        return self._inverse_covariance(self.survey.operator.apply(maps))

    def estimator(self, edges: Array) -> Estimator:
        """Weight each multipole as the tensor spectrum does, and undo no mode coupling.

        The scale is such that with no filter and no E mode the band powers would be about C_l.
        """
        import numpy as np

        from ebleak.spectra.estimator import Estimator

        patch, hits = self.survey.patch, self.weights
        estimator, variance = (
            Estimator(patch, edges, quadrature=False),
            self.assumptions.variance_uk2,
        )
        lensing, areas = self._spectra[1] / patch.pixel_area, patch.relative_areas
        squares = [np.sum((hits / (variance + hits / areas * x)) ** 2 / areas) for x in lensing]
        response = np.array(squares) * patch.pixel_area / (4 * np.pi)
        tensor = np.maximum(self.survey.theory.bb_tensor, 1e-100)
        weights = estimator.average * (2 * np.arange(patch.lmax + 1) + 1) * tensor
        estimator.average = weights / (weights @ response)[:, None]
        estimator.coupling = estimator.average * response
        return estimator
