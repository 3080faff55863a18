"""The step that tests whether a band's splits agree: their differences should hold noise alone."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np

from ebleak.formats.nulls import OWN_DIFFERENCE, NullTest
from ebleak.geometry.grid import Array
from ebleak.pipeline.layout import Layout
from ebleak.pipeline.road import Road


@cache
def null_weights(splits: int) -> dict[str, tuple[Array, Array]]:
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


def null_spectra(spectra: Array, layout: Layout) -> Array:
    """Return all bands' null spectra, shape (tests, bins), from those of every pair of maps."""
    nulls = [
        np.einsum("i,j,ijb", *weights, layout.block(spectra, band, band))
        for band, count in enumerate(layout.counts)
        for weights in null_weights(count).values()
    ]
    return np.reshape(nulls, (-1, spectra.shape[-1]))


def unskewed(powers: Array) -> Array:
    """Return the cube root of powers whose mean is 1, which is nearly Gaussian.

    It goes on as a straight line below one half, since a decoupled power may be zero or less.
    """
    root = np.cbrt(np.maximum(powers, 0.5))
    return root + np.minimum(powers - 0.5, 0) / (3 * root**2)


def probability(values: Array, samples: Array) -> float:
    """Return the chance that a simulation lies further from the others' mean than these values do.

    Each bin's distance has Student's distribution, and becomes the Gaussian deviate that is as
    likely. Their squares add up to chi^2, whose tail is then right even for few simulations. It is
    widened if the simulations, each against the others, show that the bins are correlated.
    """
    from scipy.special import gammaincc, ndtri, stdtr

    mean = samples.mean(axis=0)
    if np.all(mean > samples.std(axis=0) / 2):  # They are auto spectra.
        values, samples = unskewed(values / mean), unskewed(samples / mean)

    def chi_squared(deviations: Array, squares: Array, count: int) -> Array:
        """Return that of deviations from the mean of `count` others, which have these squares."""
        errors = np.sqrt(squares / (count - 1) * (1 + 1 / count))
        return np.sum(ndtri(stdtr(count - 1, -np.abs(deviations) / errors)) ** 2, axis=-1)

    count, deviations = len(samples), samples - samples.mean(axis=0)
    squares, more = np.sum(deviations**2, axis=0), count / (count - 1)
    found = chi_squared(values - samples.mean(axis=0), squares, count)
    simulated = chi_squared(more * deviations, squares - more * deviations**2, count - 1)
    scale = max(simulated.var(ddof=1) / values.size, 2)
    return float(gammaincc(values.size / scale, found / scale))


def _source_of_noise(road: Road, band: int) -> str:
    if road.has("simulations"):
        return "the band's simulations"
    is_given = "noise_simulations" in road.first_part(band).series
    return "the band's noise simulations" if is_given else OWN_DIFFERENCE


def run_null_tests(road: Road) -> None:
    """Set `road.nulls`, with their probabilities on rank 0 if there are simulations.

    A test's spectrum is the BB, EE or EB of (m_i - m_j) / 2, or its cross power with another such
    difference, shape (bins,), in uK^2. `probability` compares it with the simulations'.
    """
    road.nulls, pairing = [], road.pairing
    if not road.options.of_splits:
        return
    bands = enumerate(pairing.layout.counts)
    labels = [(band, test) for band, count in bands for test in null_weights(count)]
    for channel, data in road.data.items():
        for number, ((band, name), values) in enumerate(zip(labels, data.nulls, strict=True)):
            test = NullTest(pairing.names[band], name, channel, values)
            # No simulation knows which E modes each split's own pipeline has lost.
            if road.simulated and not (channel == "EE" and road.first_part(band).has_unlike_passes):
                samples = road.simulated[channel].nulls[:, number]
                is_auto = channel != "EB" and " x " not in name
                test = replace(
                    test,
                    expected=samples.mean(axis=0),
                    error=samples.std(axis=0, ddof=1),
                    probability=probability(values, samples),
                    noise=_source_of_noise(road, band) if is_auto else "",
                )
            road.nulls.append(test)
