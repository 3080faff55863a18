"""A model of the time of each stage of a study, whose config names a route.

The costs were fitted to runs on the reference machine of docs/performance.md. They are scaled to
another machine by the speed of its matrix products alone, and count no network.
"""

import time
from collections import defaultdict

import numpy as np

from ebleak.ground.assemble import is_kept_dense
from ebleak.ground.sizes import Sizes
from ebleak.methods.base import Work
from ebleak.methods.config import StudyConfig
from ebleak.parallel.resources import Resources
from ebleak.spectra.probes import MARGIN, default_probes

REFERENCE_GFLOPS = 26.0
# Typical iterations of the Fisher bound. They depend on the settings.
BOUND_ITERATIONS = 25


def core_gflops() -> float:
    """Return the typical speed of one core's matrix products, over about a second."""
    from threadpoolctl import threadpool_limits

    matrix, times = np.ones((600, 600)), []
    with threadpool_limits(1):
        for _ in range(60):
            begun = time.perf_counter()
            matrix @ matrix
            times.append(time.perf_counter() - begun)
    return 2 * 600**3 / float(np.median(times)) / 1e9


def _draw_seconds(config: StudyConfig) -> float:
    return 5e-8 * (3 * config.sky.nside) ** 2


def is_dense(sizes: Sizes, job: Resources) -> bool:
    """Say whether the PETSc matrix, which has the columns of Q alone, would be held dense."""
    shape = (sizes.values, sizes.values / 2)
    return is_kept_dense(sizes.fill * shape[0] * shape[1], shape, job.nodes * job.free_gb)


def work_of(config: StudyConfig, sizes: Sizes, job: Resources) -> Work:
    """Return the cost of one map's steps."""
    lmax, n = 3 * config.sky.nside, sizes.values
    transform = 1e-3 + sizes.rings * lmax * (3e-10 * lmax + 1.5e-7)
    if config.filters.route != "petsc":
        observe = 4e-10 * sizes.entries + 4e-8 * n
    elif is_dense(sizes, job):
        observe = 1.5e-10 * n**2 + 8e-8 * n
    else:
        observe = 1.5e-9 * sizes.fill * n**2 + 8e-8 * n
    if config.filters.common_mode:
        observe += 3e-9 * sizes.samples
    routed = 1.5e-7 * sizes.samples if config.filters.route == "toast" else observe
    return Work(n, transform, observe, _draw_seconds(config) + transform + routed)


def maps_per_method(config: StudyConfig) -> int:
    """Return how many simulated components each method takes."""
    runs = config.simulations
    maps = (runs.count + (runs.reference or runs.count)) * (3 + noise_sources(config))
    return maps + (2 * runs.count if config.foregrounds.residual else 0)


def probe_maps(config: StudyConfig) -> int:
    """Return how many maps go backwards through a method to measure its windows."""
    runs = config.simulations
    return (runs.probes or default_probes(runs.transfer)) * (config.used_bins.stop + MARGIN)


def noise_sources(config: StudyConfig) -> int:
    """Return how many kinds of noise are simulated."""
    return len({(level.ell_knee, level.slope, level.knee_hz) for level in config.noise.values()})


def _map_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return the time of the stages that no method changes."""
    runs, work, ranks = config.simulations, work_of(config, sizes, job), job.ranks
    realisations = runs.count + (runs.reference or runs.count)
    skies = 3 * realisations + (2 * runs.count if config.foregrounds.residual else 0)
    noise = 2.3e-7 * sizes.fourier_samples + 3e-8 * sizes.samples
    pointing = 1 + (sizes.scans / ranks + 0.5) * 0.2 + sizes.hours / ranks * 0.3
    seconds = {
        "schedule": 4.5 + 0.1 * sizes.scans,
        "theory": 11 / min(2, ranks * job.threads),
        "transfer_skies": runs.transfer * work.draw_and_observe / ranks,
        "calibration": 4 * runs.calibration * (noise + 7 * work.transform) / ranks,
        "noise": noise_sources(config) * realisations * noise / ranks,
        "skies": skies * work.draw_and_observe / ranks,
    }
    if config.filters.route == "petsc":
        sums = 1e-7 * sizes.samples + 8e-9 * sizes.coupled
        seconds["assembly"] = pointing + (sums + 1e-7 * sizes.fill * work.size**2) / ranks
    else:
        seconds["operator"] = pointing + 2e-7 * sizes.samples / ranks
    if probes := config.bound.probes:
        iterations = len(config.cases) * probes * BOUND_ITERATIONS
        seconds["bound"] = iterations * 2 * (work.transform + work.observe) / min(ranks, probes)
    return seconds


def _method_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return the time of the stages that set the methods up and take maps through them."""
    runs, work, extra = config.simulations, work_of(config, sizes, job), config.appendix
    references = runs.reference or runs.count
    maps, probes = maps_per_method(config), probe_maps(config)
    coupling = 0.3 + 2e-8 * (3 * config.sky.nside) ** 3
    seconds: defaultdict[str, float] = defaultdict(float)
    set_up: dict[tuple[str, str], float] = {}
    for name, choice in config.chosen.items():
        cost = choice.method.cost(choice.settings, work, job)
        repeats = len(config.cases) if "depth" in choice.method.needs else 1
        set_up |= {product: repeats * own for product, own in cost.stages.items()}
        if extra.template_without_ks and name in config.used_satellites:
            repeats += 1
        transforms = 1 if choice.method.kind == "purified" else 3.5
        each = repeats * (cost.per_map + transforms * work.transform) / job.ranks
        seconds["spectra"] += 0.25 + maps * each
        if choice.satellite:
            skies = choice.method.templates * (runs.count + references)
            one = work.draw_and_observe + 1.5 * _draw_seconds(config)
            seconds["templates"] += 0.2 + skies * one / job.ranks
            continue
        seconds["transfer"] += coupling + runs.transfer * each
        backwards = work.draw_and_observe + work.transform
        seconds["windows"] += probes * (each + repeats * backwards / job.ranks)
        if extra.steep_spectrum:
            seconds["appendix"] += runs.count * each
    for (stage, _), own in set_up.items():
        seconds[stage] += own
    return seconds


def stage_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return each stage's time on cores like the reference's."""
    seconds = _map_seconds(config, sizes, job) | _method_seconds(config, sizes, job)
    work, extra = work_of(config, sizes, job), config.appendix
    per_sky = 2 * len(extra.mode_counts) * (work.transform + 1e-10 * work.size**2)
    if extra.plain_pseudo_cl:
        per_sky += 3 * _draw_seconds(config) + 7 * work.transform
    appendix = extra.simulations * per_sky / job.ranks
    if extra.covariance_nside:
        appendix += 6 + 0.012 * work.size * (extra.covariance_nside / config.sky.nside) ** 2
    if appendix:
        seconds["appendix"] = seconds.get("appendix", 0) + appendix
    checks = sum(bool(value) for value in extra.model_dump().values())
    figures = 18 + 2 * len(config.cases) + 3 * checks if config.output.figures else 0
    seconds["report"] = figures / min(job.ranks, 8)
    return {stage: value + 0.1 for stage, value in seconds.items()}
