"""What every stage starts from: the theory, the scan, the observation operator and the window."""

import hashlib
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from ebleak.config.schema import Config, Mismatch, Subset
from ebleak.formats.products import Product, as_bytes, as_text
from ebleak.formats.text import read_text
from ebleak.ground.operator import FactoredOperator
from ebleak.parallel.blocks import share
from ebleak.parallel.cores import on_root
from ebleak.patch import Array, Patch
from ebleak.sky.theory import Theory, gaussian_beam, planck_theory
from ebleak.spectra.estimator import Estimator, Kind, apodise
from ebleak.study.plan import make_plan
from ebleak.study.progress import log
from ebleak.study.resources import Resources
from ebleak.study.sizes import estimate_sizes
from ebleak.study.store import Store, make_key
from ebleak.transforms import Transforms

if TYPE_CHECKING:
    from ebleak.ground.noise import NoiseSimulator

# "weighted" is "purified" for maps that carry the hits in place of the window.
StudyKind = Kind | Literal["weighted"]


class Experiment:
    """Each attribute is made on first use, by all ranks together. TOAST loads only if needed."""

    def __init__(self, config: Config, store: Store, resources: Resources) -> None:
        self.resources = resources
        self.config, self.store, self.comm = config, store, store.comm
        self.seed, self.edges = config.simulations.seed, np.array(config.edges)
        self._estimators: dict[StudyKind, Estimator] = {}

        plan = config.schedule
        source = read_text(Path(plan.file), "schedule") if plan.file else ""
        origin = hashlib.sha256(source.encode()).hexdigest() if plan.file else plan
        aim = None if plan.file else (config.site, list(config.patches.items()))
        self.schedule_key = make_key("schedule", origin, aim)
        orders = (config.filters.poly_order, config.filters.ground_order)
        common_mode = ["common mode"] * config.filters.common_mode
        self.scan_key = make_key(
            "scan", self.schedule_key, config.instrument, orders, config.sky.nside, *common_mode
        )
        self.window_key = make_key("window", self.scan_key, config.spectra.apodisation_deg)
        # What observed skies depend on. The route is here so that choosing one really runs it.
        self.sky_key = make_key("sky", self.scan_key, config.sky, self.seed, config.filters.route)
        # These enter a key only where they are set, so that stored products keep their names.
        self.subset = [config.subset] * (config.subset != Subset())
        self.mismatch = [config.mismatch] * (config.mismatch != Mismatch())

    def inherit(self, earlier: "Experiment") -> None:
        """Take from a finished experiment what this one would make again, and free the rest."""
        ground, *_ = (vars(earlier).pop(name, None) for name in ("ground", "model", "observe"))
        if ground and (earlier.scan_key, earlier.seed) == (self.scan_key, self.seed):
            self.ground = ground
        if (earlier.window_key, earlier.config.edges) == (self.window_key, self.config.edges):
            self._estimators = earlier._estimators

    def own(self, batch: range) -> range:
        """Return the realisations of a batch that are this rank's."""
        part = share(len(batch), self.comm)
        return batch[part.start : part.stop]

    @cached_property
    def theory(self) -> Theory:
        """The sky's spectra, seen through the beam."""
        lmax = 3 * self.config.sky.nside - 1
        spectra = self.store.product(
            make_key("theory", lmax),
            lambda: on_root(lambda: asdict(planck_theory(lmax)), self.comm, all_cores=True),
        )
        return Theory(**spectra).smoothed(gaussian_beam(self.config.sky.fwhm_arcmin, lmax))

    @cached_property
    def schedule_text(self) -> str:
        """The schedule, as TOAST reads it."""

        def compute() -> Product | None:
            from ebleak.ground.schedule import schedule_text

            text = on_root(lambda: schedule_text(self.config), self.comm) or ""
            return {"text": as_bytes(text)}

        return as_text(self.store.product(self.schedule_key, compute)["text"])

    @cached_property
    def ground(self) -> "NoiseSimulator":
        """This rank's detector-scans, and R in factors as `operator`."""
        text, config = self.schedule_text, self.config
        with self.store.clock.stage("operator"):
            from ebleak.ground.noise import NoiseSimulator
            from ebleak.ground.scan import detector_scans, own_units
            from ebleak.ground.schedule import parse_schedule

            schedule = parse_schedule(text, "the schedule")
            # This raises if the study cannot fit in memory.
            on_root(
                lambda: make_plan(config, estimate_sizes(config, schedule), self.resources),
                self.comm,
            )
            units = own_units(
                schedule, config.instrument, self.comm, whole_scans=config.filters.common_mode
            )
            nside = config.sky.nside
            scans = detector_scans(schedule, units, config.instrument, config.filters, nside)
            operator = FactoredOperator(scans, nside, self.comm)
            return NoiseSimulator(operator, units, schedule, config.instrument, self.seed)

    @cached_property
    def model(self) -> FactoredOperator:
        """The analysis's R, for templates and purifications: the true one, or a subset's."""
        ground, steps = self.ground, self.config.subset
        if not self.subset:
            return ground.operator
        scans = [
            scan
            for scan, (number, pixel) in zip(ground.operator.scans, ground.units, strict=True)
            if not (number % steps.scan_step or pixel % steps.pixel_step)
        ]
        with self.store.clock.stage("operator", "subset"):
            model = FactoredOperator(scans, self.patch.nside, self.comm, patch=self.patch)
        log.info(
            "subset: %.1f%% of the samples; it misses %.1f%% of the pixels, and leaves them "
            "unfiltered",
            100 * model.hits.sum() / ground.operator.hits.sum(),
            100 * np.mean(model.hits == 0),
        )
        return model

    @cached_property
    def coverage(self) -> Product:
        """The observed `pixels` and their `hits`."""
        return self.store.product(
            self.scan_key,
            lambda: {
                "pixels": self.ground.operator.patch.pixels,
                "hits": self.ground.operator.hits,
            },
        )

    @cached_property
    def patch(self) -> Patch:
        """The observed pixels."""
        return Patch(self.config.sky.nside, self.coverage["pixels"])

    @property
    def relative_hits(self) -> Array:
        """Each pixel's inverse white-noise variance, over the largest."""
        return self.coverage["hits"] / self.coverage["hits"].max()

    @cached_property
    def transforms(self) -> Transforms:
        """Transforms over the patch's rings."""
        return Transforms(self.patch)

    @cached_property
    def window(self) -> Array:
        """The apodised weight of each observed pixel."""
        patch, scale = self.patch, self.config.spectra.apodisation_deg
        return self.store.product(
            self.window_key,
            lambda: on_root(lambda: {"window": apodise(patch, scale)}, self.comm, all_cores=True),
        )["window"]

    @cached_property
    def observe(self) -> Callable[[Array], Array]:
        """The collective function that filters and bins this rank's signal maps."""
        ground, filters = self.ground, self.config.filters
        if filters.route == "factors":
            return ground.operator.apply
        if filters.route == "petsc":
            from ebleak.ground.assemble import AssembledOperator, assemble_rows

            with self.store.clock.stage("assembly"):
                return AssembledOperator(assemble_rows(ground.operator), self.comm).apply
        from ebleak.ground.timestream import TimestreamPipeline, simulate_all_scans

        with self.store.clock.stage("timestreams"):
            data = simulate_all_scans(ground.schedule, ground.instrument)
            return TimestreamPipeline(data, self.patch, filters).apply

    def estimator(self, kind: StudyKind) -> Estimator:
        """Return the estimator of one kind. Not collective, once the window exists."""
        if kind not in self._estimators:
            self._estimators[kind] = (
                Estimator(self.patch, self.relative_hits, self.edges, "purified")
                if kind == "weighted"
                else Estimator(self.patch, self.window, self.edges, kind)
            )
        return self._estimators[kind]
