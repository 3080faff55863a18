"""The step that measures simulations as the data were measured, and makes them if there are none.

ebleak's own simulation is a Gaussian sky with the smooth spectra of `sky_model`, which are fitted
to the data, sent through each band's filters. Its noise is the user's, or that of `noise_shape`.
The sky and each split's noise go through the method apart. The noise is then scaled to the
differences of the splits in each bin, and the two are added as pseudo powers.
"""

import numpy as np

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import gather
from ebleak.pipeline.band_powers import (
    Measured,
    calibration_of,
    has_e_modes,
    lone_noise_factor,
    measure,
)
from ebleak.pipeline.cross_spectra import channels_of, crossed, local_powers, mean_powers
from ebleak.pipeline.dataset import Maps
from ebleak.pipeline.drawing import SkyDrawer
from ebleak.pipeline.layout import Layout, split_differences
from ebleak.pipeline.noise_shape import noise_contents, noise_maps
from ebleak.pipeline.road import Road
from ebleak.pipeline.split_weights import noise_levels
from ebleak.pipeline.treatment import Treatment
from ebleak.runs.store import Deferred, Rows
from ebleak.spectra.response import ratio_or_zero

# The weights of the splits' differences need the noise that they measure, and are found in rounds.
ROUNDS = 3
# A smooth curve through band powers has this relative variance, over their number of modes.
ERROR_OF_CURVE = 6.0


def draw_simulations(road: Road, part: int, treatment: Treatment) -> Rows | Deferred:
    """Return stacks of a sky, then the noise of each split, then any extra maps."""
    band, seed, sky = treatment.band, road.options.seed, SkyDrawer(road, part)
    width = 1 + len(treatment.extras)

    def filtered(numbers: range) -> Maps:
        skies, noise = treatment.observe(sky.draw(numbers)), noise_maps(road, part, numbers)
        values = np.concatenate([skies[:, :1], noise.values, skies[:, 1:width]], axis=1)
        purified = np.pad(noise.purified, ((0, 0), (1, width - 1)))
        raw = np.concatenate([skies[:, -1:], noise.values], axis=1) if treatment.keeps_raw else None
        return Maps(values, purified, raw)

    of_noise = noise_contents(road, part)
    key = treatment.key("simulations", seed, band.label, band.split_count, sky.contents, of_noise)
    return treatment.stacks(key, road.counts.simulations, sky.fields + band.split_count, filtered)


