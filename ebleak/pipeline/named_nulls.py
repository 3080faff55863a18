"""Takes the halves of a named null test down the few steps of the road that it needs.

They go through their band's method, and so do simulations of them. The analysis itself has fitted
the sky and the shape of the noise already, and no transfer function or window is measured.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ebleak.errors import warn
from ebleak.formats.nulls import NullTest
from ebleak.geometry.patch import Array
from ebleak.pipeline.band_powers import lone_noise_factor
from ebleak.pipeline.checks import are_copies
from ebleak.pipeline.corrections import without
from ebleak.pipeline.cross_spectra import cross_bands
from ebleak.pipeline.dataset import Band, Maps, Options, Series
from ebleak.pipeline.differences import Difference, differences_of
from ebleak.pipeline.layout import Pairing
from ebleak.pipeline.method import stack_splits
from ebleak.pipeline.noise_shape import WHITE, fitted_shape, pixel_variance
from ebleak.pipeline.null_statistics import PairStatistics
from ebleak.pipeline.road import Road
from ebleak.pipeline.simulations import draw_simulations
from ebleak.pipeline.survey import Constant
from ebleak.pipeline.treatment import Treatment
from ebleak.pipeline.unevenness import fit_unevenness_of
from ebleak.runs.keys import digest
from ebleak.runs.progress import task
from ebleak.spectra.response import ratio_or_zero

# A probability holds for any number of simulations, and more than these add little to its power.
MOST_SIMULATIONS = 100
# Halves draw a warning if their noise is so many times that of two equal halves, or its inverse.
ODD_LEVEL = 3.0
NOISE = "noise_simulations"
# What a test's expected noise may come from.
OWN_MAPS, MAPS_OF_BAND = "its noise simulations", "the band's noise simulations"
SPLITS_OF_BAND, WHITE_NOISE = "the band's splits", "white noise"


@dataclass(frozen=True, eq=False)
class NamedPair:
    """A named test: its halves as one part or as two, which have one window.

    `has_own_filters` and `has_own_hits` say whether the test gave those, or they are the band's.
    """

    name: str
    parts: Sequence[Band]
    has_own_filters: bool
    has_own_hits: bool


def options_of_pairs(options: Options) -> Options:
    """Return the options of a test's own road."""
    return replace(options, simulations=min(options.simulations, MOST_SIMULATIONS))


def _inverse_hits(pair: NamedPair, part: Band) -> Array:
    """Return the inverse of each half's hits in a part's window, shape (2, pixels)."""
    rows = [
        part.patch.cut_scalar(x.patch.expand_scalar(x.hits))
        for x in pair.parts
        for _ in range(x.split_count)
        if x.hits is not None
    ]
    return ratio_or_zero(1.0 * (part.weights > 0), np.array(rows))


