"""A model of the time of each stage of a study, whose config names a route.

The costs were fitted to runs on the reference machine of docs/performance.md. They count no
network.
"""

from collections import defaultdict
from statistics import geometric_mean

from ebleak.config.schema import Filters
from ebleak.geometry.healpix import Healpix
from ebleak.ground.assemble import is_kept_dense
from ebleak.ground.cost import (
    assembled_product_seconds,
    chain_seconds,
    chain_sums_seconds,
    factored_product_seconds,
    factors_seconds,
    pointing_seconds,
    sums_seconds,
)
from ebleak.ground.filters.table import is_one_projection
from ebleak.ground.sizes import Sizes
from ebleak.methods.base import Work, transform_seconds
from ebleak.methods.config import StudyConfig
from ebleak.methods.refinement import DEGREE, FEW_SKIES
from ebleak.parallel.resources import Resources
from ebleak.pipeline.costs import coupling_seconds, harmonics_seconds, theory_seconds
from ebleak.pipeline.counts import default_probes
from ebleak.pipeline.probes import MARGIN
from ebleak.sky.compressed import compressed_gb
from ebleak.study import toast_cost

# Typical iterations of the Fisher bound. They depend on the settings.
BOUND_ITERATIONS = 45


def _draw_seconds(config: StudyConfig) -> float:
    return 9e-8 * (3 * config.sky.nside) ** 2


def is_dense(filters: Filters, sizes: Sizes, job: Resources) -> bool:
    """Say whether the PETSc matrix, which has the columns of Q alone, would be held dense."""
    shape = (sizes.values, sizes.values / 2)
    if filters.route == "toast":
        return False
    return is_kept_dense(sizes.fill * shape[0] * shape[1], shape, job.nodes * job.free_gb)


def _observe_seconds(filters: Filters, sizes: Sizes, job: Resources) -> float:
    n = sizes.values
    if filters.assembled:
        return assembled_product_seconds(n, sizes.fill, dense=is_dense(filters, sizes, job))
    if not is_one_projection(filters):
        return chain_seconds(filters, sizes)
    return factored_product_seconds(n, sizes.entries) + 3e-9 * sizes.samples * filters.common_mode


def work_of(config: StudyConfig, sizes: Sizes, job: Resources) -> Work:
    """Return the cost of one map's steps. Methods observe with the model, and skies truly."""
    lmax = 3 * config.sky.nside
    transform = transform_seconds(sizes.rings, lmax)
    routed = _observe_seconds(config.filters, sizes, job)
    observe = _observe_seconds(config.model_filters, sizes, job)
    drawn = _draw_seconds(config) + transform + routed
    compressed = compressed_gb(Healpix(config.sky.nside), sizes.rings)
    # Detectors that are given by their NET have no depth yet.
    depths = [config.noise[case.noise].depth_uk_arcmin for case in config.cases.values()]
    depth = geometric_mean(depth or Work.depth_uk_arcmin for depth in depths)
    return Work(sizes.values, transform, observe, drawn, compressed, depth)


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


def passed_levels(config: StudyConfig) -> int:
    """Return for how many noise levels the maps are corrected by passes."""
    return len({case.noise for case in config.cases.values()}) if config.makes_passes else 0


def passed_maps(config: StudyConfig) -> int:
    """Return how many maps go through the true filters for that: all but the reference's skies."""
    runs = config.simulations
    maps = maps_per_method(config) - 3 * (runs.reference or runs.count)
    return passed_levels(config) * config.model.passes * maps


def _pass_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    work = work_of(config, sizes, job)
    truly = _observe_seconds(config.filters, sizes, job)
    if config.filters.route == "toast":
        truly = config.toast.group_size * toast_cost.map_seconds(config, sizes)[0]
    each = (DEGREE + 2) * (work.transform + work.observe) + truly
    mixing = passed_levels(config) * (config.model.passes + 3) * FEW_SKIES
    return {"wiener": mixing * each / job.ranks, "passes": passed_maps(config) * each / job.ranks}


