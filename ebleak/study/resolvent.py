"""The stage that sets up the resolvent. Nothing of it is stored but the dense covariance."""

from functools import cached_property

from ebleak.patch import Array
from ebleak.separation.resolvent import DenseResolvent, IterativeResolvent
from ebleak.study.experiment import Experiment
from ebleak.study.progress import log
from ebleak.study.purification import observed_e_covariance
from ebleak.study.store import make_key


class StudyResolvent:
    """The method `resolvent`, set up when the first maps come. Collective."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, settings = experiment, experiment.config.resolvent
        self._solver = experiment.resources.resolvent(experiment.config, experiment.patch.size)
        tolerance = settings.tolerance if self._solver == "iterative" else None
        inputs = (experiment.window_key, settings.regulariser, tolerance, *experiment.subset)
        self.key = make_key("resolvent", *inputs)
        self._reported = 0

    @cached_property
    def _resolvent(self) -> DenseResolvent | IterativeResolvent:
        experiment = self._experiment
        common = (experiment.window, experiment.comm, experiment.config.resolvent)
        with experiment.store.clock.stage("resolvent", self._solver) as progress:
            if self._solver == "iterative":
                return IterativeResolvent(experiment.model, experiment.patch, *common, progress)
            covariance = observed_e_covariance(experiment, "resolvent")
            return DenseResolvent(lambda: covariance.read("rows"), *common)

    def apply(self, maps: Array) -> Array:
        """Purify this rank's maps."""
        resolvent = self._resolvent
        purified = resolvent.apply(maps)
        if isinstance(resolvent, IterativeResolvent) and resolvent.iterations > self._reported:
            self._reported = resolvent.iterations
            log.info("resolvent: up to %d iterations a block", self._reported)
        return purified
