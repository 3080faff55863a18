"""Matrix purification: the sum over unit pure-B modes b of b b^T Z m.

The modes solve (C_B + s I) b = lambda (C_E + s I) b, with C = Z R C_sky R^T Z, as in
BICEP2/Keck (2016). They are not orthogonal, so the sum is no true projection; the transfer function
accounts for that.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from ebleak.config.schema import MOST_MODES, Section
from ebleak.linalg.choice import DISTRIBUTED, choose_solver, solver_memory_gb, solver_seconds
from ebleak.methods.base import Cost, Method, Work

if TYPE_CHECKING:
    from ebleak.formats.products import Product
    from ebleak.geometry.patch import Array
    from ebleak.linalg.grid import GridMatrix
    from ebleak.methods.algebra.covariance import Progress
    from ebleak.parallel.resources import Resources
    from ebleak.runs.keys import Key
    from ebleak.runs.store import Rows, Unstored


class MatrixSettings(Section):
    """Matrix purification."""

    regulariser: float = Field(
        1e-5,
        ge=1e-10,
        le=1,
        description="The noise variance sigma^2 that is assumed, as a share of the mean diagonal "
        "of the observed E covariance. [paper.md](paper.md) has the sweep behind the default.",
    )
    eigenvalue_min: float = Field(
        1.02, gt=1, description="Keep the modes whose eigenvalue is at least this."
    )
    modes: int = Field(
        0, ge=0, le=MOST_MODES, description="If not 0, keep this many modes instead."
    )
    solver: Literal[
        "auto", "slepc", "paired", "tridiagonal", "lapack", "scalapack", "elpa", "krylovschur"
    ] = Field(
        "auto",
        description="The eigensolver. `auto` takes the fastest that fits in memory, and `slepc` "
        "the best distributed one that your SLEPc has. "
        "[methods.md](methods.md#matrix-purification) describes them.",
    )
    simulations_per_value: float = Field(
        4.0,
        gt=0,
        le=1000,
        description="For `matrix_mc`, the number of E-only skies that are drawn for each Q or U "
        "value in a map.",
    )


class Eigenmodes(Method):
    """Keeps the pure-B eigenmodes of the observed covariances."""

    title, colour = "Matrix", "#009E73"
    key_name = "Eigenmodes"
    section, Settings = "matrix", MatrixSettings
    needs = ("matrix",)
    kind = "purified"
    solver_title = "Eigensolver"
    # Set this before the solve to store more modes than are kept.
    at_least = 0

    @classmethod
    def solver(cls, settings: Any, size: int, job: Resources, *, paired: bool = True) -> str:
        return choose_solver(settings.solver, size, job, paired=paired)

    @classmethod
    def covariance_seconds(cls, settings: Any, work: Work) -> tuple[str, float]:
        """Return the name of its covariance, and the core-seconds that this takes."""
        return "tapered", 2 * work.size * work.observe + 2e-7 * work.size**2

    @classmethod
    def cost(cls, settings: Any, work: Work, job: Resources) -> Cost:
        n, solver = work.size, cls.solver(settings, work.size, job)
        product, seconds = cls.covariance_seconds(settings, work)
        stages = {
            ("covariance", product): seconds / job.ranks,
            ("eigenmodes", product): solver_seconds(solver, n, job),
        }
        need = solver_memory_gb(solver, n, job.ranks)
        if solver in DISTRIBUTED:
            return Cost(1e-10 * n**2, stages, need / job.ranks, need / job.ranks, dense=True)
        # The others hold their rows of the covariance twice over, and let them go before the solve.
        return Cost(1e-10 * n**2, stages, need, 2 * 8 * n**2 / 1e9 / job.ranks, dense=True)

    def defining_settings(self) -> dict[str, Any]:
        return self.settings.model_dump(exclude={"solver"})

    def covariance_key(self, mode: str) -> Key:
        """Return the key of the observed covariance of "E" or "B" modes."""
        from ebleak.methods.algebra.covariance import tapered_key

        return tapered_key(self.survey, mode)

    def covariance(self, mode: str) -> Rows | Unstored:
        """Return that covariance."""
        from ebleak.methods.algebra.covariance import tapered_covariance

        return tapered_covariance(self.survey, mode)

    def inputs(self) -> Key:
        from ebleak.runs.keys import make_key

        settings, origin = self.settings, self.covariance_key("E")
        cut = (settings.regulariser, settings.modes or settings.eigenvalue_min, self.at_least)
        return make_key("eigenmodes", origin, cut, settings.solver, label=origin.label)

    @cached_property
    def solved(self) -> tuple[Rows | Unstored, Product]:
        """The modes as "rows", and their "eigenvalues", the number "kept" and their "residual"."""
        import numpy as np

        from ebleak.formats.products import as_bytes
        from ebleak.linalg.eigenmodes import Covariances, find_modes
        from ebleak.parallel.blocks import redistribute, share
        from ebleak.runs.progress import log

        survey, settings, solver = self.survey, self.settings, self.chosen_solver
        size, comm = survey.patch.size, survey.store.comm
        mine = share(size, comm, unit=2)
        # In a paired problem C_B follows from C_E.
        covariances = [self.covariance(mode) for mode in ("E" if survey.paired else "EB")]

        def compute(progress: Progress) -> tuple[Array, Product]:
            log.info("eigenmodes: solving for %d values with %s", size, solver)
            modes = find_modes(
                Covariances(*(rows.read("rows", mine) for rows in covariances)),
                comm,
                solver=solver,
                regulariser=settings.regulariser,
                eigenvalue_min=settings.eigenvalue_min,
                count=settings.modes,
                at_least=self.at_least,
            )
            names = ("eigenvalues", "kept", "residual")
            small = {name: np.asarray(getattr(modes, name)) for name in names}
            local = share(comm.allreduce(len(modes.vectors)), comm)
            return redistribute(modes.vectors, len(local), comm), small | {
                "solver": as_bytes(solver)
            }

        return survey.store.matrix(self.inputs(), compute)

    def used_solver(self) -> str:
        from ebleak.formats.products import as_text

        stored = self.solved[1]
        return as_text(stored["solver"]) if "solver" in stored else self.settings.solver

    def first_modes(self, count: int) -> GridMatrix:
        """Return the first `count` modes, as rows."""
        from ebleak.linalg.grid import GridMatrix
        from ebleak.parallel.blocks import share

        rows, comm = self.solved[0], self.survey.store.comm
        local = share(rows.count, comm)
        return GridMatrix(rows.read("rows", local)[: max(0, count - local.start)], comm)

    @cached_property
    def vectors(self) -> GridMatrix:
        """The modes that purify. Modes that were stored may be put here."""
        return self.first_modes(int(self.solved[1]["kept"]))

    def gathered_modes(self) -> Array:
        """Return all of those on rank 0."""
        from ebleak.parallel.blocks import gather

        return gather(self.vectors.rows(), self.survey.store.comm)

    def apply(self, maps: Array) -> Array:
        return self.vectors.apply_gram(self.weights.repeat(2) * maps)

    def apply_transpose(self, maps: Array) -> Array:
        return self.weights.repeat(2) * self.vectors.apply_gram(maps)

    def facts(self) -> dict[str, float]:
        small = self.solved[1]
        return {"modes_kept": int(small["kept"]), "residual": float(small["residual"])}


class SampledEigenmodes(Eigenmodes):
    """The same, with covariances that are estimated from simulated skies."""

    title, colour = "Matrix, Monte Carlo", ""
    key_name = "SampledEigenmodes"

    @classmethod
    def covariance_seconds(cls, settings: Any, work: Work) -> tuple[str, float]:
        draws = settings.simulations_per_value * work.size
        return "sampled", draws * (work.draw_and_observe + 1e-10 * work.size**2)

    @property
    def _draws(self) -> int:
        return max(1, round(self.settings.simulations_per_value * self.survey.patch.size))

    def covariance_key(self, mode: str) -> Key:
        return self.survey.key("covariance", (self.survey.seed, self._draws), label="Monte Carlo")

    def covariance(self, mode: str) -> Rows | Unstored:
        from ebleak.geometry.patch import quarter_turn
        from ebleak.geometry.transforms import Transforms
        from ebleak.methods.algebra.covariance import e_skies, sampled_covariance
        from ebleak.parallel.blocks import share

        survey, comm = self.survey, self.survey.store.comm
        transforms = Transforms(survey.patch)

        def simulate(batch: range) -> Array:
            local = share(len(batch), comm)
            skies = e_skies(transforms, survey.seed, "covariance", batch[local.start : local.stop])
            observed = survey.operator.apply(skies if mode == "E" else quarter_turn(skies))
            return self.weights.repeat(2) * observed

        def compute(progress: Progress) -> tuple[Array, Product]:
            draws, size = range(self._draws), survey.patch.size
            return sampled_covariance(simulate, draws, size, comm, progress=progress), {}

        return survey.store.matrix(self.covariance_key(mode), compute)[0]
