"""The step from pseudo powers to band powers.

For two maps of the bands a and b, with pseudo powers P,

    C_b = (D P - L P - c)_b / (k_b <B^a B^b>_b),

where D undoes the mode coupling and the transfer function, L P + c is the mean leakage, k is the
share of the power that a fitted template leaves, and <B^a B^b> is the mean of the beams in the bin.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ebleak.errors import EbleakError, warn
from ebleak.geometry.patch import Array
from ebleak.methods.base import Method
from ebleak.methods.pseudo_cl import Plain
from ebleak.pipeline.cross_spectra import channels_of, mean_powers
from ebleak.pipeline.eb import MixedCalibration
from ebleak.pipeline.layout import Layout, Pair, Pairing
from ebleak.pipeline.leakage import mean_leakage
from ebleak.pipeline.null_tests import null_spectra
from ebleak.pipeline.road import Channel, Road
from ebleak.spectra.bins import LEAST_RESPONSE, band_average
from ebleak.spectra.response import Response

# A transfer function above this is taken for a fault in the units of the user's skies.
LARGEST_TRANSFER = 30


class Calibration:
    """Makes band powers in uK^2 of the pseudo powers of any maps of some bands.

    Parameters
    ----------
    method
        Only its way to `combine` powers is used.
    responses
        Those of each pair of bands.
    bins
        The numbers of the bins that are wanted. The default is all.
    beams
        Each band's B_l, if they are to be divided out.
    follows_e
        Whether the maps' E modes are measured, so that the mean leakage can follow them.

    Attributes
    ----------
    kept
        Shape (bands, bands, bins): the share of a sky's power that the method's `combine` keeps.
        It is 1 until `measure_kept` is called.
    unresolved
        The same shape: what unresolved E modes add to the band powers, in uK^2.
    """

    def __init__(
        self,
        method: Method,
        responses: Mapping[Pair, Response],
        *,
        bins: Array | None = None,
        beams: Sequence[Array] = (),
        follows_e: bool = True,
    ) -> None:
        self.method, self.responses, self.follows_e = method, responses, follows_e
        estimator, count = responses[0, 0].estimator, max(responses)[0] + 1
        self.bins = np.arange(len(estimator.decoupling)) if bins is None else bins
        self.beams = beams or [np.ones(estimator.patch.lmax + 1)] * count
        average = band_average(estimator.edges, estimator.patch.lmax)[self.bins]
        self.kept = np.ones((count, count, self.bins.size))
        self._beam_powers, self._constant = np.ones_like(self.kept), np.ones_like(self.kept)
        self.unresolved = np.zeros_like(self.kept)
        self._decoupling = np.empty((*self.kept.shape, estimator.decoupling.shape[1]))
        self._leakage = np.empty_like(self._decoupling)
        for (a, b), response in responses.items():
            both, leakage = ([a, b], [b, a]), mean_leakage(response, follows_e=follows_e)
            self._beam_powers[both] = average @ (self.beams[a] * self.beams[b])
            self._decoupling[both] = response.decoupling[self.bins]
            self._leakage[both] = leakage.matrix[self.bins]
            self._constant[both] = leakage.constant[self.bins]

    def _binned(self, matrices: Array, powers: Array, bands: Array) -> Array:
        pairs = np.ix_(bands, bands)
        binned = np.einsum("ijbp,...ijp->...ijb", matrices[pairs], powers)
        return binned / self._beam_powers[pairs]

    def uncombined(self, powers: Array, layout: Layout) -> Array:
        """Return the band powers of each pair of maps as they are, extra maps included.

        `powers` has the shape (..., maps, maps, pseudo powers), here and below.
        """
        return self._binned(self._decoupling, powers, layout.bands)

    def combined(self, powers: Array, layout: Layout, shares: Array) -> Array:
        """Return the method's estimate from any powers of maps and extra maps."""
        order = layout.ordered
        return self.method.combine(powers[..., order, :, :][..., order, :], shares, layout.owners)

    def _of_maps(self, table: Array, layout: Layout) -> Array:
        bands = layout.without_extras.bands
        return table[np.ix_(bands, bands)]

    def band_powers(self, powers: Array, layout: Layout, shares: Array) -> Array:
        """Return the method's estimate for each pair of maps, with the mean leakage left in.

        `shares` is each map's share of the template: 1 if it has had that subtracted, or else 0.
        """
        combined = self.combined(self.uncombined(powers, layout), layout, shares)
        return combined / self._of_maps(self.kept, layout)

    def measured_leakage(self, powers: Array, layout: Layout, shares: Array) -> Array:
        """Return the part of their mean leakage that follows the maps' own E power."""
        combined, bands = self.combined(powers, layout, shares), layout.without_extras.bands
        return self._binned(self._leakage, combined, bands) / self._of_maps(self.kept, layout)

    def fixed_leakage(self, layout: Layout) -> Array:
        """Return the rest of their mean leakage, shape (maps, maps, bins)."""
        return self._of_maps(self._constant / self._beam_powers + self.unresolved, layout)

    def kept_and_whole(self, powers: Array, layout: Layout) -> Array:
        """Return what `combine` keeps of a B-only sky in each band, and that sky's whole power."""
        whole, skies = self.uncombined(powers, layout), layout.of_maps
        kept = self.combined(whole, layout, np.zeros(len(skies)))
        return np.array([kept, whole[..., skies, :, :][..., skies, :]])

    def measure_kept(self, mean: Array) -> None:
        """Set `kept` from the mean of `kept_and_whole`. A fit takes one of each bin's modes."""
        self.kept = mean[0] / mean[1]

    def _response(self, pair: Pair) -> Response:
        return self.responses[min(pair), max(pair)]

    def transfer(self, pair: Pair = (0, 0)) -> Array:
        """Return the transfer function of the filters and the method together."""
        return self._response(pair).transfer[self.bins] * self.kept[pair]

    def windows(self, mode: str, pair: Pair = (0, 0), *, less_leakage: bool = True) -> Array:
        """Return the matrix, shape (bins, lmax + 1), from the sky's "E" or "B" to band powers."""
        response = self._response(pair)
        matrix = self._decoupling[pair] - less_leakage * self._leakage[pair]
        windows = matrix @ response.of_pseudo_powers(mode) / self._beam_powers[pair][:, None]
        return windows * self.beams[pair[0]] * self.beams[pair[1]]

    def e_power_windows(self, pair: Pair) -> Array:
        """Return the matrix that takes the sky's EE to a pair's pseudo powers of E.

        With no skies of E and no probes, E is taken to pass as B does.
        """
        response = self._response(pair)
        if response.e_only is None and response.probes is None:
            rows = response.of_pseudo_powers("B")[-len(response.transfer) :]
        else:
            rows = response.of_pseudo_powers("E")
        return rows[self.bins] * self.beams[pair[0]] * self.beams[pair[1]]


