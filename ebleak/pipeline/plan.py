"""How many maps the road takes through each band, and what that costs in time, memory and disk."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ebleak.parallel.resources import RANK_OVERHEAD_GB, Resources
from ebleak.pipeline import matrix_check, noise_shape, unevenness
from ebleak.pipeline.conditioning import FOLDS
from ebleak.pipeline.costs import (
    MethodCost,
    averaging_seconds,
    coupling_seconds,
    harmonics_seconds,
    product_cost,
    theory_seconds,
    work_of,
)
from ebleak.pipeline.counts import Counts, given_by_all
from ebleak.pipeline.cross_spectra import ROWS_PER_READ
from ebleak.pipeline.dataset import Band, Options
from ebleak.pipeline.layout import Pairing
from ebleak.pipeline.probes import probed_count
from ebleak.runs.plan import Plan
from ebleak.runs.speed import scaled
from ebleak.runs.store import BATCH_BYTES, BATCH_SECONDS, REALISATIONS_PER_RANK
from ebleak.spectra.bins import Bins

GB_PER_VALUE = 8e-9
# How many copies of the covariance its conditioning holds, and of the band powers of the
# simulations their gathering, their statistics and their text in JSON.
COVARIANCE_COPIES, BAND_POWER_COPIES = 10, 16
# What the report's figures take for each band.
FIGURE_GB = 0.03
# The time of a symmetric eigenproblem, over the cube of its size.
EIGEN_SECONDS = 2e-10
# The time of the band powers, their covariance and their files, and that of each band's figures.
REPORT_SECONDS, FIGURE_SECONDS = 2.0, 2.0
# The time to load NaMaster and the kernels.
IMPORT_SECONDS = 1.5
_GIVEN_SKIES = ("transfer_simulations", "transfer_skies", "leakage_simulations")
_CURE = "Use fewer bands, splits, bins or simulations, fewer ranks on a node, or more memory"


@dataclass(frozen=True)
class RoadPlan(Plan):
    """The plan of an analysis.

    Attributes
    ----------
    lines, disk_gb
        The lines that give its sizes, and the size of its products.
    items
        The realisations or products of each stage that can be counted, of all bands together.
    unsaved
        The seconds of each stage's longest stretch of work that cannot be stored part-way.
    growing_gb
        The part of a node's memory that grows with the bands, splits, bins and simulations.
    working_gb
        The memory of rank 0 and of any other, beyond the libraries and the matrix.
    """

    lines: list[str]
    items: dict[str, int]
    unsaved: dict[str, float]
    disk_gb: float
    growing_gb: float
    working_gb: tuple[float, float]

    def describe_loss(self) -> str:
        """Return the line that says how much work a killed job can lose."""
        stage = max(self.unsaved, key=self.unsaved.__getitem__)
        if self.unsaved[stage] <= BATCH_SECONDS:
            return f"If it is killed it loses about {BATCH_SECONDS:.0f} s of work at most"
        return (
            f"If it is killed it loses about {self.unsaved[stage]:.0f} s of work at most, in the "
            f"stage {stage}"
        )

    def check_memory(self) -> None:
        """Refuse an analysis that does not fit. Each solver has checked its own memory."""
        replace(self, node_gb=self.growing_gb).require_memory("this analysis", _CURE)


def _reported(bands: Sequence[Band], options: Options) -> int:
    """Return how many spectra the covariance has."""
    if not options.of_splits:
        return (1 + options.ee) * bands[0].split_count * (bands[0].split_count + 1) // 2
    count = len({band.name for band in bands})
    return count * (2 * count + 1) if options.reports_e else count * (count + 1) // 2


def _shared_gb(
    bands: Sequence[Band], bins: Bins, simulations: int, extras: int, options: Options
) -> tuple[float, float]:
    """Return the memory that grows with all bands together: on every rank, and beyond on rank 0."""
    multipoles, powers = bands[0].patch.lmax + 1, 2 * bins.count
    pairs, splits = len(bands) * (len(bands) + 1) // 2, [band.split_count for band in bands]
    maps = sum(splits) + len(bands) * (1 + extras)
    data = sum(band.patch.size * (band.split_count + 6) for band in bands)
    channels = 1 + options.ee + options.of_splits
    harmonics = channels * (6 * multipoles**2 * maps + 3 * multipoles * maps**2)
    batch_of_powers = (
        (2 * REALISATIONS_PER_RANK + ROWS_PER_READ + bins.count) * maps**2 * powers * channels
    )
    # Each pair has its probes, a copy of them as they are read, and its mode coupling.
    responses = channels * pairs * powers * (6 * multipoles + 3 * bins.count)
    of_bands = Pairing.of([band.name for band in bands], splits).layout.counts
    spectra = channels * (3 * len(of_bands) ** 2 + 2 * sum(count**2 for count in of_bands)) / 2
    on_root = BAND_POWER_COPIES * simulations * spectra * bins.asked.size
    if simulations:
        on_root += COVARIANCE_COPIES * (_reported(bands, options) * bins.asked.size) ** 2
    return GB_PER_VALUE * (data + harmonics + batch_of_powers + responses), GB_PER_VALUE * on_root


def _require(every_gb: float, root_gb: float, job: Resources) -> None:
    every_gb += RANK_OVERHEAD_GB
    node_gb = every_gb * job.ranks / job.nodes + root_gb
    Plan(job, {}, every_gb + root_gb, every_gb, node_gb).require_memory("this analysis", _CURE)


def check_room_for_splits(count: int, size: int, job: Resources) -> None:
    """Refuse, before they are read, so many maps of `size` values if the ranks cannot hold them."""
    _require(GB_PER_VALUE * count * size, 0.0, job)


def check_room_for_spectra(
    band: Band, bins: Bins, options: Options, simulations: int, job: Resources
) -> None:
    """Refuse the spectra of one band's maps, which have no plan, if they do not fit in memory."""
    every_gb, root_gb = _shared_gb([band], bins, simulations, len(band.templates) > 0, options)
    # With no folder, every rank holds the pseudo powers of all simulations, and a copy.
    held = 2 * simulations * (band.split_count + 2) ** 2 * 2 * bins.count
    _require(every_gb + GB_PER_VALUE * held, root_gb, job)


