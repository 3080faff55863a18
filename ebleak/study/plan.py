"""A model of a study's time and memory, for --dry-run and to refuse what cannot fit.

The costs were fitted to runs on the reference machine of docs/performance.md. They are scaled to
another machine by the speed of its matrix products alone, and count no network.
"""

import time
from dataclasses import dataclass

import numpy as np

from ebleak.config.schema import Config
from ebleak.errors import EbleakError
from ebleak.separation.solvers import DISTRIBUTED, resolvent_memory_gb, solver_memory_gb
from ebleak.study.resources import RANK_OVERHEAD_GB, Resources
from ebleak.study.sizes import Sizes, estimate_sizes

REFERENCE_GFLOPS = 26.0
# Core-seconds per cubed map value.
SOLVER_COST = {
    "paired": 2.6e-10,
    "tridiagonal": 5e-10,
    "lapack": 1.5e-9,
    "scalapack": 6e-9,
    "elpa": 1e-9,
    "krylovschur": 1e-8,
}
# Typical iterations of the resolvent and of the Fisher bound. They depend on the settings.
RESOLVENT_ITERATIONS, BOUND_ITERATIONS = 150, 25


@dataclass(frozen=True)
class Plan:
    """A study's predicted seconds per stage, and peak memory on rank 0 and on any other rank."""

    solver: str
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


