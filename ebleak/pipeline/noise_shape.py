"""The step that fits the shape of each band's noise in l and in m / l, for ebleak to draw it.

Noise in stripes along the scan lies in few modes, and scatters more than its mean power says. A
stripe's direction sets m / l. ebleak draws noise with the power g(l, m / l), gives it the depth of
each pixel, and filters it. g is raised or lowered in cells of l and m / l, until the differences of
those maps have the power of the differences of the splits. It depends on l alone unless the splits
clearly show a direction.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ebleak.formats.products import Product
from ebleak.geometry.patch import Array, as_complex, as_real
from ebleak.geometry.transforms import Transforms, multipoles
from ebleak.parallel.blocks import chunks, share, total
from ebleak.pipeline.dataset import Band, Maps
from ebleak.pipeline.drawing import SkyDrawer
from ebleak.pipeline.road import Road
from ebleak.pipeline.survey import deepest_variance
from ebleak.pipeline.treatment import Treatment
from ebleak.runs.keys import digest, make_key
from ebleak.runs.progress import log
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.spectra.response import ratio_or_zero

TRIALS, ROUNDS = 6, 8
# A range of l ends at no less than so many times its start. It has at least the fewest directions,
# and each of those at least so many modes.
RATIO, FEWEST_DIRECTIONS, MOST_DIRECTIONS, MODES_OF_CELL = 1.4, 14, 24, 20
# The noise has a direction if noise with none would show one as plainly this seldom.
CHANCE = 1e-3


@dataclass(frozen=True, eq=False)
class NoiseShape:
    """The power of a band's noise before the filters, over that of white noise.

    Attributes
    ----------
    edges, directions
        The edges of the cells in l, and in m / l.
    power
        g in each cell, shape (ranges of l, directions).
    """

    edges: Array
    directions: Array
    power: Array

    def cells(self, lmax: int) -> tuple[Array, Array]:
        """Return each coefficient's range of l, which is -1 outside them all, and its direction."""
        ell = multipoles(lmax)
        orders = np.arange(lmax + 1).repeat(lmax + 1 - np.arange(lmax + 1))
        ranges = np.where(ell < self.edges[-1], self.edges.searchsorted(ell, side="right") - 1, -1)
        return ranges, self.directions[1:-1].searchsorted(orders / np.maximum(ell, 1))

    def amplitudes(self, lmax: int) -> Array:
        """Return the root of g for each coefficient. It is smooth in l."""
        centres = np.log(self.edges[:-1] + self.edges[1:]) - np.log(2)
        ell = np.log(np.maximum(np.arange(lmax + 1), 1))
        table = np.exp([np.interp(ell, centres, column) / 2 for column in np.log(self.power).T])
        return table[self.cells(lmax)[1], multipoles(lmax)] * (multipoles(lmax) >= 2)


WHITE = NoiseShape(np.array([2, 3]), np.array([0, 1]), np.ones((1, 1)))


def pixel_variance(band: Band) -> Array:
    """Return the white noise of Q or U in each pixel of one split, in uK^2.

    A band of one map has that of its depth, or else of 1 uK-arcmin, following any hits.
    """
    if band.variance is not None:
        return band.variance
    hits = (band.weights > 0) * (band.patch.relative_areas if band.hits is None else band.hits)
    return ratio_or_zero(
        np.array(deepest_variance(band.patch, hits, band.depth_uk_arcmin or 1.0)), hits
    )


