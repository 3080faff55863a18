"""A user's observation matrix, from a file of its entries or its factors, or a folder of parts."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np
import scipy.sparse

from ebleak.errors import EbleakError, Setting
from ebleak.filetypes import is_folder
from ebleak.formats.factors import is_in_factors
from ebleak.formats.obsmat import (
    ObservationMatrix,
    flip_u,
    matrix_files,
    read_matrix_file,
    warn_of_temperature,
)
from ebleak.formats.outputs import file_digest
from ebleak.formats.parts import INDEX, read_finished_index
from ebleak.geometry.cover import check_cover
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.table import grid_of
from ebleak.ground.assemble import AssembledOperator
from ebleak.ground.distributed import DistributedMatrix
from ebleak.ground.operator import Operator
from ebleak.limits import require_memory
from ebleak.parallel.blocks import redistribute, share
from ebleak.parallel.comm import NO_MPI, Comm, with_mpi
from ebleak.parallel.cores import from_root, on_root
from ebleak.pipeline.survey import Filters
from ebleak.runs.job import Job

if TYPE_CHECKING:
    from ebleak.ground.rows import MatrixRows

_NO_ENTRIES = scipy.sparse.csr_array((0, 0))


def form_of(path: Path, *options: object) -> str:
    """Return "parts", "factors" or "file". The first two record their own order and convention."""
    if not is_folder(path) and not is_in_factors(path):
        return "file"
    form = "parts" if is_folder(path) else "factors"
    if any(options):
        raise EbleakError(
            f"the matrix {path} is in {form}, and knows its order and convention, and its "
            "covariance. Leave them out."
        )
    return form


def read_parts(folder: Path, comm: Comm) -> tuple["MatrixRows", str]:
    """Return this rank's rows of Q and U, in COSMO, and the folder's digest. Collective."""
    from ebleak.ground.rows import matrix_rows
    from ebleak.ground.stream import add_stored
    from ebleak.ground.sums import Sums

    index = from_root(lambda: read_finished_index(folder), comm)
    sums = Sums(index.layout, comm)
    size = from_root(lambda: sum(path.stat().st_size for path in folder.glob("tiles.*")), comm)
    sums.require(size / comm.size)
    add_stored(sums, folder, index)
    local = matrix_rows(sums)
    if local.stokes == 3:
        rows = local.rows[np.arange(local.rows.shape[0]) % 3 > 0]
        of_intensity = rows.indices % 3 == 0
        powers = (
            comm.allreduce(np.sum(rows.data[part] ** 2)) for part in (of_intensity, ~of_intensity)
        )
        temperature = (next(powers) / next(powers)) ** 0.5
        warn_of_temperature(temperature, f"the observation matrix {folder}")
        local = replace(local, rows=rows[:, np.arange(rows.shape[1]) % 3 > 0], stokes=2)
    if index.layout.convention == "IAU":
        flip_u(local.rows)
    return local, from_root(lambda: file_digest(folder / INDEX), comm)


def _distributed_factors(path: Path, comm: Comm) -> DistributedMatrix:
    from ebleak.ground.factored import dealt_operator, read_checked

    factors, written, digest = on_root(lambda: read_checked(path), comm) or (None, None, None)
    operator, (written, digest) = dealt_operator(factors, comm), comm.bcast((written, digest))
    return DistributedMatrix(
        operator.patch, _NO_ENTRIES, digest, operator=operator, written=written
    )


def _shared_rows(whole: scipy.sparse.csr_array, size: int, comm: Comm) -> scipy.sparse.csr_array:
    """Return this rank's share of the rows of a matrix, which is empty but on rank 0."""
    counts = redistribute(np.diff(whole.indptr).astype(np.int64), len(share(size, comm)), comm)
    data = redistribute(whole.data.astype(float, copy=False), counts.sum(), comm)
    indices = redistribute(whole.indices.astype(np.int32, copy=False), counts.sum(), comm)
    starts = np.append(0, np.cumsum(counts))
    return scipy.sparse.csr_array((data, indices, starts), (counts.size, size))


