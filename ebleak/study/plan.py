"""A study's route and its predicted cost, for --dry-run and to refuse what cannot fit."""

from dataclasses import dataclass
from itertools import product

from ebleak.config.schema import Toast
from ebleak.geometry.tabulated import TABLE_BYTES
from ebleak.ground.assemble import DENSE_COPIES
from ebleak.ground.cost import tile_bytes
from ebleak.ground.filters.table import is_one_projection
from ebleak.ground.groups import group_sizes
from ebleak.ground.rows import PEAK_OVER_TILES
from ebleak.ground.sizes import Sizes, estimate_sizes
from ebleak.methods.config import StudyConfig
from ebleak.parallel.resources import RANK_OVERHEAD_GB, Resources
from ebleak.runs.plan import Plan
from ebleak.runs.speed import REFERENCE_GFLOPS, core_gflops, scaled
from ebleak.study.routes import automatic_routes
from ebleak.study.timing import is_dense, stage_seconds, work_of
from ebleak.study.toast_cost import streams_per_rank, timestream_bytes
from ebleak.study.traffic import traffic_gb


@dataclass(frozen=True)
class StudyPlan(Plan):
    """The plan of a study on one `route`.

    Attributes
    ----------
    assembled
        Whether R is a PETSc matrix.
    group_size
        The ranks of each of TOAST's groups, or 0 on a route that has none.
    sent_gb, read_gb
        What each rank sends to the others, and reads from the run's folder.
    """

    route: str
    assembled: bool
    group_size: int
    sent_gb: float
    read_gb: float

    def check_memory(self) -> None:
        """Raise if it does not fit."""
        cure = "Use more nodes or fewer ranks on each, lower Nside, shrink the patch, or "
        if self.route == "toast":
            cure += 'set toast.group_size = 0 or filters.route = "auto"'
        else:
            cure += 'for a long season set filters.route = "auto"'
        self.require_memory("this study", cure)


def _operator_bytes(config: StudyConfig, sizes: Sizes, job: Resources) -> tuple[float, float]:
    """Return the memory of R on all ranks together: while it is made, and after."""
    copies = 2 if config.has_wrong_model else 1
    matrices = (config.filters, config.model_filters)[:copies]
    if not config.filters.assembled:
        # A chain keeps its pointing, and each detector's own templates.
        held = sum(
            12 * sizes.entries + 24 * sizes.samples * filters.common_mode
            if is_one_projection(filters)
            else 100 * sizes.samples
            for filters in matrices
        )
        return held + 6 * sizes.entries + 18 * sizes.samples * config.filters.common_mode, held
    dense, sparse = 4 * sizes.values**2, 6 * sizes.fill * sizes.values**2
    tiles = tile_bytes(sizes, symmetric=all(map(is_one_projection, matrices)))
    one, peak = sparse, 2 * sparse
    if is_dense(config.filters, sizes, job):
        one, peak = dense, sparse + DENSE_COPIES * dense
    return (copies - 1) * one + max(peak, PEAK_OVER_TILES * tiles), copies * one


def _memory_gb(config: StudyConfig, sizes: Sizes, job: Resources) -> tuple[float, float, float]:
    """Return the peaks of rank 0, of another rank and of rank 0's node."""
    # A batch of maps, and the filter of one scan, do not depend on the rank count.
    fixed = 150 * 8 * sizes.values + 800 * sizes.longest
    if (table := 8 * sizes.rings * (3 * config.sky.nside) ** 2) <= max(TABLE_BYTES.values()) / 4:
        fixed += 4 * table  # One for each spin, and the block of coefficients that they serve.
    if config.filters.route == "toast":
        fixed += timestream_bytes(config, sizes)
    making, held = (size / job.ranks / 1e9 for size in _operator_bytes(config, sizes, job))
    coupling = 100 * (3 * config.sky.nside) ** 2 / 1e9  # With the window's coefficients.
    # One method is in memory at a time.
    work = work_of(config, sizes, job)
    costs = [choice.method.cost(choice.settings, work, job) for choice in config.chosen.values()]
    other = max(making - held, coupling, *(cost.other_gb for cost in costs))
    first = max(other, *(cost.first_gb for cost in costs))
    base, neighbours = RANK_OVERHEAD_GB + fixed / 1e9 + held, job.ranks / job.nodes
    return base + first, base + other, neighbours * base + max(first, neighbours * other)