def draw_noise(
    treatment: Treatment, shape: NoiseShape, name: str, numbers: range, seed: int
) -> Array:
    """Return unfiltered noise in uK, shape (realisations, splits, size). Not collective."""
    band = treatment.band
    transforms, amplitudes = Transforms(band.patch), shape.amplitudes(band.patch.lmax)
    white, first = np.full(band.patch.lmax + 1, band.patch.pixel_area), band.split_number or 0
    places = [(number, first + split) for number in numbers for split in range(band.split_count)]
    maps = np.empty((len(places), band.patch.size))
    for part in chunks(len(places), max(1, transforms.maps_at_once // 2)):
        streams = (stream(seed, f"{name} {band.name} {split}", n) for n, split in places[part])
        alms = np.array([[gaussian_alm(white, rng), gaussian_alm(white, rng)] for rng in streams])
        maps[part] = as_real(transforms.spin_field(amplitudes * alms, 2))
    depth = np.sqrt(pixel_variance(band) * band.patch.relative_areas).repeat(2)
    return (maps * depth).reshape(len(numbers), band.split_count, band.patch.size)


def _shape_of(road: Road, part: int) -> NoiseShape:
    """Return the shape that was fitted to a part's band. The noise of a lone map is white."""
    if road.bands[part].is_lone:
        return WHITE
    return road.noise_shapes[road.pairing.band_of(part)]


def noise_maps(road: Road, part: int, numbers: range) -> Maps:
    """Return the filtered noise of a part's splits in some simulations. Collective.

    It is the user's, of which the first follows the last, or else it is drawn.
    """
    treatment = road.treatments[part]
    if given := treatment.band.series.get("noise_simulations"):
        in_turn = replace(given, read=lambda number: given.read(number % given.count))
        maps = treatment.read(in_turn, numbers)
    else:
        drawn = draw_noise(treatment, _shape_of(road, part), "noise", numbers, road.options.seed)
        maps = Maps.of(treatment.observe(drawn))
    return replace(maps, raw=maps.values) if treatment.keeps_raw else maps


def noise_contents(road: Road, part: int) -> object:
    """Return what stands for `noise_maps` in the name of a product, beside the seed and label."""
    band = road.bands[part]
    if given := band.series.get("noise_simulations"):
        return given.contents
    return digest(np.float32(pixel_variance(band)), *vars(_shape_of(road, part)).values())


def _white_shape(road: Road, band: int) -> NoiseShape:
    """Return white noise, in as many cells as the differences of a band's splits can fill."""
    first, splits = road.first_part(band), road.pairing.layout.counts[band]
    low, high = road.bins.edges[[road.used[0], road.used[-1] + 1]]
    per_square = 2 * (splits - 1) * first.effective_fsky
    edges = [low]
    for ell in range(low + 1, high + 1):
        has_modes = per_square * (ell**2 - edges[-1] ** 2) >= FEWEST_DIRECTIONS * MODES_OF_CELL
        if has_modes and ell >= RATIO * edges[-1]:
            edges.append(ell)
    edges = [*edges[: max(len(edges) - 1, 1)], high]
    fewest = per_square * np.diff(np.square(edges)).min()
    count = int(np.clip(fewest / MODES_OF_CELL, FEWEST_DIRECTIONS, MOST_DIRECTIONS))
    # A wave at the colatitude theta has m / l = sin(theta) times the sine of its direction.
    sine = np.average(
        np.sin(first.patch.grid.angles(first.patch.pixels)[0]), weights=first.weights**2
    )
    directions = np.append(sine * np.sin(np.pi / 2 * np.arange(count) / count), 1)
    return NoiseShape(np.array(edges), directions, np.ones((len(edges) - 1, count)))


class _Differences:
    """Measures, in the cells of a shape, how far a band's splits are from their mean."""

    def __init__(self, road: Road, band: int, shape: NoiseShape) -> None:
        self._road, self._parts, self._first = (
            road,
            road.pairing.parts_of(band),
            road.first_part(band),
        )
        self._transforms = Transforms(self._first.patch, int(shape.edges[-1]))
        ranges, directions = shape.cells(int(shape.edges[-1]))
        self._inside, self._shape = ranges >= 0, shape.power.shape
        self._cells = (ranges * self._shape[1] + directions)[self._inside]

    def of(self, filtered: Callable[[int, Treatment], Array]) -> Array:
        """Return the power summed over this rank's realisations, which `filtered` gives by part."""
        first, blocks = self._first, list[Array]()

        def add(part: int, treatment: Treatment) -> None:
            maps = treatment.cleared(filtered(part, treatment))
            flat = first.patch.take(maps.reshape(-1, maps.shape[2]), treatment.band.patch)
            blocks.append(flat.reshape(*maps.shape[:2], first.patch.size))

        self._road.band_by_band(add, self._parts)
        squares = np.zeros(self._inside.size)
        for splits in np.concatenate(blocks, axis=1):
            fields = first.weights * as_complex(splits - splits.mean(axis=0))
            for part in chunks(len(fields), self._transforms.maps_at_once):
                squares += np.sum(
                    np.abs(self._transforms.spin_modes(fields[part], 2, 2)) ** 2, (0, 1)
                )
        sums = np.bincount(self._cells, squares[self._inside], np.prod(self._shape))
        return total(sums, self._road.job.comm).reshape(self._shape)


def _fitted_power(road: Road, band: int, shape: NoiseShape) -> Product:
    """Return g in each cell of a shape that is white, and whether it has a direction."""
    import scipy.stats

    differences, mine = _Differences(road, band, shape), share(TRIALS, road.job.comm)
    on_root = int(road.job.comm.rank == 0)

    def of_noise(power: Array) -> Array:
        def filtered(_: int, treatment: Treatment) -> Array:
            trial = replace(shape, power=power)
            return treatment.observe(
                draw_noise(treatment, trial, "trial noise", mine, road.options.seed)
            )

        return differences.of(filtered) / TRIALS + 1e-300

    def of_sky(part: int, treatment: Treatment) -> Array:
        return treatment.observe(SkyDrawer(road, part, "trial").draw(mine)[:, -1:])

    measured = whole = differences.of(lambda _, x: x.band.splits.values[None][:on_root])
    if len(road.pairing.parts_of(band)) > 1:  # Splits that were filtered apart differ in their sky.
        measured = np.maximum(whole - differences.of(of_sky) / TRIALS, 0.05 * whole)
    white = of_noise(shape.power)
    levels = measured.sum(axis=1, keepdims=True) / white.sum(axis=1, keepdims=True) + 1e-30
    power = levels * shape.power
    splits, fsky = road.pairing.layout.counts[band], road.first_part(band).effective_fsky
    modes = (
        2
        * (splits - 1)
        * fsky
        * np.diff(shape.edges**2)[:, None]
        * white
        / white.sum(1, keepdims=True)
    )
    # The sky's own differences scatter too.
    variances = 2 * (1 + 1 / TRIALS) / modes * (1 + (whole - measured) / (levels * white)) ** 2
    misfit = np.sum((measured / (levels * white) - 1) ** 2 / variances)
    is_striped = scipy.stats.chi2.sf(misfit, power.size - len(power)) < CHANCE
    if is_striped:
        trust = 1 / (1 + variances)
        for number in range(ROUNDS):
            power = (
                power * (measured / (of_noise(power) if number else levels * white) + 1e-3) ** trust
            )
    return {"power": power, "striped": np.array(is_striped)}


def fitted_shape(road: Road, band: int) -> NoiseShape:
    """Return the shape of the noise of a band of several splits. Collective."""
    assert road.sky is not None
    name, parts = road.pairing.names[band], road.pairing.parts_of(band)
    white = _white_shape(road, band)
    variances = digest(*(np.float32(road.bands[part].variance) for part in parts))
    key = make_key("stripes", road.sky.key, band, road.options.seed, variances, label=name)
    found = road.job.store.product(key, partial(_fitted_power, road, band, white))
    if found["striped"]:
        log.info("the noise of %s has stripes, which the simulations follow", name)
    return replace(white, power=found["power"])


def fit_noise_shapes(road: Road) -> None:
    """Set `road.noise_shapes` for each band of several splits, if the result is `of_splits`.

    g has no unit, and is 1 for white noise with the variance that the splits show in each pixel.
    """
    road.noise_shapes = {}
    if not road.options.of_splits or road.sky is None:
        return
    for band in road.pairing.bands:
        first = road.first_part(band)
        if first.variance is not None and (first.filters or road.counts.simulations):
            road.noise_shapes[band] = fitted_shape(road, band)
