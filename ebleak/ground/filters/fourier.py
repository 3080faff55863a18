"""Filters with a real gain at each frequency.

Samples that are not good count as zero, before and after. A scan is padded with zeros to the next
length whose only prime factors are 2, 3 and 5, and is then taken to repeat.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.fft
from pydantic import Field

from ebleak.geometry.patch import Array
from ebleak.ground.filters.chain import Filter, Step, Symmetric, Track
from ebleak.sky.realisations import stream


@dataclass(frozen=True, eq=False)
class _Convolution(Symmetric):
    length: int
    gain: Array

    def filter(self, timestreams: Array) -> Array:
        modes = scipy.fft.rfft(super().filter(timestreams), self.length)
        modes *= self.gain
        return super().filter(scipy.fft.irfft(modes, self.length)[:, : self.good.size])


class _Fourier(Step):
    seconds_per_sample: ClassVar[float] = 2.5e-8

    def gain(self, frequencies_hz: Array, track: Track, detector: int) -> Array:
        """Return the gain at frequencies above 0."""
        raise NotImplementedError

    def make(self, track: Track, good: Array, detector: int) -> Filter:
        length = scipy.fft.next_fast_len(good.size, real=True)
        frequencies = scipy.fft.rfftfreq(length, 1 / track.rate_hz)[1:]
        return _Convolution(good, length, np.append(0.0, self.gain(frequencies, track, detector)))


class HighPass(_Fourier):
    """Has Butterworth's gain, (1 + (cutoff / f)^(2 order))^(-1/2), and no phase."""

    cutoff_hz: float = Field(
        0.0,
        ge=0,
        le=1000,
        description="The cutoff frequency. 0 takes the scan frequency, whose period is two "
        "subscans.",
    )
    order: int = Field(4, ge=1, le=16, description="The order, which sets the steepness.")

    def gain(self, frequencies_hz: Array, track: Track, detector: int) -> Array:
        cutoff = self.cutoff_hz
        if not cutoff:
            # A scan of one subscan stands for half a period.
            spacings = np.diff(track.subscans[:, 0]) if len(track.subscans) > 1 else track.good.size
            cutoff = track.rate_hz / (2 * float(np.median(spacings)))
        return (1 + (cutoff / frequencies_hz) ** (2 * self.order)) ** -0.5


class CounterOneOverF(_Fourier):
    """Has the gain 1 / (1 + (knee / f)^alpha), with a knee for each detector."""

    knee_hz: float = Field(0.01, gt=0, le=1000, description="The detectors' median knee.")
    knee_scatter: float = Field(
        0.3, ge=0, le=3, description="The standard deviation of the knees' natural logarithm."
    )
    alpha: float = Field(2.0, gt=0, le=10, description="The slope of the noise that it counters.")
    seed: int = Field(1, ge=0, description="The seed from which the knees are drawn.")

    def gain(self, frequencies_hz: Array, track: Track, detector: int) -> Array:
        # The stream's name seeds it, and must never change.
        knee = self.knee_hz * stream(self.seed, "knee", detector).lognormal(0, self.knee_scatter)
        return 1 / (1 + (knee / frequencies_hz) ** self.alpha)
