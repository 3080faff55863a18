"""A model of a study's time and memory, for --dry-run and to refuse what cannot fit.

The costs were fitted to runs on the reference machine of docs/performance.md. They are scaled to
another machine by the speed of its matrix products alone, and count no network.
"""

import time
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ebleak.errors import EbleakError
from ebleak.ground.sizes import Sizes, estimate_sizes
from ebleak.methods.base import Work
from ebleak.methods.config import StudyConfig
from ebleak.parallel.resources import RANK_OVERHEAD_GB, Resources
from ebleak.spectra.probes import MARGIN, default_probes

REFERENCE_GFLOPS = 26.0
# Typical iterations of the Fisher bound. They depend on the settings.
BOUND_ITERATIONS = 25


@dataclass(frozen=True)
class Plan:
    """A study's predicted seconds per stage, and peak memory on rank 0 and on any other rank."""

    seconds: dict[str, float]
    first_rank_gb: float
    other_rank_gb: float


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


def _work(config: StudyConfig, sizes: Sizes) -> Work:
    lmax = 3 * config.sky.nside
    transform = 1e-3 + sizes.rings * lmax * (3e-10 * lmax + 1.5e-7)
    observe = 4e-10 * sizes.entries + 4e-8 * sizes.values
    if config.filters.common_mode:
        observe += 3e-9 * sizes.samples
    routed = 1.5e-7 * sizes.samples if config.filters.route == "toast" else observe
    return Work(sizes.values, transform, observe, _draw_seconds(config) + transform + routed)


def _noise_sources(config: StudyConfig) -> int:
    return len({(level.ell_knee, level.slope, level.knee_hz) for level in config.noise.values()})


def _map_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return the time of the stages that no method changes."""
    runs, work, ranks = config.simulations, _work(config, sizes), job.ranks
    realisations = runs.count + (runs.reference or runs.count)
    skies = 3 * realisations + (2 * runs.count if config.foregrounds.residual else 0)
    noise = 2.3e-7 * sizes.fourier_samples + 3e-8 * sizes.samples
    pointing = (sizes.scans / ranks + 0.5) * 0.5 + sizes.hours / ranks * 0.6
    seconds = {
        "schedule": 4.5 + 0.1 * sizes.scans,
        "operator": 1 + pointing + 3e-7 * sizes.samples / ranks,
        "theory": 11 / min(2, ranks * job.threads),
        "transfer_skies": runs.transfer * work.draw_and_observe / ranks,
        "calibration": 4 * runs.calibration * (noise + 7 * work.transform) / ranks,
        "noise": _noise_sources(config) * realisations * noise / ranks,
        "skies": skies * work.draw_and_observe / ranks,
    }
    if config.filters.route == "petsc":
        seconds["assembly"] = 1e-7 * work.size**2
    if probes := config.bound.probes:
        iterations = len(config.cases) * probes * BOUND_ITERATIONS
        seconds["bound"] = iterations * 2 * (work.transform + work.observe) / min(ranks, probes)
    return seconds


def _method_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return the time of the stages that set the methods up and take maps through them."""
    runs, work, extra = config.simulations, _work(config, sizes), config.appendix
    references = runs.reference or runs.count
    maps = (runs.count + references) * (3 + _noise_sources(config))
    if config.foregrounds.residual:
        maps += 2 * runs.count
    probes = (runs.probes or default_probes(runs.transfer)) * (config.used_bins.stop + MARGIN)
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


def _seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return each stage's time on cores like the reference's."""
    seconds = _map_seconds(config, sizes, job) | _method_seconds(config, sizes, job)
    work, extra = _work(config, sizes), config.appendix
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


def _memory_gb(config: StudyConfig, sizes: Sizes, job: Resources) -> tuple[float, float]:
    n, ranks, work = sizes.values, job.ranks, _work(config, sizes)
    held = (22 * sizes.samples + 8 * sizes.entries) / ranks + 150 * 8 * n
    if config.filters.route == "toast":
        held += 70 * sizes.samples
    if config.filters.route == "petsc":
        held += 6 * n**2 / ranks
    base = RANK_OVERHEAD_GB + held / 1e9
    coupling = 2 * 8 * (12 * config.sky.nside) ** 2 / 1e9  # NaMaster's matrix.
    # One method is in memory at a time.
    costs = [choice.method.cost(choice.settings, work, job) for choice in config.chosen.values()]
    other = max(coupling, *(cost.other_gb for cost in costs))
    return base + max(other, *(cost.first_gb for cost in costs)), base + other


def make_plan(
    config: StudyConfig, sizes: Sizes, job: Resources, gflops: float = REFERENCE_GFLOPS
) -> Plan:
    """Return the plan of a study on cores of this speed, or raise if it cannot fit in memory."""
    first, other = _memory_gb(config, sizes, job)
    need = first + (job.ranks / job.nodes - 1) * other
    # The ranks' peaks come at different times, and the model is good to 30%.
    if need > 1.5 * job.memory_gb:
        raise EbleakError(
            f"this study needs about {need:.3g} GB on a node, which has {job.memory_gb:.3g} GB. "
            "Use more nodes, or lower Nside, the pixel count, the sample rate or the hours."
        )
    scale = REFERENCE_GFLOPS / gflops
    seconds = {name: scale * value for name, value in _seconds(config, sizes, job).items()}
    return Plan(seconds, first, other)


def describe_plan(config: StudyConfig, job: Resources) -> str:
    """Return what --dry-run prints."""
    from ebleak.ground.schedule import parse_schedule, schedule_text

    sizes = estimate_sizes(config, parse_schedule(schedule_text(config), "the schedule"))
    plan = make_plan(config, sizes, job, core_gflops())
    share = sizes.values / (24 * config.sky.nside**2)
    bins = config.used_bins.stop - config.used_bins.start
    solvers = config.solvers(sizes.values, job)
    lines = [
        f"The config is valid. These are estimates for {job}.",
        f"Schedule: {sizes.scans} scans, {sizes.hours:.1f} hours, {sizes.samples:.3g} samples",
        f"Maps: {sizes.values} values at Nside {config.sky.nside}, {100 * share:.1f}% of the sky",
        f"Observation matrix: {sizes.entries:.3g} entries in factors",
        f"Spectra: {bins} bins, {config.simulations.count} simulations",
        *(f"{title}: {name or 'none needed'}" for title, name in solvers.items()),
        f"Peak memory: {plan.first_rank_gb:.1f} GB on rank 0"
        + f", {plan.other_rank_gb:.1f} GB on each other rank" * (job.ranks > 1),
        "Seconds per stage, with nothing reused:",
    ]
    stages = plan.seconds | {"total": sum(plan.seconds.values())}
    lines += [f"  {name:15}{seconds:8.1f}" for name, seconds in stages.items()]
    if config.atmosphere.share:
        lines.append("The atmosphere adds to calibration and noise, and is not in this model.")
    return "\n".join(lines)
