"""Where each band's maps lie among those of all bands, and the algebra of their splits."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement, product

import numpy as np

from ebleak.geometry.grid import Array

# The numbers of two bands, or of two parts.
Pair = tuple[int, int]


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
    def of_one_sky(self) -> "Layout":
        """That of a noiseless sky, of which each band has one map."""
        return Layout([1] * len(self.counts), self.extras)

    @property
    def with_skies(self) -> "Layout":
        """That of ebleak's own simulations, which have each band's sky before its noise."""
        return Layout([count + 1 for count in self.counts], self.extras)

    @property
    def without_extras(self) -> "Layout":
        """That of band powers, which the extra maps have gone into."""
        return Layout(self.counts, 0)

    @property
    def bands(self) -> Array:
        """The band of each place."""
        return np.repeat(np.arange(len(self.counts)), np.add(self.counts, self.extras))

    @property
    def of_maps(self) -> list[int]:
        """The places of all maps but the extra ones."""
        return [place for band in range(len(self.counts)) for place in self.maps(band)]

    @property
    def ordered(self) -> list[int]:
        """The places of all maps, and then of all extra maps, as `Method.combine` takes them."""
        bands = range(len(self.counts))
        return self.of_maps + [place for band in bands for place in self.extra_maps(band)]

    @property
    def owners(self) -> Array:
        """Where in `ordered` the extra map of each map's band is."""
        return sum(self.counts) + np.repeat(np.arange(len(self.counts)), self.counts)

    def block(self, powers: Array, first: int, second: int) -> Array:
        """Return the powers of the maps of two bands, from those of shape (maps, maps, ...)."""
        rows, columns = self.maps(first), self.maps(second)
        return powers[rows.start : rows.stop, columns.start : columns.stop]


def pair_weights(first: Array, second: Array) -> Array:
    """Return the weight of each pair of splits in a cross spectrum, given the splits' own weights.

    Only pairs of different splits count, since those have no noise bias (Tristram et al. 2005).
    Splits with the same number may share noise across bands. A band of one map shares none.
    """
    weights = np.outer(first, second)
    if 1 not in weights.shape:
        np.fill_diagonal(weights, 0)
    return weights / weights.sum()


def split_differences(block: Array) -> Array:
    """Return the power of the difference of each two splits, in the order of `triu_indices`."""
    i, j = np.triu_indices(len(block), 1)
    return block[i, i] + block[j, j] - block[i, j] - block[j, i]


def split_noise(block: Array) -> Array:
    """Return each split's noise, from the powers of all pairs, shape (splits, splits, ...).

    It comes from the splits' differences, which hold no sky. Of two splits those give only the
    mean.
    """
    count, autos = len(block), np.einsum("ii...->i...", block)
    differences = (autos[:, None] + autos - block - block.swapaxes(0, 1)).sum(axis=1)
    mean = differences.sum(axis=0) / (2 * count * (count - 1))
    if count == 2:
        return np.array([mean, mean])
    return (differences - count * mean) / (count - 2)


@dataclass(frozen=True, eq=False)
class Lone:
    """What is known of a band of one map.

    Attributes
    ----------
    noise, count
        The mean pseudo powers in each channel of so many noise maps.
    level
        The factor from those to the noise of the map as it came, before any gain was taken out.
    stated_by
        The key by which the user stated the noise. With None it is only an estimate.
    is_template
        Whether it has no E modes, as a template of lensing's B modes has none.
    """

    noise: Mapping[str, Array]
    level: float
    stated_by: str | None
    count: int
    is_template: bool = False


@dataclass(frozen=True, eq=False)
class Pairing:
    """How the spectra of every pair of splits make those of every pair of bands.

    Attributes
    ----------
    names, layout
        The bands, and where their splits lie among all splits.
    parts
        For each split, the number of the `Band` that holds it. A band whose splits have their own
        matrices or hits has one such *part* for each.
    weights
        Each split's weight in its band's coadded map. Those of a band add up to 1.
    lone
        The bands of one map whose noise has been found, by their numbers.
    """

    names: list[str]
    layout: Layout
    parts: Array
    weights: Array
    lone: Mapping[int, Lone] = field(default_factory=dict)

    @classmethod
    def of(cls, names: Sequence[str], counts: Sequence[int]) -> "Pairing":
        """Return equal weights, given the name and the number of splits of each part."""
        totals: defaultdict[str, int] = defaultdict(int)
        for name, count in zip(names, counts, strict=True):
            totals[name] += count
        splits = list(totals.values())
        parts = np.repeat(np.arange(len(counts)), counts)
        return cls(list(totals), Layout(splits, 0), parts, np.repeat(1 / np.array(splits), splits))

    @property
    def bands(self) -> range:
        """The numbers of the bands."""
        return range(len(self.names))

    @cached_property
    def pairs(self) -> list[Pair]:
        """The pairs of bands of which the first is not the later."""
        return list(combinations_with_replacement(self.bands, 2))

    def pairs_of(self, channel: str) -> list[Pair]:
        """Return the pairs of a channel. EB has both orders, with E from the first band."""
        if channel == "EB":
            return [(a, b) for a, b in product(self.bands, self.bands)]
        return self.pairs

    def noise_free(self, channel: str = "BB") -> list[int]:
        """Return which of its pairs are reported: all but a map of unstated noise with itself."""
        known = {band for band in self.bands if self.layout.counts[band] > 1}
        known |= {band for band, lone in self.lone.items() if lone.stated_by}
        return [n for n, (a, b) in enumerate(self.pairs_of(channel)) if a != b or a in known]

    @property
    def templates(self) -> frozenset[int]:
        """The bands that have no E modes."""
        return frozenset(band for band, lone in self.lone.items() if lone.is_template)

    def parts_of(self, band: int) -> list[int]:
        """Return the numbers of a band's parts."""
        return np.unique(self.parts[self.layout.maps(band)]).tolist()

    def band_of(self, part: int) -> int:
        """Return the number of a part's band."""
        return int(self.layout.bands[self.parts.searchsorted(part)])

    def weights_of(self, band: int) -> Array:
        """Return the weights of a band's splits."""
        return self.weights[self.layout.maps(band)]

    def cross(self, spectra: Array, pair: Pair) -> Array:
        """Return a pair's spectrum with no noise bias, from the shape (splits, splits, ...)."""
        weights = pair_weights(*map(self.weights_of, pair))
        return np.tensordot(weights, self.layout.block(spectra, *pair), 2)

    def noise(self, spectra: Array, pair: Pair) -> Array:
        """Return the noise of the coadded maps, which only splits of the same number can share."""
        first, second = map(self.weights_of, pair)
        count, block = min(first.size, second.size), self.layout.block(spectra, *pair)
        if count == 1:
            return np.zeros_like(block[0, 0])
        return np.tensordot(first[:count] * second[:count], split_noise(block[:count, :count]), 1)

    def mean_of(self, of_parts: Callable[[Pair], Array], pair: Pair) -> Array:
        """Return the mean, with the weights of `cross`, of a function of two parts."""
        weights, shares = pair_weights(*map(self.weights_of, pair)), defaultdict[Pair, float](float)
        first, second = (self.parts[self.layout.maps(band)].tolist() for band in pair)
        for i, j in np.argwhere(weights):
            shares[first[i], second[j]] += weights[i, j]
        return np.sum([share * of_parts(parts) for parts, share in shares.items()], axis=0)
