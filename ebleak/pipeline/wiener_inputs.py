"""What a Wiener filter learns from the maps themselves: their noise, and their sky's EE.

For passes neither need be precise. Too much noise or too little sky leaves leakage after any number
of them, while the other errors only slow them, so each estimate leans the other way.
"""

import numpy as np
from scipy.spatial import KDTree

from ebleak.formats.obsmat import ObservationMatrix
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.transforms import Transforms
from ebleak.pipeline.leakage import DUST_SLOPE
from ebleak.spectra.bins import band_average
from ebleak.spectra.estimator import cross_spectra

# Without hits, a pixel's noise variance is the mean of what the splits show in this many.
NEIGHBOURS = 48
# The hits of a model are found in so many rounds, each with so many random maps.
HIT_ROUNDS, HIT_PROBES = 6, 16
# The noise is that of the quietest of so many bins, from half of the resolved multipoles on.
NOISE_BINS = 4
# Foregrounds are measured up to this multipole, and their spectrum is flat below the next.
FOREGROUND_ELL, FLAT_BELOW = 120, 20
# The share of their power that the filters are taken to have left.
KEPT = 0.5


def _powers(patch: Patch, hits: Array, maps: Array, mode: str) -> Array:
    """Return the C_l of the "E" or "B" modes of each pair of maps, weighted by the hits."""
    transforms, weighted = Transforms(patch, quadrature=False), hits.repeat(2) * maps
    modes = transforms.e_modes(weighted) if mode == "E" else transforms.b_modes(weighted)
    return cross_spectra(modes, patch.lmax) * 4 * np.pi / patch.pixel_area


def pixel_variances(splits: Array, window: Patch, hits: Array | None) -> Array:
    """Return the noise variance of each pixel of each split, from the splits' scatter.

    The splits are on the pixels of a `window`, and so are any of their `hits`.
    """
    scatter = splits.var(axis=0, ddof=1).reshape(-1, 2).mean(axis=1)
    if hits is not None:
        return np.mean(scatter / np.mean(1 / hits, axis=0)) / hits
    centres = window.grid.centres(window.pixels).T
    tree, smooth = KDTree(centres), []
    for start in range(0, len(centres), 2**16):
        _, near = tree.query(centres[start : start + 2**16], range(1, min(NEIGHBOURS, tree.n) + 1))
        smooth.append(scatter[near].mean(axis=1))
    return np.tile(np.concatenate(smooth), (len(splits), 1))


def hits_of(model: ObservationMatrix) -> Array:
    """Return about the relative hits of a model's pixels, from its asymmetry. Collective.

    The filters take out K = I - R', and H K is nearly symmetric. So h_i^2 is the sum over j of
    h_j K_ji^2, over that of K_ij^2 / h_j. Random maps give both sums, in a few rounds.
    """
    hits, rng = np.ones(model.patch.pixels.size), np.random.default_rng(8)
    for _ in range(HIT_ROUNDS):
        probes, roots = rng.choice([-1.0, 1.0], (HIT_PROBES, 2 * hits.size)), hits.repeat(2) ** 0.5
        columns, rows = (
            np.sum((maps - product(maps)) ** 2, axis=0).reshape(-1, 2).sum(axis=1)
            for product, maps in (
                (model.apply_transpose, probes * roots),
                (model.apply, probes / roots),
            )
        )
        is_filtered = (columns > 1e-12) & (rows > 1e-12)
        if not is_filtered.any():
            break
        found = np.sqrt(columns[is_filtered] / rows[is_filtered])
        hits = np.full(hits.size, found.min())
        hits[is_filtered] = found
        hits = (hits / hits.max()).clip(1e-4)
    return hits.round(5)


def variance_of(patch: Patch, hits: Array, maps: Array) -> float:
    """Return the variance of Q or U in the deepest pixel, for noise with some maps' B modes."""
    edges = np.linspace(patch.grid.resolved // 2, patch.lmax + 1, NOISE_BINS + 1).astype(int)
    power = np.mean([_powers(patch, hits, values[None], "B")[0, 0] for values in maps], axis=0)
    return float(np.min(band_average(edges, patch.lmax) @ power) / hits.sum() / patch.pixel_area)


def spectrum_of(
    patch: Patch, hits: Array, splits: Array, beam: Array, cmb: Array, variance: float
) -> Array:
    """Return the EE of some splits' sky with its `beam`: the `cmb`'s, and any excess as dust.

    `variance` is that of one split's deepest pixel.
    """
    power = _powers(patch, hits, splits.mean(axis=0)[None], "E")[0, 0]
    power = (power - variance / len(splits) * patch.pixel_area * hits.sum()) / np.sum(hits**2)
    ell = np.arange(patch.lmax + 1)
    dust = (ell >= 2) * np.maximum(ell, FLAT_BELOW) ** DUST_SLOPE * beam**2
    top = min(FOREGROUND_ELL, patch.grid.resolved)
    modes = (2 * ell + 1) * (ell >= top // 4) * (ell <= top)
    amplitude = modes @ (power / KEPT - cmb * beam**2) / (modes @ dust)
    return cmb * beam**2 + float(f"{max(amplitude, 0):.2g}") * dust
