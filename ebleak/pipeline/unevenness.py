"""The step that finds where the foregrounds are brighter, so that the simulations follow them.

Uneven foregrounds have fewer modes than even ones of the same mean power, and scatter more. The
window is divided into smooth cells. In each, the cross power of the splits' B fields is compared
with that of even skies which have gone the same way. A band stays even unless its cells clearly
differ.
"""

from functools import partial

import numpy as np

from ebleak.formats.products import Product
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.transforms import multipoles
from ebleak.parallel.blocks import share, total
from ebleak.pipeline.band_powers import lone_noise_factor, windows_of
from ebleak.pipeline.dataset import Maps
from ebleak.pipeline.drawing import SkyDrawer, cell_shares
from ebleak.pipeline.layout import pair_weights
from ebleak.pipeline.method import stack_splits
from ebleak.pipeline.noise_shape import noise_maps
from ebleak.pipeline.road import Road
from ebleak.pipeline.treatment import AFTER, BEFORE, Treatment
from ebleak.runs.keys import make_key
from ebleak.runs.progress import log
from ebleak.spectra.estimator import cross_spectra

TRIAL_SKIES = 8
# Foregrounds are worth the work if they have this share of the power in some bin.
NOTABLE = 0.25
# A cell has about so many modes, within these limits on their number.
MODES_OF_CELL, FEWEST_CELLS, MOST_CELLS = 10, 3, 48
# Cells differ if even foregrounds would make them differ as much this seldom.
CHANCE = 0.05
# No cell is taken to have less than this share of the mean power.
FAINTEST = 0.02


def _foreground_shares(road: Road, band: int) -> Array:
    """Return the foregrounds' share of a band's power of B, noise included, in each bin."""
    assert road.sky is not None
    windows, data = windows_of(road, "BB", (band, band)), road.data["BB"]
    number, whole = road.pairing.pairs.index((band, band)), road.sky.b.spectrum((band, band))
    others = np.abs(data.noise[number]) + np.abs(data.leakage[number])
    return (windows @ (whole - road.sky.b.common[band] ** 2) / (windows @ whole + others)).clip(
        0, 1
    )


def _cell_centres(window: Patch, weights: Array, count: int) -> Array:
    """Return the unit vectors of cells that have about equal shares of the weight."""
    from scipy.cluster.vq import kmeans2

    # Even steps through the sum of the weights pick pixels in proportion to theirs.
    sums = np.cumsum(weights**2)
    chosen = sums.searchsorted((np.arange(200 * count) + 0.5) * sums[-1] / (200 * count))
    points = window.grid.centres(window.pixels[chosen]).T
    centres = kmeans2(points, count, iter=30, minit="++", rng=np.random.default_rng(0))[0]
    return centres / np.linalg.norm(centres, axis=1, keepdims=True)


class _Fields:
    """The B fields of one band's splits and of trial skies, on the pixels of its window.

    Attributes
    ----------
    data, trials
        Shape (splits, pixels), and (this rank's skies, 2, splits, pixels) for the foregrounds and
        for the rest of each sky.
    """

    def __init__(self, road: Road, band: int, shares: Array) -> None:
        first, parts = road.first_part(band), road.pairing.parts_of(band)
        self.window = Patch(first.patch.grid, first.patch.pixels[first.weights > 0])
        self._road, self._shares, self._filter = road, shares, None
        data, trials = list[Array](), list[Array]()

        def add(part: int, treatment: Treatment) -> None:
            count, mine = treatment.band.split_count, share(TRIAL_SKIES, road.job.comm)
            first_row = range(int(road.job.comm.rank == 0))
            stack = treatment.before_and_after(
                stack_splits(treatment).at_hand(first_row), first_row
            )
            before, after = road.job.comm.bcast([maps[:, :count] for maps in stack])
            data.append(self._fields(part, before[0], after[0]))
            skies = np.stack(SkyDrawer(road, part, "trial").apart(mine), axis=1)[:, :, 0]
            seen = treatment.observe(skies)
            if treatment.band.is_lone:  # Its power is an auto spectrum, which holds its noise.
                noise = noise_maps(road, part, mine).values[:, 0]
                seen[:, 1] += np.sqrt(lone_noise_factor(road, band)) * noise
            maps = treatment.stack(Maps.of(seen.reshape(-1, before.shape[2])))
            fields = self._fields(part, maps[BEFORE], maps.get(AFTER, maps[BEFORE]))
            trials.append(fields.reshape(len(mine), 2, 1, self.window.pixels.size).repeat(count, 2))

        road.band_by_band(add, parts)
        self.data, self.trials = np.concatenate(data), np.concatenate(trials, axis=2)

    def _fields(self, part: int, before: Array, after: Array) -> Array:
        """Return the B fields of a block, with a flat spectrum in the foregrounds' bins."""
        road, harmonics = self._road, self._road.bb.harmonics[part]
        if not len(after):
            return np.empty((0, self.window.pixels.size))
        alms, lmax = harmonics.of(before, after)[:, -1], self.window.lmax
        if self._filter is None:
            spectrum = cross_spectra(alms.mean(axis=0)[None], lmax)[0, 0]
            powers = np.array(
                [spectrum[low : high + 1].mean() for low, high in road.bins.limits(road.used)]
            )
            ends = road.bins.edges[[road.used[0], road.used[-1] + 1]] + [-4, 4]
            gains = np.interp(
                np.arange(lmax + 1), [ends[0], *road.ell, ends[1]], [0, *self._shares, 0]
            )
            even = np.exp(np.interp(np.arange(lmax + 1), road.ell, np.log(powers)))
            self._filter = np.sqrt(gains / even)[multipoles(lmax)]
        fields = harmonics.estimator.transforms.scalar_field(self._filter * alms)
        return fields[:, road.bands[part].weights > 0]


