"""Our assembled PETSc matrix against TOAST FilterBin's, from the same scans, on one thread.

Each side's time runs from the schedule to the matrix, so both include TOAST's simulation of the
boresight. Neither includes what a process does once: imports, and loading or compiling kernels.
`first_call_seconds` shows that cost.
"""

import json
import tempfile
from functools import partial

import healpy as hp
import numpy as np
import scipy.sparse
from mpi4py import MPI

from benchmarks.jobs import timed
from benchmarks.peers import FILTERS, NSIDE, observations, options, our_scans, paper_scans
from benchmarks.timing import comparison, in_turns, one_thread
from ebleak.formats.parts import Layout
from ebleak.geometry.healpix import Healpix
from ebleak.ground.assemble import AssembledOperator
from ebleak.ground.rows import MatrixRows, matrix_rows
from ebleak.ground.schedule import GroundSchedule
from ebleak.ground.sums import Sums
from ebleak.ground.timestream import filterbin_operator
from ebleak.ground.toolkit import toast


def by_ebleak(schedule: GroundSchedule) -> MatrixRows:
    """Make the PETSc matrix, and return the rows that it was given."""
    sums = Sums(Layout(Healpix(NSIDE), paired=True), MPI.COMM_SELF)
    with observations(schedule) as data:
        sums.add(our_scans(data))
    rows = matrix_rows(sums)
    AssembledOperator(rows.rows, rows.order, MPI.COMM_SELF, memory_gb=0).matrix.destroy()
    return rows


def by_filterbin(schedule: GroundSchedule, folder: str) -> None:
    """Have FilterBin write its matrix in a folder."""
    filterbin = filterbin_operator(NSIDE, FILTERS, folder)
    filterbin.write_obs_matrix = True
    with observations(schedule) as data:
        filterbin.apply(data)


def difference(rows: MatrixRows, folder: str) -> float:
    """Return the largest difference between our matrix and FilterBin's in a folder."""
    name = toast.ops.combine_observation_matrix(f"{folder}/filterbin_obs_matrix")
    expected = scipy.sparse.load_npz(name)
    index = (hp.ring2nest(NSIDE, rows.patch.pixels)[:, None] + [0, 12 * NSIDE**2]).ravel()
    local = rows.whole(MPI.COMM_SELF).tocoo()
    matrix = scipy.sparse.csr_matrix(
        (local.data, (index[local.row], index[local.col])), expected.shape
    )
    return float(np.abs(matrix - expected).max())


def main() -> None:
    """Print the comparison."""
    arguments = options(__doc__, scan_s=300)
    schedule = paper_scans(arguments.scans, arguments.scan_s)
    with tempfile.TemporaryDirectory() as folder, one_thread():
        ours, theirs = partial(by_ebleak, schedule), partial(by_filterbin, schedule, folder)
        rows, our_first = timed(ours)
        _, their_first = timed(theirs)
        if not (apart := difference(rows, folder)) < 1e-8:
            raise SystemExit(f"the matrices differ by {apart:.1e}")
        samples = in_turns({"ebleak": ours, "toast": theirs}, arguments.repeats)
    first = {"ebleak": round(our_first, 2), "toast": round(their_first, 2)}
    result = {**comparison(samples), "first_call_seconds": first, "max_difference": apart}
    print(json.dumps(vars(arguments) | result))


if __name__ == "__main__":
    main()
