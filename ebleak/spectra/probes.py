"""The response of pseudo powers to each multipole of the sky, measured with random probes.

Filters, a method and an estimator together take the sky's coefficients a to harmonics M a. A pseudo
power is a weighted sum of their squares, so its mean is

    sum_l C_l sum_m < |M^T u|_lm^2 >,

where u is random, with those weights as its variances. One probe u sent backwards thus gives the
response of one pseudo power to every multipole, of B and of E at once.
"""

from collections.abc import Callable
from itertools import product

import numpy as np

from ebleak.geometry.patch import Array, as_complex
from ebleak.geometry.transforms import Transforms
from ebleak.parallel.blocks import chunks
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.spectra.estimator import Estimator, cross_spectra

# Decoupling mixes a bin with its neighbours, so this many beyond the last reported are probed too.
MARGIN = 2
# The probes of several bins go backwards together, up to so many values.
VALUES_AT_ONCE = 2**23


def default_probes(transfer_skies: int) -> int:
    """Return the probes per bin that suit the number of skies behind a transfer function."""
    return min(max(transfer_skies // 4, 2), 32)


def probe_responses(
    estimator: Estimator,
    backwards: Callable[[Array], Array],
    sky: Transforms,
    *,
    bins: int,
    numbers: range,
    seed: int,
    most: int = 0,
) -> Array:
    """Return responses, shape (numbers, 2, pseudo powers, lmax + 1), to EE and then to BB.

    Parameters
    ----------
    backwards
        The transpose of filters and method: it takes a block of the estimator's maps to maps on
        the patch of `sky`, whose transforms have no quadrature. It may be collective.
    bins
        The reported bins are among this many, counted from the first. Those far beyond stay zero,
        except in a row that is measured beside the one estimated.
    most
        If `backwards` is collective, the most `numbers` that any rank has.
    """
    lmax, all_bins = estimator.patch.lmax, len(estimator.average)
    modes = 2 * np.arange(lmax + 1) + 1
    scale = (estimator.patch.pixel_area / sky.patch.pixel_area) ** 2
    result = np.zeros((len(numbers), 2, len(estimator.coupling), lmax + 1))
    wanted = [
        index
        for index in range(len(estimator.coupling))
        if index % all_bins < bins + MARGIN
        or estimator.rows[index // all_bins] != estimator.rows[-1]
    ]

    def drawn(index: int, number: int) -> Array:
        rng = stream(seed, f"probe {index}", number)
        return gaussian_alm(estimator.average[index % all_bins] / modes, rng)

    together = max(1, VALUES_AT_ONCE // (estimator.patch.size * max(most, len(numbers), 1)))
    for group in chunks(len(wanted), together):
        probes = np.empty((len(wanted[group]), len(numbers), estimator.patch.size))
        for index, own in zip(wanted[group], probes, strict=True):
            for part in chunks(len(numbers), sky.maps_at_once):
                alms = np.array([drawn(index, number) for number in numbers[part]])
                own[part] = estimator.transposed(index // all_bins, alms)
        seen = as_complex(backwards(probes.reshape(-1, estimator.patch.size)))
        places = list(product(wanted[group], range(len(numbers))))
        for part in chunks(len(seen), sky.maps_at_once):
            for (index, row), alms in zip(
                places[part], sky.spin_modes(seen[part], 2, 2), strict=True
            ):
                result[row, :, index] = (
                    scale * modes * np.einsum("iil->il", cross_spectra(alms, lmax))
                )
    return result
