"""Rank 0 runs a serial program, and the other ranks join it for its collective steps."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from ebleak.errors import EbleakError
from ebleak.parallel.cores import sleep_until_all_arrive


def _end(crew: "Crew", error: EbleakError | None) -> None:
    crew.ended = True
    if error is not None:
        raise error


class Crew:
    """The ranks of such a job. `held` is what the steps keep on each rank between them."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm, self.ended, self._together = comm, False, False
        self.held: list[Any] = []

    def _step(self, order: Any, private: dict[str, Any]) -> Any:
        sleep_until_all_arrive(self.comm)
        function, arguments = self.comm.bcast(order)
        self._together = True
        result = function(self, *arguments, **private)
        self._together = False
        return result

    def run(self, function: Callable[..., Any], *arguments: Any, **private: Any) -> Any:
        """From rank 0, call `function(crew, *arguments)` on every rank, and `private` only here."""
        return self._step((function, arguments), private)

    def lead(self, program: Callable[["Crew"], None]) -> None:
        """Run a program on rank 0, whose errors are raised on every rank. Collective."""
        self.ended = False
        if self.comm.rank:
            while not self.ended:
                self._step(None, {})
            return
        try:
            program(self)
        except EbleakError as error:
            if self._together:
                raise
            self.run(_end, error)
        self.run(_end, None)
