"""A user's experiment as a method sees it: its pixels, its weights and its observation matrix."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from ebleak.errors import EbleakError, Setting
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.geometry.patch import Array, Patch
from ebleak.ground.cost import DENSE_ABOVE, ProductCost
from ebleak.ground.distributed import DistributedMatrix
from ebleak.ground.operator import Operator
from ebleak.ground.stand_ins import HarmonicFilter
from ebleak.methods.algebra.covariance import is_paired
from ebleak.methods.base import transform_seconds
from ebleak.parallel.comm import NO_MPI, with_mpi
from ebleak.parallel.resources import Resources
from ebleak.runs.job import Job
from ebleak.runs.keys import Key, make_key
from ebleak.runs.store import Scratch
from ebleak.sky.theory import ARCMIN, Theory, planck_theory
from ebleak.spectra.estimator import Estimators

T = TypeVar("T")


def deepest_variance(patch: Patch, hits: Array, depth_uk_arcmin: float | None) -> float:
    """Return the variance of Q or U, in uK^2, of a pixel whose relative hits are 1.

    The depth is that of the pixels whose hits are at their hit-weighted mean.
    """
    if depth_uk_arcmin is None or not 1e-6 <= depth_uk_arcmin <= 1e6:
        raise EbleakError(
            f"the depth is {depth_uk_arcmin}. Give ",
            Setting("depth_uk_arcmin"),
            " from 1e-6 to 1e6.",
        )
    return float((depth_uk_arcmin * ARCMIN) ** 2 / patch.pixel_area * patch.typical(hits))


def check_lensing(share: float) -> float:
    """Return the share of lensing BB that is left in a map, having checked it."""
    if not 0 <= share <= 1:
        raise EbleakError(
            f"the share of lensing is {share}. Give ", Setting("lensing"), " from 0 to 1."
        )
    return share


@dataclass(frozen=True)
class Constant(Generic[T]):
    """A function that returns one value. Unlike a lambda, it can be pickled."""

    value: T

    def __call__(self) -> T:
        return self.value


@dataclass(frozen=True, eq=False)
class Filters:
    """What takes a sky to its filtered map: an observation matrix R, which need not be loaded yet.

    Attributes
    ----------
    patch
        The pixels that R reads and writes.
    load
        Returns R, which takes each rank's own maps. Both are collective.
    memory_gb
        What R takes on all ranks together.
    paired
        Whether R treats Q and U alike, if that is known without loading it.
    cost
        The time that it takes a map.
    """

    patch: Patch
    load: Callable[[], Operator]
    memory_gb: float = 0.0
    paired: bool | None = None
    cost: ProductCost = field(default_factory=ProductCost)

    @classmethod
    def of(cls, matrix: ObservationMatrix) -> "Filters":
        """Return the filters of a matrix that is in memory."""
        operator = matrix.operator if isinstance(matrix, DistributedMatrix) else matrix
        cost = ProductCost.of(matrix)
        if isinstance(matrix, HarmonicFilter):
            both_ways = transform_seconds(matrix.patch.ring_count, matrix.patch.lmax)
            cost = ProductCost(both_ways, both_ways)
        return cls(matrix.patch, Constant(operator), matrix.memory_gb, cost=cost)

    @classmethod
    def none(cls, patch: Patch) -> "Filters":
        """Return R = 1."""
        return cls(patch, _Identity)


class _Identity:
    def apply(self, maps: Array) -> Array:
        return maps

    apply_transpose = apply


def job_of(matrix: ObservationMatrix) -> Job:
    """Return a job of the ranks that hold a matrix, which stores nothing."""
    if isinstance(matrix, DistributedMatrix) and matrix.operator.comm.size > 1:
        return Job(matrix.operator.comm, Resources.of_job(matrix.operator.comm))
    return Job()


@dataclass
class BandSurvey:
    """The `Survey` of one band of a user's maps.

    Attributes
    ----------
    taper
        One weight for each pixel of the patch: the relative hits, for a method that takes those.
    beam
        The maps' response to each multipole, B_l.
    filters
        They must be on the same patch.
    origin
        What the names of its products hold of the matrix and the weights.
    sky
        The theory with no beam, if the job has it already.
    """

    patch: Patch
    taper: Array
    beam: Array | None = None
    filters: Filters | None = None
    job: Job = field(default_factory=Job)
    seed: int = 1
    origin: tuple[Key, ...] = ()
    sky: Theory | None = None
    estimators: Estimators = field(default_factory=Estimators)

    @property
    def hits(self) -> Array:
        return self.taper

    @cached_property
    def theory(self) -> Theory:
        theory = self.sky or planck_theory(self.patch.lmax)
        return theory if self.beam is None else theory.smoothed(self.beam)

    @property
    def operator(self) -> Operator:
        return (self.filters or Filters.none(self.patch)).load()

    @property
    def bulk_operator(self) -> Operator:
        operator = self.operator
        if not isinstance(operator, ObservationMatrix) or isinstance(operator.matrix, np.ndarray):
            return operator
        if operator.matrix.nnz > DENSE_ABOVE * self.patch.size**2:
            return ObservationMatrix(self.patch, operator.matrix.toarray())
        return operator

    @cached_property
    def paired(self) -> bool:
        if self.filters and self.filters.paired is not None:
            return self.filters.paired
        return is_paired(self.operator, self.patch.size)

    @cached_property
    def store(self) -> Scratch:
        # A method's solvers need a real communicator, even in a job that has started no MPI.
        return Scratch(with_mpi(NO_MPI)) if self.job.comm is NO_MPI else self.job.store

    @property
    def resources(self) -> Resources:
        job, held_gb = self.job.resources, self.filters.memory_gb if self.filters else 0.0
        return replace(job, memory_gb=job.memory_gb - held_gb / job.nodes)

    def key(self, stage: str, *inputs: object, label: str = "") -> Key:
        return make_key(stage, *self.origin, *inputs, label=label)
