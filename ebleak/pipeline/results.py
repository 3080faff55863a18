"""What the road has found, as the formats and the reports take it."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from ebleak.errors import Setting, warn
from ebleak.formats.band_powers import BandPowers, Pair
from ebleak.formats.instrument import Bandpass
from ebleak.formats.likelihood import Analysis, Cells, Tracer
from ebleak.formats.pictures import Pictures
from ebleak.geometry.patch import Array
from ebleak.geometry.transforms import Transforms, multipoles
from ebleak.pipeline.band_powers import Measured, windows_of
from ebleak.pipeline.covariance import reported_spectra
from ebleak.pipeline.road import Road
from ebleak.pipeline.sky_model import fit_channel, fitted_powers
from ebleak.pipeline.smooth_sky import SmoothSky


def _windows_of_maps(road: Road, *, less_leakage: bool) -> tuple[dict[str, Array], Array | None]:
    """Return each channel's windows, and those from EE to BB if they are known."""
    calibration, response = road.bb.calibration, road.bb.responses[0, 0]
    if road.treatments[0].purifies and response.signal is not None and response.probes is None:
        warn(
            "with no observation matrix the windows miss the power that purification moves "
            "between multipoles, and underpredict tensor BB above l = 130. Give ",
            Setting("obsmat", "transfer_from_matrix"),
            ".",
        )
    windows = {
        name: channel.calibration.windows(name[0], less_leakage=less_leakage)
        for name, channel in road.channels.items()
    }
    if response.probes is None and response.e_only is None:
        return windows, None
    return windows, calibration.windows("E", less_leakage=less_leakage)


def band_powers_of(road: Road) -> BandPowers:
    """Return every auto and cross spectrum of the maps of one band. This is for rank 0."""
    keep = road.options.keep_leakage
    pairs = list(combinations_with_replacement(range(road.bands[0].split_count), 2))
    has_leakage = road.bb.responses[0, 0].e_only is not None
    spectra, leakage, simulated = (dict[Pair, Array]() for _ in range(3))
    transfer = {}
    for name, channel in road.channels.items():
        keys = [(name, *pair) for pair in pairs]
        spectra |= dict(zip(keys, road.data[name].reported(keep_leakage=keep), strict=True))
        if name == "BB" and has_leakage:
            leakage = dict(zip(keys, road.data[name].leakage_of_maps, strict=True))
        if road.simulated:
            means = road.simulated[name].reported(keep_leakage=keep).mean(axis=0)
            simulated |= dict(zip(keys, means, strict=True))
        if channel.responses[0, 0].signal is not None:
            transfer[name] = channel.calibration.transfer()
    windows, of_e = _windows_of_maps(road, less_leakage=not keep)
    return BandPowers(
        road.bins.limits(road.used),
        spectra,
        windows,
        transfer,
        road.covariance.matrix if road.covariance else None,
        leakage=leakage,
        leakage_removed=has_leakage and not keep,
        leakage_windows=of_e,
        simulated=simulated,
    )


def _fiducial(road: Road, channel: str) -> SmoothSky:
    """Return the smooth sky of the covariance: ebleak's own, or a fit to the user's."""
    assert road.sky is not None and road.sky.raw_e is not None
    if road.counts.simulations or not road.simulated:
        return road.sky.b if channel == "BB" else road.sky.raw_e
    simulated = road.simulated[channel]
    mean = Measured(*(values.mean(axis=0) for values in vars(simulated).values()))
    return fit_channel(
        road, channel, fitted_powers(road, channel, mean, len(simulated.cross)), adjust=True
    )


def _cells_of(road: Road, channel: str, tracers: list[Tracer], covariance: Array | None) -> Cells:
    """Return one channel's cross spectra of all pairs of bands."""
    pairing, data = road.pairing, road.data[channel]
    kept = pairing.noise_free(channel)
    pairs = [pairing.pairs_of(channel)[number] for number in kept]
    windows, fiducial = (
        np.array([windows_of(road, channel, x) for x in pairs]),
        0 * data.cross[kept],
    )
    transfer = None
    if channel != "EB":
        sky, of_parts = _fiducial(road, channel), road.channels[channel].calibration.transfer
        fiducial = np.array(
            [rows @ sky.spectrum(x) for rows, x in zip(windows, pairs, strict=True)]
        )
        transfer = np.array([pairing.mean_of(of_parts, pair) for pair in pairs])
    has_leakage = "E" in road.powers and (channel != "EE" or road.unresolved.any())
    return Cells(
        tracers,
        [(pairing.names[a], pairing.names[b]) for a, b in pairs],
        road.bins.limits(road.used),
        windows,
        data.cross[kept],
        data.noise[kept],
        fiducial,
        covariance,
        channel,
        transfer,
        data.leakage[kept] if has_leakage else None,
        road.simulated[channel].cross[:, kept].swapaxes(0, 1) if road.simulated else None,
    )


def analysis_of(road: Road, bandpasses: Sequence[Bandpass]) -> Analysis:
    """Return the cross spectra of every pair of bands, for a likelihood. This is for rank 0."""
    are_templates = [band in road.pairing.templates for band in road.pairing.bands]
    tracers, channels = list(map(Tracer, road.pairing.names, bandpasses, are_templates)), []
    names = np.repeat([name for name, _ in reported_spectra(road)], road.used.size)
    covariance = road.covariance.matrix if road.covariance else None
    for name in dict.fromkeys(names.tolist()):
        own = None if covariance is None else covariance[np.ix_(names == name, names == name)]
        channels.append(_cells_of(road, name, tracers, own))
    conditioning = str(road.covariance or "There are no simulations, and so no covariance.")
    return Analysis(channels, covariance, road.nulls, conditioning)


def pictures_of(road: Road) -> list[Pictures]:
    """Return each band's coadded Q, and its B in the reported bins before and after the method.

    The job must store its products.
    """
    edges, ell = road.bins.edges, multipoles(road.bands[0].patch.lmax)
    reported, pictures = (edges[road.used[0]] <= ell) & (ell < edges[road.used[-1] + 1]), []
    for band in road.pairing.bands:
        first, weights = road.first_part(band), road.pairing.weights
        transforms, coadded, after = (
            Transforms(first.patch),
            np.zeros(first.patch.size),
            0 * reported,
        )
        for part in road.pairing.parts_of(band):
            treatment, of_part = road.treatments[part], weights[road.pairing.parts == part]
            stack = road.stacks["splits"][part].at_hand(range(1))
            halves = (
                of_part @ x[:, : of_part.size] for x in treatment.before_and_after(stack, range(1))
            )
            after = after + road.bb.harmonics[part].of(*halves)[0, 1]
            maps = of_part[None] @ treatment.band.splits.values
            coadded += first.patch.take(maps, treatment.band.patch)[0]
        before = transforms.b_modes(first.weights.repeat(2) * coadded)
        fields = [coadded[::2], *(transforms.scalar_field(reported * x) for x in (before, after))]
        inside = np.where(first.weights > 0, fields, np.nan)
        pictures.append(Pictures(road.pairing.names[band], first.patch, inside))
    return pictures
