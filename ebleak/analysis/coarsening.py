"""A fine map on coarser pixels, where it can be purified."""

import numpy as np

from ebleak.analysis.coverage import check_cover
from ebleak.errors import EbleakError
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.regrid import binned
from ebleak.geometry.stokes import as_stokes, as_weights
from ebleak.geometry.table import grid_of


def coarsen_map(
    ground: Array,
    factor: int | None = None,
    *,
    like: Array | Grid | None = None,
    hits: Array | None = None,
) -> Array:
    """Return a map whose pixels are each the mean of a square of observed pixels of this one.

    Parameters
    ----------
    ground
        Q, U or I, Q, U.
    factor, like
        Give one: the side of a square, or any map on coarser pixels that such squares fill.
    hits
        Hits or inverse noise variances. With them the result is the map that the same timestreams
        would have given on the coarser pixels. Without them the observed pixels count alike.
    """
    values = as_stokes(ground, "the map")
    grid, observed = grid_of(values), values[-2:].any(axis=0)
    if (factor is None) == (like is None) or (factor is not None and factor < 2):
        raise EbleakError(
            "say how coarse the map is to be. Give --like, or a --factor of 2 or more."
        )
    if not observed.any():
        raise EbleakError("the map has no observed pixel. Give a polarisation map.")
    weights = 1.0 * observed
    if hits is not None:
        weights *= as_weights(hits, "the hit map", grid=grid, like="the map")
        cure = "Give the hits of this map"
        check_cover(weights[observed] > 0, "the hit map", cure=cure, otherwise="are left out")
    result = binned(values, weights, grid_of(like) if factor is None else grid.coarser(factor))
    if not np.any(result):
        raise EbleakError("the coarser grid has no pixel that the map observes. Check its box.")
    return result
