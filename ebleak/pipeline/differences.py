"""The powers of the differences of one band's splits, in the data and in ebleak's simulations.

With w the splits' weights in their coadded map, and P the pseudo powers of every two of n splits,

    difference = sum over i, j of (w_i delta_ij - w_i w_j) P_ij / (n - 1).

Its mean is the noise of the coadded map, and the *residual* of a sky that the splits' filters treat
differently. For two splits it is the power of half their difference.
"""

from dataclasses import dataclass

import numpy as np

from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import gather
from ebleak.pipeline.cross_spectra import local_powers, mean_powers
from ebleak.pipeline.layout import pair_weights
from ebleak.pipeline.road import Road
from ebleak.spectra.response import ratio_or_zero

CHANNELS = ("BB", "EE", "EB")


@dataclass(frozen=True, eq=False)
class Difference:
    """One channel's pseudo powers in every bin, in uK^2.

    Powers have the shape (..., 2, bins): the difference, and the cross power of the splits.

    Attributes
    ----------
    data
        Those of the data.
    sky, mixed, noise
        Those of each simulation's sky, of its sky with its noise, and of its noise.
    """

    data: Array
    sky: Array
    mixed: Array
    noise: Array

    @property
    def mean_noise(self) -> Array:
        """The simulated noise in the difference."""
        return self.noise[:, 0].mean(axis=0)

    def simulated(self, factor: Array | float) -> Array:
        """Return the simulations' powers, with their noise power times a factor in each bin."""
        return self.sky + np.sqrt(factor) * self.mixed + factor * self.noise

    def residual(self, powers: Array) -> Array:
        """Return the sky that is expected in the difference of some powers.

        It follows their own cross power, so that it owes little to the model of the sky.
        """
        unlike, common = self.sky.mean(axis=0)
        return unlike + ratio_or_zero(unlike, common).clip(0, 1) * (powers[..., 1, :] - common)


def differences_of(road: Road, gains: Array) -> dict[str, Difference]:
    """Return, on rank 0, each of CHANNELS for a road of one band. Collective.

    The road needs the powers of its "splits" and of drawn "simulations". Each split's simulated
    noise is multiplied by one of the `gains`.
    """
    weights, bins = road.pairing.weights, road.bins.count
    of_difference = (np.diag(weights) - np.outer(weights, weights)) / (weights.size - 1)
    forms = np.array([of_difference, pair_weights(weights, weights)])

    def of_maps(powers: Array, first: list[int], second: list[int], factors: Array) -> Array:
        return np.tensordot(forms * factors, powers[np.ix_(first, second)][..., -bins:], 2)

    def terms(powers: Array, channel: str) -> list[Array]:
        drawn, parts = road.layout_of(channel).with_skies, road.pairing.parts
        sky = [drawn.start(part) for part in parts]
        noise = [place for part in range(len(road.bands)) for place in drawn.maps(part)[1:]]
        mixed = of_maps(powers, sky, noise, gains) + of_maps(powers, noise, sky, gains[:, None])
        of_noise = of_maps(powers, noise, noise, np.outer(gains, gains))
        return [of_maps(powers, sky, sky, np.ones(1)), mixed, of_noise]

    rows = local_powers(
        road, "simulations", lambda x: np.array([terms(x[name], name) for name in x]), CHANNELS
    )
    width = len(CHANNELS) * 3 * 2
    simulated = gather(np.reshape(rows, (len(rows), width, bins)), road.job.comm)
    data = {name: mean_powers(road, "splits", name) for name in CHANNELS}
    if road.job.comm.rank:
        return {}
    by_channel = simulated.reshape(-1, len(CHANNELS), 3, 2, bins).transpose(1, 2, 0, 3, 4)
    return {
        name: Difference(of_maps(data[name], places, places, np.ones(1)), *of_channel)
        for name, of_channel in zip(CHANNELS, by_channel, strict=True)
        for places in [road.layout_of(name).of_maps]
    }
