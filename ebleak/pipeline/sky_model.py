"""The step that fits smooth spectra to the data, for ebleak's own simulations and as the fiducial.

B is lensing and a foreground, and E is the CMB and a foreground. `smooth_sky` has the fit.
"""

from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from ebleak.formats.products import Product
from ebleak.geometry.grid import Array
from ebleak.pipeline.band_powers import Measured, noise_bias, windows_of
from ebleak.pipeline.cross_spectra import mean_powers
from ebleak.pipeline.layout import Pair
from ebleak.pipeline.leakage import DUST_SLOPE
from ebleak.pipeline.response import pipeline_over_model
from ebleak.pipeline.road import Road
from ebleak.pipeline.smooth_sky import (
    BandPowersOf,
    SmoothSky,
    fit_smooth_sky,
    power_law,
    power_laws,
)
from ebleak.runs.keys import Key, digest, make_key

# The foregrounds have at least so many times their BB in EE.
LEAST_EE_OVER_BB = 1.5


@dataclass(frozen=True, eq=False)
class SkyModel:
    """The sky that ebleak draws. Each field is a band, but in `e`.

    Attributes
    ----------
    key
        Its name, which holds all that the fit was given.
    b, e
        The B and the E modes of the maps that go to the method, which have lost any template. In
        `e` each band's field is followed by those of its extra maps.
    raw_e
        The E modes of the maps as they came, if the channel EE is measured.
    amplitudes
        For a band with uneven foregrounds: unit vectors, and the power there over the mean.
    """

    key: Key
    b: SmoothSky
    e: SmoothSky
    raw_e: SmoothSky | None
    amplitudes: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    def of_band(self, band: int) -> "SkyModel":
        """Return the model of one band alone, from which the same skies are drawn."""

        def rows(sky: SmoothSky) -> SmoothSky:
            width = len(sky.common) // len(self.b.common)
            own = slice(band * width, (band + 1) * width)
            return SmoothSky(sky.common[own], sky.own[own])

        amplitudes = {0: self.amplitudes[band]} if band in self.amplitudes else {}
        raw_e = self.raw_e and rows(self.raw_e)
        return SkyModel(self.key, rows(self.b), rows(self.e), raw_e, amplitudes)


def deepest_first(road: Road) -> list[int]:
    """Return the bands in the order of their noise in BB. A band of one map comes last."""
    pairing, data = road.pairing, road.data["BB"]
    autos = [pairing.pairs.index((band, band)) for band in pairing.bands]
    noise = np.float32(np.mean(np.log(np.abs(data.noise[autos]) + 1e-300), axis=1)).round(3)
    return np.lexsort((noise, np.equal(pairing.layout.counts, 1))).tolist()


def fitted_powers(road: Road, channel: str, measured: Measured, count: int = 1) -> BandPowersOf:
    """Return a channel's band powers as the fit takes them. They may be the mean of `count`."""
    pairs = road.pairing.pairs
    autos = [pairs.index((band, band)) for band in road.pairing.bands]
    return BandPowersOf(
        lambda pair: measured.cross[pairs.index(pair)],
        cache(partial(windows_of, road, channel)),
        measured.noise[autos],
        count * road.modes,
        measured.leakage[autos],
    )


def _lensing_in_template(road: Road, band: int, powers: BandPowersOf, lensing: Array) -> float:
    """Return the share of lensing's B modes in a template, from its cross with the deepest band."""
    deepest = next((x for x in deepest_first(road) if x not in road.pairing.templates), band)
    pair, auto = (min(band, deepest), max(band, deepest)), (band, band)
    expected, whole = powers.windows(pair) @ lensing, powers.cross(auto) + powers.noise[band]
    if not expected.any():
        return 0.0
    others = powers.windows((deepest, deepest)) @ lensing + np.abs(powers.noise[deepest])
    weights = powers.modes * expected / others**2
    # The template's whole power bounds its share.
    most = np.sqrt(np.abs(weights @ whole / (weights @ (powers.windows(auto) @ lensing))))
    return float(np.clip(weights @ powers.cross(pair) / (weights @ expected), 0, most))


def fit_channel(
    road: Road, channel: str, powers: BandPowersOf, *, adjust: bool = False
) -> SmoothSky:
    """Return the model of "BB" or of "EE". With `adjust` the lensing's size is fitted."""
    theory = road.theory
    known = theory.ee if channel == "EE" else road.options.lensing * theory.bb_lensing
    choices, adjust = power_laws(known.size), adjust or channel == "EE"
    sizes = {
        band: _lensing_in_template(road, band, powers, known) ** 2 if channel == "BB" else 0.0
        for band in road.pairing.templates
    }
    return fit_smooth_sky(powers, known, deepest_first(road), choices, adjust=adjust, sizes=sizes)


def _fit_e_beside(road: Road, powers: BandPowersOf, b: SmoothSky) -> SmoothSky:
    """Return the model of some E modes, which have at least the foregrounds that `b` shows.

    The CMB hides faint foregrounds in EE, and yet they decide how well the bands agree there.
    """
    known = SmoothSky(0 * b.common, np.sqrt(LEAST_EE_OVER_BB) * b.own)
    known.own[list(road.pairing.templates)] = 0

    def of_known(pair: Pair) -> Array:
        return powers.windows(pair) @ known.spectrum(pair)

    others = np.abs(powers.noise) + [of_known((band, band)) for band in road.pairing.bands]
    rest = replace(powers, cross=lambda pair: powers.cross(pair) - of_known(pair), noise=others)
    fit = fit_channel(road, "EE", rest)
    # They alternate, so that a further band leaves each component its number and its random stream.
    own = np.stack([known.own, fit.own], axis=2)
    return SmoothSky(fit.common, own.reshape(len(own), -1, own.shape[-1]))


