"""Purification with no eigenvectors: m_pure = s (K + s I)^-1 Z m, with K = Z R C_E R^T Z.

This is the tapered map less the observed image of its own Wiener-filtered E modes. Both ways of
solving take the shift s from the same random probes of K, so they solve the same system.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from pydantic import Field

from ebleak.config.schema import Section
from ebleak.linalg.choice import choose_linear, dense_solve_gb, dense_solve_seconds
from ebleak.methods.base import Cost, Method, Work

if TYPE_CHECKING:
    from ebleak.geometry.patch import Array
    from ebleak.linalg.krylov import ConjugateGradients, Linear
    from ebleak.methods.algebra.dense import DenseSolver
    from ebleak.parallel.comm import Comm
    from ebleak.parallel.resources import Resources

PROBES = 8
# With the default number of coarse modes, and with none.
TYPICAL_ITERATIONS, PLAIN_ITERATIONS = 70, 700
# The system's covariance and the smoother's are compressed if all then takes at most this share
# of the free memory.
COMPRESSED_COPIES, MEMORY_SHARE = 1.6, 0.6
# The iterations are in single precision if its rms error on maps of unit variance is under this.
ROUGH_ERROR = 0.05


class ResolventSettings(Section):
    """Purification by one linear solve, with no eigenvectors."""

    regulariser: float = Field(
        1e-3,
        ge=1e-10,
        le=1,
        description="Defined as `matrix.regulariser` is. To keep the same leakage and number of "
        "iterations, scale it as Nside squared.",
    )
    solver: Literal["auto", "dense", "iterative"] = Field(
        "auto", description="`auto` is `dense` where that fits in memory."
    )
    tolerance: float = Field(
        1e-3, ge=1e-12, le=1e-2, description="The relative residual at which `iterative` stops."
    )
    max_iterations: int = Field(
        1000, ge=1, le=10**6, description="A solve that needs more is an error."
    )
    coarse_modes: int = Field(
        -1,
        ge=-1,
        le=10000,
        description="The number of E modes in the preconditioner. More take longer to set up, and "
        "save iterations. -1 takes 2000, falling to 600 for maps of 100,000 values or more.",
    )


def _default_modes(size: int) -> int:
    return min(max(60_000_000 // max(size, 1), 600), 2000)


def _coarse_modes(settings: ResolventSettings, size: int) -> int:
    modes = _default_modes(size) if settings.coarse_modes < 0 else settings.coarse_modes
    return min(modes, size // 2)  # Three eighths of a map's values are E modes.


def _iterations(settings: ResolventSettings, size: int) -> int:
    """Return how many a solve is likely to take. They fall as the root of the coarse modes."""
    if settings.coarse_modes < 0:
        return TYPICAL_ITERATIONS
    fewer = _default_modes(size) / max(settings.coarse_modes, 1)
    return min(round(TYPICAL_ITERATIONS * math.sqrt(fewer)), PLAIN_ITERATIONS)


def _iterative_gb(settings: ResolventSettings, size: int) -> float:
    modes = _coarse_modes(settings, size)
    # The amplitudes of a coarse mode cover the full sky, about 27 for each mode on a small patch.
    return (8 * size * modes + 16 * 27 * modes**2) / 1e9


def _compressed_fits(settings: ResolventSettings, size: int, one_gb: float, job: Resources) -> bool:
    """Say whether there is memory for the compressed covariances, of which one takes `one_gb`."""
    need = COMPRESSED_COPIES * one_gb + _iterative_gb(settings, size)
    return need < MEMORY_SHARE * job.nodes * job.free_gb


def _probes(size: int, numbers: range) -> Array:
    """Return maps of random signs."""
    import numpy as np

    signs = [np.random.default_rng([3, number]).choice([-1.0, 1.0], size) for number in numbers]
    return np.reshape(signs, (len(numbers), size))


def _mean_diagonal(probes: Array, images: Array, comm: Comm) -> float:
    """Return Hutchinson's estimate for K, from each rank's part of the probes and their images."""
    return float(comm.allreduce((probes * images).sum())) / (PROBES * probes.shape[1])


class Resolvent(Method):
    """Purifies by one linear solve, under the taper."""

    title, colour = "Resolvent", "#CC79A7"
    key_name = "Resolvent"
    section, Settings = "resolvent", ResolventSettings
    needs: ClassVar[tuple[str, ...]] = ("matrix",)
    kind = "purified"
    solver_title = "Resolvent"

    @classmethod
    def solver(cls, settings: Any, size: int, job: Resources, *, paired: bool = True) -> str:
        need = _iterative_gb(settings, size)
        return choose_linear(settings.solver, size, job, iterative_gb=need, subject="resolvent")

    @classmethod
    def cost(cls, settings: Any, work: Work, job: Resources) -> Cost:
        n = work.size
        if cls.solver(settings, n, job) == "dense":
            stages = {
                ("covariance", "tapered"): (2 * n * work.observe + 2e-7 * n**2) / job.ranks,
                ("resolvent", cls.title): dense_solve_seconds(n, job.ranks, job.threads),
            }
            spread = dense_solve_gb(n) / job.ranks
            return Cost(1.5e-10 * n**2, stages, spread, spread, dense=True)
        need = _iterative_gb(settings, n)
        set_up, step = 0.0, 3 * work.transform + 2 * work.observe
        if _compressed_fits(settings, n, work.compressed_gb, job):
            set_up, step = 190 * work.transform, 0.6 * work.transform + 1.2 * work.observe
            need += COMPRESSED_COPIES * work.compressed_gb
        modes = _coarse_modes(settings, n)
        # The last term is for the modes' amplitudes, whose multipoles grow with their number.
        set_up += modes * (step / 2 + 4e-11 * modes * n + 1e-5 * modes)
        stages = {("resolvent", cls.title): set_up / job.ranks}
        held = need / job.ranks + 1e-6 * min(n, 5e5)  # With the vectors of a block.
        iterations = _iterations(settings, n)
        return Cost(iterations * step, stages, held, held, 2 * iterations, stored_maps=modes / 2)

    @property
    def _label(self) -> str:
        return f"{self.title}, {self.chosen_solver}"

    @cached_property
    def _z(self) -> Array:
        """The diagonal of Z, one value per pixel."""
        return self.weights

    def defining_settings(self) -> dict[str, Any]:
        return {"regulariser": self.settings.regulariser}

    def inputs(self) -> object:
        tolerance = self.settings.tolerance if self.chosen_solver == "iterative" else None
        return self.survey.key(self.key_name, self.settings.regulariser, tolerance)

    def _dense(self) -> DenseSolver:
        import numpy as np

        from ebleak.methods.algebra.covariance import tapered_covariance
        from ebleak.methods.algebra.dense import DenseSolver
        from ebleak.parallel.blocks import add_to_diagonal, share

        survey, regulariser = self.survey, self.settings.regulariser
        size, comm, taper = survey.patch.size, survey.store.comm, survey.taper
        mine = share(size, comm, unit=2)
        # The stored covariance serves every Z, since no Z reaches beyond the taper.
        change = np.divide(self._z, taper, out=np.zeros(taper.size), where=taper > 0).repeat(2)

        def system() -> Array:
            rows = tapered_covariance(survey, "E").read("rows", mine)
            rows *= change
            rows *= change[mine.start : mine.stop, None]
            probes = _probes(size, range(PROBES))
            images = probes[:, mine.start : mine.stop] @ rows
            rows /= regulariser * _mean_diagonal(probes, images, comm)
            add_to_diagonal(rows, mine.start, 1)
            return rows

        key = survey.key("resolvent", self.key_name, regulariser, label=self._label)
        return DenseSolver(survey.store, key, size, system, "Raise the regulariser.")

    @cached_property
    def _compresses(self) -> bool:
        """Whether there is memory for compressed covariances."""
        from ebleak.sky.compressed import compressed_gb

        patch, job = self.survey.patch, self.survey.resources
        one_gb = compressed_gb(patch.grid, patch.ring_count)
        fits = _compressed_fits(self.settings, patch.size, one_gb, job)
        return bool(self.survey.store.comm.bcast(fits))

    def _covariance(self, spectrum: Array) -> Linear:
        """Return the product with the covariance of some E modes, at least to single precision."""
        from ebleak.sky.compressed import CompressedCovariance
        from ebleak.sky.root import CovarianceRoot

        patch, store = self.survey.patch, self.survey.store
        if not self._compresses:
            return CovarianceRoot(patch, spectrum).covariance
        with store.clock.stage("resolvent", f"covariance up to l = {spectrum.size - 1}"):
            return CompressedCovariance(patch, spectrum, store.comm).apply

    def _rough(self, shift: float, probes: Array, images: Array) -> Linear | None:
        """Return K / s + I in single precision, if that is faster and is right on the probes."""
        import numpy as np

        from ebleak.sky.covariance import purification_spectrum

        if not self._compresses:
            return None
        patch, operator, comm = self.survey.patch, self.survey.operator, self.survey.store.comm
        sky = self._covariance(purification_spectrum(patch.lmax))
        weights = (self._z.repeat(2) / shift**0.5).astype(np.float32)

        def system(maps: Array) -> Array:
            weighted = np.multiply(maps, weights, dtype=np.float32)
            result = operator.apply(sky(operator.apply_transpose(weighted)))
            result *= weights
            return maps + result

        squares = comm.allreduce(np.sum((system(probes) - probes - images / shift) ** 2))
        return system if squares / (PROBES * patch.size) < ROUGH_ERROR**2 else None

    def _iterative(self) -> ConjugateGradients:
        import numpy as np

        from ebleak.linalg.krylov import ConjugateGradients
        from ebleak.methods.algebra.coarse import CoarseLevel
        from ebleak.parallel.blocks import share
        from ebleak.runs.progress import Heartbeat
        from ebleak.sky.covariance import purification_spectrum
        from ebleak.sky.root import CovarianceRoot

        survey, settings, weights = self.survey, self.settings, self._z.repeat(2)
        patch, operator, comm = survey.patch, survey.operator, survey.store.comm
        sky = CovarianceRoot(patch, purification_spectrum(patch.lmax))

        def covariance(maps: Array) -> Array:
            return weights * operator.apply(
                sky.covariance(operator.apply_transpose(weights * maps))
            )

        probes = _probes(patch.size, share(PROBES, comm))
        images = covariance(probes)
        shift = settings.regulariser * _mean_diagonal(probes, images, comm)
        preconditioner: Linear = np.asarray
        if count := _coarse_modes(settings, patch.size):
            inputs = (self.key_name, settings.regulariser, count, "two levels")
            key = survey.key("resolvent", *inputs, label=self._label)
            levels = CoarseLevel(survey, key, self._z, self._covariance, count=count, shift=shift)
            preconditioner = levels.apply
        return ConjugateGradients(
            lambda maps: maps + covariance(maps) / shift,
            preconditioner,
            comm,
            settings.tolerance,
            settings.max_iterations,
            "the resolvent",
            "Allow more iterations, or raise the regulariser or the number of coarse modes.",
            Heartbeat(self.title),
            self._rough(shift, probes, images),
        )

    @cached_property
    def system(self) -> DenseSolver | ConjugateGradients:
        """The solver of (K / s + I) x = b."""
        return self._dense() if self.chosen_solver == "dense" else self._iterative()

    def apply(self, maps: Array) -> Array:
        return self.system.solve(self._z.repeat(2) * maps)

    def apply_transpose(self, maps: Array) -> Array:
        return self._z.repeat(2) * self.system.solve(maps)


class WeightedResolvent(Resolvent):
    """The resolvent with the hits in place of a taper."""

    # Z is the root of the hits, which whitens the noise, and the result is multiplied by Z again.
    # That is the inverse-variance weighting of a noise-dominated map whose E modes are
    # marginalised. It needs no taper, since no E mode is left to leak at the edge.
    title, colour = "Resolvent, weighted", "#332288"
    key_name = "WeightedResolvent"
    needs = ("matrix", "hits")

    @cached_property
    def _z(self) -> Array:
        return self.weights**0.5

    def apply(self, maps: Array) -> Array:
        return self._z.repeat(2) * super().apply(maps)

    apply_transpose = apply