@dataclass(frozen=True, eq=False)
class Measured:
    """One channel's band powers in uK^2, with beams and transfer functions divided out.

    Attributes
    ----------
    cross, leakage, noise
        Shape (pairs of bands, bins): the mean over pairs of different splits less its mean leakage,
        that leakage, and the noise of the coadded maps. A band of one map has its auto spectrum
        less its noise, once `lone_bands` has found that.
    nulls, of_splits
        Band after band: its null spectra, shape (tests, bins), and the spectra of all pairs of its
        splits less their mean leakage, row by row. Empty unless the result is `of_splits`.
    of_maps, leakage_of_maps
        Otherwise, shape (pairs of maps, bins): every auto and cross spectrum with its mean leakage
        left in, and that leakage.
    """

    cross: Array
    leakage: Array
    noise: Array
    nulls: Array
    of_splits: Array
    of_maps: Array
    leakage_of_maps: Array

    @property
    def total(self) -> Array:
        """The whole power of the coadded maps."""
        return self.cross + self.leakage + self.noise

    def reported(self, *, keep_leakage: bool) -> Array:
        """Return `of_maps` as a user asked for it."""
        return self.of_maps if keep_leakage else self.of_maps - self.leakage_of_maps

    def within(self, band: int, counts: Sequence[int]) -> Array:
        """Return one band's `of_splits` in the shape (..., splits, splits, bins)."""
        first, count = sum(x**2 for x in counts[:band]), counts[band]
        rows = self.of_splits[..., first : first + count**2, :]
        return rows.reshape(*rows.shape[:-2], count, count, -1)


def _paired(road: Road, channel: str, spectra: Array, leaked: Array, plain: Array) -> Measured:
    """Return a channel's band powers, from those of all pairs of splits and their mean leakage.

    The null spectra are made of those that are `plain`, with no template fitted.
    """
    pairing, nothing = road.pairing, np.empty((0, spectra.shape[-1]))
    pairs, less = pairing.pairs_of(channel), spectra - leaked
    cross, leakage = (np.array([pairing.cross(x, pair) for pair in pairs]) for x in (less, leaked))
    noise = np.array([pairing.noise(spectra, pair) for pair in pairs])
    if not road.options.of_splits:
        upper = np.triu_indices(len(spectra))
        return Measured(cross, leakage, noise, nothing, nothing, spectra[upper], leaked[upper])
    blocks = [row for band in pairing.bands for row in pairing.layout.block(less, band, band)]
    nulls = null_spectra(plain, pairing.layout)
    return Measured(cross, leakage, noise, nulls, np.concatenate(blocks), nothing, nothing)


def _as_they_are(
    road: Road, powers: Mapping[str, Array], of_bb: Calibration
) -> dict[str, Measured]:
    result, shares = {}, np.ones(sum(road.layout.counts))
    for name, values in powers.items():
        if name == "EB":
            assert road.eb is not None
            spectra = plain = road.eb.band_powers(values)
            leaked = road.eb.leakage(of_bb.combined(powers["BB"], road.layout, shares))
        else:
            calibration = of_bb if name == "BB" else road.channels[name].calibration
            layout = road.layout_of(name)
            spectra = calibration.band_powers(values, layout, shares)
            leaked = calibration.measured_leakage(values, layout, shares)
            leaked += calibration.fixed_leakage(layout)
            plain = calibration.uncombined(values, layout)[np.ix_(layout.of_maps, layout.of_maps)]
        result[name] = _paired(road, name, spectra, leaked, plain)
    return result


