"""Stages that draw skies and satellite data, and observe them. Each component stays apart."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ebleak.config.schema import Satellite
from ebleak.formats.products import Product
from ebleak.patch import Array
from ebleak.separation.template import wiener_e, wiener_weights
from ebleak.sky.realisations import correlated_te, gaussian_alm, stream
from ebleak.sky.theory import noise_spectrum
from ebleak.spectra.estimator import cross_spectra
from ebleak.study.experiment import Experiment
from ebleak.study.store import Rows, make_key

SIGNALS = ("e", "lensing", "tensor")


def draw_te(experiment: Experiment, realisation: int) -> tuple[Array, Array]:
    """Return the T and E coefficients of one sky."""
    return correlated_te(experiment.theory, stream(experiment.seed, "te", realisation))


def draw_map(experiment: Experiment, component: str, realisation: int) -> Array:
    """Return the unfiltered map of one of SIGNALS, or of a "transfer" sky of lensing B modes."""
    if component == "e":
        return experiment.transforms.e_map(draw_te(experiment, realisation)[1])
    theory = experiment.theory
    spectrum = theory.bb_tensor if component == "tensor" else theory.bb_lensing
    alm = gaussian_alm(spectrum, stream(experiment.seed, component, realisation))
    return experiment.transforms.b_map(alm)


def observe_each(experiment: Experiment, draw: Callable[[int], Array], batch: range) -> Array:
    """Return the observed maps of this rank's realisations of a batch. Collective."""
    maps = [draw(realisation) for realisation in experiment.own(batch)]
    return experiment.observe(np.reshape(maps, (len(maps), experiment.patch.size)))


def _observed(experiment: Experiment, stage: str, components: tuple[str, ...], count: int) -> Rows:
    def compute(batch: range) -> Product:
        return {
            name: observe_each(experiment, partial(draw_map, experiment, name), batch)
            for name in components
        }

    return experiment.store.series(make_key(stage, experiment.sky_key), count, compute)


def observed_skies(experiment: Experiment) -> Rows:
    """Return the filtered maps of SIGNALS: E, all of the lensing B, and tensor B for r = 1."""
    return _observed(experiment, "skies", SIGNALS, experiment.config.simulations.count)


def transfer_skies(experiment: Experiment) -> Rows:
    """Return the filtered B-only maps, "transfer", from which transfer functions are made."""
    count = experiment.config.simulations.transfer
    return _observed(experiment, "transfer_skies", ("transfer",), count)


def satellite_e(experiment: Experiment, name: str, satellite: Satellite, realisation: int) -> Array:
    """Return the E coefficients of the sky, of the satellite's map, and of its Wiener estimate."""
    lmax = experiment.patch.lmax
    noises = [
        noise_spectrum(part.depth_uk_arcmin, part.ell_knee, part.slope, lmax)
        for part in (satellite.temperature, satellite.polarisation)
    ]
    rng = stream(experiment.seed, f"satellite {name}", realisation)
    t_alm, e_alm = draw_te(experiment, realisation)
    noisy_t, noisy_e = t_alm + gaussian_alm(noises[0], rng), e_alm + gaussian_alm(noises[1], rng)
    weights = wiener_weights(experiment.theory, *noises)
    return np.array([e_alm, noisy_e, wiener_e(noisy_t, noisy_e, weights)])


def leakage_templates(experiment: Experiment, name: str, satellite: Satellite) -> Rows:
    """Return each sky's observed "template", and the full-sky "spectra" of `satellite_e`."""
    lmax = experiment.patch.lmax

    def compute(batch: range) -> Product:
        spectra = []

        def draw(realisation: int) -> Array:
            alms = satellite_e(experiment, name, satellite, realisation)
            spectra.append(np.einsum("iil->il", cross_spectra(alms, lmax)))
            return experiment.transforms.e_map(alms[2])

        templates = observe_each(experiment, draw, batch)
        return {"template": templates, "spectra": np.reshape(spectra, (len(spectra), 3, lmax + 1))}

    key = make_key("templates", experiment.sky_key, name, satellite, label=name)
    return experiment.store.series(key, experiment.config.simulations.count, compute)
