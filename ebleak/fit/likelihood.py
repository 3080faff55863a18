"""The likelihoods of band powers. Each gives residuals whose squares add up to -2 ln L.

That of Hamimeche & Lewis (2008) allows for the skew of a power that has few modes, and for a
variance that grows with the sky's power. In each bin, let D, M and F be the matrices over the bands
of the data, the model and the fiducial sky, each with the noise of the coadded maps added. Then

    X = F^(1/2) g(M^(-1/2) D M^(-1/2)) F^(1/2),    g(x) = sign(x - 1) sqrt(2 (x - ln x - 1))

takes the place of D - M, with the covariance of the fiducial sky. The roots are symmetric.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ebleak.geometry.grid import Array

# A matrix counts as positive definite if its correlations have no eigenvalue below this.
LEAST_EIGENVALUE = 1e-12


def matrices_of(spectra: Array, pairs: Array) -> Array:
    """Return the shape (..., bins, bands, bands) of spectra of the shape (..., pairs, bins)."""
    bands = pairs.max() + 1
    numbers = np.empty((bands, bands), int)
    numbers[pairs[:, 0], pairs[:, 1]] = numbers[pairs[:, 1], pairs[:, 0]] = np.arange(len(pairs))
    return spectra.swapaxes(-1, -2)[..., numbers]


def is_positive(matrices: Array) -> Array:
    """Say which of some symmetric matrices are positive definite."""
    sizes = np.sqrt(np.abs(np.einsum("...ii->...i", matrices))) + 1e-150
    correlations = matrices / sizes[..., None] / sizes[..., None, :]
    return np.linalg.eigvalsh(correlations)[..., 0] > LEAST_EIGENVALUE


def _function_of(matrices: Array, function: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return a function of symmetric matrices, and which were positive, as it needs them to be."""
    values, vectors = np.linalg.eigh(matrices)
    positive = values > 0
    scaled = vectors * function(np.where(positive, values, 1))[..., None, :]
    return scaled @ vectors.swapaxes(-1, -2), positive[..., 0]


def _inverse_root(x: Array) -> Array:
    return 1 / np.sqrt(x)


def least_ratios(observed: Array, fiducial: Array) -> Array:
    """Return for each bin the least ratio of the two powers that any combination of bands has."""
    inverse_root, _ = _function_of(fiducial, _inverse_root)
    return np.linalg.eigvalsh(inverse_root @ observed @ inverse_root)[:, 0]


def _g(x: Array) -> Array:
    return np.sign(x - 1) * np.sqrt(2 * np.maximum(x - 1 - np.log(x), 0))


class Gaussian:
    """The likelihood of `data` of the shape (pairs, bins), whose `covariance` is fixed."""

    def __init__(self, data: Array, covariance: Array) -> None:
        self._data, errors = data, np.sqrt(np.diag(covariance))
        root = np.linalg.cholesky(covariance / np.outer(errors, errors))
        self._whitening = scipy.linalg.solve_triangular(root, np.diag(1 / errors), lower=True).T

    def whitened(self, spectra: Array) -> Array:
        """Return spectra of the shape (skies, pairs, bins) in units of independent errors."""
        return spectra.reshape(len(spectra), -1) @ self._whitening

    def differences(self, models: Array) -> Array:
        """Return the data less each of the models, both of the shape (skies, pairs, bins)."""
        return self._data - models

    def residuals(self, models: Array) -> Array:
        """Return the shape (skies, band powers). It is NaN for a model that cannot be."""
        return self.whitened(self.differences(models))


class HamimecheLewis(Gaussian):
    """The likelihood of every pair of some bands. D and F must be positive definite."""

    def __init__(
        self, data: Array, covariance: Array, noise: Array, fiducial: Array, pairs: Array
    ) -> None:
        super().__init__(data, covariance)
        self._pairs, self._noise = pairs, noise
        self._observed = matrices_of(data + noise, pairs)
        self._root, _ = _function_of(matrices_of(fiducial + noise, pairs), np.sqrt)

    def differences(self, models: Array) -> Array:
        """Return X for each of the models, or NaN if its sum with the noise is not positive."""
        totals = matrices_of(models + self._noise, self._pairs)
        inverse_root, possible = _function_of(totals, _inverse_root)
        transformed, positive = _function_of(inverse_root @ self._observed @ inverse_root, _g)
        x = (self._root @ transformed @ self._root)[..., self._pairs[:, 0], self._pairs[:, 1]]
        x[~(possible & positive)] = np.nan
        return x.swapaxes(1, 2)
