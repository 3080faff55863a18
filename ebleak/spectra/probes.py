"""The response of pseudo powers to each multipole of the sky, measured with random probes.

Filters, a method and an estimator together take the sky's coefficients a to harmonics M a. A pseudo
power is a weighted sum of their squares, so its mean is

    sum_l C_l sum_m < |M^T u|_lm^2 >,

where u is random, with those weights as its variances. One probe u sent backwards thus gives the
response of one pseudo power to every multipole, of B and of E at once.
"""

from collections.abc import Callable

import numpy as np

from ebleak.geometry.patch import Array, as_complex
from ebleak.geometry.transforms import Transforms
from ebleak.parallel.blocks import chunks
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.spectra.estimator import Estimator, cross_spectra

# Decoupling mixes a bin with its neighbours, so this many beyond the last reported are probed too.
MARGIN = 2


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
    """
    lmax, all_bins = estimator.patch.lmax, len(estimator.average)
    modes = 2 * np.arange(lmax + 1) + 1
    scale = (estimator.patch.pixel_area / sky.patch.pixel_area) ** 2
    result = np.zeros((len(numbers), 2, len(estimator.coupling), lmax + 1))
    for index in range(len(estimator.coupling)):
        row, own = divmod(index, all_bins)
        if own >= bins + MARGIN and estimator.rows[row] == estimator.rows[-1]:
            continue
        probes = np.empty((len(numbers), estimator.patch.size))
        for part in chunks(len(numbers), sky.maps_at_once):
            streams = [stream(seed, f"probe {index}", number) for number in numbers[part]]
            alms = [gaussian_alm(estimator.average[own] / modes, rng) for rng in streams]
            probes[part] = estimator.transposed(row, np.array(alms))
        seen = as_complex(backwards(probes))
        for part in chunks(len(numbers), sky.maps_at_once):
            for response, pair in zip(result[part], sky.spin_modes(seen[part], 2, 2), strict=True):
                response[:, index] = scale * modes * np.einsum("iil->il", cross_spectra(pair, lmax))
    return result
