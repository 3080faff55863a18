"""The step that finds the noise of each band of one map, which has no splits to show it.

The user may state it, as `noise_simulations` or as the depth of white noise before the filters. The
mean power of such maps is then taken off the band's auto spectrum. Otherwise the noise is taken to
be the strongest white noise that every bin of the map allows. That serves the simulations, whose
cross spectra depend only on the whole power, and the auto spectrum is not reported.
"""

from dataclasses import replace

import numpy as np

from ebleak.errors import warn
from ebleak.geometry.patch import Array
from ebleak.pipeline.band_powers import lone_noise_factor, measure_splits, windows_of
from ebleak.pipeline.cross_spectra import channels_of, crossed, mean_powers, road_of_parts
from ebleak.pipeline.dataset import Band
from ebleak.pipeline.layout import Lone
from ebleak.pipeline.noise_shape import noise_contents, noise_maps
from ebleak.pipeline.road import Road
from ebleak.runs.progress import log
from ebleak.spectra.response import ratio_or_zero

# A map is a template of B modes if it has under this share of the CMB's EE, by so many errors, has
# no more EE than so many times its BB, and has at least the last share of lensing's BB.
LITTLE_E, SIGMAS, EE_OVER_BB, SOME_B = 0.1, 3.0, 2.0, 0.01
# Fewer noise simulations than this leave the noise bias and its scatter rough.
FEW_NOISE_MAPS = 30
# Stated noise draws a warning if it is off by this share, beside its chance scatter.
WRONG_NOISE = 0.15


def _stated_by(band: Band) -> str | None:
    """Return the key that states a band's noise."""
    if "noise_simulations" in band.series:
        return "noise_simulations"
    return None if band.depth_uk_arcmin is None else "depth_uk_arcmin"


def _mean_noise(road: Road, part: int, count: int) -> dict[str, Array]:
    """Return the mean pseudo powers of a part's noise maps in BB and in any EE. Collective."""
    alone, treatment = road_of_parts(road, [part]), road.treatments[part]
    contents = noise_contents(road, part)
    stacks = treatment.stacks(
        treatment.key(
            "noise", road.options.seed, treatment.band.label, contents, treatment.keeps_raw
        ),
        count,
        1,
        lambda numbers: noise_maps(road, part, numbers),
    )
    alone.powers["noise"] = crossed(alone, "noise", [stacks])
    if len(road.treatments) > 1:
        treatment.release()
    names = [name for name in channels_of(road, "noise") if name != "EB"]
    return {name: mean_powers(alone, "noise", name)[0, 0] for name in names}


def _strongest_white(road: Road, part: int, white: Array) -> float:
    """Return the largest factor on white noise's pseudo powers that a map's B modes allow."""
    place, bins = road.layout.start(part), road.bins.count
    ratios = ratio_or_zero(mean_powers(road, "splits")[place, place, -bins:], white[-bins:])
    bounds = ratios * (1 + SIGMAS * np.sqrt(2 / road.modes_of_bins))
    return float(ratios[np.where(ratios > 0, bounds, np.inf).argmin()])


def _is_template(road: Road, band: int) -> bool:
    """Say whether a band has B modes, and next to none of the CMB's E modes."""
    number, theory = road.pairing.pairs.index((band, band)), road.theory
    ee, bb = road.data["EE"], road.data["BB"]
    cmb = windows_of(road, "EE", (band, band)) @ theory.ee
    lensing = windows_of(road, "BB", (band, band)) @ theory.bb_lensing
    whole = np.abs(ee.total[number]) + 1e-6 * np.abs(cmb)
    weights = road.modes * cmb / (2 * whole**2)
    share, error = weights @ ee.cross[number] / (weights @ cmb), (weights @ cmb) ** -0.5
    of_e, of_b = (float(np.median(x.total[number] / lensing)) for x in (ee, bb))
    return bool(share + SIGMAS * error < LITTLE_E) and of_b > max(of_e / EE_OVER_BB, SOME_B)


