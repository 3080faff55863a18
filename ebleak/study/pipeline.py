"""The order of a study's stages, and the results that it leaves."""

import dataclasses

import numpy as np

from ebleak.config.checks import WITHOUT_KS
from ebleak.config.schema import Config
from ebleak.formats.products import Product
from ebleak.spectra.combination import Powers
from ebleak.study import appendix
from ebleak.study.bound import fisher_bounds
from ebleak.study.examples import example_maps
from ebleak.study.experiment import Experiment
from ebleak.study.forecasts import Forecaster
from ebleak.study.methods import (
    Components,
    Method,
    Transfer,
    component_powers,
    measure_transfer,
)
from ebleak.study.noise import GroundNoise, Shape, ground_noise, shape_of
from ebleak.study.progress import log
from ebleak.study.purification import Purification, purification
from ebleak.study.resolvent import StudyResolvent
from ebleak.study.skies import observed_foregrounds, observed_skies, transfer_skies
from ebleak.study.store import Rows
from ebleak.study.templates import Mission


def _under(prefix: str, product: Product) -> Product:
    return {f"{prefix}/{name}": values for name, values in product.items()}


def _template_methods(experiment: Experiment, *, modelled: bool = False) -> dict[str, Method]:
    config, methods = experiment.config, {}
    for name, (satellite, use) in config.template_methods.items():
        mission = Mission(experiment, satellite, modelled)
        templates = mission.split_templates() if use == "cross" else mission.wiener_templates()
        methods[name] = Method(name, "ks", templates, use=use)
        if config.appendix.template_without_ks and use == "subtract":
            methods[name + WITHOUT_KS] = Method(name + WITHOUT_KS, "plain", templates)
    return methods


def _methods(experiment: Experiment, modes: dict[str, Purification]) -> dict[str, Method]:
    purified = {name: Method(name, "purified", None, own) for name, own in modes.items()}
    for name in experiment.config.resolvent_methods:
        resolvent = StudyResolvent(experiment, name)
        purified[name] = Method(name, resolvent.kind, None, resolvent)
    return {"ks": Method("ks", "ks"), **purified, **_template_methods(experiment)}


def _transfers(experiment: Experiment, methods: dict[str, Method]) -> dict[str, Transfer]:
    """A template holds no B modes, so methods that differ only in it share a transfer function."""
    skies, shared, result = transfer_skies(experiment), {}, {}
    for name, method in methods.items():
        inputs = str(method.inputs(experiment))
        if inputs not in shared:
            shared[inputs] = measure_transfer(experiment, method, skies)
        result[name] = shared[inputs]
    return result


def _warn_of_negative_powers(config: Config, method: str, results: Product) -> None:
    for case in config.cases:
        if np.mean(results[f"cases/{case}/bb"][:, config.used_bins].min(axis=1) <= 0) > 0.05:
            log.warning(
                "warning: over 5%% of the simulations of %s in %s have a negative band power, so "
                "the `paper` sigma(r), which divides by it, is too small. Use wider bins or a "
                "higher spectra.ell_min, or read `empirical`.",
                method,
                case,
            )


def _noise_models(experiment: Experiment, noises: dict[Shape, GroundNoise]) -> Product:
    result: Product = {}
    for name, level in experiment.config.noise.items():
        calibration = noises[shape_of(level)].calibration
        model = {
            "net_uk_sqrt_s": level.depth_uk_arcmin * calibration.detector.net_uk_sqrt_s,
            "knee_hz": calibration.detector.knee_hz,
            "alpha": calibration.detector.alpha,
            "atmosphere_leak": level.depth_uk_arcmin * calibration.atmosphere_leak,
        }
        result |= {f"{name}/{key}": np.array(value) for key, value in model.items()}
    return result


def _appendices(experiment: Experiment, modes: Purification | None, skies: Rows) -> Product:
    wanted = experiment.config.appendix
    result: Product = {}
    if modes and wanted.eigenmodes:
        result |= _under("eigenmodes", appendix.eigenmodes(modes))
    if modes and wanted.mode_counts:
        result |= _under("mode_counts", appendix.mode_counts(experiment, modes, skies))
    if wanted.plain_pseudo_cl:
        result |= _under("plain_pseudo_cl", appendix.plain_pseudo_cl(experiment))
    if wanted.covariance_nside:
        result |= _under("covariance", appendix.monte_carlo_covariance(experiment))
    return result


def run_stages(experiment: Experiment) -> Product:
    """Run every stage that is not stored, and return all that the summary and report need."""
    config = experiment.config
    # Made here by all ranks together, since a rank with no realisations would never ask.
    results = {"edges": experiment.edges, "window": experiment.window, **experiment.coverage}
    results |= _under("theory", dataclasses.asdict(experiment.theory))

    # First, while the least else is in memory.
    modes = {name: purification(experiment, name) for name in config.matrix_methods}
    methods = _methods(experiment, modes)
    transfers = _transfers(experiment, methods)
    noises = ground_noise(experiment, transfers["ks"].values, transfers["ks"].key)
    skies, noise_maps = observed_skies(experiment), [noise.maps for noise in noises.values()]
    residuals = observed_foregrounds(experiment) if config.foregrounds.residual else None
    actual = Components(skies, noise_maps, residuals)

    # The simulations that an analysis would make. With no systematic they are the actual ones.
    modelled, models = Components(skies, noise_maps), methods
    if experiment.mismatch or experiment.subset:
        modelled = Components(observed_skies(experiment, modelled=True), noise_maps)
    if any(satellite.noise_maps for satellite in config.satellites.values()):
        models = methods | _template_methods(experiment, modelled=True)

    ee = Powers(component_powers(experiment, Method("EE", "ee"), actual))
    forecaster = Forecaster(experiment, list(noises), ee)
    for name, method in methods.items():
        powers = model = Powers(component_powers(experiment, method, actual), method.use)
        if (models[name], modelled) != (method, actual):
            model = Powers(component_powers(experiment, models[name], modelled), method.use)
        own = forecaster.results(powers, model, transfers[name])
        if name in config.study.methods and method.use != "cross":
            _warn_of_negative_powers(config, name, own)
        if method.templates and name in config.used_satellites:
            own["satellite_ee"] = method.templates.read("spectra").mean(axis=0)
        if name in modes:
            own["modes_kept"] = np.array(modes[name].kept)
            own["residual"] = np.array(modes[name].residual)
        results |= _under(f"methods/{name}", own)
    for name, bound in fisher_bounds(experiment, noises).items():
        results |= _under(f"bound/{name}", bound)

    compared = [methods[name] for name in config.study.methods]
    results |= _under("maps", example_maps(experiment, compared, skies, noises))
    results |= _under("noise_model", _noise_models(experiment, noises))
    return results | _under("appendix", _appendices(experiment, modes.get("matrix"), skies))