def smoothed_ratios(road: Road, ratios: Array, variances: Array) -> Array:
    """Return ratios of powers, shape (rows, bins), with less chance scatter in the reported bins.

    Each row gets a smooth curve. What the rows have in common beside that is kept as far as it is
    more than their relative `variances` explain (James & Stein 1961).
    """
    ratios = ratios.clip(1e-3 * np.median(np.abs(ratios), axis=1, keepdims=True) + 1e-30)
    x, measured, weights = np.log(road.ell), ratios[:, road.used], 1 / variances[:, road.used]
    terms = 1 + min(x.size // 3, 3)
    basis = np.vander(x - x.mean(), terms)
    # A slope or a curvature in log l is expected to be about 1, which tells where modes are few.
    normal = np.einsum("bi,rb,bj->rij", basis, weights, basis) + np.diag(
        np.arange(terms) < terms - 1
    )
    fitted = np.linalg.solve(normal, (weights * np.log(measured) @ basis)[..., None])[..., 0]
    curves = np.exp(fitted @ basis.T)
    curves *= np.average(measured / curves, axis=1, weights=weights)[:, None]
    rest, of_bins = np.average(measured / curves - 1, axis=0, weights=weights), weights.sum(axis=0)
    excess = max(of_bins @ rest**2 / max(x.size - terms, 1) - 1, 0) / of_bins.mean()
    ratios[:, road.used] = curves * (1 + rest * excess / (excess + 1 / of_bins))
    return ratios


def _noise_powers(
    road: Road, channel: str, band: int, powers: dict[str, Array]
) -> tuple[Array, ...]:
    """Return a band's pseudo powers: of the data, of the simulated sky, and of the simulated noise.

    The first two are of every pair of splits, and the third of each split. Every map is scaled so
    that the simulated sky has one power in all. Last is the noise power's relative variance.
    """
    layout, splits = road.layout_of(channel), road.pairing.layout.maps(band)
    drawn, of_data = layout.with_skies, np.array(layout.of_maps)[splits]
    of_skies = [drawn.start(part) for part in road.pairing.parts[splits]]
    of_noise = [x for part in road.pairing.parts_of(band) for x in drawn.maps(part)[1:]]
    sky = powers["simulations"][np.ix_(of_skies, of_skies)]
    autos = np.einsum("iip->ip", sky)
    scales = np.where(autos > 0, ratio_or_zero(autos.mean(axis=0), autos), 1)
    both = np.sqrt(scales[:, None] * scales)
    data, noise = (
        powers["splits"][np.ix_(of_data, of_data)],
        powers["simulations"][of_noise, of_noise],
    )
    scatter = ratio_or_zero(powers["squares"][of_noise], noise**2).mean(axis=0) - 1
    return both * data, both * sky, scales * noise, scatter.clip(np.tile(1 / road.modes_of_bins, 2))


def _levels(data: Array, sky: Array, noise: Array, modes: Array) -> tuple[Array, Array]:
    """Return the factor on each split's simulated noise, and its weight, from some bins of B."""
    of_sky, whole = (split_differences(block).sum(axis=0) for block in (sky, data))
    measured = noise_levels(data - sky + sky[0, 0], modes, 1 - ratio_or_zero(of_sky, whole))
    simulated = np.mean(noise / noise.mean(axis=0), axis=1)
    return measured / simulated, 1 / measured / np.sum(1 / measured)


class _Differences:
    """The powers of a band's differences: in the data, and in the simulations' sky and noise.

    Each has the shape (differences, 2, bins), for the two rows of pseudo powers.
    """

    def __init__(self, data: Array, sky: Array, noise: Array, weights: Array) -> None:
        i, j = np.triu_indices(len(noise), 1)
        self._data, self._sky, self._noise = (
            x.reshape(i.size, 2, -1)
            for x in (split_differences(data), split_differences(sky), noise[i] + noise[j])
        )
        self._weights = (weights[i] * weights[j])[:, None, None]

    def ratios(self, expected: Array) -> tuple[Array, Array]:
        """Return the data's noise over the simulations', and how far that can be trusted.

        Splits that were filtered apart differ in their sky too. A difference counts the less, the
        more sky it has beside the `expected` ratio of noise. The trust is 1 where none has any.
        """
        weights = self._weights * (1 + self._sky.clip(0) / (expected * self._noise)) ** -2
        simulated = np.sum(weights * self._noise, axis=0)
        ratios = np.sum(weights * (self._data - self._sky), axis=0) / simulated
        return ratios, simulated / np.sum(self._weights * self._noise, axis=0)


def _curve_of_b(road: Road, differences: _Differences, variances: Array) -> Array:
    """Return the smooth ratio of the data's noise to the simulations' in B, shape (bins,)."""
    curve = np.full(road.bins.count, np.inf)
    for _ in range(ROUNDS):
        ratios, trust = differences.ratios(curve)
        curve = smoothed_ratios(road, ratios[1:], variances[1:] / trust[1:])[0]
    return curve


def _gains_of_splits(
    road: Road, band: int, powers: dict[str, dict[str, Array]]
) -> dict[str, Array]:
    """Return the factors on the drawn noise of a band of several splits.

    In each row of pseudo powers, all splits get one curve that gives their differences the data's
    power. Each split has its own level, from the upper half of the bins.
    """
    bins, upper, gains = road.bins.count, road.bins.count + road.used[road.used.size // 2 :], {}
    for name in road.channels:
        data, sky, noise, scatter = _noise_powers(road, name, band, powers[name])
        if name == "BB":
            modes = road.modes_of_bins[upper - bins]
            levels, weights = _levels(data[..., upper], sky[..., upper], noise[:, upper], modes)
        differences = _Differences(data, sky, levels[:, None] * noise, weights)
        variances = scatter.reshape(2, bins) / (len(noise) - 1)
        if name == "BB":
            of_b = _curve_of_b(road, differences, variances)
        # Where splits that were filtered apart differ mostly in their sky, B gives the noise.
        ratios, trust = differences.ratios(of_b)
        curves = smoothed_ratios(road, of_b + trust * (ratios - of_b), variances / trust)
        gains[name] = np.sqrt(levels[:, None] * curves.ravel())
    return gains


def _gains_of_one_map(road: Road, band: int, channel: str, powers: dict[str, Array]) -> Array:
    """Return the factors on the drawn noise of a lone map whose noise is not stated.

    A smooth curve gives the simulations the map's whole power, as far as the sky lets it be seen.
    """
    level = lone_noise_factor(road, band)
    data, sky, noise, _ = (x.reshape(2, -1) for x in _noise_powers(road, channel, band, powers))
    whole, variances = sky + level * noise, np.tile(2 / road.modes_of_bins, (2, 1))
    excess = smoothed_ratios(road, ratio_or_zero(data, whole), variances) - 1
    share = ratio_or_zero(level * noise, whole)
    # The excess is shared out as if the noise were uncertain by its own size.
    curves = 1 + excess * share / (share**2 + ERROR_OF_CURVE / road.modes.sum())
    return np.sqrt(level * curves.clip(0)).reshape(1, -1)


def _noise_gains(road: Road) -> dict[str, Array]:
    """Return each channel's factors on the simulated noise, shape (splits, pseudo powers)."""
    powers, gains = {}, []
    for name in road.channels:
        powers[name] = {role: mean_powers(road, role, name) for role in ("splits", "simulations")}
        powers[name]["squares"] = mean_powers(
            road, "simulations", name, lambda x: np.einsum("iip->ip", x) ** 2
        )
    for band, removed in enumerate(road.removed):
        first = road.first_part(band)
        if "noise_simulations" in first.series or (first.is_lone and first.depth_uk_arcmin):
            of_splits = 1 / removed.gains[:, None].repeat(2 * road.bins.count, axis=1)
            gains.append(dict.fromkeys(powers, of_splits))
        elif first.is_lone:
            gains.append({x: _gains_of_one_map(road, band, x, powers[x]) for x in powers})
        else:
            gains.append(_gains_of_splits(road, band, powers))
    return {name: np.concatenate([of_band[name] for of_band in gains]) for name in powers}


def _mixing(layout: Layout, gains: Array) -> Array:
    """Return the matrix, shape (maps, drawn maps, powers), that adds noise to a sky."""
    drawn = layout.with_skies
    matrix = np.zeros((layout.bands.size, drawn.bands.size, gains.shape[1]))
    for part in range(len(layout.counts)):
        sky, *noise = drawn.maps(part)
        matrix[layout.maps(part), sky] = 1
        matrix[layout.maps(part), noise] = gains[layout.without_extras.maps(part)]
        matrix[layout.extra_maps(part), drawn.extra_maps(part)] = 1
    return matrix


def _mixings(road: Road) -> dict[str, tuple[Array, Array]]:
    """Return each channel's `_mixing` for its first map and for its second."""
    gains, bins = _noise_gains(road), road.bins.count
    of_rows = {name: _mixing(road.layout_of(name), gains[name]) for name in gains}
    result = {name: (matrix, matrix) for name, matrix in of_rows.items()}
    if road.options.of_splits:
        of_e, of_b = (_mixing(road.layout_of("EB"), gains[x][:, bins:]) for x in ("EE", "BB"))
        result["EB"] = (of_e, of_b)
    return result


def _measure_simulations(road: Road) -> dict[str, Measured]:
    """Return, on rank 0, band powers like the data's with a first axis of simulations."""
    comm, mixings = road.job.comm, _mixings(road) if road.counts.simulations else {}
    # A simulation that came purified is given the fixed leakage, as the data would be.
    with_e = without_e = road.bb.calibration
    if with_e.follows_e and road.treatments[0].purifies:
        without_e = calibration_of(road, road.bb, follows_e=False)
        without_e.unresolved = with_e.unresolved

    def flat_band_powers(powers: dict[str, Array]) -> Array:
        for name, (first, second) in mixings.items():
            half = first.transpose(2, 0, 1) @ powers[name].transpose(2, 0, 1)
            powers[name] = (half @ second.transpose(2, 1, 0)).transpose(1, 2, 0)
        measured = measure(road, powers, with_e if has_e_modes(road, powers["BB"]) else without_e)
        return np.concatenate([x for channel in measured.values() for x in vars(channel).values()])

    with road.job.clock.stage("spectra"):
        rows = local_powers(road, "simulations", flat_band_powers, channels_of(road, "simulations"))
    heights = [len(values) for channel in road.data.values() for values in vars(channel).values()]
    gathered = gather(np.reshape(rows, (len(rows), sum(heights), road.used.size)), comm)
    if comm.rank:
        return {}
    parts = iter(np.split(gathered, np.cumsum(heights)[:-1], axis=1))
    return {name: Measured(*(next(parts) for _ in vars(like))) for name, like in road.data.items()}


def simulate(road: Road) -> None:
    """Set `road.simulated`, from the user's simulations or from ebleak's own.

    They are band powers in uK^2, as `Measured` holds the data's, with a first axis of simulations.
    A split of ebleak's own is R s + g n: s is the fitted sky, n its noise, and g a factor in each
    bin that gives n the power of the splits' differences. Noise that the user states loses only
    any gain that the data did.
    """
    road.simulated = {}
    if road.counts.simulations:
        sources: list[Rows | Deferred] = []
        road.band_by_band(
            lambda part, treatment: sources.append(draw_simulations(road, part, treatment))
        )
        road.powers["simulations"] = crossed(road, "simulations", sources)
    if "simulations" in road.powers:
        if road.powers["simulations"].count < 2:
            raise EbleakError("one simulation has no scatter. Give at least two.")
        road.simulated = _measure_simulations(road)
