"""How many skies, probes and simulations ebleak draws itself for some bands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ebleak.pipeline.dataset import Band, Options

# Null tests and the conditioning of the covariance need so many simulations, whatever the bands.
FEWEST_SIMULATIONS = 48
# So many noise maps give the noise of a lone map to a quarter of its error bar, which serves a fit.
FEWEST_NOISE_MAPS = 16
# The covariance of nearly Gaussian maps is shrunk by at least this.
EXPECTED_SHRINKAGE = 0.8
# A probe leaves a band power of dust uncertain by about this share of its error bar, and a sky of
# E modes does the same for the leakage after a purification.
SCATTER_OF_PROBE, SCATTER_OF_PURIFIED = 0.24, 0.4


def smooth_terms(bins: int) -> int:
    """Return how many terms the smooth curve has that gives a variance its size in each bin."""
    return min(1 + bins // 4, 4)


def error_of_error_bars(simulations: int, bins: int, shrinkage: float) -> float:
    """Return the relative Monte Carlo error of an error bar, after `conditioning.condition`.

    The sample's own variance has the relative variance 2 / (n - 1). That of the target is smaller
    by the bins for each term of its curve. What it keeps of each bin's own counts as half a term.
    """
    unshrunk, pooled = (1 - shrinkage) ** 2, min(1, (smooth_terms(bins) + 0.5) / bins)
    return math.sqrt((unshrunk + (1 - unshrunk) * pooled) / (2 * (simulations - 1)))


def simulations_for(error: float, bins: int) -> int:
    """Return how many simulations give the error bars of so many bins to a relative `error`."""
    needed = 1 + math.ceil((error_of_error_bars(2, bins, EXPECTED_SHRINKAGE) / error) ** 2)
    return max(needed, FEWEST_SIMULATIONS)


def count_for(error: float, scatter: float = 1.0) -> int:
    """Return how many samples give a mean to `error`, if they have this `scatter`.

    Both are shares of an error bar. No part of a map scatters by more than the whole does.
    """
    return max(2, math.ceil(round((scatter / error) ** 2, 6)))


def default_probes(transfer_skies: int) -> int:
    """Return the probes per bin that suit the number of skies behind a transfer function."""
    return min(max(transfer_skies // 4, 2), 32)


def given_by_all(bands: Sequence[Band]) -> dict[str, int]:
    """Return the count of each kind of the user's simulations that every band brings."""
    return {
        name: series.count
        for name, series in bands[0].series.items()
        if all(name in band.series for band in bands)
    }


def _drawn_simulations(bands: Sequence[Band], options: Options) -> int:
    """Return how many simulations have ebleak's skies, if the bands' filters are known.

    If only some bands bring noise maps, those may be used again, beside other skies and noise.
    """
    given = given_by_all(bands)
    if "noise_simulations" in given:
        return given["noise_simulations"]
    if "simulations" in given or (bands[0].is_lone and not options.of_splits):
        return 0
    noise = [x.series["noise_simulations"] for x in bands if "noise_simulations" in x.series]
    return max([options.simulations, *(series.count for series in noise)])


def _noise_maps(band: Band, options: Options) -> int:
    """Return how many noise maps measure the noise of a band of one map."""
    given = band.series.get("noise_simulations")
    if not options.of_splits:
        return min(given.count, FEWEST_NOISE_MAPS) if given else 0
    if given:
        return given.count
    return max(options.simulations * (band.depth_uk_arcmin is not None), FEWEST_NOISE_MAPS)


@dataclass(frozen=True)
class Counts:
    """What goes through each band's filters. The user's skies and simulations come first.

    Attributes
    ----------
    skies
        The number of noiseless skies in each role of `Road.stacks` that ebleak draws.
    probes
        Of each bin.
    simulations
        Those whose sky ebleak draws, and unless the user brings it their noise too.
    noise_maps
        For each band of one map, by name: those that give its noise bias.
    """

    skies: dict[str, int]
    probes: int
    simulations: int
    noise_maps: dict[str, int]

    @classmethod
    def of(cls, bands: Sequence[Band], options: Options) -> "Counts":
        """Return those of some bands."""
        given = given_by_all(bands)
        # A band with no matrix is unfiltered, unless it has simulations that say otherwise.
        known = all(band.filters or "transfer_simulations" not in given for band in bands)
        simulations = _drawn_simulations(bands, options) * (known or "noise_simulations" in given)
        noise_maps = {band.name: _noise_maps(band, options) for band in bands if band.is_lone}
        if not known or not any(band.filters for band in bands):
            return cls({}, 0, simulations, noise_maps)
        # Where the user's skies give the response, the model's own is needed only to bring
        # simulations that go through the model to the pipeline's level.
        from_user = {
            "B": "transfer_simulations" in given and "transfer_skies" not in given,
            "E": "leakage_simulations" in given,
        }
        roles = [mode for mode in "BE" if not from_user[mode]]
        roles += [f"model {mode}" for mode in "BE" if from_user[mode] and simulations]
        # The user's skies of B stand for those of E too, since the filters treat the two alike.
        roles += ["EE"] if options.ee and not from_user["B"] else []
        probes = options.probes or default_probes(options.skies)
        skies = dict.fromkeys(roles, options.skies)
        if "E" in skies and any(band.fine_beam is not None for band in bands):
            skies["averaged"] = options.skies
        elif "E" in skies and options.leakage_skies:
            skies["E"] = options.leakage_skies
        return cls(skies, probes, simulations, noise_maps)
