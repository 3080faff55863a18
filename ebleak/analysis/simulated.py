"""Skies and probes that go through a user's window, observation matrix and purification."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ebleak.formats.obsmat import ObservationMatrix
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.transforms import Transforms
from ebleak.methods.base import Method
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.spectra.estimator import Estimator
from ebleak.spectra.probes import probe_responses

MAPS_PER_BLOCK = 32
WINDOW_SKIES = 3


def window_leakage(estimator: Estimator, beam: Array, least: float) -> Array:
    """Return each bin's BB for unfiltered skies of E modes, over that for as much power in B.

    Their spectrum is flat, but for the beam. A bin with a response of `least` or less gives 0.
    """
    spectrum = beam**2 * (np.arange(beam.size) >= 2)
    alms = (gaussian_alm(spectrum, stream(1, "window", number)) for number in range(WINDOW_SKIES))
    leaked = estimator.auto_powers(np.array([estimator.transforms.e_map(alm) for alm in alms]))
    signal = estimator.windows @ spectrum
    return np.where(signal > least, leaked.mean(axis=0) / np.maximum(signal, least), 0)


@dataclass(frozen=True)
class Chain:
    """R, then a method, then a cut to the `patch` of an estimator."""

    matrix: ObservationMatrix
    method: Method
    patch: Patch

    def _forwards(self, skies: Array) -> Array:
        own = self.method.survey.patch
        treated = self.method.apply(own.take(self.matrix.apply(skies), self.matrix.patch))
        return self.patch.take(treated, own)

    def _backwards(self, maps: Array) -> Array:
        own = self.method.survey.patch
        treated = self.method.apply_transpose(own.take(maps, self.patch))
        return self.matrix.apply_transpose(self.matrix.patch.take(treated, own))

    def skies(
        self, mode: str, spectrum: Array, name: str, count: int, seed: int
    ) -> Iterator[Array]:
        """Yield the treated maps of skies of only "E" or "B" modes, from the stream `name`."""
        transforms = Transforms(self.matrix.patch)
        draw = transforms.e_map if mode == "E" else transforms.b_map
        for first in range(0, count, MAPS_PER_BLOCK):
            numbers = range(count)[first : first + MAPS_PER_BLOCK]
            alms = (gaussian_alm(spectrum, stream(seed, name, number)) for number in numbers)
            yield from self._forwards(np.array([draw(alm) for alm in alms]))

    def probes(self, estimator: Estimator, *, bins: int, count: int, seed: int) -> Array:
        """Return the estimator's `probe_responses`."""
        sky = Transforms(self.matrix.patch)
        return probe_responses(
            estimator, self._backwards, sky, bins=bins, numbers=range(count), seed=seed
        )
