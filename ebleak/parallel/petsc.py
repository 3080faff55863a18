"""PETSc and SLEPc, started so that they leave our signals and arguments alone."""

import numpy as np
import slepc4py

from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import Comm, redistribute

slepc4py.init(["ebleak", "-no_signal_handler"])

from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

__all__ = ["PETSc", "SLEPc"]


def has_scalapack() -> bool:
    """Say whether this PETSc was built with ScaLAPACK."""
    return bool(PETSc.Sys.hasExternalPackage("scalapack"))


def dense_matrix(local: Array, comm: Comm, columns: int | None = None) -> "PETSc.Mat":
    """Return the dense matrix of which this rank holds the rows `local`.

    It shares their memory if they are in Fortran order. `columns` is this rank's part of the width.
    """
    sizes = ((len(local), None), (columns, local.shape[1]))
    matrix = PETSc.Mat().createDense(sizes, array=np.asfortranarray(local, float), comm=comm)
    matrix.assemble()
    return matrix


def equal_part(count: int, comm: Comm) -> range:
    """Return this rank's part of range(count) as ScaLAPACK needs it: equal parts, then the rest."""
    height = -(-count // comm.size)
    return range(count)[height * comm.rank : height * (comm.rank + 1)]


def scalapack_matrix(local: Array, comm: Comm, block: int) -> "PETSc.Mat":
    """Return a matrix with these rows, dealt out over a grid of ranks in square blocks."""
    rows = redistribute(local, len(equal_part(comm.allreduce(len(local)), comm)), comm)
    dense = dense_matrix(rows, comm, len(equal_part(local.shape[1], comm)))
    del rows
    PETSc.Options()["mat_scalapack_block_sizes"] = f"{block},{block}"
    matrix = dense.convert("scalapack", PETSc.Mat())
    dense.destroy()
    return matrix


def own_rows(matrix: "PETSc.Mat") -> Array:
    """Return this rank's rows of a dense or ScaLAPACK matrix, which is destroyed."""
    dense = matrix.convert("dense", PETSc.Mat())
    shape = (dense.getLocalSize()[0], dense.getSize()[1])
    rows = np.array(dense.getDenseArray(), order="C") if shape[0] else np.empty(shape)
    dense.destroy()
    matrix.destroy()
    return rows


def times(
    rows: Array, matrix: "PETSc.Mat", comm: Comm, block: int, *, transposed: bool = False
) -> Array:
    """Return this rank's rows times a ScaLAPACK matrix with such blocks, or times its transpose."""
    left = scalapack_matrix(rows, comm, block)
    product = left.matTransposeMult(matrix) if transposed else left.matMult(matrix)
    left.destroy()
    return redistribute(own_rows(product), len(rows), comm)