def _seconds(config: Config, sizes: Sizes, job: Resources, solver: str) -> dict[str, float]:
    """Return each stage's time on cores like the reference's."""
    runs, extra, n = config.simulations, config.appendix, sizes.values
    ranks, lmax = job.ranks, 3 * config.sky.nside
    satellites, matrices = len(config.template_methods), len(config.matrix_methods)
    resolvent, purified = job.resolvent(config, n), len(config.purifying_methods)
    resolvents = len(config.resolvent_methods)
    shapes = len({(level.ell_knee, level.slope) for level in config.noise.values()})
    without_ks = len(config.used_satellites) * extra.template_without_ks
    # With a systematic, the analysis's own simulations are made beside the actual ones.
    passes, foregrounds = 1 + bool(config.systematics), 2 * bool(config.foregrounds.residual)

    # Core-seconds for one map.
    draw, transform = 5e-8 * lmax**2, 1e-3 + sizes.rings * lmax * (3e-10 * lmax + 1.5e-7)
    observe = 4e-10 * sizes.entries + 4e-8 * n + 3e-9 * sizes.samples * config.filters.common_mode
    sky = (
        draw + transform + (1.5e-7 * sizes.samples if config.filters.route == "toast" else observe)
    )
    project = 1e-10 * n**2
    iteration = 2 * (transform + observe)
    solve = RESOLVENT_ITERATIONS * iteration if resolvent == "iterative" else 2 * project
    purify = matrices * project + resolvents * solve
    noise = 2.3e-7 * sizes.fourier_samples + 3e-8 * sizes.samples
    estimator = 0.3 + 2e-8 * lmax**3

    pointing = (sizes.scans / ranks + 0.5) * 0.5 + sizes.hours / ranks * 0.6
    seconds = {
        "schedule": 4.5 + 0.1 * sizes.scans,
        "operator": 1 + pointing + 3e-7 * sizes.samples / ranks,
        "theory": 11 / min(2, ranks * job.threads),
        "templates": satellites * (0.2 + runs.count * (sky + 3 * draw) / ranks),
        "transfer_skies": runs.transfer * sky / ranks,
        "transfer": (1 + bool(purified) + bool(without_ks)) * estimator
        + runs.transfer * ((3 + purified + 2 * bool(without_ks)) * transform + purify) / ranks,
        "calibration": 4 * runs.calibration * (noise + 6 * transform) / ranks,
        "noise": shapes * runs.count * noise / ranks,
        "skies": (3 * passes + foregrounds) * runs.count * sky / ranks,
        "spectra": estimator
        + 0.25 * len(config.study.methods)
        + runs.count
        * (passes * (3 + shapes) + foregrounds)
        * ((4 + 3 * satellites + 2 * without_ks + purified) * transform + purify)
        / ranks,
    }
    if config.filters.route == "petsc":
        seconds["assembly"] = 1e-7 * n**2
    if config.bound.probes:
        solves = len(config.cases) * config.bound.probes
        seconds["bound"] = solves * BOUND_ITERATIONS * iteration / min(ranks, config.bound.probes)
    if resolvent == "dense":
        factorise = 1.2e-11 * n**3 * job.nodes / (ranks * job.threads)
        seconds["resolvent"] = resolvents * (6e-8 * n**2 + factorise)
    elif resolvent:
        modes = min(config.resolvent.coarse_modes, n // 2)
        seconds["resolvent"] = (
            resolvents * modes * (observe + 2e-7 * n + 2e-11 * modes * n + 3e-6 * modes) / ranks
        )
    if matrices or resolvent == "dense":
        exact = "matrix" in config.study.methods or resolvent == "dense"
        analytic = (2 * n * observe + 2e-7 * n**2) * exact
        draws = config.matrix.simulations_per_value * n * ("matrix_mc" in config.study.methods)
        seconds["covariance"] = (analytic + draws * (sky + project)) / ranks
    if matrices:
        cores = ranks * job.threads / (1 if solver in DISTRIBUTED else job.nodes)
        seconds["eigenmodes"] = matrices * (1 + 1e-7 * n**2 + SOLVER_COST[solver] * n**3 / cores)
    per_sky = 2 * len(extra.mode_counts) * (transform + project)
    per_sky += extra.plain_pseudo_cl * (3 * draw + 7 * transform)
    if per_sky or extra.covariance_nside:
        coarse = n * (extra.covariance_nside / config.sky.nside) ** 2
        seconds["appendix"] = extra.simulations * per_sky / ranks + (6 + 0.012 * coarse) * bool(
            coarse
        )
    checks = sum(bool(value) for value in extra.model_dump().values())
    seconds["report"] = (
        config.output.figures * (18 + 2 * len(config.cases) + 3 * checks) / min(ranks, 8)
    )
    return {stage: value + 0.1 for stage, value in seconds.items()}


def _memory_gb(config: Config, sizes: Sizes, job: Resources, solver: str) -> tuple[float, float]:
    n, ranks = sizes.values, job.ranks
    held = (22 * sizes.samples + 8 * sizes.entries) / ranks + 150 * 8 * n
    if config.filters.route == "toast":
        held += 70 * sizes.samples
    if config.filters.route == "petsc":
        held += 6 * n**2 / ranks
    base = RANK_OVERHEAD_GB + held / 1e9
    first = other = 2 * 8 * (12 * config.sky.nside) ** 2 / 1e9  # NaMaster's coupling matrix.
    if solver in DISTRIBUTED:
        first = other = max(other, solver_memory_gb(solver, n) / ranks)
    elif solver:
        # The others hold their rows of the covariance twice over, and let them go before the solve.
        other = max(other, 2 * 8 * n**2 / 1e9 / ranks)
        first = max(other, solver_memory_gb(solver, n))
    if resolvent := job.resolvent(config, n):
        need = resolvent_memory_gb(resolvent, n, config.resolvent.coarse_modes)
        factors = len(config.resolvent_methods) * need / 2 * (resolvent == "dense")  # On rank 0.
        other = max(other, need / ranks)
        first = max(first, other, factors)
    return base + first, base + other


def make_plan(
    config: Config, sizes: Sizes, job: Resources, gflops: float = REFERENCE_GFLOPS
) -> Plan:
    """Return the plan of a study on cores of this speed, or raise if it cannot fit in memory."""
    solver = job.solver(config, sizes.values)
    first, other = _memory_gb(config, sizes, job, solver)
    need = first + (job.ranks / job.nodes - 1) * other
    # The ranks' peaks come at different times, and the model is good to 30%.
    if need > 1.5 * job.memory_gb:
        raise EbleakError(
            f"this study needs about {need:.3g} GB on a node, which has {job.memory_gb:.3g} GB. "
            "Use more nodes, or lower Nside, the pixel count, the sample rate or the hours."
        )
    scale = REFERENCE_GFLOPS / gflops
    seconds = {name: scale * value for name, value in _seconds(config, sizes, job, solver).items()}
    return Plan(solver, seconds, first, other)


def describe_plan(config: Config, job: Resources) -> str:
    """Return what --dry-run prints."""
    from ebleak.ground.schedule import parse_schedule, schedule_text

    sizes = estimate_sizes(config, parse_schedule(schedule_text(config), "the schedule"))
    plan = make_plan(config, sizes, job, core_gflops())
    share = sizes.values / (24 * config.sky.nside**2)
    bins = config.used_bins.stop - config.used_bins.start
    lines = [
        f"The config is valid. These are estimates for {job}.",
        f"Schedule: {sizes.scans} scans, {sizes.hours:.1f} hours, {sizes.samples:.3g} samples",
        f"Maps: {sizes.values} values at Nside {config.sky.nside}, {100 * share:.1f}% of the sky",
        f"Observation matrix: {sizes.entries:.3g} entries in factors",
        f"Spectra: {bins} bins, {config.simulations.count} simulations",
        f"Eigensolver: {plan.solver or 'none needed'}",
        f"Resolvent: {job.resolvent(config, sizes.values) or 'none needed'}",
        f"Peak memory: {plan.first_rank_gb:.1f} GB on rank 0"
        + f", {plan.other_rank_gb:.1f} GB on each other rank" * (job.ranks > 1),
        "Seconds per stage, with nothing reused:",
    ]
    stages = plan.seconds | {"total": sum(plan.seconds.values())}
    lines += [f"  {name:15}{seconds:8.1f}" for name, seconds in stages.items()]
    if config.atmosphere.share:
        lines.append("The atmosphere adds to calibration and noise, and is not in this model.")
    return "\n".join(lines)
