"""Combine the components' band powers into each case's spectra, sigma(r) and fitted r."""

from dataclasses import dataclass

import numpy as np

from ebleak.config.checks import SPARE_SIMULATIONS
from ebleak.config.schema import Case
from ebleak.formats.products import Product
from ebleak.patch import Array
from ebleak.sky import foregrounds
from ebleak.spectra import forecast
from ebleak.spectra.combination import Powers
from ebleak.spectra.transfer import subtract_mean_leakage
from ebleak.study.experiment import Experiment
from ebleak.study.methods import Transfer
from ebleak.study.noise import Shape, shape_of
from ebleak.study.skies import SIGNALS

# The amplitudes of each of SIGNALS alone.
E, LENSING, TENSOR = np.eye(len(SIGNALS))
INJECTED_R = (0.0, 0.01)


@dataclass(frozen=True)
class Forecaster:
    """Holds what all methods share: the noise `shapes` in order, and the components' `ee`."""

    experiment: Experiment
    shapes: list[Shape]
    ee: Powers

    def _with_noise(self, signals: Array, name: str) -> Array:
        level = self.experiment.config.noise[name]
        noises = [level.depth_uk_arcmin * (shape == shape_of(level)) for shape in self.shapes]
        return np.concatenate([signals, noises])

    def _modelled(self, case: Case, r: float = 0.0) -> Array:
        """Return the amplitudes of the components that the analysis knows of."""
        signals = E + np.sqrt(case.lensing) * LENSING + np.sqrt(r) * TENSOR
        return self._with_noise(signals, case.noise)

    def _actual(self, case: Case, r: float = 0.0) -> Array:
        settings = self.experiment.config.foregrounds
        others = foregrounds.amplitudes(settings) if settings.residual else np.empty(0)
        return np.concatenate([self._modelled(case, r), others])

    def _case(self, powers: Powers, transfer: Array, case: Case) -> Product:
        experiment, everything = self.experiment, self._actual(case)
        noise = self._with_noise(0 * E, case.noise)
        total, response = powers.of(everything), powers.of(TENSOR).mean(axis=0)
        signal_ee = self.ee.of(everything) - self.ee.of(noise).mean(axis=0)
        debiased = subtract_mean_leakage(total, signal_ee, powers.of(E), self.ee.of(E))
        debiased -= powers.of(noise).mean(axis=0)

        used, tensor = experiment.config.used_bins, experiment.theory.bb_tensor
        edges, fsky = experiment.edges[used.start : used.stop + 1], experiment.patch.fsky
        effective = powers.effective(everything)[:, used]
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
            "paper": forecast.per_bin_fisher(effective, tensor, edges, fsky),
            "knox": np.array(forecast.knox(effective, tensor, edges, fsky)),
            "empirical": np.array(by_lowest_bin[used.start]),
            "by_lowest_bin": by_lowest_bin,
        }

    def _fitted_r(self, powers: Powers, model: Powers, transfer: Transfer, case: Case) -> Product:
        """Fit r in each simulation. B modes are modelled by theory, and the rest by simulations."""
        theory, used = self.experiment.theory, self.experiment.config.used_bins
        tensor = transfer.windows[used] @ theory.bb_tensor
        lensing = case.lensing * transfer.windows[used] @ theory.bb_lensing
        background = model.of(self._with_noise(E, case.noise)).mean(axis=0)[used]
        response = powers.of(TENSOR).mean(axis=0)[used]
        fits, errors, forecasts = [], [], []
        for r in INJECTED_R:
            data = powers.of(self._actual(case, r))[:, used]
            weights = forecast.fit_weights(model.of(self._modelled(case, r))[:, used], tensor)
            fits.append(np.sum(weights * (data - background - lensing), axis=1))
            scales = transfer.samples[:, used] @ (weights.mean(axis=0) * (lensing + r * tensor))
            errors.append(np.sqrt(fits[-1].var(ddof=1) / len(data) + scales.var() / len(scales)))
            forecasts.append(forecast.empirical(data, response))
        return {
            "injected": np.array(INJECTED_R),
            "fitted": np.array(fits),
            "mean_error": np.array(errors),
            "empirical": np.array(forecasts),
        }

    def results(self, actual: Powers, modelled: Powers, transfer: Transfer) -> Product:
        """Return one method's results, over all bins, with its transfer function undone.

        `modelled` is of the simulations that the analysis would make, knowing of no systematic.
        """
        config, theory, values = self.experiment.config, self.experiment.theory, transfer.values
        if actual.use == "fit":  # The fit takes one of each bin's modes with it.
            unfitted = Powers(modelled.pairs).of(LENSING).mean(axis=0)
            values = values * modelled.of(LENSING).mean(axis=0) / unfitted
        powers, model = (Powers(own.pairs / values, own.use) for own in (actual, modelled))
        result = {
            "transfer": values,
            "windows": transfer.windows,
            "leakage_bb": powers.of(E),
            "lensing_bb": powers.of(LENSING),
            "tensor_bb": powers.of(TENSOR),
            "expected_lensing_bb": transfer.windows @ theory.bb_lensing,
            "expected_tensor_bb": transfer.windows @ theory.bb_tensor,
        }
        for name in config.noise:
            result[f"noise_bb/{name}"] = powers.of(self._with_noise(0 * E, name))
        for name, case in config.cases.items():
            own, fit = (
                self._case(powers, values, case),
                self._fitted_r(powers, model, transfer, case),
            )
            result |= {f"cases/{name}/{key}": array for key, array in own.items()}
            result |= {f"cases/{name}/r/{key}": array for key, array in fit.items()}
        return result
