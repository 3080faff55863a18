"""Stages that take observed maps through one method to band powers.

Each component goes through a method once, and the band powers of all pairs of components are
kept. Those of a case follow from them and its amplitudes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.products import Product
from ebleak.patch import Array
from ebleak.sky.foregrounds import COMPONENTS
from ebleak.spectra.transfer import debiased_windows, transfer_function
from ebleak.study.experiment import Experiment, StudyKind
from ebleak.study.skies import SIGNALS
from ebleak.study.store import Key, Rows, make_key

# The array of a method's templates that is one more component, by the use made of them.
AUXILIARY = {"fit": "template", "cross": "difference"}


class Purifier(Protocol):
    """A linear map that windows observed maps and frees them of E modes."""

    @property
    def key(self) -> Key:
        """What the result depends on."""

    def apply(self, maps: Array) -> Array:
        """Purify this rank's maps. Collective."""


@dataclass(frozen=True)
class Method:
    """Leakage templates and their `use`, or a purification, if either; then an estimator."""

    name: str
    kind: StudyKind
    templates: Rows | None = None
    purification: Purifier | None = None
    use: str = "subtract"

    def treat(self, maps: Array) -> Array:
        """Return maps as the estimator takes them. Collective."""
        return self.purification.apply(maps) if self.purification else maps

    def inputs(self, experiment: Experiment) -> tuple[object, ...]:
        """Return what band powers depend on, apart from the maps and the template."""
        purification = self.purification.key if self.purification else None
        return experiment.window_key, experiment.config.edges, self.kind, purification


@dataclass(frozen=True)
class Components:
    """The observed maps that add up to the data: SIGNALS, each noise shape, any foregrounds."""

    skies: Rows
    noises: Sequence[Rows]
    foregrounds: Rows | None = None

    def read(self, rows: range) -> list[Array]:
        """Return one block of maps for each component."""
        blocks = self.skies.read_each(SIGNALS, rows)
        blocks += [noise.read("maps", rows) for noise in self.noises]
        return blocks + (self.foregrounds.read_each(COMPONENTS, rows) if self.foregrounds else [])


@dataclass(frozen=True)
class Transfer:
    """A method's BB transfer function and its band-power windows, for all bins.

    `samples` has the band powers of each sky behind it, over their mean.
    """

    key: Key
    values: Array
    windows: Array
    samples: Array


def measure_transfer(experiment: Experiment, method: Method, skies: Rows) -> Transfer:
    """Return the transfer function of the filters and the method together."""

    def compute(batch: range) -> Product:
        maps = method.treat(skies.read("transfer", experiment.own(batch)))
        return {"bb": experiment.estimator(method.kind).auto_powers(maps)}

    key = make_key("transfer", skies.key, method.inputs(experiment), label=method.name)
    samples = experiment.store.series(key, skies.count, compute).read("bb")
    measured = samples.mean(axis=0)
    windows, edges = experiment.estimator(method.kind).windows, experiment.edges
    values = transfer_function(measured, experiment.theory.bb_lensing, windows, edges)
    used = experiment.config.used_bins
    if values[used].min() <= 0:
        worst = used.start + int(values[used].argmin())
        raise EbleakError(
            f"no B-mode signal survives {method.name} in the bin from l = {edges[worst]}: its "
            f"transfer function is {values[worst]:.1e}. Move spectra.ell_min or spectra.ell_max "
            "past that bin, filter less, or keep more modes."
        )
    return Transfer(key, values, debiased_windows(windows, values, edges), samples / measured)


def component_powers(experiment: Experiment, method: Method, components: Components) -> Array:
    """Return band powers of shape (simulations, components, components, bins).

    The first component is E less the method's template. Any AUXILIARY one comes last.
    """
    templates, auxiliary = method.templates, AUXILIARY.get(method.use)

    def compute(batch: range) -> Product:
        own, estimator = experiment.own(batch), experiment.estimator(method.kind)
        blocks = components.read(own)
        if templates:
            blocks[0] -= templates.read("template", own)
            blocks += [templates.read(auxiliary, own)] if auxiliary else []
        count, bins = len(blocks), len(experiment.edges) - 1
        maps = method.treat(np.concatenate(blocks)).reshape(count, len(own), experiment.patch.size)
        powers = [
            estimator.cross_powers([estimator.harmonics(values) for values in maps[:, i]])
            for i in range(len(own))
        ]
        return {"powers": np.reshape(powers, (len(own), count, count, bins))}

    noises = [noise.key for noise in components.noises]
    extras = filter(None, (components.foregrounds and components.foregrounds.key, auxiliary))
    sources = (components.skies.key, noises, templates and templates.key, *extras)
    key = make_key("spectra", sources, method.inputs(experiment), label=method.name)
    return experiment.store.series(key, components.skies.count, compute).read("powers")
