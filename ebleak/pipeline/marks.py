"""A faint mark in each sky, by which the pipeline's map of it is told from that of any other.

The skies of two passes, or of two splits, differ by little, so their maps cannot be told apart as
they are. The mark is a random pattern of E modes above l = 2 Nside, where no band power is
measured. The pass takes it out again with the rest of the sky.
"""

from collections.abc import Sequence

import numpy as np

from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.passes import Mark
from ebleak.geometry.grid import Grid
from ebleak.geometry.patch import Array, Patch
from ebleak.sky.root import CovarianceRoot

# A mark's rms is at most these shares of the noise in the deepest pixel, and of its sky's step.
OF_NOISE, OF_STEP = 0.7, 0.1
# A mark counts as missing if this share of it is, and if that is so many standard deviations.
LACKING, SIGNIFICANCE = 0.7, 4


def _pattern(mark: Mark, patch: Patch) -> tuple[CovarianceRoot, Array]:
    ell = np.arange(patch.lmax + 1)
    band = 1.0 * (ell > patch.grid.resolved)
    root = CovarianceRoot(patch, band * 8 * np.pi * mark.rms_uk**2 / (band @ (2 * ell + 1)))
    # The old generator's stream is frozen, so a later NumPy draws the same pattern.
    return root, np.random.RandomState(mark.seed).standard_normal((1, root.size))


def new_mark(step_uk: float, noise_uk: float, seed: int) -> Mark:
    """Return a mark, given the rms of its sky's step and the noise in the map's deepest pixel."""
    return Mark(seed, float(f"{min(OF_NOISE * noise_uk, OF_STEP * step_uk):.3g}"))


def marks_on(patch: Patch, marks: Sequence[Mark | None]) -> Array:
    """Return some marks as maps, shape (marks, size). One that is None is zero."""
    maps = np.zeros((len(marks), patch.size))
    for row, mark in zip(maps, marks, strict=True):
        if mark:
            root, amplitudes = _pattern(mark, patch)
            row[:] = root.apply(amplitudes)[0]
    return maps


def mark_map(mark: Mark | None, grid: Grid) -> Array:
    """Return a mark's Q and U as a whole map."""
    whole = Patch.everywhere(grid)
    return whole.expand(marks_on(whole, [mark])[0])


def is_missing(mark: Mark, model: ObservationMatrix, difference: Array, weights: Array) -> bool:
    """Say whether a map lacks the mark, given its `difference` from a prediction that has it."""
    root, amplitudes = _pattern(mark, model.patch)
    weights, (seen,) = weights.repeat(2), model.apply(root.apply(amplitudes))
    # Over all patterns that might have been drawn, the overlap has this standard deviation.
    spread = np.linalg.norm(root.apply_transpose(model.apply_transpose(weights * difference[None])))
    lack = -np.sum(weights * difference * seen)
    return bool(lack > LACKING * np.sum(weights * seen**2) and lack > SIGNIFICANCE * spread)
