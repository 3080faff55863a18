"""The ranks, cores and memory that a job has. Nothing heavy is imported here."""

from dataclasses import dataclass

from mpi4py import MPI

from ebleak.config.checks import least_pixels
from ebleak.config.schema import Config
from ebleak.parallel.cores import limit_threads, on_node
from ebleak.parallel.memory import node_memory_gb
from ebleak.separation.solvers import choose_resolvent, choose_solver

# The libraries, and a small study's arrays, on each rank.
RANK_OVERHEAD_GB = 0.6


@dataclass(frozen=True)
class Resources:
    """A job's ranks, threads per rank, nodes and memory per node."""

    ranks: int
    threads: int
    nodes: int
    memory_gb: float

    @classmethod
    def of_job(cls, config: Config, comm: MPI.Intracomm) -> "Resources":
        """Look at the job, limit each rank's threads, and refuse a solve that cannot fit."""
        threads = comm.allreduce(limit_threads(comm), MPI.MIN)
        nodes = round(comm.allreduce(1 / len(on_node(None, comm))))
        memory = config.study.memory_gb or comm.allreduce(node_memory_gb(), MPI.MIN)
        job = cls(comm.size, threads, nodes, memory)
        job.solver(config, 2 * least_pixels(config))
        job.resolvent(config, 2 * least_pixels(config))
        return job

    @property
    def _free_gb(self) -> float:
        return max(0.0, self.memory_gb - RANK_OVERHEAD_GB * self.ranks / self.nodes)

    def solver(self, config: Config, size: int) -> str:
        """Return the eigensolver for maps of this size, or "" if no method needs one."""
        if not config.matrix_methods:
            return ""
        asked = config.matrix.solver
        return choose_solver(
            asked, size, paired=True, memory_gb=self._free_gb, ranks=self.ranks, nodes=self.nodes
        )

    def resolvent(self, config: Config, size: int) -> str:
        """Return how the resolvent is solved for maps of this size, or "" if it is not."""
        if not config.resolvent_methods:
            return ""
        settings = config.resolvent
        modes = settings.coarse_modes * len(config.resolvent_methods) // self.nodes
        return choose_resolvent(settings.solver, size, coarse_modes=modes, memory_gb=self._free_gb)

    def __str__(self) -> str:
        return (
            f"{self.ranks} rank(s) of {self.threads} thread(s) on {self.nodes} node(s) of "
            f"{self.memory_gb:.0f} GB"
        )
