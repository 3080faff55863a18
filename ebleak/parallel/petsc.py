"""PETSc and SLEPc, started so that they leave our signals and arguments alone."""

import slepc4py
from mpi4py import MPI

from ebleak.geometry.patch import Array

slepc4py.init(["ebleak", "-no_signal_handler"])

from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

__all__ = ["PETSc", "SLEPc", "dense_matrix"]


def dense_matrix(local: Array, comm: MPI.Intracomm) -> "PETSc.Mat":
    """Return the distributed dense matrix of which this rank holds the rows `local`."""
    rows = (len(local), None)
    square = comm.allreduce(len(local)) == local.shape[1]
    matrix = PETSc.Mat().createDense((rows, rows if square else local.shape[1]), comm=comm)
    matrix.setUp()
    if len(local):
        matrix.getDenseArray()[:] = local
    matrix.assemble()
    return matrix
