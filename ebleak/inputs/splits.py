"""One band's whole maps, brought to what the road takes: corrected, checked and cut to a patch."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.maps import SkyMap
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.patch import Patch
from ebleak.geometry.stokes import as_qu
from ebleak.geometry.table import grid_of
from ebleak.inputs.matrices import check_matrix_cover
from ebleak.pipeline.dataset import Maps, Series
from ebleak.pipeline.passes import covered
from ebleak.pipeline.window import check_observed

# Takes a file to Q and U on a patch, and says whether they are purified.
Cut = Callable[[Path], tuple[Array, bool]]


def check_matrix(matrix: ObservationMatrix, qu: Array, *, is_model: bool) -> None:
    """Check a matrix against a map that it is said to have made, or to model."""
    if is_model:
        covered(qu, matrix)
    else:
        check_matrix_cover(matrix, qu)


def common_pixels(maps: Sequence[Array], matrix: ObservationMatrix | None) -> Array:
    """Return the pixels that some whole maps and any matrix all have, on the first map's grid."""
    grid = grid_of(maps[0])
    observed = grid.wrap(np.ones(grid.shape, bool))
    for qu in maps:
        observed &= grid.take(qu.any(axis=0), grid_of(qu))
    if matrix is not None:
        observed &= matrix.footprint_for(observed)
    if len(maps) > 1 and not observed.any():
        raise EbleakError("the maps have no pixel in common. Check their frames.")
    return observed


def is_unobserved(template: SkyMap) -> bool:
    """Say whether a template is as `ebleak template` wrote it."""
    return template.notes.get("EBMETHOD") == "unobserved" and bool(template.qu.any(axis=0).all())


def observed_template(
    template: SkyMap, path: Path, like: Grid, matrix: ObservationMatrix | None = None
) -> Array:
    """Return Q and U of a template as the pipeline has observed it, or else as a matrix does."""
    qu = template.qu
    if is_unobserved(template):
        if matrix is None:
            raise EbleakError(
                f"{path} is as `ebleak template` wrote it. Send it through the pipeline that made "
                "the map, and give the result."
            )
        qu = matrix.observe(qu)
    return as_qu(qu, f"the observed template {path}", grid=like, like="the map")


def on_patch(qu: Array, what: str, patch: Patch, weights: Array) -> Array:
    """Return a whole map on a patch, having checked that it has the pixels with some weight."""
    values = patch.cut(as_qu(qu, what, grid=patch.grid, like="the window"))
    check_observed(values, weights, what)
    return values


def series_of(columns: Sequence[tuple[Sequence[Path], Cut]], contents: object = None) -> Series:
    """Return simulations whose n-th has the n-th file of each column, as its `Cut` reads that."""

    def read(number: int) -> Maps:
        values, purified = zip(*(cut(paths[number]) for paths, cut in columns), strict=True)
        return Maps(np.array(values), np.array(purified))

    return Series(len(columns[0][0]), len(columns), read, contents)


def checked_spectrum(spectrum: Array, grid: Grid) -> Array:
    """Return the input spectrum of some simulations up to a grid's band limit."""
    power = np.asarray(spectrum, dtype=float)[: grid.lmax + 1]
    if power.shape != (grid.lmax + 1,) or not np.all((power[2:] > 0) & (power[2:] < np.inf)):
        raise EbleakError(
            f"the simulations' input spectrum must be positive from l = 2 to {grid.lmax}, the band "
            f"limit of {grid}. Extend it, and the simulations."
        )
    return power
