"""The step that warns of inputs which cannot be what they are said to be."""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

from ebleak.errors import EbleakError, warn
from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import gather
from ebleak.parallel.cores import on_root
from ebleak.pipeline.band_powers import windows_of
from ebleak.pipeline.cross_spectra import layout_of_role, local_powers, mean_powers
from ebleak.pipeline.dataset import Band
from ebleak.pipeline.lone_bands import check_stated_noise
from ebleak.pipeline.null_tests import unskewed
from ebleak.pipeline.road import Road

# Simulations are unlike the data if their noise, or their total power, is off by more than this.
NOISE_FACTOR, POWER_FACTOR = 1.5, 2.0
# Stripes draw a warning if they leave a bin's whole power uncertain by this share.
ROUGH_NOISE = 0.3
# Two maps of the sky have at least this share of the CMB's EE in common, within so many sigma.
LEAST_E, SIGMAS = 0.3, 4
# And this share of lensing's BB, as far as so many simulations or more can tell.
LEAST_B, FEWEST_TO_JUDGE = 0.8, 20
# Two copies of a map differ by less than this share of it, though one was rounded to 32 bits.
ROUNDING = 1e-6
SAMPLED_VALUES = 1000


def are_copies(first: Array, second: Array) -> bool:
    """Say whether two maps on one patch are the same but for a factor, in the pixels both have."""
    both = (first != 0) & (second != 0)
    if both.sum() < 8:
        return False
    one, other = first[both], second[both]
    rest = one - other * (one @ other) / (other @ other)
    return bool(np.linalg.norm(rest) < ROUNDING * np.linalg.norm(one))