def _map_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return the time of the stages that no method changes."""
    runs, work, ranks = config.simulations, work_of(config, sizes, job), job.ranks
    realisations = runs.count + (runs.reference or runs.count)
    skies = 3 * realisations + (2 * runs.count if config.foregrounds.residual else 0)
    noise = 5e-8 * sizes.fourier_samples + 3e-8 * sizes.samples
    if not is_one_projection(config.filters):
        noise += chain_seconds(config.filters, sizes)
    pointing = pointing_seconds(sizes, ranks)
    seconds = {
        "schedule": 4.5 + 0.1 * sizes.scans,
        "theory": theory_seconds(ranks * job.threads),
        "transfer_skies": runs.transfer * work.draw_and_observe / ranks,
        "calibration": 4 * runs.calibration * (noise + 7 * work.transform) / ranks,
        "noise": noise_sources(config) * realisations * noise / ranks,
        "skies": skies * work.draw_and_observe / ranks,
    }
    if config.filters.assembled:
        matrices = (config.filters, config.model_filters)[: 1 + bool(config.model.chain)]
        sums = sums_seconds(sizes)
        sums += sum(chain_sums_seconds(x, config.instrument, sizes) for x in matrices)
        seconds["assembly"] = pointing + (sums + 1e-7 * sizes.fill * work.size**2) / ranks
    else:
        seconds["operator"] = pointing + factors_seconds(sizes) / ranks
    if probes := config.bound_probes:
        iterations = len(config.cases) * probes * BOUND_ITERATIONS
        seconds["bound"] = iterations * 2 * (work.transform + work.observe) / min(ranks, probes)
    return seconds


def _method_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return the time of the stages that set the methods up and take maps through them."""
    runs, work, extra = config.simulations, work_of(config, sizes, job), config.appendix
    references = runs.reference or runs.count
    maps, probes = maps_per_method(config), probe_maps(config)
    grid, library = Healpix(config.sky.nside), config.spectra.estimator
    seconds: defaultdict[str, float] = defaultdict(float)
    set_up: dict[tuple[str, str], float] = {}
    for name, choice in config.chosen.items():
        cost = choice.method.cost(choice.settings, work, job)
        repeats = len(config.cases) if "depth" in choice.method.needs else 1
        set_up |= {product: repeats * spent for product, spent in cost.stages.items()}
        if extra.template_without_ks and name in config.used_satellites:
            repeats += 1
        harmonics = harmonics_seconds(grid, work.transform, choice.method.kind, library)
        each = repeats * (cost.per_map + harmonics) / job.ranks
        apart = config.corrects(choice) and repeats == 1
        seconds["spectra"] += 0.25 + maps * each * (passed_levels(config) if apart else 1)
        if choice.satellite:
            skies = choice.method.templates * (runs.count + references)
            one = work.draw_and_observe + 1.5 * _draw_seconds(config)
            seconds["templates"] += 0.2 + skies * one / job.ranks
            continue
        coupling = coupling_seconds(grid.lmax, choice.method.kind, library)
        seconds["transfer"] += coupling + runs.transfer * each
        backwards = work.draw_and_observe + work.transform
        seconds["windows"] += probes * (each + repeats * backwards / job.ranks)
        if extra.steep_spectrum:
            seconds["appendix"] += runs.count * each
    for (stage, _), spent in set_up.items():
        seconds[stage] += spent
    return seconds


def _toast_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return the time of the stages whose maps TOAST makes, in place of `_map_seconds`'s."""
    runs, work, ranks = config.simulations, work_of(config, sizes, job), job.ranks
    groups, references = ranks // config.toast.group_size, runs.reference or runs.count
    sky, noise = toast_cost.map_seconds(config, sizes)

    def turns(count: int) -> int:
        return -(-count // groups)

    def skies(count: int) -> float:
        return turns(count) * sky + count * (_draw_seconds(config) + work.transform) / ranks

    modelled = 3 * references * work.draw_and_observe / ranks
    measured = 7 * runs.calibration * work.transform / ranks
    return {
        "timestreams": toast_cost.set_up_seconds(config, sizes),
        "transfer_skies": skies(runs.transfer),
        "calibration": 4 * (turns(runs.calibration) * noise + measured),
        "noise": noise_sources(config) * (turns(runs.count) + turns(references)) * noise,
        "skies": (5 if config.foregrounds.residual else 3) * skies(runs.count) + modelled,
    }


def stage_seconds(config: StudyConfig, sizes: Sizes, job: Resources) -> dict[str, float]:
    """Return each stage's time on cores like the reference's."""
    seconds = _map_seconds(config, sizes, job) | _method_seconds(config, sizes, job)
    if config.filters.route == "toast":
        seconds |= _toast_seconds(config, sizes, job)
    work, extra = work_of(config, sizes, job), config.appendix
    per_sky = 2 * len(extra.mode_counts) * (work.transform + 1e-10 * work.size**2)
    if extra.plain_pseudo_cl:
        per_sky += 3 * _draw_seconds(config) + 7 * work.transform
    appendix = extra.simulations * per_sky / job.ranks
    if extra.covariance_nside:
        appendix += 6 + 0.012 * work.size * (extra.covariance_nside / config.sky.nside) ** 2
    if appendix:
        seconds["appendix"] = seconds.get("appendix", 0) + appendix
    if config.makes_passes:
        for stage, spent in _pass_seconds(config, sizes, job).items():
            seconds[stage] = seconds.get(stage, 0) + spent
    checks = sum(bool(value) for value in extra.model_dump().values())
    figures = 18 + 2 * len(config.cases) + 3 * checks if config.output.figures else 0
    seconds["report"] = figures / min(job.ranks, 8)
    return {stage: value + 0.1 for stage, value in seconds.items()}