@dataclass(frozen=True)
class MatrixFile:
    """Where a matrix is, and what its file does not record. `read_obsmat` explains each."""

    path: Path
    order: str | None = None
    convention: str | None = None
    covariance: Path | None = None
    like: Grid | None = None

    @property
    def files(self) -> list[Path]:
        """What it is read from."""
        return [*matrix_files(self.path), *filter(None, [self.covariance])]

    @property
    def _form(self) -> str:
        return form_of(self.path, self.order, self.convention, self.covariance)

    def _entries(self) -> ObservationMatrix:
        return read_matrix_file(self.path, self.order, self.convention, self.covariance, self.like)

    def _whole(self) -> ObservationMatrix:
        """Return the matrix in the memory of this process."""
        if self._form == "file":
            return self._entries()
        comm = with_mpi(NO_MPI)
        if self._form == "factors":
            return _distributed_factors(self.path, comm)
        rows, digest = read_parts(self.path, comm)
        what = f"the observation matrix {self.path}, on one rank,"
        require_memory(64 * rows.rows.nnz, what, "Run the command under mpirun or srun")
        return ObservationMatrix(rows.patch, rows.whole(comm), digest)

    def read(self, job: Job) -> ObservationMatrix:
        """Return the matrix, spread over the ranks if the job has any. Collective.

        They each read some of a folder of parts. Rank 0 reads a file.
        """
        comm, memory_gb = job.comm, job.resources.nodes * job.resources.free_gb
        if comm is NO_MPI:
            return self._whole()
        if (form := from_root(lambda: self._form, comm)) == "factors":
            return _distributed_factors(self.path, comm)
        if form == "parts":
            local, digest = read_parts(self.path, comm)
            operator = AssembledOperator(local.rows, local.order, comm, memory_gb)
            return DistributedMatrix(
                local.patch, _NO_ENTRIES, digest, operator=operator, written=local.solved
            )
        whole = on_root(self._entries, comm)
        entries = scipy.sparse.csr_array(whole.matrix) if whole else _NO_ENTRIES
        patch, written = comm.bcast(
            whole and (whole.patch, whole.patch.cut_scalar(whole.footprint))
        )
        rows = _shared_rows(entries, patch.size, comm)
        operator = AssembledOperator(rows, np.arange(patch.pixels.size), comm, memory_gb)
        return DistributedMatrix(patch, entries, operator=operator, written=written)


class MatrixSource(Protocol):
    """A `MatrixFile`, or what stands in for one. Equal sources give the same matrix."""

    @property
    def files(self) -> list[Path]:
        """What it is read from."""

    def read(self, job: Job) -> ObservationMatrix:
        """Return the matrix. Collective."""


class LatestMatrix:
    """Holds the matrix that was asked for last, so that bands which share one read it once."""

    def __init__(self, job: Job) -> None:
        self._job, self._held = job, dict[MatrixSource, ObservationMatrix]()

    def read(self, file: MatrixSource) -> ObservationMatrix:
        """Return a matrix, and let any other go. Collective."""
        if file not in self._held:
            for matrix in self._held.values():
                if isinstance(matrix, DistributedMatrix):
                    matrix.free()
            self._held.clear()
            self._held[file] = file.read(self._job)
        return self._held[file]

    def operator(self, file: MatrixSource) -> Operator:
        """Return it as what takes each rank's own maps."""
        return Filters.of(self.read(file)).load()


def check_matrix_cover(matrix: ObservationMatrix, qu: Array) -> None:
    """Check that a matrix which is said to have made a map has its pixels."""
    check_cover(
        matrix.footprint_for(qu)[qu.any(axis=0)],
        "the observation matrix",
        cure=(
            "Give the matrix of the scans that made this map, and check ",
            Setting("obsmat_order"),
            ". If it is only a model, use `ebleak refine`",
        ),
        otherwise="are left out",
    )


def read_obsmat(
    path: str | Path,
    *,
    order: str | None = None,
    convention: str | None = None,
    covariance: str | Path | None = None,
    like: Array | Grid | None = None,
) -> ObservationMatrix:
    """Read an observation matrix R, which takes a sky's Q and U to those of its filtered map.

    Parameters
    ----------
    path
        An `.npz` from TOAST or `ebleak obsmat`, the root name of FilterBin's slices, a file of
        factors, or a folder of parts. The last two start MPI, and this rank reads them whole.
    order, convention
        "NESTED" or "RING", and "COSMO" or "IAU". TOAST records neither; the first of each is its
        default and ours.
    covariance
        For a noise-weighted matrix, P^T N^-1 F P, the map of (P^T N^-1 P)^-1 that FilterBin wrote
        beside it.
    like
        For a CAR matrix from TOAST, which records no grid, any map on the matrix's own pixels.

    Returns
    -------
    ObservationMatrix
        The block of R that takes Q and U to Q and U, which has no unit.
    """
    covariance = Path(covariance) if covariance else None
    grid = None if like is None else grid_of(like)
    return MatrixFile(Path(path), order, convention, covariance, grid).read(Job())
