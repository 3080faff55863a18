"""The ranks, cores and memory that a job has. Nothing heavy is imported here."""

from dataclasses import dataclass

from mpi4py import MPI

from ebleak.config.schema import Config
from ebleak.parallel.cores import limit_threads, on_node
from ebleak.parallel.memory import node_memory_gb
from ebleak.separation.solvers import choose_solver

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
        """Look at the job, and limit each rank's threads to its share of the cores."""
        threads = comm.allreduce(limit_threads(comm), MPI.MIN)
        nodes = round(comm.allreduce(1 / len(on_node(None, comm))))
        memory = config.study.memory_gb or comm.allreduce(node_memory_gb(), MPI.MIN)
        return cls(comm.size, threads, nodes, memory)

    def solver(self, config: Config, size: int) -> str:
        """Return the eigensolver for maps of this size, or "" if no method needs one."""
        if not config.matrix_methods:
            return ""
        free = max(0.0, self.memory_gb - RANK_OVERHEAD_GB * self.ranks / self.nodes)
        asked = config.matrix.solver
        return choose_solver(
            asked, size, paired=True, memory_gb=free, ranks=self.ranks, nodes=self.nodes
        )

    def __str__(self) -> str:
        return (
            f"{self.ranks} rank(s) of {self.threads} thread(s) on {self.nodes} node(s) of "
            f"{self.memory_gb:.0f} GB"
        )
