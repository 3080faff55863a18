"""One run of `ebleak analyse`: check a manifest's data, claim a folder, take each method's road."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from ebleak.commands.analysis_folder import prepare
from ebleak.commands.analysis_results import (
    Outcome,
    Writer,
    add_comparison,
    closing_lines,
    with_results,
)
from ebleak.commands.nulls import NamedNulls
from ebleak.errors import warn
from ebleak.filetypes import is_file
from ebleak.formats.outputs import file_digest
from ebleak.inputs.bands import ManifestData
from ebleak.inputs.listing import Files, about, check_files
from ebleak.inputs.manifest import Manifest, for_method
from ebleak.parallel.cores import from_root, on_root
from ebleak.pipeline.counts import Counts, given_by_all
from ebleak.pipeline.plan import RoadPlan, make_plan
from ebleak.pipeline.road import Road
from ebleak.pipeline.shared_sky import SharedSky, run_with, shared_sky
from ebleak.pipeline.treatment import check_estimator
from ebleak.runs import folder as layout
from ebleak.runs.job import LOG, Job
from ebleak.runs.progress import log, logging_to, task
from ebleak.runs.software import software
from ebleak.sky.stored import stored_planck_theory

FEW_SIMULATIONS = 30


def _simulation_count(data: ManifestData) -> int:
    drawn = Counts.of(data.bands, data.options).simulations
    return given_by_all(data.bands).get("simulations", drawn)


def _warn_of_gaps(data: ManifestData) -> None:
    """Say what the results will lack."""
    counts, given = Counts.of(data.bands, data.options), data.bands[0].series
    if not (simulations := _simulation_count(data)):
        warn("there will be no covariance and no probabilities. Give every band `simulations`.")
    elif simulations < FEW_SIMULATIONS:
        warn(
            f"a covariance from {simulations} simulations is rough. Give {FEW_SIMULATIONS} or more."
        )
    has_e_skies = "E" in counts.skies or "leakage_simulations" in given
    if "transfer_simulations" in given and not has_e_skies:
        warn(
            "the mean leakage of E into B is left in BB, where it can pass for r = 0.01 or more. "
            "Give every band `obsmat` or `leakage_simulations`."
        )


class _MethodRun:
    """One method's analysis. Making it reads the bands and checks that the work fits.

    Attributes
    ----------
    digests
        The SHA-256 of each file that it reads.
    plan, sizes
        Its cost, and the lines that give its sizes.
    sky
        Once it has run, the sky of any simulations that ebleak drew.
    """

    def __init__(self, manifest: Manifest, files: Files, job: Job, *, is_first: bool) -> None:
        self._manifest, self._job, self._is_first = manifest, job, is_first
        self._data = data = ManifestData(manifest, files, job)
        self._nulls = nulls = NamedNulls(manifest, data, job) if is_first else None
        self.digests = files.digests | (nulls.digests if nulls else {})
        self.sky: SharedSky | None = None

        def plan() -> RoadPlan:
            _warn_of_gaps(data)
            of_road = make_plan(data.bands, data.bins, data.options, job.resources)
            of_road = nulls.added_to(of_road) if nulls else of_road
            return with_results(of_road, manifest, data, _simulation_count(data))

        self.plan = from_root(plan, job.comm)
        self.plan.check_memory()
        self.sizes = [f"Method: {manifest.method}", *self.plan.lines]

    def _take_road(self, shared: SharedSky | None) -> Road:
        job, data = self._job, self._data
        data.theory, _ = stored_planck_theory(job.store, data.bands[0].patch.lmax)
        with task("coupling"):
            road = Road(data.bands, data.bins, data.options, job)
        road.theory = data.theory
        for number, band in enumerate(data.bands):
            with about(band.name, band.split_number):
                road.check_taper(number)
        run_with(road, shared)
        if self._nulls:
            road.nulls += self._nulls.run(road)
        self.sky = shared_sky(road)
        return road

    def into(
        self,
        folder: Path,
        manifest_file: dict[Path, str],
        claim: AbstractContextManager[None],
        shared: SharedSky | None = None,
    ) -> Outcome | None:
        """Run or resume it in a folder, and return on rank 0 what it has found."""
        job = self._job
        with job.in_folder(folder, claim) as store:
            log.info("%s", "\n".join(self.sizes))
            store.follow(self.plan.seconds, self.plan.items)
            road = self._take_road(shared)
            job.stop.check()
            job.share_warnings()
            facts = job.facts()

            def write() -> Outcome:
                writer = Writer(folder, self._manifest, road, self._data.bandpasses)
                return writer.write(manifest_file | self.digests, facts)

            return on_root(write, job.comm)


class AnalysisRun:
    """Making one checks every file of a manifest, and that the work fits. All is collective."""

    def __init__(self, manifest: Manifest, path: Path, job: Job) -> None:
        self._manifest, self._path, self._job = manifest, path, job
        job.blind = manifest.blind
        self._own_digest = from_root(
            lambda: {path: file_digest(path)} if is_file(path) else {}, job.comm
        )
        on_root(software, job.comm)  # The code on disk may change while a long job runs.
        self._manifests = {name: for_method(manifest, name) for name in manifest.methods}
        self._files, digests = dict[str, Files](), dict[Path, str]()
        for name, of_method in self._manifests.items():
            with about(next(iter(manifest.bands))):
                check_estimator(of_method.definition, manifest.spectra.estimator)
            self._files[name] = check_files(of_method, job.comm, digests)
            digests |= self._files[name].digests
        first = self._run_of(manifest.method)
        first.digests |= digests
        # It is taken out once it has run, so that its maps go before the next method's are read.
        self._first = [first]

    def _run_of(self, method: str) -> _MethodRun:
        is_first = method == self._manifest.method
        return _MethodRun(
            self._manifests[method], self._files[method], self._job, is_first=is_first
        )

    def describe(self) -> str:
        """Return what --dry-run prints. Collective."""
        first, inputs = self._first[0], self._job.facts()["seconds"]["total"]
        plan, lines = replace(first.plan, seconds={"inputs": inputs} | first.plan.seconds), []
        for method in self._manifest.compare:
            other = self._run_of(method).plan
            seconds = inputs + sum(other.seconds.values()) - other.seconds.get("theory", 0)
            lines.append(f"Compared: {method}, which adds {other.disk_gb:.2g} GB of disk")
            plan = replace(
                plan,
                seconds=plan.seconds | {f"({method})": seconds},
                first_rank_gb=max(plan.first_rank_gb, other.first_rank_gb),
                other_rank_gb=max(plan.other_rank_gb, other.other_rank_gb),
                node_gb=max(plan.node_gb, other.node_gb),
                disk_gb=plan.disk_gb + other.disk_gb,
                unsaved=plan.unsaved
                | {x: max(y, plan.unsaved.get(x, 0)) for x, y in other.unsaved.items()},
            )
        valid = f"The manifest and its files are valid. These are estimates for {plan.job}."
        lines = [valid, *first.sizes, *lines, plan.describe_loss()]
        return plan.describe(lines, f"Disk: {plan.disk_gb:.2g} GB")

    def _further(
        self, method: str, folder: Path, sky: SharedSky | None, *, overwrite: bool
    ) -> Outcome | None:
        """Run one of `compare` in its own folder, with the products of the folder above."""
        with self._job.warning_apart():
            run = self._run_of(method)
            known = (folder, self._manifests[method], self._path, run.digests)
            ready = partial(prepare, *known, overwrite=overwrite, is_first=False)
            return run.into(folder, self._own_digest, layout.claim(folder, ready, shared=True), sky)

    def into(self, folder: Path, *, overwrite: bool) -> None:
        """Run or resume it in a folder."""
        job, manifest = self._job, self._manifest
        known = (folder, manifest, self._path, self._first[0].digests)
        ready = partial(prepare, *known, overwrite=overwrite, is_first=True)
        with job.holding(layout.claim(folder, ready)):
            first = self._first[0].into(folder, self._own_digest, nullcontext())
            sky = self._first.pop().sky
            with job.holding(logging_to(folder / LOG)):
                others = {
                    method: self._further(method, folder / method, sky, overwrite=overwrite)
                    for method in manifest.compare
                }

                def finish() -> None:
                    assert first is not None
                    stored = add_comparison(first, list(filter(None, others.values())))
                    log.info("%s", "\n".join(closing_lines(stored)))

                on_root(finish, job.comm)