@dataclass(frozen=True)
class _Rows:
    """How many realisations of each kind go through a band.

    Attributes
    ----------
    skies, simulations, noise
        Noiseless skies; simulations like the data; by band, those of a lone map's noise bias.
    untreated, averaged
        Further skies, which do not take the method; those of `skies` with unresolved E modes.
    probed, probes, solved
        The pseudo powers that are probed; their probes; those of them that take the method.
    """

    skies: int
    simulations: int
    noise: dict[str, int]
    untreated: int
    averaged: int
    probed: int
    probes: int
    solved: int

    @classmethod
    def of(cls, bands: Sequence[Band], bins: Bins, options: Options) -> "_Rows":
        counts = Counts.of(bands, options)
        given = defaultdict(int, given_by_all(bands))
        skies = sum(counts.skies.values()) + sum(given[name] for name in _GIVEN_SKIES)
        untreated, averaged = (counts.skies.get(role, 0) for role in ("EE", "averaged"))
        probed = probed_count(2, bins.count, bins.reach) * (1 + options.ee) * bool(counts.probes)
        # The first row of pseudo powers is that of the E modes, which are taken before the method.
        solved = counts.probes * probed_count(1, bins.count, bins.reach)
        simulations = counts.simulations or given["simulations"]
        return cls(
            skies - untreated,
            simulations,
            counts.noise_maps,
            untreated,
            averaged,
            probed,
            counts.probes * probed,
            solved,
        )


def _is_checked(band: Band) -> bool:
    return bool(band.filters) and not (band.is_lone or band.has_passes)


