"""Covariances estimated from simulated maps, for pipelines that have no observation matrix."""

from collections.abc import Callable

import numpy as np

from ebleak.parallel.blocks import MESSAGE_BYTES, Comm, chunks, share
from ebleak.patch import Array


def sampled_covariance(
    simulate: Callable[[range], Array],
    realisations: range,
    size: int,
    comm: Comm,
    *,
    progress: Callable[[float], None] = lambda done: None,
) -> Array:
    """Return this rank's `share` of the rows of the mean of m m^T, cut at whole pixels.

    `simulate` takes a batch of realisations, and returns the maps that this rank makes of them.
    It takes about as many maps as a map has values to reach the analytic covariance's rank.
    """
    mine = share(size, comm, unit=2)
    rows = np.zeros((len(mine), size))
    for batch in chunks(len(realisations), max(1, min(512, MESSAGE_BYTES // (8 * size)))):
        maps = np.concatenate(comm.allgather(simulate(realisations[batch])))
        for part in chunks(len(mine), 1024):
            rows[part] += maps[:, mine[part]].T @ maps
        progress(batch.stop / len(realisations))
    rows /= len(realisations)
    return rows
