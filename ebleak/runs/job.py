"""One job: its ranks, its store, its log and its warnings. Nothing heavy is imported here.

Every rank runs the same program. Rank 0 alone speaks, and a fault on any rank ends them all with
one message.
"""

import contextlib
import io
import time
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ebleak.errors import noted, warn
from ebleak.memory import node_memory_gb, peak_memory_gb
from ebleak.parallel.comm import NO_MPI, Comm
from ebleak.parallel.cores import limit_threads, on_root
from ebleak.parallel.failure import StopRequest, whole_job
from ebleak.parallel.launcher import launched_on_node, warn_of_another_mpi
from ebleak.parallel.resources import Resources
from ebleak.runs.progress import Clock, log, logging_to, watched

if TYPE_CHECKING:
    from ebleak.runs.store import Scratch, Store

LOG, PRODUCTS = "run.log", "products"


class Job:
    """The ranks that do some work together. By default it is one process that stores nothing.

    Attributes
    ----------
    comm, stop
        The communicator over which every step is collective, and what notes Slurm's signals.
    resources
        The ranks, threads and memory at hand.
    clock
        The time of each stage.
    warnings
        The text of each warning so far, if the job was `started`.
    blind
        Whether the data's BB is kept out of sight. No warning or line of the log may then quote it.
    """

    def __init__(self, comm: Comm = NO_MPI, resources: Resources | None = None) -> None:
        self.comm, self.stop = comm, StopRequest(comm)
        self.resources = resources or Resources(1, 1, 1, node_memory_gb())
        self.clock, self.warnings = Clock(speaks=comm.rank == 0), list[str]()
        self.blind, self._begun = False, time.monotonic()

    @cached_property
    def store(self) -> "Scratch":
        """What the steps ask for their products. It keeps them only `in_folder`."""
        from ebleak.runs.store import Scratch

        return Scratch(self.comm, self.clock)

    @contextlib.contextmanager
    def holding(self, claim: contextlib.AbstractContextManager[None]) -> Iterator[None]:
        """Let rank 0 hold a folder for the length of a block. Collective."""
        with contextlib.ExitStack() as stack:
            on_root(lambda: stack.enter_context(claim), self.comm)
            yield

    @contextlib.contextmanager
    def in_folder(
        self, folder: Path, claim: contextlib.AbstractContextManager[None]
    ) -> Iterator["Store"]:
        """Keep the products and the log of one run in a folder, which `claim` locks. Collective."""
        from ebleak.runs.store import Store

        with self.holding(claim), self.holding(logging_to(folder / LOG)):
            log.info("ebleak: %s, into %s", self.resources, folder)
            store = Store(folder / PRODUCTS, self.comm, self.clock, self.stop, blind=self.blind)
            self.store = store
            yield store
        # A sweep goes on to another run, which has its own times.
        self.clock, self._begun = Clock(speaks=self.comm.rank == 0), time.monotonic()
        del self.store

    @contextlib.contextmanager
    def warning_apart(self) -> Iterator[None]:
        """Let `warnings` hold only those of a block, while that lasts."""
        earlier = self.warnings
        try:
            with noted() as self.warnings:
                yield
        finally:
            self.warnings = earlier

    def share_warnings(self) -> None:
        """Have rank 0 issue the warnings that only other ranks have had. Collective."""
        for texts in self.comm.gather(self.warnings) or []:
            for text in texts:
                if text not in self.warnings:
                    warn(text)

    def facts(self) -> dict[str, Any]:
        """Return the ranks, the seconds of each stage and the peaks of memory. Collective."""
        return {
            "ranks": self.comm.size,
            "seconds": self.clock.seconds | {"total": time.monotonic() - self._begun},
            "peak_memory_per_rank_gb": self.comm.allgather(peak_memory_gb()),
        }


@contextlib.contextmanager
def started(*, mpi: bool = True, resumes: bool = True) -> Iterator[Job]:
    """Run a block as a command's job. Enter it before numpy is imported, to limit its threads.

    Parameters
    ----------
    mpi
        Whether it takes all the ranks of the launcher. Otherwise it is this process alone.
    resumes
        Whether it stores its work. Slurm's signals then wait until the work in hand is stored.
    """
    with contextlib.ExitStack() as stack:
        job = Job()
        if mpi:
            from mpi4py import MPI

            stack.enter_context(whole_job(MPI.COMM_WORLD))
            job = Job(MPI.COMM_WORLD, Resources.of_job(MPI.COMM_WORLD))
            stack.enter_context(job.stop.listening(defer=resumes))
            warn_of_another_mpi(job.comm)
        elif launched_on_node() > 1:
            limit_threads(job.comm)
        speaks = job.comm.rank == 0
        stack.enter_context(
            logging_to(None) if speaks else contextlib.redirect_stdout(io.StringIO())
        )
        if speaks:
            stack.enter_context(watched())
        job.warnings = stack.enter_context(noted(shown=speaks))
        yield job
        job.share_warnings()