def _local_power(road: Road, band: int, shares: Array) -> Product:
    """Return the centres of a band's cells and the foregrounds' power in each, unless even."""
    import scipy.stats

    fields, first = _Fields(road, band, shares), road.first_part(band)
    modes = (road.modes @ shares) ** 2 / (road.modes @ shares**2)
    count = int(np.clip(road.modes @ shares**2 / MODES_OF_CELL, FEWEST_CELLS, MOST_CELLS))
    centres = _cell_centres(fields.window, first.weights[first.weights > 0], count)
    cells = cell_shares(fields.window, centres) * fields.window.relative_areas
    weights = road.pairing.weights_of(band)
    of_pairs = pair_weights(weights, weights)

    def cross_power(maps: Array) -> Array:
        return np.sum(maps * (of_pairs @ maps), axis=-2)

    foreground, rest = total(cross_power(fields.trials).sum(axis=0), road.job.comm) / TRIAL_SKIES
    even, others = cells @ foreground, cells @ rest
    power = (cells @ cross_power(fields.data) - others) / even
    floor = (cells @ ((weights @ fields.data) ** 2 - cross_power(fields.data)) + others) / even
    # A cell has its share of the modes, and more where it overlaps its neighbours.
    of_cells = (
        modes * even / even.sum() * even / (cells**2 / fields.window.relative_areas @ foreground)
    )
    mean = max(power @ even / even.sum(), 0.0)
    variances = 2 * (1 + 1 / TRIAL_SKIES) * (mean + floor) ** 2 / of_cells
    misfit = np.sum((power - np.average(power, weights=1 / variances)) ** 2 / variances)
    if not mean or scipy.stats.chi2.sf(misfit, count - 1) > CHANCE:
        return {"powers": np.empty(0)}
    # The cells' own chance scatter is no unevenness.
    power = (mean + np.sqrt(1 - (count - 1) / misfit) * (power - mean)).clip(FAINTEST * mean)
    return {"centres": centres, "powers": power * even.sum() / (power @ even)}


def fit_unevenness_of(road: Road, band: int) -> None:
    """Set one band's `amplitudes` in `road.sky`, if its foregrounds are notable and uneven."""
    assert road.sky is not None
    shares, first = road.job.comm.bcast(_foreground_shares(road, band)), road.first_part(band)
    is_hidden = first.is_lone and (band in road.pairing.templates or not road.options.of_splits)
    if shares.max() < NOTABLE or is_hidden:
        return
    key = make_key("unevenness", road.sky.key, band, road.options.seed, label=first.name)
    found = road.job.store.product(key, partial(_local_power, road, band, shares))
    if (powers := found["powers"]).size:
        road.sky.amplitudes[band] = (found["centres"], powers)
        text = "the foregrounds%s are uneven, with from %.2g to %.2g times their mean power"
        if not road.job.blind:
            log.info(text, f" of {first.name}" if first.name else "", powers.min(), powers.max())


def fit_unevenness(road: Road) -> None:
    """Set the `amplitudes` of `road.sky`, if ebleak draws the skies of the simulations.

    A band's drawn foregrounds are then multiplied by the root of sum_c p_c k_c(x), where k_c is a
    pixel's share in the cell c and p_c has no unit and a weighted mean of 1.
    """
    if road.sky is not None and road.counts.simulations:
        for band in road.pairing.bands:
            fit_unevenness_of(road, band)