def e_level(road: Road) -> str:
    """Return the mode of the user's skies that says how much E the pipeline keeps."""
    # After passes the E modes have the model's filters, and skies of B say nothing of them.
    return "E" if "model E" in road.powers or any(x.passes for x in road.bands) else "B"


def _e_modes_before_method(road: Road, powers: Array, bias: Array) -> BandPowersOf:
    """Return the pseudo powers of E of each band's maps, less any template, and extra maps."""
    pairing, layout, calibration = road.pairing, road.layout, road.bb.calibration
    width, places = 1 + layout.extras, [np.array(layout.of_maps)]
    places += [np.array([layout.extra_maps(x)[n] for x in pairing.parts]) for n in range(width - 1)]
    # With the user's skies of E, the windows hold the pipeline's level already.
    levels = np.sqrt(pipeline_over_model(road, "B")[:, road.used].clip(0.1, 10))
    levels = levels ** (e_level(road) == "B" and calibration.responses[0, 0].e_only is not None)

    def of_fields(values: Array, fields: Pair) -> tuple[Array, Pair]:
        first, second = (places[number % width] for number in fields)
        return values[np.ix_(first, second, road.used)], (fields[0] // width, fields[1] // width)

    def of_parts(parts: Pair) -> Array:
        return (levels[parts[0]] * levels[parts[1]])[:, None] * calibration.e_power_windows(parts)

    fields = range(width * len(pairing.bands))
    noise = [
        pairing.noise(*of_fields(powers, (x, x))) + pairing.cross(*of_fields(bias, (x, x)))
        for x in fields
    ]
    return BandPowersOf(
        lambda pair: pairing.cross(*of_fields(powers - bias, pair)),
        cache(lambda pair: pairing.mean_of(of_parts, (pair[0] // width, pair[1] // width))),
        np.array(noise),
        road.modes,
    )


def _fit_e(road: Road, powers: Array, bias: Array, b: SmoothSky) -> SmoothSky:
    """Return the model of the E modes that go to the method."""
    ee, width, skies = road.theory.ee, 1 + road.layout.extras, road.bb.responses[0, 0].e_only
    order = [width * band + n for band in deepest_first(road) for n in range(width)]
    # Maps and skies that came purified hide their E modes.
    hidden = skies is not None and not skies.powers[:, : road.bins.count].any()
    if hidden or not road.bb.calibration.follows_e:
        return SmoothSky(np.tile(np.sqrt(ee), (len(order), 1)), np.zeros((len(order), 0, ee.size)))
    measured = _e_modes_before_method(road, powers, bias)
    if not road.treatments[0].method.templates:
        return _fit_e_beside(road, measured, b)
    # A template leaves some of the CMB, its own noise and the foregrounds.
    shapes = np.array([ee, power_law(0, ee.size), power_law(DUST_SLOPE, ee.size)])
    return fit_smooth_sky(measured, 0 * ee, order, [(shapes, 0.0)])


def _model_key(road: Road) -> Key:
    noise = [band.series.get("noise_simulations") for band in road.bands]
    spectra = [road.theory.ee, road.theory.bb_lensing]
    spectra += [x for band in road.bands for x in (band.beam, *band.input_spectra.values())]
    of_lone = [
        (lone.count, part.depth_uk_arcmin, part.hits is not None and digest(part.hits))
        for band, lone in road.pairing.lone.items()
        for part in [road.first_part(band)]
    ]
    return make_key(
        "model",
        {
            role: (rows.key, rows.count)
            for role, rows in road.powers.items()
            if role != "simulations"
        },
        (road.counts.probes, road.used.tolist(), road.options.lensing, digest(*spectra)),
        [series and series.contents for series in noise],
        *of_lone,
    )


def fit_sky(road: Road) -> None:
    """Set `road.sky`, if ebleak is to draw skies or the result is `of_splits`.

    It has the C_l of each pair of bands, in uK^2 and with no beam, for E and for B.
    """
    road.sky = None
    if not (road.counts.simulations or road.options.of_splits):
        return
    powers, key = mean_powers(road, "splits"), _model_key(road)

    def fit() -> Product:
        fits = {"b": fit_channel(road, "BB", fitted_powers(road, "BB", road.data["BB"]))}
        fits["e"] = _fit_e(road, powers, noise_bias(road, "BB", powers), fits["b"])
        if "EE" in road.data:
            raw = fitted_powers(road, "EE", road.data["EE"])
            fits["raw_e"] = _fit_e_beside(road, raw, fits["b"])
        return {f"{name} {part}": x for name, fit in fits.items() for part, x in vars(fit).items()}

    # It is stored, or its last digits would rename the simulations with each rank count.
    stored = road.job.store.product(key, fit)

    def read(name: str) -> SmoothSky:
        return SmoothSky(stored[f"{name} common"], stored[f"{name} own"])

    road.sky = SkyModel(key, read("b"), read("e"), read("raw_e") if "EE" in road.data else None)
