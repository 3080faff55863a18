"""Stages that draw skies and observe them. Each component stays apart."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ebleak.config.schema import Mismatch
from ebleak.formats.products import Product
from ebleak.patch import Array, as_real
from ebleak.sky import foregrounds
from ebleak.sky.realisations import correlated_te, gaussian_alm, stream
from ebleak.sky.theory import beam_ratio, gaussian_beam
from ebleak.study.experiment import Experiment
from ebleak.study.store import Key, Rows, make_key
from ebleak.transforms import multipoles

SIGNALS = ("e", "lensing", "tensor")
MATCHED = Mismatch()


def draw_te(experiment: Experiment, realisation: int) -> tuple[Array, Array]:
    """Return the T and E coefficients of one sky."""
    return correlated_te(experiment.theory, stream(experiment.seed, "te", realisation))


def _coefficients(
    experiment: Experiment, component: str, realisation: int
) -> tuple[Array, complex]:
    """Return rows of coefficients, and the factor on Q + iU: 1 if E comes first, i if B does."""
    if component == "e":
        return draw_te(experiment, realisation)[1][None], 1
    config, theory, lmax = experiment.config, experiment.theory, experiment.patch.lmax
    rng = stream(experiment.seed, component, realisation)
    if component in foregrounds.COMPONENTS:
        bb = foregrounds.unit_spectrum(getattr(config.foregrounds, f"{component}_slope"), lmax)
        bb *= gaussian_beam(config.sky.fwhm_arcmin, lmax) ** 2
        return np.array([gaussian_alm(x, rng) for x in (config.foregrounds.ee_over_bb * bb, bb)]), 1
    spectrum = theory.bb_tensor if component == "tensor" else theory.bb_lensing
    return gaussian_alm(spectrum, rng)[None], 1j


def draw_map(
    experiment: Experiment, component: str, realisation: int, mismatch: Mismatch = MATCHED
) -> Array:
    """Return the unfiltered map of one of SIGNALS, a foreground, or a "transfer" sky of lensing."""
    alms, turn = _coefficients(experiment, component, realisation)
    if mismatch.beam != 1:
        lmax = experiment.patch.lmax
        alms *= beam_ratio(experiment.config.sky.fwhm_arcmin, mismatch.beam, lmax)[multipoles(lmax)]
    factor = turn * mismatch.gain * np.exp(2j * np.radians(mismatch.angle_deg))
    return as_real(factor * experiment.transforms.spin_field(alms, 2))


def observe_each(
    experiment: Experiment, draw: Callable[[int], Array], batch: range, *, modelled: bool = False
) -> Array:
    """Return the observed maps of this rank's realisations of a batch. Collective.

    If `modelled`, they go through the analysis's observation matrix, which may be a subset's.
    """
    maps = [draw(realisation) for realisation in experiment.own(batch)]
    observe = experiment.model.apply if modelled and experiment.subset else experiment.observe
    return observe(np.reshape(maps, (len(maps), experiment.patch.size)))


def _observed(
    experiment: Experiment, key: Key, components: tuple[str, ...], *, modelled: bool
) -> Rows:
    mismatch = MATCHED if modelled else experiment.config.mismatch

    def compute(batch: range) -> Product:
        draw = partial(draw_map, experiment, mismatch=mismatch)
        return {
            name: observe_each(experiment, partial(draw, name), batch, modelled=modelled)
            for name in components
        }

    return experiment.store.series(key, experiment.config.simulations.count, compute)


def observed_skies(experiment: Experiment, *, modelled: bool = False) -> Rows:
    """Return the filtered maps of SIGNALS: E, all of the lensing B, and tensor B for r = 1.

    They are the experiment's, or if `modelled` what the analysis takes them to be.
    """
    departures = experiment.subset if modelled else experiment.mismatch
    key = make_key("skies", experiment.sky_key, *departures)
    return _observed(experiment, key, SIGNALS, modelled=modelled)


def observed_foregrounds(experiment: Experiment) -> Rows:
    """Return the filtered maps of each foreground, with its `unit_spectrum` in BB."""
    settings = experiment.config.foregrounds
    shapes = (settings.dust_slope, settings.synchrotron_slope, settings.ee_over_bb)
    key = make_key("foregrounds", experiment.sky_key, shapes, *experiment.mismatch)
    return _observed(experiment, key, foregrounds.COMPONENTS, modelled=False)


def transfer_skies(experiment: Experiment) -> Rows:
    """Return the filtered B-only maps, "transfer", from which transfer functions are made."""

    def compute(batch: range) -> Product:
        draw = partial(draw_map, experiment, "transfer")
        return {"transfer": observe_each(experiment, draw, batch)}

    key = make_key("transfer_skies", experiment.sky_key)
    return experiment.store.series(key, experiment.config.simulations.transfer, compute)
