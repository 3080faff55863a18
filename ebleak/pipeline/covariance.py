"""The step that gives the covariance of the band powers, from their scatter over simulations."""

from dataclasses import replace

import numpy as np

from ebleak.errors import warn
from ebleak.geometry.grid import Array
from ebleak.pipeline.conditioning import Covariance, condition, gaussian_blocks, sample_covariance
from ebleak.pipeline.layout import Pair
from ebleak.pipeline.road import Road
from ebleak.pipeline.sky_model import deepest_first
from ebleak.runs.progress import log


def reported_spectra(road: Road) -> list[tuple[str, Pair]]:
    """Return the channel and the bands of each spectrum of a result `of_splits`, in their order."""
    pairing, names = road.pairing, ("BB", "EE", "EB") if road.options.reports_e else ("BB",)
    return [(x, pairing.pairs_of(x)[n]) for x in names for n in pairing.noise_free(x)]


def _with_error_of_bias(road: Road, matrix: Array) -> Array:
    """Add the error of the mean noise that is taken off the auto spectrum of a lone map."""
    for number, (name, (a, b)) in enumerate(reported_spectra(road)):
        if a == b and a in road.pairing.lone and name != "EB":
            simulated, row = road.simulated[name], road.pairing.pairs.index((a, a))
            noise, total = (x[:, row].mean(axis=0) for x in (simulated.noise, simulated.total))
            shares = (noise / total).clip(0, 1)
            block = (slice(number * road.used.size, (number + 1) * road.used.size),) * 2
            matrix[block] *= 1 + np.outer(shares, shares) / road.pairing.lone[a].count
    return matrix


def _of_splits(road: Road) -> Covariance:
    """Return the conditioned covariance of the `reported_spectra`."""
    pairing, simulated, reported = road.pairing, road.simulated, reported_spectra(road)
    count, names = len(pairing.bands), list(dict.fromkeys(name for name, _ in reported))
    # B and E of each band are two fields. The sky and the noise are taken to have no EB.
    spectra = [(name, pair) for name in names for pair in pairing.pairs_of(name)]
    fields = [
        (a + count * (name[0] == "E"), b + count * (name[1] == "E")) for name, (a, b) in spectra
    ]
    total, noise = (
        np.concatenate([getattr(simulated[x], kind).mean(axis=0) * (x != "EB") for x in names])
        for kind in ("total", "noise")
    )
    # Only a cross spectrum of splits lacks some of the pairs of its coadded maps.
    noise[[a in pairing.lone for _, (a, _) in spectra]] = 0
    splits = min((splits for splits in pairing.layout.counts if splits > 1), default=2)
    blocks = gaussian_blocks(fields, total, noise, splits) / road.modes[:, None, None]

    ranks = np.argsort(deepest_first(road))

    def place(spectrum: tuple[str, Pair]) -> tuple[int, ...]:
        """Put a noisier band after all the spectra of the same channel that lack it."""
        name, pair = spectrum
        return names.index(name), *sorted(ranks[list(pair)], reverse=True), ranks[pair[0]]

    ordered = sorted(reported, key=place)
    rows = [spectra.index(spectrum) for spectrum in ordered]
    samples = np.concatenate([simulated[name].cross for name in names], axis=1)[:, rows]
    groups = np.array([name for name, _ in ordered])
    covariance = condition(samples, blocks[:, rows][:, :, rows], road.ell, groups)
    log.info("covariance: %s", covariance)
    back = np.array([ordered.index(spectrum) for spectrum in reported])
    back = (back[:, None] * road.used.size + np.arange(road.used.size)).ravel()
    matrix = covariance.matrix[np.ix_(back, back)]
    return replace(covariance, matrix=_with_error_of_bias(road, matrix))


def _of_maps(road: Road) -> Covariance:
    """Return the sample covariance of every spectrum of one band's maps, channel after channel."""
    spectra = [x.reported(keep_leakage=road.options.keep_leakage) for x in road.simulated.values()]
    samples = np.concatenate(spectra, axis=1).reshape(len(spectra[0]), -1)
    if len(samples) <= samples.shape[1] + 2:
        warn(
            f"{len(samples)} simulations are too few to invert the covariance of "
            f"{samples.shape[1]} band powers. The error bars hold, roughly."
        )
    return Covariance(sample_covariance(samples), len(samples))


def estimate_covariance(road: Road) -> None:
    """Set `road.covariance` on rank 0, if there are simulations.

    For n simulations C^k with the mean <C>, S = sum over k of (C^k - <C>)(C^k - <C>)^T / (n - 1),
    in uK^4. Its rows run over the spectra, and within each over the bins. A result `of_splits`
    gets the C that `conditioning` makes of S, and any other gets S itself.
    """
    road.covariance = None
    with road.job.clock.stage("covariance"):
        if road.simulated:
            road.covariance = _of_splits(road) if road.options.of_splits else _of_maps(road)
