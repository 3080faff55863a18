"""Smooth and positive spectra of several fields, fitted to their band powers.

A covariance that followed the data's own scatter would give low band powers more weight, and bias
a fit. So a field has few parameters. Its power is that of a part which all fields have in common,
such as the CMB, and of a part of its own. That is a power law, or a mixture of a few shapes, fitted
to the field's auto spectrum alone. The own parts of two fields have one correlation, from their own
three spectra. A further field thus leaves the model of the others as it was.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ebleak.geometry.grid import Array
from ebleak.pipeline.layout import Pair
from ebleak.pipeline.leakage import DUST_SLOPE

# The slopes in C_l that foregrounds may have, and how far from dust's they are expected to be.
SLOPES, SLOPE_SCATTER = np.arange(-3.6, 0.05, 0.1), 0.4
# They flatten below this multipole.
LOWEST = 10
# The common part has the expected size unless the data are more than so many errors from that.
SIGMAS = 3.0
ROUNDS = 3


@dataclass(frozen=True, eq=False)
class SmoothSky:
    """What mixes skies of unit power into each field, in uK and with no beam.

    Attributes
    ----------
    common
        Shape (fields, lmax + 1): the share of one sky that all fields have.
    own
        Shape (fields, components, lmax + 1): the shares of further skies.
    """

    common: Array
    own: Array

    def spectrum(self, pair: Pair) -> Array:
        """Return the C_l of two fields in uK^2."""
        first, second = pair
        return self.common[first] * self.common[second] + np.sum(
            self.own[first] * self.own[second], 0
        )


@dataclass(frozen=True, eq=False)
class BandPowersOf:
    """Band powers of some fields, or anything else that is linear in their spectra.

    Attributes
    ----------
    cross, windows
        Take a pair of fields to its power with no noise bias, shape (bins,), and to the matrix
        that gives that from the sky's C_l.
    noise, modes
        The power of each field's noise, shape (fields, bins), and each bin's number of modes.
    leakage
        The mean leakage that was taken off each field's power, if any. Its scatter is still there.
    """

    cross: Callable[[Pair], Array]
    windows: Callable[[Pair], Array]
    noise: Array
    modes: Array
    leakage: Array | None = None

    def errors(self, field: int, power: Array) -> Array:
        """Return those of a field's band powers, if its sky has that `power` in each bin."""
        total = np.abs(power) + np.abs(self.noise[field])
        if self.leakage is not None:
            total += np.abs(self.leakage[field])
        return np.sqrt(2 / self.modes) * np.maximum(total, 1e-12 * total.max() + 1e-150)


def power_law(slope: float, size: int) -> Array:
    """Return a C_l that is 1 at l = 80."""
    ell = np.arange(size)
    return (ell >= 2) * (np.maximum(ell, LOWEST) / 80) ** slope


def power_laws(size: int) -> list[tuple[Array, float]]:
    """Return each shape that a foreground may have, with the chi^2 that its slope costs."""
    return [(power_law(x, size)[None], ((x - DUST_SLOPE) / SLOPE_SCATTER) ** 2) for x in SLOPES]


def _common_share(measured: Array, errors: Array, windows: Array, known: Array) -> float:
    """Return the size of the `known` spectrum that is nearest to 1 and that the data allow."""
    design = windows @ np.array([known, power_law(DUST_SLOPE, known.size)]).T / errors[:, None]
    lengths = np.linalg.norm(design, axis=0)
    if len(measured) < 2 or not lengths.all():
        return 1.0
    inverse = np.linalg.inv((design / lengths).T @ (design / lengths) + 1e-9 * np.eye(2))
    size = (inverse @ (design / lengths).T @ (measured / errors))[0] / lengths[0]
    reach = SIGMAS * np.sqrt(inverse[0, 0]) / lengths[0]
    return max(float(np.clip(1, size - reach, size + reach)), 0.0)


