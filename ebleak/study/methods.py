"""Stages that take observed maps through one method to band powers.

Every method is linear, so each component goes through once, and the band powers of all pairs of
components are kept. A case is then a weighted sum of those.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.products import Product
from ebleak.patch import Array
from ebleak.spectra.estimator import Kind
from ebleak.spectra.transfer import debiased_windows, transfer_function
from ebleak.study.experiment import Experiment
from ebleak.study.purification import Purification
from ebleak.study.skies import SIGNALS
from ebleak.study.store import Key, Rows, make_key


@dataclass(frozen=True)
class Method:
    """A leakage template to subtract or modes to purify with, if either, then an estimator."""

    name: str
    kind: Kind
    templates: Rows | None = None
    purification: Purification | None = None

    def treat(self, maps: Array) -> Array:
        """Return maps as the estimator takes them. Collective."""
        return self.purification.apply(maps) if self.purification else maps

    def inputs(self, experiment: Experiment) -> tuple[object, ...]:
        """Return what band powers depend on, apart from the maps and the template."""
        modes = self.purification.modes.key if self.purification else None
        return experiment.window_key, experiment.config.edges, self.kind, modes


@dataclass(frozen=True)
class Transfer:
    """A method's BB transfer function and its band-power windows, for all bins."""

    key: Key
    values: Array
    windows: Array


def measure_transfer(experiment: Experiment, method: Method, skies: Rows) -> Transfer:
    """Return the transfer function of the filters and the method together."""

    def compute(batch: range) -> Product:
        maps = method.treat(skies.read("transfer", experiment.own(batch)))
        return {"bb": experiment.estimator(method.kind).auto_powers(maps)}

    key = make_key("transfer", skies.key, method.inputs(experiment), label=method.name)
    measured = experiment.store.series(key, skies.count, compute).read("bb").mean(axis=0)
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
    return Transfer(key, values, debiased_windows(windows, values, edges))


def component_powers(
    experiment: Experiment, method: Method, skies: Rows, noises: Sequence[Rows]
) -> Array:
    """Return band powers of shape (simulations, components, components, bins).

    The components are SIGNALS and then the noises. The first is E less the method's template.
    """
    count, bins = len(SIGNALS) + len(noises), len(experiment.edges) - 1

    def compute(batch: range) -> Product:
        own, estimator = experiment.own(batch), experiment.estimator(method.kind)
        blocks = [skies.read(name, own) for name in SIGNALS]
        blocks += [noise.read("maps", own) for noise in noises]
        if method.templates:
            blocks[0] -= method.templates.read("template", own)
        maps = method.treat(np.concatenate(blocks)).reshape(count, len(own), experiment.patch.size)
        powers = [
            estimator.cross_powers([estimator.harmonics(values) for values in maps[:, i]])
            for i in range(len(own))
        ]
        return {"powers": np.reshape(powers, (len(own), count, count, bins))}

    sources = (
        skies.key,
        [noise.key for noise in noises],
        method.templates and method.templates.key,
    )
    key = make_key("spectra", sources, method.inputs(experiment), label=method.name)
    return experiment.store.series(key, skies.count, compute).read("powers")
