"""How far the difference of a named pair is from its expected noise and residual.

Unless the user's noise maps are of this very pair, its noise has one free level, which the bins
above the reported ones give. Noise that ebleak draws also takes its power in each bin from a
*reference*, the differences of the band's ordinary splits:

    expected = residual + level (N / N_ref) t^-a (reference - its residual).

N and N_ref are the simulated noise of the two. t is their ratio before the method, which is 1 for
halves that have the band's filters. Two halves of the band's own data hold the very noise of the
whole, and have a = 1. Halves with other noise, which their filters treat as they do a sky, have
a = 0. So a is taken to be 0.75 +- 0.5. The method may also take more of the halves' noise than of
the band's, by a share that depends on stripes which only each half has. Half of that change, too,
counts as an error.

Every simulation is judged as the data are, with a reference and a level of its own. Their scatter
thus holds the error of the expectation.
"""

from dataclasses import dataclass

import numpy as np

from ebleak.geometry.patch import Array
from ebleak.pipeline.differences import Difference
from ebleak.pipeline.null_tests import probability
from ebleak.pipeline.road import Road
from ebleak.pipeline.simulations import smoothed_ratios
from ebleak.sky.realisations import stream
from ebleak.spectra.response import ratio_or_zero

AUTOS = ("BB", "EE")
# The mean and the error of a.
EXPONENT, EXPONENT_ERROR = 0.75, 0.5
# A level that comes from a subtraction is taken to be at least this.
LEAST_LEVEL = 0.01
# The level comes from the bins that begin under this many times the last reported multipole.
LEVEL_REACH = 2
# The bins' correlation is undone if so many simulations show it. Bins that are so many apart or
# more correlate alike, as the error of a level makes them.
FEWEST_TO_DECORRELATE, FAR_APART = 20, 3


@dataclass(frozen=True, eq=False)
class Outcome:
    """One channel of a test in the reported bins, as pseudo powers in uK^2."""

    values: Array
    expected: Array
    error: Array
    probability: float


@dataclass(frozen=True, eq=False)
class _Reference:
    """A reference's difference and its residual, over its simulated noise.

    The first row of each is the data's, and the others are the simulations'. `curve` is a smooth
    form of the data's noise, with which those were made.
    """

    whole: Array
    residual: Array
    curve: Array

    @classmethod
    def exact(cls, test: Difference) -> "_Reference":
        """Return what stands for none: the simulated noise has the right spectrum."""
        ones = np.ones((1 + len(test.noise), test.mean_noise.size))
        return cls(ones, 0 * ones, ones[0])

    @classmethod
    def of(cls, road: Road, splits: Difference) -> "_Reference":
        """Return that of one channel of the band's ordinary splits."""

        def noise(powers: Array) -> Array:
            return (powers[..., 0, :] - splits.residual(powers)) / splits.mean_noise

        variances = noise(splits.simulated(1.0)).var(axis=0)
        curve = smoothed_ratios(road, noise(splits.data)[None], variances[None])[0]
        # The test's simulations have the same random streams, so each is paired with another.
        powers = np.concatenate([splits.data[None], np.roll(splits.simulated(curve), 1, axis=0)])
        whole, residual = np.array([powers[:, 0], splits.residual(powers)]) / splits.mean_noise
        return cls(whole, residual, curve)


def _references(road: Road, splits: dict[str, Difference]) -> dict[str, _Reference]:
    """Return those of BB and EE. Where the splits differ mostly in their E modes, B serves both."""
    of_b, of_e = (_Reference.of(road, splits[name]) for name in AUTOS)
    is_hidden = of_e.residual[1:].mean(axis=0) > of_b.curve
    arrays = zip(vars(of_b).values(), vars(of_e).values(), strict=True)
    return {"BB": of_b, "EE": _Reference(*(np.where(is_hidden, b, e) for b, e in arrays))}


def _upper_bins(road: Road) -> Array:
    edges, first = road.bins.edges, road.used[-1] + 1
    return first + np.flatnonzero(edges[first:-1] < LEVEL_REACH * edges[first])


def _levels(ratios: Array, references: Array, variances: Array) -> Array:
    """Return each realisation's level, from its noise in the upper bins and its reference's."""
    measured, expected = (np.sum(x / variances, axis=(-2, -1)) for x in (ratios, references))
    return (measured / np.maximum(expected, LEAST_LEVEL * np.sum(1 / variances))).clip(LEAST_LEVEL)


def _chance(deviates: Array) -> float:
    """Return the `probability` of the first row beside the others, with the bins decorrelated."""
    units = (deviates - deviates[1:].mean(axis=0)) / deviates[1:].std(axis=0)
    if len(units) > FEWEST_TO_DECORRELATE:
        correlation = units[1:].T @ units[1:] / (len(units) - 1)
        distances = np.abs(np.subtract.outer(*[np.arange(len(correlation))] * 2)).clip(0, FAR_APART)
        for distance in np.unique(distances):
            correlation[distances == distance] = correlation[distances == distance].mean()
        strengths, vectors = np.linalg.eigh(correlation)
        units = units @ (vectors / np.sqrt(strengths.clip(0.1))) @ vectors.T
    return probability(units[0], units[1:])


