"""The posterior of the free parameters: its value, its maximum and its curvature."""

from collections.abc import Mapping

import numpy as np
import scipy.optimize

from ebleak.config.fit import RANGES
from ebleak.fit.likelihood import Gaussian
from ebleak.fit.model import PARAMETERS_OF, Model, Skies
from ebleak.fit.priors import Prior
from ebleak.geometry.grid import Array

# The model is linear in these, while the foregrounds are not correlated.
AMPLITUDES = ("r", "A_lens", *(names[0] for names in PARAMETERS_OF.values()))


class Posterior:
    """A likelihood of a model, times the priors. Points have the shape (points, free parameters).

    Attributes
    ----------
    names, low, high
        The free parameters, with r first, and the ends of their ranges.
    """

    def __init__(self, model: Model, likelihood: Gaussian, priors: Mapping[str, Prior]) -> None:
        self.model, self.likelihood, self.priors = model, likelihood, priors
        self.names = [name for name, prior in priors.items() if not prior.is_fixed]
        self.low, self.high = np.transpose([RANGES[name] for name in self.names])
        self._centres = np.array([priors[name].centre for name in self.names])
        self._widths = np.array([priors[name].width for name in self.names])

    def skies(self, points: Array) -> Skies:
        """Return the value of every parameter, fixed or free."""
        free = dict(zip(self.names, points.T, strict=True))
        return {
            name: free[name] if name in free else np.full(len(points), float(prior.centre))
            for name, prior in self.priors.items()
        }

    def band_powers(self, points: Array) -> Array:
        """Return the model's, shape (points, pairs, bins)."""
        return self.model.band_powers(self.skies(points))

    def residuals(self, points: Array) -> Array:
        """Return those of the band powers and then of the priors. Their squares add up to chi^2."""
        of_priors = (self._centres - points) / self._widths
        return np.hstack([self.likelihood.residuals(self.band_powers(points)), of_priors])

    def log_probability(self, points: Array) -> Array:
        """Return -chi^2 / 2, or minus infinity for a point that cannot be."""
        inside = np.all((self.low <= points) & (points <= self.high), axis=1)
        result = np.full(len(points), -np.inf)
        if inside.any():
            result[inside] = -np.sum(self.residuals(points[inside]) ** 2, axis=1) / 2
        return np.where(np.isnan(result), -np.inf, result)

    def _linear(self) -> tuple[Array, Array, Array]:
        """Return which parameters are amplitudes, the point with none, and each one's response."""
        linear = np.isin(self.names, AMPLITUDES)
        origin = np.where(linear, 0, self._centres)
        models = self.band_powers(np.vstack([origin, origin + np.eye(linear.size)[linear]]))
        return linear, origin, self.likelihood.whitened(models[1:] - models[0])

    @property
    def scales(self) -> Array:
        """A small step of each parameter: an amplitude's error if all else were known."""
        linear, _, responses = self._linear()
        scales = np.minimum(self._widths, 0.1)
        scales[linear] = 1 / np.hypot(np.linalg.norm(responses, axis=1), 1 / self._widths[linear])
        return scales

    def rough_fit(self, spectra: Array) -> Array:
        """Return a point with the usual indices and slopes, and the amplitudes of some spectra.

        No amplitude is negative, so that its power is positive in every bin.
        """
        linear, point, responses = self._linear()
        scales, widths = self.scales[linear], self._widths[linear]
        design = np.vstack([responses.T, np.diag(1 / widths)]) * scales
        rest = self.likelihood.whitened(spectra - self.band_powers(point[None]))[0]
        target = np.concatenate([rest, self._centres[linear] / widths])
        fitted = scipy.optimize.lsq_linear(design, target, (0, np.inf), method="bvls").x
        point[linear] = scales * np.maximum(fitted, 0.1)
        return point

    def _steps(self, point: Array, scales: Array) -> Array:
        """Return the steps of finite differences, which stay in the parameters' ranges."""
        steps = 1e-4 * scales
        return np.where(point + steps < self.high, steps, -steps)

    def gain(self, point: Array) -> tuple[Array, Array]:
        """Return the parameters' covariance by Fisher's matrix, and their response to the data.

        The latter takes whitened band powers to the shift of the best fit. Both are those of a
        Gaussian likelihood. A combination that nothing measures has a million times its `scales`.
        """
        scales = self.scales
        steps = self._steps(point, scales)
        models = self.band_powers(np.vstack([point, point + np.diag(steps)]))
        slopes = self.likelihood.whitened(models[1:] - models[0]) * (scales / steps)[:, None]
        # A flat prior between two ends counts with its standard deviation.
        widths = np.minimum(self._widths, (self.high - self.low) / np.sqrt(12))
        inverse = np.linalg.inv(slopes @ slopes.T + np.diag((scales / widths) ** 2 + 1e-12))
        return inverse * np.outer(scales, scales), scales[:, None] * (inverse @ slopes)

    def errors(self, point: Array) -> Array:
        """Return each parameter's error by Fisher's matrix, with the others marginalised."""
        return np.sqrt(np.abs(np.diag(self.gain(point)[0])))

    def maximum(self, start: Array) -> Array:
        """Return the most probable point that is reached from a possible one."""
        scales = self.scales

        def residuals(scaled: Array) -> Array:
            return self.residuals(scales * scaled[None])[0]

        def jacobian(scaled: Array) -> Array:
            point = scales * scaled
            steps = self._steps(point, scales)
            rows = self.residuals(np.vstack([point, point + np.diag(steps)]))
            return np.nan_to_num((rows[1:] - rows[0]).T * scales / steps)

        bounds = (self.low / scales, self.high / scales)
        found = scipy.optimize.least_squares(
            residuals, start / scales, jacobian, bounds, ftol=1e-10, max_nfev=300
        )
        return np.clip(scales * found.x, self.low, self.high)