class BandNulls:
    """Runs the named tests of one band of a road that has been taken. All is collective."""

    def __init__(self, road: Road, band: int) -> None:
        self._road, self._band = road, band
        self._parts = [road.bands[part] for part in road.pairing.parts_of(band)]
        self._weights = road.pairing.weights_of(band)
        self._shape = road.noise_shapes.get(band, WHITE)
        if band not in road.noise_shapes and not self._parts[0].is_lone:
            self._shape = fitted_shape(road, band)
        if not road.counts.simulations:  # The analysis has had no need to draw skies.
            fit_unevenness_of(road, band)
        for treatment in road.treatments:
            treatment.release()
        # Tests that have the band's matrix and weights share this, and read its set-up once.
        self._method = self._parts[0].new_method()

    def _side_road(self, parts: Sequence[Band]) -> Road:
        """Return a road of some parts, with the pseudo powers of their maps and simulations."""
        road, band = self._road, self._band
        assert road.sky is not None
        if all(part.origin == self._parts[0].origin for part in parts):
            parts = [replace(part, new_method=Constant(self._method)) for part in parts]
        else:  # Only one set-up is held at a time.
            self._method = self._parts[0].new_method()
        with task("coupling"):
            side = Road(parts, road.bins, options_of_pairs(road.options), road.job)
        side.used, side.pairing = road.used, Pairing.of([x.name for x in parts], side.layout.counts)
        side.sky, side.noise_shapes = road.sky.of_band(band), {0: self._shape}
        side.unresolved = road.unresolved[[band]]

        def treat(part: int, treatment: Treatment) -> None:
            side.stacks.setdefault("splits", []).append(stack_splits(treatment))
            side.stacks.setdefault("simulations", []).append(
                draw_simulations(side, part, treatment)
            )
            treatment.release()

        side.band_by_band(treat)
        cross_bands(side)
        return side

    @cached_property
    def _splits(self) -> dict[str, Difference]:
        """The differences of the band's ordinary splits, beside noise that ebleak has drawn."""
        side = self._side_road([replace(part, series={}) for part in self._parts])
        side.pairing, gains = (
            replace(side.pairing, weights=self._weights),
            np.ones(self._weights.size),
        )
        if np.ptp(self._weights):  # The drawn noise gets each split's level, and keeps its sum.
            drawn = [np.average(pixel_variance(x), weights=x.weights**2) for x in self._parts]
            inverses = 1 / np.array(drawn)[side.pairing.parts]
            gains = np.sqrt(inverses / inverses.sum() / self._weights)
        return differences_of(side, gains)

    def _variance(self, pair: NamedPair, part: Band) -> Array:
        """Return that of a part's drawn noise. Two equal halves get that of a mean split."""
        each = [
            part.patch.cut_scalar(x.patch.expand_scalar(pixel_variance(x))) for x in self._parts
        ]
        of_band = each[0]
        if len(each) > 1:
            inverses = ratio_or_zero(np.ones(1), np.array(each))
            of_band = ratio_or_zero(np.ones(1), inverses.mean(axis=0))
        if not pair.has_own_hits:
            return of_band
        inverses = _inverse_hits(pair, part)
        mean_hits = ratio_or_zero(np.ones(1), inverses).mean(axis=0)
        scale = np.average(of_band * mean_hits, weights=part.weights**2)
        return float(f"{scale:.4g}") * inverses[part.split_number or 0]

    def _noise_of_band(self, pair: NamedPair, part: Band) -> Series:
        """Return a part's noise maps, made of the band's so that the pair has the band's noise.

        One half is the even splits and the other the odd. A lone map gives both, in turn.
        """
        weights, is_even = self._weights.round(3), np.arange(self._weights.size) % 2 == 0
        mixing, steps = np.sqrt(2) * np.eye(2), range(2 if weights.size == 1 else 1)
        if weights.size > 1:
            balance = np.sqrt(weights[~is_even].sum() / weights[is_even].sum())
            mixing = 2 * weights * np.array([is_even * balance, ~is_even / balance])
        mixing = mixing / self._road.removed[self._band].gains
        factors = np.ones(part.weights.size)
        if pair.has_own_hits:  # Unequal halves are noisier.
            inverses = _inverse_hits(pair, part)
            factors = ratio_or_zero(inverses.mean(axis=0), np.sqrt(inverses.prod(axis=0)))
        own = mixing[part.split_number or 0 :][: part.split_count]

        def read(number: int) -> Maps:
            maps = [
                part.patch.take(series.read((number + step) % series.count).values, x.patch)
                for x in self._parts
                for series in [x.series[NOISE]]
                for step in steps
            ]
            return Maps.of(own @ np.concatenate(maps) * factors.repeat(2))

        contents = [x.series[NOISE].contents for x in self._parts], digest(own, np.float32(factors))
        given = self._parts[0].series[NOISE]
        return replace(given, width=part.split_count, read=read, contents=contents)

    def _source_of_noise(self, pair: NamedPair) -> str:
        first = self._parts[0]
        if NOISE in pair.parts[0].series:
            return OWN_MAPS
        # The band's noise maps have been through its filters, and not through others.
        if NOISE in first.series and (first.is_lone or not pair.has_own_filters):
            return MAPS_OF_BAND
        return WHITE_NOISE if first.is_lone else SPLITS_OF_BAND

    def _prepared(self, pair: NamedPair, part: Band, source: str) -> Band:
        """Return a part less its band's angle and gain, with the noise of its simulations."""
        removed = self._road.removed[self._band]
        gains = np.full(part.split_count, removed.gain)
        part = without(part, removed.angle_deg, gains)
        series = {NOISE: self._noise_of_band(pair, part)} if source == MAPS_OF_BAND else part.series
        return replace(part, variance=self._variance(pair, part), series=series)

    def _warn_of_copies(self, parts: Sequence[Band]) -> None:
        halves = [self._parts[0].patch.take(x.splits.values, x.patch) for x in parts]
        splits = [self._parts[0].patch.take(x.splits.values, x.patch) for x in self._parts]
        if all(
            any(are_copies(half, split) for split in np.concatenate(splits))
            for half in np.concatenate(halves)
        ):
            warn(
                "the halves are splits of the band, which give the expected noise, so a fault in "
                "them passes for noise. Give the test its noise_simulations."
            )

    def _units(self, side: Road) -> dict[str, Array]:
        """Return the pseudo power that 1 uK^2 of sky would have, behind the band's filters."""
        road, units = self._road, {}
        for name, channel in side.channels.items():
            coupling = channel.harmonics[0].estimator.coupling[-road.bins.count :][road.used]
            of_parts = road.channels[name].calibration.transfer
            transfer = road.pairing.mean_of(of_parts, (self._band, self._band))
            units[name] = np.abs(transfer * (coupling @ side.bands[0].beam ** 2))
        return units | {"EB": np.sqrt(units["EE"] * units["BB"])}

    def run(self, pair: NamedPair) -> list[NullTest]:
        """Return a pair's tests of BB, EE and EB, on rank 0."""
        source = self._source_of_noise(pair)
        splits = self._splits if source == SPLITS_OF_BAND else None
        side = self._side_road([self._prepared(pair, part, source) for part in pair.parts])
        gain = self._road.removed[self._band].gain if source == OWN_MAPS else 1.0
        differences = differences_of(side, np.full(2, 1 / gain))
        if self._road.job.comm.rank:
            return []
        found = PairStatistics(
            side,
            differences,
            splits,
            has_free_level=source != OWN_MAPS,
            has_own_filters=pair.has_own_filters,
        )
        level = self._level(found.level, source)
        if source == SPLITS_OF_BAND:
            self._warn_of_copies(side.bands)
        if level is not None and not 1 / ODD_LEVEL < level < ODD_LEVEL:
            warn(
                f"the halves have {level:.2g} times the noise of two equal halves of the band. "
                "That level is taken as it is, and could hide a fault. Check their units and hits, "
                "or give the test its noise_simulations."
            )
        units, labels = self._units(side), (self._parts[0].name, pair.name)
        return [
            NullTest(
                *labels,
                name,
                values=x.values / units[name],
                expected=x.expected / units[name],
                error=x.error / units[name],
                probability=x.probability,
                named=True,
                noise=source,
                noise_level=level,
            )
            for name, x in found.outcomes.items()
        ]

    def _level(self, fitted: float, source: str) -> float | None:
        """Return the halves' noise over that of two equal halves of the band, if that is known."""
        if source == WHITE_NOISE and self._parts[0].depth_uk_arcmin is None:
            return None
        if source == WHITE_NOISE:  # Each half was drawn with the noise of the whole map.
            return fitted / 2 / lone_noise_factor(self._road, self._band)
        if source == SPLITS_OF_BAND:  # Each was drawn with the noise of one split.
            return fitted * self._weights.size / 2
        return None if source == OWN_MAPS else fitted
