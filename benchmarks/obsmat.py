"""Our assembled PETSc matrix against TOAST FilterBin's, from the same scans and threads."""

import json
import tempfile

import healpy as hp
import numpy as np
import scipy.sparse
from mpi4py import MPI

from benchmarks.jobs import timed
from benchmarks.peers import FILTERS, NSIDE, observations, our_scans, paper_scans
from ebleak.formats.parts import Layout
from ebleak.geometry.healpix import Healpix
from ebleak.ground.assemble import AssembledOperator
from ebleak.ground.rows import MatrixRows, matrix_rows
from ebleak.ground.sums import Sums
from ebleak.ground.timestream import filterbin_operator
from ebleak.ground.toolkit import toast


def assemble(data: toast.Data) -> MatrixRows:
    """Go from boresight pointing to the PETSc matrix, and return the rows that it was given."""
    sums = Sums(Layout(Healpix(NSIDE), paired=True), MPI.COMM_SELF)
    sums.add(our_scans(data))
    own = matrix_rows(sums)
    AssembledOperator(own.rows, own.order, MPI.COMM_SELF, memory_gb=0).matrix.destroy()
    return own


def main() -> None:
    """Print the comparison."""
    schedule = paper_scans(__doc__)
    assemble(observations(schedule, pixels=1))  # Loads PETSc and the compiled kernels.
    data = observations(schedule)
    own, ours = timed(lambda: assemble(data))

    data = observations(schedule)
    with tempfile.TemporaryDirectory() as folder:
        filterbin = filterbin_operator(NSIDE, FILTERS, folder)
        filterbin.write_obs_matrix = True
        _, theirs = timed(lambda: filterbin.apply(data))
        name = toast.ops.combine_observation_matrix(f"{folder}/filterbin_obs_matrix")
        expected = scipy.sparse.load_npz(name)

    index = (hp.ring2nest(NSIDE, own.patch.pixels)[:, None] + [0, 12 * NSIDE**2]).ravel()
    local = own.whole(MPI.COMM_SELF).tocoo()
    matrix = scipy.sparse.csr_matrix(
        (local.data, (index[local.row], index[local.col])), expected.shape
    )
    result = {
        "detector_scans": 16 * len(schedule.scans),
        "entries": matrix.nnz,
        "max_difference": float(np.abs(matrix - expected).max()),
        "ebleak_seconds": ours,
        "toast_seconds": theirs,
        "ratio": theirs / ours,
    }
    if not result["max_difference"] < 1e-8:
        raise SystemExit(f"the matrices differ: {result}")
    print(json.dumps(result))


if __name__ == "__main__":
    main()
