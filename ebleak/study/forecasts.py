"""Combine the components' band powers into each case's spectra and sigma(r)."""

from dataclasses import dataclass

import numpy as np

from ebleak.config.checks import SPARE_SIMULATIONS
from ebleak.config.schema import Case
from ebleak.formats.products import Product
from ebleak.patch import Array
from ebleak.spectra import forecast
from ebleak.spectra.transfer import subtract_mean_leakage
from ebleak.study.experiment import Experiment
from ebleak.study.methods import Transfer
from ebleak.study.noise import Shape, shape_of
from ebleak.study.skies import SIGNALS

E, LENSING, TENSOR = range(len(SIGNALS))


def _combined(powers: Array, amplitudes: Array) -> Array:
    return np.einsum("sijb,i,j->sb", powers, amplitudes, amplitudes)


@dataclass(frozen=True)
class Forecaster:
    """Holds what all methods share: the noise `shapes` in order, and the components' `ee`."""

    experiment: Experiment
    shapes: list[Shape]
    ee: Array

    def _noise_amplitudes(self, name: str) -> Array:
        level = self.experiment.config.noise[name]
        amplitudes = np.zeros(len(SIGNALS) + len(self.shapes))
        amplitudes[len(SIGNALS) + self.shapes.index(shape_of(level))] = level.depth_uk_arcmin
        return amplitudes

    def _case(self, powers: Array, transfer: Array, case: Case) -> Product:
        experiment = self.experiment
        noise = self._noise_amplitudes(case.noise)
        everything = noise.copy()
        everything[E], everything[LENSING] = 1, np.sqrt(case.lensing)
        total, response = _combined(powers, everything), powers[:, TENSOR, TENSOR].mean(axis=0)
        signal_ee = _combined(self.ee, everything) - _combined(self.ee, noise).mean(axis=0)
        debiased = subtract_mean_leakage(total, signal_ee, powers[:, E, E], self.ee[:, E, E])
        debiased -= _combined(powers, noise).mean(axis=0)

        used, tensor = experiment.config.used_bins, experiment.theory.bb_tensor
        edges, fsky = experiment.edges[used.start : used.stop + 1], experiment.patch.fsky
        # Bins below ell_min count only where the signal survives and the simulations suffice.
        lowest = max(0, used.stop + SPARE_SIMULATIONS - len(total))
        by_lowest_bin = np.full(used.stop, np.nan)
        for first in range(used.stop - 1, lowest - 1, -1):
            part = slice(first, used.stop)
            if first < used.start and transfer[first] <= 0:
                break
            by_lowest_bin[first] = forecast.empirical(total[:, part], response[part])
        return {
            "bb": total,
            "debiased_bb": debiased,
            "paper": forecast.per_bin_fisher(total[:, used], tensor, edges, fsky),
            "knox": np.array(forecast.knox(total[:, used], tensor, edges, fsky)),
            "empirical": np.array(by_lowest_bin[used.start]),
            "by_lowest_bin": by_lowest_bin,
        }

    def results(self, powers: Array, transfer: Transfer) -> Product:
        """Return one method's results, over all bins, with its transfer function undone."""
        config, theory = self.experiment.config, self.experiment.theory
        powers = powers / transfer.values
        result = {
            "transfer": transfer.values,
            "windows": transfer.windows,
            "leakage_bb": powers[:, E, E],
            "lensing_bb": powers[:, LENSING, LENSING],
            "tensor_bb": powers[:, TENSOR, TENSOR],
            "expected_lensing_bb": transfer.windows @ theory.bb_lensing,
            "expected_tensor_bb": transfer.windows @ theory.bb_tensor,
        }
        for name in config.noise:
            result[f"noise_bb/{name}"] = _combined(powers, self._noise_amplitudes(name))
        for name, case in config.cases.items():
            own = self._case(powers, transfer.values, case)
            result |= {f"cases/{name}/{key}": values for key, values in own.items()}
        return result
