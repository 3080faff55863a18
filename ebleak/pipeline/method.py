"""The step that takes each band's maps through its method: splits, skies, simulations and probes.

Every method is linear, so the noiseless skies that go through it here measure what it does to the
sky in the data. Every band draws the same skies.
"""

import numpy as np

from ebleak.geometry.patch import Array
from ebleak.parallel.cores import on_every_rank
from ebleak.pipeline.dataset import Maps
from ebleak.pipeline.passes import check_calibration
from ebleak.pipeline.probes import stored_probes
from ebleak.pipeline.road import Road
from ebleak.pipeline.treatment import RAW, Treatment
from ebleak.runs.keys import digest
from ebleak.runs.store import Deferred, Rows
from ebleak.sky.averages import PixelAverages
from ebleak.sky.realisations import gaussian_alm, stream

Stacks = Rows | Deferred
# The random stream of each role's skies. These names must never change.
STREAMS = {"B": "transfer BB", "E": "leakage", "EE": "transfer EE"}


def _rounded_extras(treatment: Treatment) -> Array:
    return treatment.extras.astype(np.float32)


def stack_splits(treatment: Treatment) -> Stacks:
    """Return the one stack of the data: each split less any template, then any extra maps."""
    band = treatment.band
    if len(band.templates):
        maps = Maps.of(np.concatenate([band.splits.values, band.templates])[None])
    else:
        maps = Maps(band.splits.values[None], band.splits.purified[None])
    less = treatment.less_templates(maps)
    blocks = [
        values[0].astype(np.float32) for values in (less.values, less.raw) if values is not None
    ]

    def own_rows(rows: range) -> Maps:
        part = slice(len(rows))
        return Maps(
            less.values[part], less.purified[part], None if less.raw is None else less.raw[part]
        )

    return treatment.stacks(
        treatment.key("maps", digest(*blocks)), 1, less.values.shape[1], own_rows
    )


def draw_skies(road: Road, treatment: Treatment, role: str, count: int) -> Stacks:
    """Return filtered skies of the CMB's lensing B modes, for the role "B", or of its E modes.

    Those of the role "averaged" are the skies of "E" with their finer modes, averaged over each
    pixel. Those of "EE" measure the filters alone, and do not go through the method.
    """
    band, seed, role = treatment.band, road.options.seed, role.removeprefix("model ")
    averages = None
    if role == "averaged":
        role, fine_ee = "E", road.fine_ee
        if band.fine_beam is not None:
            averages = PixelAverages(treatment.filters.patch, band.fine_beam, fine_ee)
    seen, mode = road.theory.smoothed(band.beam), role[0]
    spectrum = seen.bb_lensing if mode == "B" else seen.ee

    def skies(numbers: range) -> Array:
        streams = (stream(seed, STREAMS[role], number) for number in numbers)
        if averages is None:
            return treatment.synthesised(mode, (gaussian_alm(spectrum, rng) for rng in streams))
        maps = [averages.e_map(gaussian_alm(np.ones(spectrum.size), rng), rng) for rng in streams]
        return np.reshape(maps, (len(numbers), averages.patch.size))

    def filtered(numbers: range) -> Maps:
        return treatment.with_extras(Maps.of(treatment.observe(skies(numbers)[:, None])))

    inputs = [role, seed, digest(spectrum, _rounded_extras(treatment))]
    if averages is not None:
        inputs.append(digest(averages.spectrum))
    key, width = treatment.key("skies", *inputs), 1 + len(treatment.extras)
    return treatment.stacks(key, count, width, filtered, treated=role != "EE")


def stack_filtered_skies(treatment: Treatment, name: str) -> Stacks:
    """Return the noiseless skies of a series, which the user's pipeline has filtered."""
    series = treatment.band.series[name]
    key = treatment.key("skies", series.contents, digest(_rounded_extras(treatment)))
    return treatment.stacks(
        key,
        series.count,
        1 + len(treatment.extras),
        lambda numbers: treatment.with_extras(treatment.read(series, numbers)),
    )


def stack_calibration(treatment: Treatment) -> dict[str, Stacks]:
    """Return the user's B-only skies as the pipeline has "seen" them, and as "modelled"."""
    band, sky_patch = treatment.band, treatment.filters.patch
    inputs, outputs = band.series["transfer_skies"], band.series["transfer_simulations"]

    def filtered(numbers: range) -> Maps:
        skies = treatment.read(inputs, numbers, sky_patch.size).values
        modelled, seen = treatment.observe(skies), treatment.read(outputs, numbers)

        def check() -> None:
            for row, number in enumerate(numbers):
                maps = (skies[row, 0], seen.values[row, 0], modelled[row, 0])
                check_calibration(band, *maps, f"transfer simulation {number + 1}")

        on_every_rank(check, treatment.job.comm)
        return treatment.with_extras(Maps.of(modelled))

    # The pipeline's maps are in the key, so that new ones are checked against their skies.
    contents = (inputs.contents, outputs.contents)
    key = treatment.key("skies", "modelled", contents, digest(_rounded_extras(treatment)))
    return {
        "seen": stack_filtered_skies(treatment, "transfer_simulations"),
        "modelled": treatment.stacks(key, inputs.count, 3 + len(treatment.extras), filtered),
    }


def stack_simulations(treatment: Treatment, name: str = "simulations") -> Stacks:
    """Return the user's simulations, in stacks like the data's."""
    series = treatment.band.series[name]
    inputs = [series.contents, RAW] if treatment.keeps_raw else [series.contents]
    return treatment.stacks(
        treatment.key("simulations", *inputs),
        series.count,
        series.width,
        lambda numbers: treatment.less_templates(treatment.read(series, numbers)),
    )


def apply_method(road: Road) -> None:
    """Set `road.stacks` and `road.probed`, with all that is known before any band power.

    With M the method, a stack holds filtered maps m and M m, each of shape (maps, size), in uK.
    The maps are the splits less any template, the user's simulations, and R s for noiseless skies s
    of E or of B modes alone.
    """
    counts = road.counts

    def treat(number: int, treatment: Treatment) -> None:
        stacks = {"splits": stack_splits(treatment)}
        for role, count in counts.skies.items():
            stacks[role] = draw_skies(road, treatment, role, count)
        if road.has("transfer_skies"):
            stacks |= stack_calibration(treatment)
        elif road.has("transfer_simulations"):
            stacks["B"] = stack_filtered_skies(treatment, "transfer_simulations")
        if road.has("leakage_simulations"):
            stacks["E"] = stack_filtered_skies(treatment, "leakage_simulations")
        if road.has("simulations"):
            stacks["simulations"] = stack_simulations(treatment)
        if road.has("refined_simulations"):
            stacks["refined"] = stack_simulations(treatment, "refined_simulations")
        for role, rows in stacks.items():
            road.stacks.setdefault(role, []).append(rows)
        if counts.probes:
            for name, channel in road.channels.items():
                probes = stored_probes(road, treatment, channel.harmonics[number], counts.probes)
                road.probed.setdefault(name, []).append(probes)

    road.band_by_band(treat)