def _band_seconds(
    band: Band, cost: MethodCost, rows: _Rows, width: int, options: Options, ranks: int
) -> dict[str, float]:
    """Return the time of one band's stages, for simulations of `width` maps."""
    work, kind = work_of(band.patch, product_cost(band.filters).in_block), band.new_method().kind
    each, is_drawn = cost.per_map + work.draw_and_observe, "simulations" not in band.series
    averaging = (
        0.0 if band.fine_beam is None else averaging_seconds(band.patch, band.fine_beam.size)
    )
    bb, ee = (
        harmonics_seconds(band.patch.grid, work.transform, of_channel, options.estimator)
        for of_channel in (kind, "ee")
    )
    bb += work.transform * (kind == "purified")  # The E modes before the method.
    noise = rows.noise.get(band.name, 0)
    like_data = band.split_count + rows.simulations * width + noise
    core_seconds = {
        "skies": rows.skies * each
        + rows.untreated * work.draw_and_observe
        + rows.averaged * averaging,
        "probes": rows.solved * cost.per_map + rows.probes * work.draw_and_observe,
        "noise": noise * each,
        "simulations": rows.simulations * (width * each + averaging * is_drawn),
        "crossing": (like_data + rows.skies) * bb
        + (like_data + 2 * rows.untreated) * ee * options.ee,
        "windows": rows.probes * work.transform * (1.5 if options.of_splits else 1),
    }
    if options.of_splits and not band.is_lone:
        of_noise, halves = (
            band.split_count * (work.draw_and_observe + work.transform),
            min(band.split_count, 2),
        )
        # Stripes take more rounds, and foregrounds that are faint take no trials.
        core_seconds["stripes"] = 2 * noise_shape.TRIALS * of_noise
        core_seconds["unevenness"] = unevenness.TRIAL_SKIES * (each + bb) * is_drawn
        if _is_checked(band):
            of_half = each + bb + matrix_check.POWERS[-1] * work.observe + 3 * work.transform
            core_seconds["check"] = (1 + matrix_check.TRIALS) * (
                halves * of_half + of_noise / 2 + averaging
            )
    splits = max(cost.alone, band.split_count * cost.per_map)
    return {"maps": splits} | {name: value / ranks for name, value in core_seconds.items()}


