"""Checks that compare several passes: of a band's splits, and of two skies that are proportional.

All maps are on one patch, with one weight for each pixel.
"""

from itertools import permutations

import numpy as np

from ebleak.geometry.patch import Array
from ebleak.methods.refinement import weighted_norm

# The sky of the check is this many times a B-only sky, and then about as bright as the E modes.
CHECK_FACTOR = -16.0
# Its map may miss that multiple by this share of the noise, or of itself if that is more.
OF_NOISE, OF_ITSELF = 0.3, 1e-4
# Two filters are alike if their maps of one sky differ by less than this share.
ALIKE = 0.003


def non_linearity(seen: Array, of_check: Array, hits: Array, variance: float) -> float:
    """Return how far the check's map is from its multiple of `seen`, over what is tolerated."""
    noise = np.sqrt(2 * np.count_nonzero(hits) * variance)
    tolerated = max(OF_NOISE * noise, OF_ITSELF * weighted_norm(of_check, hits))
    return weighted_norm(of_check - CHECK_FACTOR * seen, hits) / tolerated


def alike_filters(seen: Array, hits: Array) -> list[int]:
    """Return for each split the first one that made the same map of one sky."""
    filters = list[int]()
    for split, values in enumerate(seen):
        limit = ALIKE * weighted_norm(values, hits)
        same = (x for x in filters if weighted_norm(values - seen[x], hits) < limit)
        filters.append(next(same, split))
    return filters


def confused_splits(maps: Array, skies: Array, seen: Array, hits: Array) -> tuple[int, int] | None:
    """Return two splits whose passes have been confused, if there are any.

    Their passes are then the same, or differ against their skies, or one's map is far closer to the
    other's pass than to its own.
    """
    for one, other in permutations(range(len(maps)), 2):
        of_skies, of_seen = skies[one] - skies[other], seen[one] - seen[other]
        lengths = weighted_norm(of_skies, hits), weighted_norm(of_seen, hits)
        is_copy = lengths[1] < 1e-3 * lengths[0]
        is_swapped = np.sum(hits.repeat(2) * of_skies * of_seen) < -0.3 * np.prod(lengths)
        to_own, to_other = (weighted_norm(maps[one] - seen[x], hits) for x in (one, other))
        if is_copy or is_swapped or to_other < 0.5 * to_own:
            return one, other
    return None