def _judged(first: Array, second: Array, offset: Array) -> Outcome:
    """Compare two positive powers of one mean, of which `offset` is no part of the test's own.

    Rows are the data and then the simulations. Their ratio is made Gaussian as Paulson (1942) does
    that of two variances.
    """
    floor = 1e-3 * second[1:].mean(axis=0)
    root = np.cbrt(np.maximum(first, floor) / np.maximum(second, floor))
    of_second = second[1:].var(axis=0) / first[1:].var(axis=0)
    deviates = (root - 1) / np.sqrt(1 + of_second * root**2)
    error = np.std((first - second)[1:], axis=0, ddof=1)
    return Outcome(first[0] - offset, second[0] - offset, error, _chance(deviates))


def _judged_eb(road: Road, test: Difference, factors: list[Array], autos: list[Array]) -> Outcome:
    """Judge EB by the correlation of E and B, which owes nothing to the level of the noise."""
    of_b, of_e = np.sqrt(factors)
    simulated = test.sky + (of_b + of_e) / 2 * test.mixed + of_b * of_e * test.noise
    powers = np.concatenate([test.data[None], simulated])[:, 0, road.used]
    sizes = np.sqrt(autos[0] * autos[1])[:, road.used]
    deviates = np.arctanh((powers / sizes).clip(-0.999, 0.999))
    correlations = powers[1:] / sizes[1:]
    expected, error = sizes[0] * correlations.mean(axis=0), sizes[0] * correlations.std(0, ddof=1)
    return Outcome(powers[0], expected, error, _chance(deviates))


class PairStatistics:
    """The three tests of one named pair.

    Parameters
    ----------
    test
        The pair's own differences.
    splits
        Those of the band's ordinary splits, if they are to give the spectrum of the noise.
    has_free_level
        Whether the level of the simulated noise is to be fitted.
    has_own_filters
        Whether the halves' filters are not the band's.

    Attributes
    ----------
    level
        The data's, or 1.
    outcomes
        Those of BB, EE and EB.
    """

    def __init__(
        self,
        road: Road,
        test: dict[str, Difference],
        splits: dict[str, Difference] | None,
        *,
        has_free_level: bool,
        has_own_filters: bool,
    ) -> None:
        self._test, self._upper = test, _upper_bins(road)
        self._references = {name: _Reference.exact(test[name]) for name in AUTOS}
        tilts = {name: np.ones(road.bins.count) for name in AUTOS}
        if splits:
            self._references = _references(road, splits)
        if splits and has_own_filters:
            ratios = {name: test[name].mean_noise / splits[name].mean_noise for name in AUTOS}
            tilts = {name: x / x[self._upper].mean() for name, x in ratios.items()}
        rng = stream(road.options.seed, "null exponent", 0)
        of_filters, of_method = rng.normal(0, EXPONENT_ERROR, (2, len(test["BB"].noise), 1, 1))
        self._tilt = tilts["EE"]
        self._doubts = {
            name: self._tilt**of_filters * (x / self._tilt) ** of_method
            for name, x in tilts.items()
        }
        levels = np.ones(1 + len(of_filters))
        if has_free_level:
            levels = self._fitted_levels(self._fitted_levels(1.0)[0])
        self.level, self.outcomes, autos = float(levels[0]), {}, []
        for name in AUTOS:
            powers, reference = self._powers(name, self.level), self._references[name]
            noise = levels[:, None] * test[name].mean_noise * self._tilt**-EXPONENT
            offsets = noise * reference.residual
            first = powers[:, 0] + offsets
            second = noise * reference.whole + test[name].residual(powers)
            used = (x[..., road.used] for x in (first, second, offsets[0]))
            self.outcomes[name] = _judged(*used)
            autos.append(powers[:, 0])
        factors = [self._factors(name, self.level) for name in AUTOS]
        self.outcomes["EB"] = _judged_eb(road, test["EB"], factors, autos)

    def _factors(self, channel: str, level: float) -> Array:
        """Return the factor on each simulation's noise power, shape (simulations, 1, bins)."""
        curve = self._references[channel].curve * self._tilt**-EXPONENT
        return level * curve * self._doubts[channel]

    def _powers(self, channel: str, level: float) -> Array:
        """Return the powers of the data, and then of simulations whose noise has this level."""
        test = self._test[channel]
        return np.concatenate([test.data[None], test.simulated(self._factors(channel, level))])

    def _fitted_levels(self, level: float) -> Array:
        """Return those of the data, and then of simulations whose noise has this level."""
        ratios, references = [], []
        for name in AUTOS:
            test, powers, of_band = (
                self._test[name],
                self._powers(name, level),
                self._references[name],
            )
            noise = test.mean_noise * self._tilt**-EXPONENT
            ratios.append(ratio_or_zero(powers[:, 0] - test.residual(powers), noise))
            references.append(of_band.whole - of_band.residual)
        found, expected = (np.stack(x, axis=1)[..., self._upper] for x in (ratios, references))
        return _levels(found, expected, np.var((found - level * expected)[1:], axis=0))