def _copies_between(first: Array, second: Array) -> Iterator[tuple[int, int]]:
    """Yield the rows of two blocks of maps, on one patch, that `are_copies`."""
    # A few values rule out nearly every pair, of which 64 bands have millions.
    common = np.flatnonzero(first.all(axis=0) & second.all(axis=0))
    sample = common[:: 1 + common.size // SAMPLED_VALUES]
    one, other = first[:, sample], second[:, sample]
    squares = np.outer(np.sum(one**2, axis=1), np.sum(other**2, axis=1))
    for i, j in np.argwhere((one @ other.T) ** 2 >= (1 - ROUNDING) * squares).tolist():
        if are_copies(first[i], second[j]):
            yield i, j


def _object_to(fault: str, *, refuse: bool) -> None:
    if refuse:
        raise EbleakError(fault)
    warn(fault)


def check_splits(splits: Array, *, refuse: bool) -> None:
    """Refuse, or else warn of, one map that is given as two of a band's splits."""
    for i, j in _copies_between(splits, splits):
        if i < j:
            _object_to(
                f"maps {i + 1} and {j + 1} are the same map, so their cross spectrum holds its "
                "noise. Give splits with independent noise.",
                refuse=refuse,
            )


def check_bands(bands: list[Band]) -> None:
    """Warn of one map that is given in two bands. That may be meant, to compare two matrices."""
    for first, second in combinations(bands, 2):
        if first.name == second.name:
            continue
        theirs = first.patch.take(second.splits.values, second.patch)
        if any(_copies_between(first.splits.values, theirs)):
            warn(
                f"the bands {first.name} and {second.name} have the same map, so their noise is "
                "not independent, and their spectra and error bars do not hold together. Check "
                "their files."
            )


def _shapes(powers: Array) -> Array:
    """Return rows of pseudo powers with a sum of 1, which copies of a map share to ROUNDING.

    A bin counts by its amplitude, as its rounding does, so that the brightest does not decide.
    """
    tiny = np.finfo(float).tiny
    shapes = powers / np.sqrt(np.abs(powers).mean(axis=0) + tiny)
    return shapes / (shapes.sum(axis=1, keepdims=True) + tiny)


def _first_copies(powers: Array) -> tuple[int, int] | None:
    """Return two rows of pseudo powers that are the same but for a factor, if any are."""
    shapes = _shapes(powers)
    order = np.argsort(shapes[:, shapes.mean(axis=0).argmax()])
    # Copies are next to each other in that order, or nearly so.
    for step in (1, 2, 3):
        first, second = order[:-step], order[step:]
        distances = np.abs(shapes[first] - shapes[second]).sum(axis=1)
        if np.any(distances < ROUNDING):
            found = int(distances.argmin())
            return min(first[found], second[found]), max(first[found], second[found])
    return None


def _auto_powers(road: Road, role: str, series: str) -> tuple[Array, list[tuple[int, int, int]]]:
    """Return on rank 0 the powers of each map of a series, and its realisation, band and split."""
    comm, rows, layout = road.job.comm, road.powers[role], layout_of_role(road, role)
    skipped = 1 if series == "noise_simulations" else 0
    places = {
        (band, split): place
        for band in range(len(road.bands))
        if not skipped or series in road.bands[band].series
        for split, place in enumerate(layout.maps(band)[skipped:])
    }
    diagonal = list(places.values())
    local = local_powers(road, role, lambda powers: powers["BB"][diagonal, diagonal], ["BB"])
    width = len(road.bb.harmonics[0].rows) * road.bins.count
    autos = gather(np.reshape(local, (len(local) * len(places), width)), comm)
    # Noise maps come round again if there are more simulations than they are.
    count = road.bands[min(places)[0]].series[series].count if skipped else rows.count
    labels = [(number, *place) for number in range(count) for place in places]
    return autos[: len(labels)], labels


def _check_repeats(road: Road, role: str, series: str) -> None:
    """Object to a map that comes twice among the simulations of a role. Its powers show that."""
    powers, labels = _auto_powers(road, role, series)
    data, of_data = _auto_powers(road, "splits", "")
    kind = series.replace("_", " ")

    def map_name(band: int, split: int) -> str:
        name, before = road.bands[band].name, road.bands[band].split_number or 0
        return f"map {before + split + 1}" + (f" of the band {name}" if name else "")

    def describe(number: int, band: int, split: int) -> str:
        return f"number {number + 1} for {map_name(band, split)}"

    def values(number: int, band: int, split: int) -> Array:
        return road.bands[band].series[series].read(number).values[split]

    def among_themselves(group: Array) -> None:
        if copies := _first_copies(powers[group]):
            first, second = (labels[group[row]] for row in copies)
            refuse = road.options.of_splits and role == "simulations" and first[1] == second[1]
            # With few bins and many simulations powers may agree by chance, so the maps decide.
            if refuse and not are_copies(values(*first), values(*second)):
                return
            _object_to(
                f"of the {kind}, {describe(*first)} is the same map as {describe(*second)}. Give "
                "independent ones.",
                refuse=refuse,
            )

    def against_the_data() -> None:
        of_splits, of_simulations = np.split(_shapes(np.vstack([data, powers])), [len(data)])
        for shape, (_, band, split) in zip(of_splits, of_data, strict=True):
            distances = np.abs(of_simulations - shape).sum(axis=1)
            if distances.min() < ROUNDING:
                warn(
                    f"of the {kind}, {describe(*labels[distances.argmin()])} is the same map as "
                    f"the data's {map_name(band, split)}, so the error bars are not independent "
                    "of the data. Unless this is a test, leave that simulation out."
                )
                return

    def check() -> None:
        if role == "simulations":
            among_themselves(np.arange(len(labels)))
            against_the_data()
            return
        # A noiseless sky may well be the same in two bands, so those are checked band by band.
        for band in range(len(road.bands)):
            among_themselves(np.arange(band, len(labels), len(road.bands)))

    on_root(check, road.job.comm)


def _of_band(name: str) -> str:
    return f"the band {name}" if name else "the maps"


def _check_alike(road: Road) -> None:
    """Warn of simulations whose scatter cannot be the data's."""
    if not road.simulated:
        return
    data, simulated, pairs = road.data["BB"], road.simulated["BB"], road.pairing.pairs
    ours, theirs = data.total, simulated.total.mean(axis=0)
    for number, (a, b) in enumerate(pairs):
        first, second = road.pairing.names[a], road.pairing.names[b]
        if a != b:
            autos = [pairs.index((band, band)) for band in (a, b)]
            found, given = (
                np.mean(x[number] / np.sqrt(np.abs(x[autos].prod(axis=0)))) for x in (ours, theirs)
            )
            if found - given > 0.5 and not road.job.blind:
                warn(
                    f"the bands {first} and {second} correlate by {found:.2f}, and their "
                    f"simulations by {given:.2f}. Check that the n-th files are of one sky."
                )
            continue
        checks = []
        if not road.job.blind:
            checks.append(("total BB", ours[number], simulated.total[:, number], POWER_FACTOR))
        noise = simulated.noise[:, number]
        if np.all(np.abs(noise.mean(axis=0)) > ROUNDING**2 * np.abs(theirs[number])):
            checks.append(("noise", data.noise[number], noise, NOISE_FACTOR))
        for what, measured, samples, factor in checks:
            ratio, *others = np.median(np.vstack([measured, samples]) / samples.mean(axis=0), 1)
            # Where few modes hold the power, one sky may be further off than that by chance.
            distance, *chance = unskewed(np.array([ratio, *others])) - 1
            by_chance = len(samples) >= FEWEST_TO_JUDGE and abs(distance) < SIGMAS * np.std(chance)
            if not (1 / factor < ratio < factor or by_chance):
                warn(
                    f"the {what} of {_of_band(first)} is {ratio:.2g} times that of the "
                    "simulations, so the error bars are off. Check their units, depth and sky."
                )


def _check_stripes(road: Road) -> None:
    """Warn if ebleak's own noise has so few modes that the splits give its power only roughly."""
    if not road.simulated or not road.counts.simulations:
        return
    simulated = road.simulated["BB"]
    for band, shape in road.noise_shapes.items():
        if "noise_simulations" in road.first_part(band).series:
            continue
        number = road.pairing.pairs.index((band, band))
        scatter = simulated.noise[:, number].std(axis=0) / simulated.total[:, number].mean(axis=0)
        if np.ptp(shape.power, axis=1).any() and np.median(scatter) > ROUGH_NOISE:
            warn(
                f"the noise of {_of_band(road.pairing.names[band])} lies in a few stripes, so its "
                f"splits give the error bars only to about {np.median(scatter):.0%}. Give "
                "noise_simulations, or more splits."
            )


def _check_e_modes(road: Road) -> None:
    """Warn of two maps that lack the CMB's E modes in common. Foregrounds only add to those.

    This shows a wrong sign of U, which two splits would otherwise take for noise.
    """
    layout, used, calibration = road.layout, road.used, road.bb.calibration
    powers = mean_powers(road, "splits")[:, :, used]
    for a, b in road.pairs:
        if {road.pairing.band_of(a), road.pairing.band_of(b)} & road.pairing.templates:
            continue
        expected = calibration.e_power_windows((a, b)) @ road.theory.ee
        # A taper leaves about half of a patch's modes.
        modes = np.diff(road.bins.edges**2)[used] * road.bands[a].patch.fsky / 2
        first, second = road.bands[a], road.bands[b]
        for i, j in product(layout.maps(a), layout.maps(b)):
            weights = modes * expected / (powers[i, i] * powers[j, j] + powers[i, j] ** 2)
            share = weights @ powers[i, j] / (weights @ expected)
            if i < j and share + SIGMAS * (weights @ expected) ** -0.5 < LEAST_E:
                one = i - layout.start(a) + (first.split_number or 0)
                other = j - layout.start(b) + (second.split_number or 0)
                warn(
                    f"map {one + 1} of the band {first.name} and map {other + 1} of {second.name} "
                    f"have {share:.2g} times the CMB's EE in common. Check their signs of U, their "
                    "frames, units and beams."
                )
                break


def _check_lensing(road: Road) -> None:
    """Warn of a band whose BB, or that of the user's simulations, is plainly below lensing's.

    Splits that were filtered apart leak E in opposite ways, and their cross spectrum loses by that.
    """
    if not road.simulated:
        return
    lensing, pairs = road.options.lensing * road.theory.bb_lensing, road.pairing.pairs
    for band, name in enumerate(road.pairing.names):
        number = pairs.index((band, band))
        samples = road.simulated["BB"].cross[:, number]
        expected = windows_of(road, "BB", (band, band)) @ lensing
        if road.first_part(band).is_lone or len(samples) < FEWEST_TO_JUDGE or not expected.any():
            continue
        weights = expected / samples.var(axis=0, ddof=1)
        shares = samples @ weights / (weights @ expected)
        of_maps = road.data["BB"].cross[number] @ weights / (weights @ expected)
        found = [] if road.job.blind else [("the maps", of_maps, 1)]
        if road.has("simulations"):
            found.append(("the simulations", shares.mean(), len(samples)))
        for what, share, count in found:
            if share + SIGMAS * shares.std(ddof=1) / np.sqrt(count) < LEAST_B:
                warn(
                    f"{what} of the band {name} have {share:.2g} times the BB of lensing alone. If "
                    "the splits hold different scans, give each its own obsmat. Otherwise check "
                    "the matrix, the beam and simulations.lensing."
                )
                break


def check_data(road: Road) -> None:
    """Check the user's simulations against each other and the data, and the splits' E and B."""
    powers = road.powers
    if road.counts.simulations and any("noise_simulations" in x.series for x in road.bands):
        _check_repeats(road, "simulations", "noise_simulations")
    elif "simulations" in powers and not road.counts.simulations:
        _check_repeats(road, "simulations", "simulations")
    if road.has("transfer_simulations"):
        _check_repeats(road, "seen" if "seen" in powers else "B", "transfer_simulations")
    if road.has("leakage_simulations"):
        _check_repeats(road, "E", "leakage_simulations")
    _check_alike(road)
    _check_stripes(road)
    if road.options.of_splits and not road.treatments[0].method.templates:
        _check_e_modes(road)
    if road.options.of_splits:
        _check_lensing(road)
        check_stated_noise(road)