def _plan(
    config: StudyConfig, route: str, group_size: int, sizes: Sizes, job: Resources, gflops: float
) -> StudyPlan:
    filters = config.filters.model_copy(update={"route": route})
    config = config.model_copy(update={"filters": filters, "toast": Toast(group_size=group_size)})
    seconds = scaled(stage_seconds(config, sizes, job), gflops)
    memory, traffic = _memory_gb(config, sizes, job), traffic_gb(config, sizes, job)
    return StudyPlan(job, seconds, *memory, route, filters.assembled, group_size, *traffic)


def _has_atmosphere(config: StudyConfig) -> bool:
    share, levels = config.atmosphere.share, config.noise.values()
    return any(share if level.depth_uk_arcmin else level.atmosphere_leak for level in levels)


def make_plan(
    config: StudyConfig, sizes: Sizes, job: Resources, gflops: float = REFERENCE_GFLOPS
) -> StudyPlan:
    """Return the plan, for cores of this speed, with the route and groups that the config allows.

    Of those it takes the fastest that fits, or else the smallest.
    """
    asked = config.filters.route
    routes = automatic_routes(config) if asked == "auto" else [asked]
    groups = group_sizes(config, job) if asked == "toast" else [0]
    plans = [_plan(config, *choice, sizes, job, gflops) for choice in product(routes, groups)]
    if fitting := [plan for plan in plans if plan.fits]:
        if asked == "toast" and _has_atmosphere(config):
            return fitting[0]  # Each rank of a group simulates all the air, which takes longest.
        return min(fitting, key=lambda plan: sum(plan.seconds.values()))
    return min(plans, key=lambda plan: plan.node_gb)


def _describe_toast(config: StudyConfig, sizes: Sizes, plan: StudyPlan) -> list[str]:
    """Return the lines that say what each rank holds on the route `toast`."""
    config = config.model_copy(update={"toast": Toast(group_size=plan.group_size)})
    ranks, form = plan.job.ranks, "a sparse PETSc matrix" if plan.assembled else "factors"
    matrix = _operator_bytes(config, sizes, plan.job)[1] / ranks
    return [
        f"Timestreams: {ranks // plan.group_size} group(s) of {plan.group_size} rank(s); a rank "
        f"holds up to {streams_per_rank(config)} streams, in "
        f"{timestream_bytes(config, sizes) / 1e9:.2g} GB",
        f"R: {form}, with {matrix / 1e9:.2g} GB on a rank",
    ]


def describe_plan(config: StudyConfig, job: Resources) -> str:
    """Return what --dry-run prints."""
    from ebleak.ground.schedule import parse_schedule, schedule_text

    sizes = estimate_sizes(config, parse_schedule(schedule_text(config), "the schedule"))
    plan = make_plan(config, sizes, job, core_gflops())
    plan.check_memory()
    share = sizes.values / (24 * config.sky.nside**2)
    bins = config.used_bins.stop - config.used_bins.start
    solvers = config.solvers(sizes.values, job)
    lines = [
        f"The config is valid. These are estimates for {job}.",
        f"Schedule: {sizes.scans} scans, {sizes.hours:.1f} hours, {sizes.samples:.3g} samples",
        f"Maps: {sizes.values} values at Nside {config.sky.nside}, {100 * share:.1f}% of the sky",
        f"Observation matrix: {sizes.entries:.3g} entries in factors, "
        f"or {sizes.fill:.0%} full when assembled",
        f"Route: {plan.route}",
        *(_describe_toast(config, sizes, plan) if plan.route == "toast" else []),
        f"Spectra: {bins} bins, {config.simulations.count} simulations",
        *(f"{title}: {name or 'none needed'}" for title, name in solvers.items()),
    ]
    traffic = f"Each rank sends {plan.sent_gb:.2g} GB and reads {plan.read_gb:.2g} GB"
    lines = [plan.describe(lines, traffic)]
    if config.atmosphere.share:
        lines.append("The atmosphere adds to calibration and noise, and is not in this model.")
    return "\n".join(lines)