def lone_noise_factor(road: Road, band: int) -> float:
    """Return the power of a lone map's noise over that of its noise maps, less any gain."""
    gains = road.removed[band].gains if road.removed else road.first_part(band).corrections.gains
    return road.pairing.lone[band].level / float(np.prod(gains)) ** 2


def noise_bias(road: Road, channel: str, like: Array) -> Array:
    """Return the lone maps' noise in a channel's pseudo powers, which are `like` these."""
    bias = np.zeros_like(like)
    for band, lone in road.pairing.lone.items():
        if channel in lone.noise:
            place = road.layout_of(channel).start(road.pairing.parts_of(band)[0])
            bias[place, place] = lone_noise_factor(road, band) * lone.noise[channel]
    return bias


def measure(
    road: Road, powers: Mapping[str, Array], of_bb: Calibration | None = None
) -> dict[str, Measured]:
    """Return the band powers of one realisation, given some channels' pseudo powers of its splits.

    `of_bb` takes the place of that channel's own calibration.
    """
    of_bb = of_bb or road.bb.calibration
    whole = _as_they_are(road, powers, of_bb)
    if not road.pairing.lone:
        return whole
    less = {name: values - noise_bias(road, name, values) for name, values in powers.items()}
    return {
        name: replace(
            whole[name], cross=sky.cross, noise=whole[name].noise + (whole[name].cross - sky.cross)
        )
        for name, sky in _as_they_are(road, less, of_bb).items()
    }


def windows_of(road: Road, channel: str, pair: Pair) -> Array:
    """Return the matrix, shape (bins, lmax + 1), from a spectrum to two bands' band powers."""
    if channel == "EB":
        assert road.eb is not None
        return road.pairing.mean_of(road.eb.windows, pair)
    return road.pairing.mean_of(
        partial(road.channels[channel].calibration.windows, channel[0]), pair
    )


def has_e_modes(road: Road, powers: Array) -> bool:
    """Say whether every map of a realisation has its row of E. One that came purified has not."""
    autos = np.einsum("iip->ip", powers)[road.layout.of_maps]
    return not road.treatments[0].purifies or bool(autos[:, : road.bins.count].any(axis=1).all())


def _living_bins(road: Road) -> Array:
    """Return the bins that were asked for and in which every pair has some signal."""
    bins, beams = road.bins, [band.beam for band in road.bands]
    average = band_average(bins.edges, beams[0].size - 1)
    shares: list[Array] = [average @ (beams[a] * beams[b]) for a, b in road.pairs]
    for name, channel in road.channels.items():
        if name == "EE" and road.options.of_splits and not road.options.reports_e:
            continue
        for response in channel.responses.values():
            shares.append(response.transfer)
            if (typical := np.median(response.transfer[bins.asked])) > LARGEST_TRANSFER:
                warn(
                    f"the {name} transfer function is {typical:.2g}. Check the simulations' units."
                )
    alive = np.min(shares, axis=0)[bins.asked] > LEAST_RESPONSE
    if not alive.any():
        raise EbleakError(
            f"the transfer function or the beam is under {LEAST_RESPONSE:g} in every bin. Check "
            "the beam, and the units of any transfer simulations and of their spectrum."
        )
    if not alive.all():
        spans = ", ".join(f"{low}-{high}" for low, high in bins.limits(bins.asked[~alive]))
        warn(f"next to no signal survives filters and beam at l = {spans}; they are left out.")
    return bins.asked[alive]


def calibration_of(road: Road, channel: Channel, *, follows_e: bool) -> Calibration:
    """Return what makes a channel's band powers in the bins that are reported. Collective."""
    method = road.treatments[0].method
    calibration = Calibration(
        method if channel.name == "BB" else Plain(method.survey, None),
        channel.responses,
        bins=road.used,
        beams=[band.beam for band in road.bands],
        follows_e=follows_e,
    )
    if channel.name == "BB" and road.layout.extras and "B" in road.powers:
        of_sky = partial(calibration.kept_and_whole, layout=road.layout.of_one_sky)
        calibration.measure_kept(mean_powers(road, "B", function=of_sky))
    return calibration


def measure_splits(road: Road) -> None:
    """Set `road.data`, with the calibrations and the weights of the splits as they are now."""
    names = channels_of(road, "splits")
    road.data = measure(road, {name: mean_powers(road, "splits", name) for name in names})


def measure_data(road: Road) -> None:
    """Set `road.used`, each channel's `calibration`, and `road.data` with equal weights.

    The data are the C_b of this module's formula, in uK^2, in the shapes that `Measured` gives.
    """
    road.used, road.removed = _living_bins(road), []
    road.pairing = Pairing.of([band.name for band in road.bands], road.layout.counts)
    follows_e = has_e_modes(road, mean_powers(road, "splits"))
    for channel in road.channels.values():
        channel.calibration = calibration_of(road, channel, follows_e=follows_e)
    if road.options.of_splits:
        road.eb = MixedCalibration(road)
    measure_splits(road)
