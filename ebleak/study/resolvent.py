"""The stage that sets up a resolvent. Nothing of it is stored but the dense covariance."""

import time
from functools import cached_property

import numpy as np

from ebleak.patch import Array
from ebleak.separation.resolvent import DenseResolvent, IterativeResolvent
from ebleak.study.experiment import Experiment, StudyKind
from ebleak.study.progress import log
from ebleak.study.purification import observed_e_covariance
from ebleak.study.store import Rows, make_key

# A batch of maps can take half an hour, so a solve gives signs of life.
SILENT_SECONDS = 60


class StudyResolvent:
    """The method `resolvent` or `resolvent_weighted`, set up when the first maps come. Collective.

    The second solves with Z the root of the hits, which whitens the noise, and multiplies by Z
    again. That is the inverse-variance weighting of a noise-dominated map whose E modes are
    marginalised. It needs no taper, since no E mode is left to leak at the edge.
    """

    def __init__(self, experiment: Experiment, name: str) -> None:
        self._experiment, self._name, settings = experiment, name, experiment.config.resolvent
        self._weighted = name == "resolvent_weighted"
        self.kind: StudyKind = "weighted" if self._weighted else "purified"
        self._window = np.sqrt(experiment.relative_hits) if self._weighted else experiment.window
        self._solver = experiment.resources.resolvent(experiment.config, experiment.patch.size)
        tolerance = settings.tolerance if self._solver == "iterative" else None
        inputs = (experiment.window_key, settings.regulariser, tolerance, *experiment.subset)
        self.key = make_key(name, *inputs)
        self.iterations = 0  # The most that any block of maps has taken.
        self._last_line = time.monotonic()

    def _monitor(self, iteration: int) -> None:
        if iteration and time.monotonic() - self._last_line > SILENT_SECONDS:
            self._last_line = time.monotonic()
            log.info("%s: solving a block of maps, at iteration %d", self._name, iteration)

    def _rewindowed(self, covariance: Rows) -> Array:
        """Return the stored covariance with this method's Z. The taper is nowhere zero."""
        matrix, change = covariance.read("rows"), self._window / self._experiment.window
        matrix *= np.repeat(change, 2)
        matrix *= np.repeat(change, 2)[:, None]
        return matrix

    @cached_property
    def _resolvent(self) -> DenseResolvent | IterativeResolvent:
        experiment = self._experiment
        common = (self._window, experiment.comm, experiment.config.resolvent)
        label = f"weighted, {self._solver}" if self._weighted else self._solver
        with experiment.store.clock.stage("resolvent", label) as progress:
            if self._solver == "iterative":
                return IterativeResolvent(
                    experiment.model,
                    experiment.patch,
                    *common,
                    progress=progress,
                    monitor=self._monitor,
                )
            covariance = observed_e_covariance(experiment, self._name)
            return DenseResolvent(lambda: self._rewindowed(covariance), *common)

    def apply(self, maps: Array) -> Array:
        """Purify this rank's maps."""
        resolvent = self._resolvent
        purified = resolvent.apply(maps)
        if isinstance(resolvent, IterativeResolvent) and resolvent.iterations > self.iterations:
            self.iterations = resolvent.iterations
            log.info("%s: up to %d iterations a block", self._name, self.iterations)
        return np.repeat(self._window, 2) * purified if self._weighted else purified
