"""Stages that make the observed covariance and its pure-B modes."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.products import Product
from ebleak.parallel.blocks import Comm, apply_summed, share
from ebleak.patch import Array
from ebleak.separation.covariance import purification_spectrum
from ebleak.separation.eigenmodes import Covariances, analytic_covariances, find_modes, purify
from ebleak.separation.eps import has_solver
from ebleak.separation.sampled import sampled_covariance
from ebleak.separation.solvers import DISTRIBUTED
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.study.experiment import Experiment
from ebleak.study.progress import log
from ebleak.study.skies import observe_each
from ebleak.study.store import Key, Rows, make_key

Progress = Callable[[float], None]


@dataclass
class Purification:
    """Stored pure-B modes, of which each rank loads its share when it first needs them."""

    modes: Rows
    eigenvalues: Array
    kept: int
    residual: float
    window: Array
    comm: Comm
    _vectors: Array | None = field(default=None, repr=False)

    @property
    def key(self) -> Key:
        """What the result depends on."""
        return self.modes.key

    def apply(self, maps: Array, count: int | None = None) -> Array:
        """Purify this rank's maps with the modes kept, or the first `count`. Collective."""
        own = share(self.modes.count, self.comm)
        if self._vectors is None:
            self._vectors = self.modes.read("rows", own)
        vectors = self._vectors[: max(0, (count or self.kept) - own.start)]
        return apply_summed(lambda block: purify(block, vectors, self.window), maps, self.comm)


def observed_e_covariance(experiment: Experiment, method: str) -> Rows:
    """Return C_E. The study's two streams a pixel make every problem paired, so C_B follows."""
    patch, window, comm = experiment.patch, experiment.window, experiment.comm
    draws = max(1, round(experiment.config.matrix.simulations_per_value * patch.size))
    spectrum = purification_spectrum(patch.lmax)

    def analytic(progress: Progress) -> tuple[Array, Product]:
        operator = experiment.model
        both = analytic_covariances(operator, patch, window, comm, paired=True, progress=progress)
        return both.e, {}

    def draw(realisation: int) -> Array:
        rng = stream(experiment.seed, "covariance", realisation)
        return experiment.transforms.e_map(gaussian_alm(spectrum, rng))

    def sampled(progress: Progress) -> tuple[Array, Product]:
        def simulate(batch: range) -> Array:
            return np.repeat(window, 2) * observe_each(experiment, draw, batch, modelled=True)

        return sampled_covariance(simulate, range(draws), patch.size, comm, progress=progress), {}

    sampling = (experiment.seed, draws) if method == "matrix_mc" else None
    key = make_key("covariance", experiment.window_key, sampling, *experiment.subset, label=method)
    return experiment.store.matrix(key, sampled if sampling else analytic)[0]


def _solver(experiment: Experiment) -> str:
    name = experiment.resources.solver(experiment.config, experiment.patch.size)
    if name == "scalapack" and experiment.config.matrix.solver == "auto" and has_solver("elpa"):
        return "elpa"
    if name in DISTRIBUTED and not has_solver(name):
        raise EbleakError(
            f'this SLEPc was built without the solver "{name}". Choose another matrix.solver.'
        )
    return name


def purification(experiment: Experiment, method: str) -> Purification:
    """Return the purification of "matrix" or "matrix_mc"."""
    settings, comm, size = experiment.config.matrix, experiment.comm, experiment.patch.size
    at_least = max(experiment.config.appendix.mode_counts, default=0) * (method == "matrix")
    solver = _solver(experiment)
    covariance = observed_e_covariance(experiment, method)

    def compute(progress: Progress) -> tuple[Array, Product]:
        log.info("eigenmodes (%s): solving for %d values with %s", method, size, solver)
        modes = find_modes(
            Covariances(covariance.read("rows", share(size, comm, unit=2))),
            comm,
            solver=solver,
            regulariser=settings.regulariser,
            eigenvalue_min=settings.eigenvalue_min,
            count=settings.modes,
            at_least=at_least,
        )
        small = {"eigenvalues": modes.eigenvalues, "kept": modes.kept, "residual": modes.residual}
        return modes.vectors, {name: np.asarray(value) for name, value in small.items()}

    cut = (settings.regulariser, settings.modes or settings.eigenvalue_min, at_least)
    key = make_key("eigenmodes", covariance.key, cut, settings.solver, label=method)
    rows, small = experiment.store.matrix(key, compute)
    kept, residual = int(small["kept"]), float(small["residual"])
    return Purification(rows, small["eigenvalues"], kept, residual, experiment.window, comm)
