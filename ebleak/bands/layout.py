"""Where each band's maps lie among those of all bands, and the algebra of their splits."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ebleak.geometry.grid import Array


@dataclass(frozen=True)
class Layout:
    """Band after band, each has its `counts` of maps and then as many `extras`."""

    counts: Sequence[int]
    extras: int

    def start(self, band: int) -> int:
        """Return the place of a band's first map."""
        return sum(self.counts[:band]) + band * self.extras

    def maps(self, band: int) -> range:
        """Return the places of a band's maps."""
        return range(self.start(band), self.start(band) + self.counts[band])

    def extra_maps(self, band: int) -> range:
        """Return the places of its extra maps."""
        return range(self.maps(band).stop, self.start(band + 1))

    @property
    def bands(self) -> Array:
        """The band of each place."""
        return np.repeat(np.arange(len(self.counts)), np.add(self.counts, self.extras))

    @property
    def ordered(self) -> list[int]:
        """The places of all maps, and then of all extra maps, as `Method.combine` takes them."""
        numbers = range(len(self.counts))
        return [x for part in (self.maps, self.extra_maps) for band in numbers for x in part(band)]

    @property
    def owners(self) -> Array:
        """Where in `ordered` the extra map of each map's band is."""
        return sum(self.counts) + np.repeat(np.arange(len(self.counts)), self.counts)

    def block(self, powers: Array, first: int, second: int) -> Array:
        """Return the powers of the maps of two bands."""
        return powers[np.ix_(self.maps(first), self.maps(second))]


def cross_mean(block: Array) -> Array:
    """Return the mean over pairs of different splits, of powers of shape (splits, splits, ...).

    Splits with the same number may share noise across bands. A band of one map shares none.
    """
    first, second = block.shape[:2]
    if 1 in (first, second):
        return block.mean(axis=(0, 1))
    return block[~np.eye(first, second, dtype=bool)].mean(axis=0)


def noise_of(block: Array) -> Array:
    """Return the noise of the coadded maps: their power less the `cross_mean`."""
    return block.mean(axis=(0, 1)) - cross_mean(block)


def null_tests(splits: int) -> dict[str, tuple[Array, Array]]:
    """Return each null spectrum of a band as the weights of its splits in two maps, by name.

    They are the power of half of each difference, and the cross power of two differences that
    share no split. The latter is zero in the mean, whatever the noise.
    """
    unit = np.eye(splits)
    halves = {(i, j): (unit[i] - unit[j]) / 2 for i, j in combinations(range(splits), 2)}
    tests = {f"{i + 1}-{j + 1}": (half, half) for (i, j), half in halves.items()}
    for first in range(0, splits - 3, 4):
        a, b, c, d = range(first, first + 4)
        for one, two in (((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))):
            name = f"{one[0] + 1}-{one[1] + 1} x {two[0] + 1}-{two[1] + 1}"
            tests[name] = (halves[one], halves[two])
    return tests
