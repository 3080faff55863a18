"""The simulated ground experiment: its schedule, its scan, and what it makes of a sky."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ebleak.config.schema import Config, Subset
from ebleak.formats.products import Product, as_bytes, as_text
from ebleak.geometry.patch import Array, Patch
from ebleak.ground.operator import FactoredOperator
from ebleak.parallel.cores import on_root
from ebleak.runs.keys import make_key
from ebleak.runs.progress import log
from ebleak.runs.store import Store
from ebleak.text import read_text

if TYPE_CHECKING:
    from ebleak.ground.noise import NoiseSimulator
    from ebleak.ground.schedule import GroundSchedule


class Observatory:
    """Each attribute is made on first use, by all ranks together. TOAST loads only if needed.

    `check_size` is called on rank 0 before any pointing is simulated. It raises if the study
    cannot fit in memory.

    Attributes
    ----------
    key
        What the pointing and the filters depend on.
    subset
        The inputs that a key gains if the analysis's R is a subset's.
    simulated
        `ground`, once it is made. It may be taken from an observatory with the same key and seed.
    """

    def __init__(
        self, config: Config, store: Store, check_size: Callable[["GroundSchedule"], object]
    ) -> None:
        self._config, self._store, self._check_size = config, store, check_size
        if path := config.schedule.file:
            text = read_text(Path(path), "schedule")
            digest = hashlib.sha256(text.encode()).hexdigest()
            self._schedule_key = make_key("schedule", digest, None)
        else:
            aim = (config.site, list(config.patches.items()))
            self._schedule_key = make_key("schedule", config.schedule, aim, library="toast")
        orders = (config.filters.poly_order, config.filters.ground_order)
        inputs = [self._schedule_key, config.instrument, orders, config.sky.nside]
        # These two enter a key only where they are set, so that stored products keep their names.
        if config.filters.common_mode:
            inputs.append("common mode")
        self.subset = [] if config.subset == Subset() else [config.subset]
        self.key = make_key("scan", *inputs, library="toast")
        self.simulated: NoiseSimulator | None = None

    @cached_property
    def schedule_text(self) -> str:
        """The schedule, as TOAST reads it."""

        def compute() -> Product | None:
            from ebleak.ground.schedule import schedule_text

            text = on_root(lambda: schedule_text(self._config), self._store.comm) or ""
            return {"text": as_bytes(text)}

        return as_text(self._store.product(self._schedule_key, compute)["text"])

    def _simulate(self, text: str) -> "NoiseSimulator":
        from ebleak.ground.noise import NoiseSimulator
        from ebleak.ground.scan import detector_scans, own_units
        from ebleak.ground.schedule import parse_schedule

        config, comm, nside = self._config, self._store.comm, self._config.sky.nside
        schedule = parse_schedule(text, "the schedule")
        on_root(lambda: self._check_size(schedule), comm)
        units = own_units(schedule, config.instrument, comm, whole_scans=config.filters.common_mode)
        scans = detector_scans(schedule, units, config.instrument, config.filters, nside)
        operator = FactoredOperator(scans, nside, comm)
        return NoiseSimulator(operator, units, schedule, config.instrument, config.simulations.seed)

    @property
    def ground(self) -> "NoiseSimulator":
        """This rank's detector-scans, and R in factors as `operator`."""
        if self.simulated is None:
            text = self.schedule_text
            with self._store.clock.stage("operator"):
                self.simulated = self._simulate(text)
        return self.simulated

    @cached_property
    def model(self) -> FactoredOperator:
        """The analysis's R, for templates and purifications: the true one, or a subset's."""
        ground, steps, patch = self.ground, self._config.subset, self.patch
        if not self.subset:
            return ground.operator
        scans = [
            scan
            for scan, (number, pixel) in zip(ground.operator.scans, ground.units, strict=True)
            if not (number % steps.scan_step or pixel % steps.pixel_step)
        ]
        with self._store.clock.stage("operator", "subset"):
            model = FactoredOperator(scans, patch.nside, self._store.comm, patch=patch)
        log.info(
            "subset: %.1f%% of the samples; it misses %.1f%% of the pixels, and leaves them "
            "unfiltered",
            100 * model.hits.sum() / ground.operator.hits.sum(),
            100 * np.mean(model.hits == 0),
        )
        return model

    @cached_property
    def coverage(self) -> Product:
        """The observed `pixels` and their `hits`, which count both streams."""

        def compute() -> Product:
            operator = self.ground.operator
            return {"pixels": operator.patch.pixels, "hits": operator.hits}

        return self._store.product(self.key, compute)

    @cached_property
    def patch(self) -> Patch:
        """The observed pixels."""
        return Patch(self._config.sky.nside, self.coverage["pixels"])

    @cached_property
    def _route(self) -> Callable[[Array], Array]:
        ground, filters, store = self.ground, self._config.filters, self._store
        if filters.route == "factors":
            return ground.operator.apply
        if filters.route == "petsc":
            from ebleak.ground.assemble import AssembledOperator, assemble_rows

            with store.clock.stage("assembly"):
                return AssembledOperator(assemble_rows(ground.operator), store.comm).apply
        from ebleak.ground.timestream import TimestreamPipeline, simulate_all_scans

        with store.clock.stage("timestreams"):
            data = simulate_all_scans(ground.schedule, ground.instrument)
            return TimestreamPipeline(data, self.patch, filters).apply

    def observe(self, maps: Array) -> Array:
        """Filter and bin this rank's signal maps. Collective."""
        return self._route(maps)

    def observe_as_modelled(self, maps: Array) -> Array:
        """Do so with the analysis's R. Collective."""
        return self.model.apply(maps) if self.subset else self.observe(maps)
