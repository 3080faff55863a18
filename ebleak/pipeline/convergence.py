"""How far the passes of a band's splits still move its band powers, as `ebleak refine` sees it.

It has no method at hand, and no simulations. But what the Wiener filter leaves of a map, weighted
by the hits, is nearly the purified map. The error bars are those of Knox (1995) for its B modes.
They leave out the modes that the filters remove, and so err on the side of another pass.
"""

from collections.abc import Sequence

import numpy as np

from ebleak.geometry.patch import Array
from ebleak.geometry.transforms import Transforms
from ebleak.pipeline.refinement import Mixture
from ebleak.spectra.bins import Bins, band_average
from ebleak.spectra.estimator import cross_spectra

# The passes have converged if another would move no band power by this share of its error bar.
CONVERGED = 0.1


def next_change(last: float, contraction: float) -> float:
    """Return how far another pass would move the band powers, given how far the `last` did.

    Each step shrinks by somewhat less than the one before.
    """
    return last * float(np.clip(1.3 * contraction, 0.3, 0.9))


def band_power_change(splits: Sequence[Mixture], bins: Bins) -> float:
    """Return how far the last pass moved the worst of a band's BB powers, in its error bars."""

    def before_and_after(split: Mixture) -> Array:
        maps = np.array([split.residual - split.purified_change, split.residual])
        weights = split.loop.hits.repeat(2) / split.loop.variance
        return Transforms(split.loop.patch, quadrature=False).b_modes(weights * maps)

    count, lmax = len(splits), splits[0].loop.patch.lmax
    modes = np.stack(list(map(before_and_after, splits)), axis=1)
    average = band_average(bins.edges, lmax)[bins.asked]
    powers = np.array([cross_spectra(after_pass, lmax) @ average.T for after_pass in modes])
    coadded, autos = powers.sum(axis=(1, 2)), np.einsum("piib->pb", powers)
    cross = (coadded - autos) * count / (count - 1) if count > 1 else coadded
    hits, area = splits[0].loop.hits, splits[0].loop.patch.pixel_area
    fsky = np.sum(hits**2) ** 2 / np.sum(hits**4) * area / (4 * np.pi)
    noise = (coadded - cross)[-1] / np.sqrt(max(count - 1, 1))
    errors = np.hypot(coadded[-1], noise) * np.sqrt(2 / (np.diff(bins.edges**2)[bins.asked] * fsky))
    return float(np.max(np.abs(cross[1] - cross[0]) / errors))
