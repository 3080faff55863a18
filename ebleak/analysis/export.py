"""Assemble an observation matrix on all ranks, and write it from one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import scipy.sparse

from ebleak.errors import EbleakError
from ebleak.formats.obsmat import write_obsmat
from ebleak.ground.assemble import assemble_rows
from ebleak.ground.filters import ROWS_PER_SEGMENT
from ebleak.ground.operator import DetectorScan, FactoredOperator
from ebleak.limits import require_memory
from ebleak.parallel.blocks import Comm, gather
from ebleak.parallel.cores import on_root

T = TypeVar("T")
# The rows, their gathered copy and the copy in TOAST's order, at 12 bytes an entry.
BYTES_PER_ENTRY = 48


def on_every_rank(work: Callable[[], T], comm: Comm) -> T:
    """Run `work`, which must not communicate, and raise any rank's EbleakError on all of them."""
    results, message = [], None
    try:
        results.append(work())
    except EbleakError as error:
        message = str(error)
    if message := next(filter(None, comm.allgather(message)), None):
        raise EbleakError(message)
    return results[0]


def check_scan_memory(samples: float, poly_order: int | None, ground_order: int | None) -> None:
    """Refuse detector-scans with more samples than one rank can hold with their templates."""
    rows = max(ROWS_PER_SEGMENT, poly_order or 0) + (ground_order or 0)
    cure = "Take fewer detectors or samples, or spread them over more nodes"
    require_memory(samples * (48 + 16 * rows), "one rank's pointing and filters", cure)


def with_intensity(scan: DetectorScan) -> DetectorScan:
    """Add a stream of I alone to a scan's demodulated Q and U streams."""
    streams, samples, _ = scan.weights.shape
    weights = np.zeros((streams + 1, samples, 3))
    weights[0, :, 0], weights[1:, :, 1:] = 1, scan.weights
    return replace(scan, weights=weights)


def export_matrix(
    path: Path,
    scans: Sequence[DetectorScan],
    nside: int,
    comm: Comm,
    *,
    stokes: int = 3,
    rcond: float = 1e-3,
    order: str = "NESTED",
    convention: str = "COSMO",
    record: str,
    overwrite: bool,
) -> None:
    """Write the matrix of all ranks' detector-scans for TOAST's `ObsMat`. Collective."""
    what = f"the observation matrix at Nside {nside}"
    on_every_rank(lambda: require_memory(12 * nside**2 * 80, what, "Lower Nside"), comm)
    operator = FactoredOperator(scans, nside, comm, stokes=stokes, rcond=rcond)
    if not operator.covariance.data.any():
        raise EbleakError(
            "no pixel is seen at enough angles to solve for its Stokes parameters. Add detectors "
            "or scans, or lower filterbin.rcond_threshold."
        )
    reach = comm.allreduce(sum(block.columns.size**2 for block in operator.blocks))
    entries = min(operator.size**2, reach + stokes * operator.size)
    on_every_rank(lambda: require_memory(BYTES_PER_ENTRY * entries, what, "Lower Nside"), comm)
    rows = assemble_rows(operator)
    data, indices, counts = (
        gather(part, comm)
        for part in (rows.data, rows.indices.astype(np.int32), np.diff(rows.indptr).astype(int))
    )
    del rows

    def write() -> None:
        parts = (data, indices, np.concatenate([[0], np.cumsum(counts)]))
        matrix = scipy.sparse.csr_array(parts, shape=(operator.size,) * 2)
        layout = {"order": order, "convention": convention}
        write_obsmat(path, matrix, operator.patch, **layout, record=record, overwrite=overwrite)

    on_root(write, comm)