def _say_what_is_known(road: Road, band: int) -> None:
    name, part, lone = road.pairing.names[band], road.first_part(band), road.pairing.lone[band]
    if lone.is_template:
        log.info("the band %s has no E modes, and is taken for a template of B modes", name)
    if "simulations" in part.series and not road.has("simulations"):
        warn(
            f"bands.{name}.simulations are not used, since the other bands have none of the same "
            "skies. Give those, or this band's noise alone as noise_simulations."
        )
    if lone.stated_by is None:
        warn(
            f"a band of one map ({name}) has no auto spectrum that is free of noise, so that is "
            "left out. A likelihood of all pairs needs it: give two splits or more, or the band's "
            "noise_simulations or depth_uk_arcmin."
        )
    elif lone.stated_by == "noise_simulations" and lone.count < FEW_NOISE_MAPS:
        warn(
            f"the auto spectrum of the band {name} and its error bars rest on {lone.count} noise "
            f"simulations, and are rough. Give {FEW_NOISE_MAPS} or more."
        )


def measure_lone_bands(road: Road) -> None:
    """Set `road.pairing.lone`, and take each such band's noise off its auto spectra in `road.data`.

    The noise is the mean pseudo power, in uK^2, of noise maps that have gone the data's way.
    """
    pairing, lone = road.pairing, {}
    for band in pairing.bands:
        part, first = pairing.parts_of(band)[0], road.first_part(band)
        if count := road.counts.noise_maps.get(first.name, 0):
            noise, stated_by = _mean_noise(road, part, count), _stated_by(first)
            level = 1.0
            if stated_by is None:
                gain = (first.corrections.gains or (1.0,))[0]
                level = gain**2 * _strongest_white(road, part, noise["BB"])
            lone[band] = Lone(noise, level, stated_by, count)
    if not lone:
        return
    road.pairing = replace(pairing, lone=lone)
    measure_splits(road)
    if not road.options.of_splits:
        return
    found = {band: replace(x, is_template=_is_template(road, band)) for band, x in lone.items()}
    road.pairing = replace(pairing, lone=road.job.comm.bcast(found))
    road.findings["lone_bands"] = {
        pairing.names[band]: {"noise": x.stated_by, "template": x.is_template}
        for band, x in road.pairing.lone.items()
    }
    for band in lone:
        _say_what_is_known(road, band)


def _fitted_sky(road: Road, band: int) -> Array:
    """Return the pseudo powers of B that the fitted sky gives a lone map, in every bin."""
    assert road.sky is not None and road.sky.raw_e is not None
    part, pair = road.pairing.parts_of(band)[0], (band, band)
    response, beam = road.bb.responses[part, part], road.bands[part].beam
    powers = response.of_pseudo_powers("B") @ (beam**2 * road.sky.b.spectrum(pair))
    if not road.treatments[part].method.templates:
        powers += response.of_pseudo_powers("E") @ (beam**2 * road.sky.raw_e.spectrum(pair))
    return np.abs(powers[-road.bins.count :])


def check_stated_noise(road: Road) -> None:
    """Warn of a lone map whose stated noise is not what its quietest bins show. Collective."""
    bins = road.bins
    for band, lone in road.pairing.lone.items():
        first, place = road.first_part(band), road.layout.start(road.pairing.parts_of(band)[0])
        whole = mean_powers(road, "splits")[place, place, -bins.count :]
        noise = lone_noise_factor(road, band) * lone.noise["BB"][-bins.count :]
        sky = _fitted_sky(road, band)
        quiet = (noise > sky) & (np.arange(bins.count) >= road.used[road.used.size // 2])
        if road.unresolved[band]:
            quiet &= bins.edges[1:] <= first.patch.grid.resolved + 1
        if not (lone.stated_by and quiet.any()):
            continue
        modes = road.modes_of_bins[quiet]
        most, least = (
            np.average(x[quiet] / noise[quiet], weights=modes) for x in (whole, whole - sky)
        )
        reach = WRONG_NOISE + SIGMAS * np.sqrt(2 / modes.sum())
        # The fitted sky has a template's lensing only roughly, and lacks the leakage that is left
        # after a subtraction. Either could pass for more noise.
        is_bounded = not (lone.is_template or road.treatments[0].method.templates)
        if most < 1 - reach or (is_bounded and least > 1 + reach):
            warn(
                f"the band {first.name} has {'less' if most < 1 else 'more'} noise than its "
                f"{lone.stated_by} states, so its auto spectrum is biased. Check that, its units "
                "and its beam."
            )
