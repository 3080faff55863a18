"""The step that finds each pair of bands' transfer function and windows.

Noiseless skies that went through the filters and the method give the size of the response, and the
probes give its shape in l. `spectra.response` has the algebra.
"""

from dataclasses import replace

import numpy as np

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.pipeline.cross_spectra import ARRAYS, mean_powers
from ebleak.pipeline.layout import Pair
from ebleak.pipeline.road import Road
from ebleak.spectra.estimator import pseudo_powers
from ebleak.spectra.response import Response, Skies, ratio_or_zero


def _input_spectrum(road: Road, role: str, pair: Pair) -> Array:
    """Return the C_l, seen through both beams, from which the skies of a role were drawn."""
    spectra = []
    for band in (road.bands[number] for number in pair):
        spectrum = band.input_spectra.get(role)
        if spectrum is None:
            spectrum = band.beam**2 * (road.theory.bb_lensing if "B" in role else road.theory.ee)
        spectra.append(spectrum)
    return np.sqrt(np.prod(spectra, axis=0))


def _as_e_modes(powers: Array) -> Array:
    """Return the pseudo powers of EE that skies of B would have, had they been skies of E.

    A quarter turn of the polarisation exchanges the two, and filters treat Q and U alike.
    """
    return np.roll(powers, powers.shape[-1] // 2, axis=-1)


def skies_of(road: Road, role: str, channel: str = "BB") -> dict[Pair, Skies]:
    """Return the mean pseudo powers of a role's skies for each pair, or nothing if it has none."""
    if role not in road.powers:
        return {}
    powers, layout = mean_powers(road, role, channel), road.layout_of(channel).of_one_sky
    if (role, channel) == ("B", "EE"):
        powers = _as_e_modes(powers)
    return {
        pair: Skies(layout.block(powers, *pair)[0], _input_spectrum(road, role, pair))
        for pair in road.pairs
    }


def _calibrated(road: Road, channel: str, model: dict[Pair, Skies]) -> dict[Pair, Skies]:
    """Scale a model's skies by the few that went through both it and the true pipeline."""
    layout, store = road.layout_of(channel).of_one_sky, road.job.store
    seen, modelled = (store.whole(road.powers[x], ARRAYS[channel]) for x in ("seen", "modelled"))
    if channel == "EE":
        seen, modelled = _as_e_modes(seen), _as_e_modes(modelled)
    if len(seen) < 2:
        raise EbleakError("a calibration needs at least two skies. Give about ten.")
    result = {}
    for pair, skies in model.items():
        first, second = map(layout.start, pair)
        result[pair] = skies.calibrated(seen[:, first, second], modelled[:, first, second])
    return result


def _after_passes(road: Road, model: dict[Pair, Skies]) -> dict[Pair, Skies]:
    """Scale a model's skies of E modes to what maps with passes hold of them.

    Passes give the E modes the model's filters, but for those that the pipeline has lost. The maps
    before them have the pipeline's transfer function, and their own power gives the rest.
    """
    if "seen" not in road.powers and not road.has_own_transfer:
        return model
    true = _calibrated(road, "EE", model) if "seen" in road.powers else model
    factors = []
    for part, band in enumerate(road.bands):
        of_pipeline, of_model = (x[part, part].powers.mean(axis=0) for x in (true, model))
        factors.append(ratio_or_zero(of_pipeline, of_model))
        if band.passes:
            harmonics, after = road.channels["EE"].harmonics[part], band.splits.values.mean(axis=0)
            maps = np.array([after, after + band.passes.taken[-1].mean(axis=0)])
            weights = harmonics.averages.sum(axis=1)[None]
            powers = pseudo_powers(harmonics.of(maps, maps), weights, road.bins.edges)
            factors[-1] *= ratio_or_zero(powers[0, 0], powers[1, 1])
    roots = np.sqrt(np.abs(factors))
    return {
        (a, b): replace(x, powers=x.powers * roots[a] * roots[b]) for (a, b), x in model.items()
    }


def find_responses(road: Road) -> None:
    """Set each channel's `responses`: a `Response` for each pair of parts.

    Its transfer function F, shape (bins,), is that for which a spectrum F_b C_l gives the mean band
    powers of skies that were drawn from C_l (Hivon et al. 2002). With no skies it is 1. Skies that
    went through both the pipeline and its model scale it by the ratio of their powers.
    """
    for name, channel in road.channels.items():
        signal = skies_of(road, "B" if name == "BB" or road.has_own_transfer else "EE", name)
        if name == "EE" and any(band.passes for band in road.bands):
            signal = _after_passes(road, signal)
        elif "seen" in road.powers:
            signal = _calibrated(road, name, signal)
        e_only, channel.responses = skies_of(road, "E") if name == "BB" else {}, {}
        for number, pair in enumerate(road.pairs):
            first, second = (channel.harmonics[band] for band in pair)
            probes = None if channel.probes is None else channel.probes[number, None]
            channel.responses[pair] = Response(
                first.coupled_with(second), signal.get(pair), e_only.get(pair), probes
            )


def pipeline_over_model(road: Road, mode: str) -> Array:
    """Return how much more power the pipeline keeps than its model, shape (parts, bins).

    `mode` is "E" or "B". It is 1 unless the user's own skies have measured the response.
    """
    channel, ratios = road.bb, np.ones((len(road.bands), road.bins.count))
    calibrated = mode == "B" and "seen" in road.powers
    for (band, other), model in skies_of(road, "B" if calibrated else f"model {mode}").items():
        if band != other:
            continue
        true = channel.responses[band, band]
        if mode == "B":
            ratios[band] = true.transfer / Response(true.estimator, model).transfer
        elif true.e_only is not None and true.e_only.powers[:, : road.bins.count].any():
            # The pseudo powers of E come first. The two sets of skies may differ in spectrum.
            expected = true.of_pseudo_powers("E") @ model.spectrum
            ratios[band] = (expected / model.powers.mean(axis=0))[: road.bins.count]
    return ratios


def calibration_factors(road: Road) -> tuple[Array, Array]:
    """Return each part's `pipeline_over_model` in the bins asked for, and its error."""
    factors, errors = pipeline_over_model(road, "B")[:, road.bins.asked], []
    for part in range(len(road.bands)):
        true = road.bb.responses[part, part]
        assert true.signal is not None
        spectrum = true.signal.spectrum
        deviations = np.sqrt(true.calibration_covariance(spectrum).diagonal())
        errors.append(ratio_or_zero(deviations, true.windows("B") @ spectrum)[road.bins.asked])
    return factors, np.abs(factors * np.array(errors))
