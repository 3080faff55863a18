"""A ground template in bins of azimuth."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from ebleak.geometry.patch import Array
from ebleak.ground.filters.chain import Filter, Step, Symmetric, Track
from ebleak.jit import kernel


@kernel()
def _less_means(timestreams: Array, bins: Array, counts: Array) -> Array:
    result = np.zeros(timestreams.shape)
    for row in range(len(timestreams)):
        sums = np.zeros(counts.size)
        for sample in range(bins.size):
            if bins[sample] >= 0:
                sums[bins[sample]] += timestreams[row, sample]
        means = sums / counts
        for sample in range(bins.size):
            if bins[sample] >= 0:
                result[row, sample] = timestreams[row, sample] - means[bins[sample]]
    return result


@dataclass(frozen=True, eq=False)
class _LessMeans(Symmetric):
    """Takes from each sample the mean of its bin. One that is not good has the bin -1."""

    bins: Array
    counts: Array

    def filter(self, timestreams: Array) -> Array:
        return _less_means(timestreams, self.bins, self.counts)


class GroundBins(Step):
    """Subtracts each stream's mean over the scan in each bin of azimuth."""

    width_deg: float = Field(2.0, ge=0.01, le=360, description="The width of a bin in azimuth.")
    by_direction: bool = Field(
        True, description="Whether leftward and rightward subscans each have their own bins."
    )

    def make(self, track: Track, good: Array, detector: int) -> Filter:
        labels = 2 * np.floor(np.degrees(track.azimuth) / self.width_deg)
        if self.by_direction:
            labels += np.gradient(track.azimuth) > 0
        _, numbers, counts = np.unique(labels[good], return_inverse=True, return_counts=True)
        bins = np.full(good.size, -1)
        bins[good] = numbers
        return _LessMeans(good, bins, counts)