def _fit_field(
    powers: BandPowersOf,
    field: int,
    known: Array,
    choices: Sequence[tuple[Array, float]],
    *,
    adjust: bool,
) -> tuple[Array, Array]:
    """Return the spectra of one field's common part and of its own."""
    from scipy.optimize import nnls

    measured, windows = powers.cross((field, field)), powers.windows((field, field))
    common, model = known, np.maximum(measured, windows @ known)
    for _ in range(ROUNDS):  # The weights come from the last fit, and only at first from the data.
        errors, fits = powers.errors(field, model), []
        if adjust:
            common = known * _common_share(measured, errors, windows, known)
        for shapes, penalty in choices:
            design = windows @ shapes.T / errors[:, None]
            lengths = np.linalg.norm(design, axis=0) + 1e-300
            amplitudes, misfit = nnls(design / lengths, (measured - windows @ common) / errors)
            fits.append((misfit**2 + penalty, amplitudes / lengths @ shapes))
        own = min(fits, key=lambda fit: fit[0])[1]
        model = windows @ (common + own)
    return common, own


def _correlation(powers: BandPowersOf, pair: Pair, common: Array, own: Array) -> float:
    """Return that of two fields' own parts, given the roots of their spectra.

    Their three spectra get the same weights, so that the sky's sample variance cancels.
    """
    if not (own[pair[0]].any() and own[pair[1]].any()):
        return 0.0
    rests, shapes, totals = [], [], []
    for a, b in (pair, (pair[0], pair[0]), (pair[1], pair[1])):
        windows = powers.windows((a, b))
        rests.append(powers.cross((a, b)) - windows @ (common[a] * common[b]))
        shapes.append(windows @ (own[a] * own[b]))
        totals.append(powers.errors(a, shapes[-1] + windows @ common[a] ** 2))
    weights = shapes[0] / (totals[1] * totals[2])
    across, first, second = np.array(rests) @ weights / (np.array(shapes) @ weights)
    if first > 0 and second > 0:
        across /= np.sqrt(first * second)
    return float(np.clip(across, -1, 1))


def _triangular_root(correlations: Array) -> Array:
    """Return the Cholesky factor of correlations, or of the nearest that each row can have."""
    root = np.zeros_like(correlations)
    for row, wanted in enumerate(correlations):
        for column in range(row):
            if root[column, column] > 1e-3:
                room = np.sqrt(max(1 - root[row] @ root[row], 0))
                needed = (wanted[column] - root[row] @ root[column]) / root[column, column]
                root[row, column] = np.clip(needed, -room, room)
        root[row, row] = np.sqrt(max(1 - root[row] @ root[row], 0))
    return root


def fit_smooth_sky(
    powers: BandPowersOf,
    known: Array,
    order: Sequence[int],
    choices: Sequence[tuple[Array, float]],
    *,
    adjust: bool = False,
    sizes: Mapping[int, float] | None = None,
) -> SmoothSky:
    """Return the model of some fields.

    Parameters
    ----------
    known
        The C_l in uK^2 that they have in common. With `adjust`, a field that clearly has more or
        less of it is given that.
    order
        The fields from the best measured to the worst. The n-th takes the first n components.
    choices
        Sets of shapes, each of shape (shapes, lmax + 1) and with the chi^2 that it costs. A field's
        own part is the positive mixture of one set that fits best.
    sizes
        The factor on `known` in any field where that is not to be fitted here.
    """
    count, sizes = len(order), sizes or {}
    fits = [
        _fit_field(powers, x, sizes.get(x, 1) * known, choices, adjust=adjust and x not in sizes)
        for x in range(count)
    ]
    common, own = np.sqrt(np.swapaxes(fits, 0, 1))
    correlations = np.eye(count)
    for row, column in zip(*np.tril_indices(count, -1), strict=True):
        first, second = sorted((order[row], order[column]))
        correlations[row, column] = _correlation(powers, (first, second), common, own)
    root = _triangular_root(correlations)[np.argsort(order)]
    return SmoothSky(common, root[:, :, None] * own[:, None])