def make_plan(
    bands: Sequence[Band],
    bins: Bins,
    options: Options,
    job: Resources,
    costs: Sequence[MethodCost] = (),
) -> RoadPlan:
    """Return the plan on the machine at hand, or raise if a solver does not fit.

    `costs` are those of each band's method, if it is not the band's own that does the work. Bands
    with the same matrix and weights share the set-up of a method that does not know their noise.
    """
    rows, drawn = _Rows.of(bands, bins, options), Counts.of(bands, options).simulations
    set_ups: dict[object, dict[str, float]] = {}
    stages: list[dict[str, float]] = []
    lines, crossed = [], 0
    first_gb = other_gb = loading_gb = held_gb = disk_gb = 0.0
    for number, band in enumerate(bands):
        method, patch = band.new_method(), band.patch
        cost = costs[number] if costs else MethodCost.of(method)
        purifies, extras = method.kind == "purified", min(method.templates, 1)
        width = band.split_count + extras + bool(drawn)
        stages.append(_band_seconds(band, cost, rows, width, options, job.ranks))
        if (origin := band.label if "depth" in method.needs else band.origin) not in set_ups:
            set_ups[origin] = cost.set_up
            if band.holes and band.filters:
                set_ups[origin] = {
                    "holes": band.holes.seconds(band.filters.cost.in_block / 3, job.ranks)
                } | cost.set_up
            disk_gb += cost.first_gb * job.ranks * 0.7

        stack_bytes = 8 * patch.size * width
        batch_gb = 6e-9 * min(REALISATIONS_PER_RANK * stack_bytes, max(BATCH_BYTES, stack_bytes))
        first_gb = max(first_gb, batch_gb + cost.first_gb)
        other_gb = max(other_gb, batch_gb + cost.other_gb)
        matrix_gb = band.filters.memory_gb if band.filters else 0.0
        # Rank 0 holds a file's matrix whole, and a copy of it while it is shared out.
        loading_gb, held_gb = max(loading_gb, batch_gb + 3 * matrix_gb), max(held_gb, matrix_gb)
        stacked = (rows.skies + rows.simulations * width) * (1 + purifies)
        disk_gb += GB_PER_VALUE * patch.size * (stacked + rows.untreated + rows.probes)
        crossed += width
        lines.append(
            f"{f'Band {band.label}' if band.name else 'Maps'}: {band.split_count} split(s) of "
            f"{patch.size} values with {patch.grid}, {patch.fsky:.1%} of the sky"
            f"{f'; solver {cost.solver}' if cost.solver else ''}"
        )

    pair_products = rows.simulations * crossed**2 + rows.skies * len(bands) ** 2
    disk_gb += GB_PER_VALUE * pair_products * 2 * bins.count
    pairs = len(bands) * (len(bands) + 1) // 2
    spectra = _reported(bands, options)
    of_fold = spectra**3 + rows.simulations**2 * spectra * bins.asked.size
    eigenproblems = min(rows.simulations, FOLDS) * of_fold
    kinds = [method.kind, "ee"][: 1 + options.ee]
    coupling = sum(coupling_seconds(patch.lmax, kind, options.estimator) for kind in kinds)
    seconds: defaultdict[str, float] = defaultdict(float)
    for part in (
        {"theory": theory_seconds(job.ranks * job.threads / job.nodes)},
        {"coupling": IMPORT_SECONDS + pairs * coupling},
        *set_ups.values(),
        *stages,
        {"crossing": 1e-9 * pair_products * patch.lmax**2 / job.ranks},
        {"report": REPORT_SECONDS + FIGURE_SECONDS * len(bands) + EIGEN_SECONDS * eigenproblems},
    ):
        for stage, value in scaled(part).items():
            seconds[stage] += value
    per_band = {
        "maps": 1,
        "skies": rows.skies + rows.untreated,
        "probes": rows.probes,
    }
    per_band["simulations"] = rows.simulations
    items = {stage: len(bands) * count for stage, count in per_band.items()}
    items["noise"] = sum(rows.noise.values())
    items["crossing"] = 1 + rows.simulations + rows.skies + rows.untreated + items["noise"]
    of_eb = probed_count(1, bins.count, bins.reach) * bool(rows.probed) * options.of_splits
    items |= {"theory": 1, "coupling": 1, "report": 1, "windows": rows.probed + of_eb}
    if seconds["check"]:
        items["check"] = (1 + matrix_check.TRIALS) * len({x.name for x in bands if _is_checked(x)})
    unsaved = {stage: seconds[stage] for stage in ("theory", "coupling")}
    for set_up in set_ups.values():
        unsaved |= {x: max(value, unsaved.get(x, 0)) for x, value in scaled(set_up).items()}
    unsaved |= {x: job.ranks * seconds[x] / items[x] for x in per_band if items[x]}

    every_gb, root_gb = _shared_gb(bands, bins, rows.simulations, extras, options)
    base_gb, neighbours = RANK_OVERHEAD_GB + every_gb, job.ranks / job.nodes
    root_gb = max(root_gb, FIGURE_GB * len(bands))
    working_gb = (every_gb + max(first_gb, root_gb), every_gb + other_gb)
    first_gb = max(first_gb + held_gb, loading_gb, root_gb)
    other_gb += held_gb / job.ranks
    node_gb = neighbours * base_gb + max(first_gb, neighbours * other_gb)
    made = drawn and "noise_simulations" not in given_by_all(bands)
    first, last = bins.limits(bins.asked).ravel()[[0, -1]]
    lines += [
        f"Spectra: {bins.asked.size} bins from l = {first} to {last}",
        f"Simulations: {rows.simulations}, {'made by ebleak' if made else 'given'}",
        f"For each band's response: {rows.skies} skies and {rows.probes} probes",
    ]
    return RoadPlan(
        job,
        {stage: value for stage, value in seconds.items() if value},
        *(base_gb + first_gb, base_gb + other_gb, node_gb),
        lines=lines,
        items=items,
        unsaved=unsaved,
        disk_gb=disk_gb,
        growing_gb=neighbours * base_gb + root_gb,
        working_gb=working_gb,
    )
