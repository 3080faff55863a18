"""Samples of the posterior from emcee, by Foreman-Mackey et al. (2013), and their convergence.

The walkers mix two moves. One is differential evolution, which follows any shape. The other draws
from a Student's t that was fitted to the warm-up, and crosses a nearly Gaussian posterior in one
step. The warm-up is discarded, and the moves do not change after it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebleak.fit.model import PARAMETERS_OF
from ebleak.fit.posterior import Posterior
from ebleak.geometry.grid import Array

WALKERS, WARM_UP_STEPS, WARM_UPS, FIRST_STEPS = 48, 60, 3, 200
# The degrees of freedom of Student's t, and the share of the steps that draw from it.
TAILS, SHARE_OF_DRAWS = 6, 0.8
# A converged chain is so many autocorrelation times long, has so many independent samples of every
# parameter, and has an R-hat below this.
LEAST_TIMES, LEAST_SAMPLES, LARGEST_R_HAT = 30, 2000, 1.05
MOST_KEPT = 20_000


@dataclass(frozen=True, eq=False)
class Chain:
    """The `points`, shape (steps, walkers, parameters), and the worst parameter's diagnostics."""

    points: Array
    most_probable: Array
    acceptance: float
    autocorrelation_steps: float
    r_hat: float

    @property
    def effective_samples(self) -> float:
        """The number of independent samples that it is worth."""
        return len(self.points) * WALKERS / self.autocorrelation_steps

    @property
    def faults(self) -> list[str]:
        """The ways in which it has not converged."""
        times, samples = len(self.points) / self.autocorrelation_steps, self.effective_samples
        faults = []
        if times < LEAST_TIMES:
            faults.append(f"it is {int(times)} autocorrelation times long, and needs {LEAST_TIMES}")
        if samples < LEAST_SAMPLES:
            faults.append(f"it has {int(samples)} independent samples, and needs {LEAST_SAMPLES}")
        if self.r_hat > LARGEST_R_HAT:
            faults.append(f"its walkers disagree, with an R-hat of {self.r_hat:.2f}")
        return faults

    @property
    def samples(self) -> Array:
        """At most MOST_KEPT of the points, from evenly spaced steps."""
        step = -(-len(self.points) // (MOST_KEPT // WALKERS))
        return self.points[::step].reshape(-1, self.points.shape[2])


class _Coordinates:
    """Those in which the walkers move, where the posterior is nearer to a Gaussian.

    A foreground's amplitude at its pivot is curved against its index, and piles up at zero if it is
    faint. So it is replaced by the root of its power in the band that measures it best.
    """

    def __init__(self, posterior: Posterior, point: Array, errors_of_bands: Array) -> None:
        self._posterior, self._bands = posterior, {}
        sky = posterior.skies(point[None])
        for name, response in posterior.model.responses.items():
            amplitude, _, beta = PARAMETERS_OF[name]
            if amplitude in posterior.names:
                self._bands[name] = np.argmax(response(sky[beta])[0] ** 2 / errors_of_bands)

    def _responses(self, points: Array) -> tuple[list[int], Array]:
        """Return the columns of the amplitudes, and what their bands see of them."""
        posterior, columns = self._posterior, []
        skies = posterior.skies(points.clip(posterior.low, posterior.high))
        seen = np.empty((len(points), len(self._bands)))
        for number, (name, band) in enumerate(self._bands.items()):
            amplitude, _, beta = PARAMETERS_OF[name]
            columns.append(posterior.names.index(amplitude))
            seen[:, number] = posterior.model.responses[name](skies[beta])[:, band]
        return columns, np.abs(seen)

    def of(self, points: Array) -> Array:
        """Return the coordinates of some points."""
        (columns, seen), coordinates = self._responses(points), points.copy()
        coordinates[:, columns] = np.sqrt(points[:, columns]) * seen
        return coordinates

    def points(self, coordinates: Array) -> tuple[Array, Array]:
        """Return the points, and the log of the Jacobian that keeps their priors as they were."""
        (columns, seen), points = self._responses(coordinates), coordinates.copy()
        roots = coordinates[:, columns] / seen
        points[:, columns] = roots * np.abs(roots)
        return points, np.log(np.abs(roots) / seen + 1e-300).sum(axis=1)


def _student(samples: Array) -> Callable[[Array, Any], tuple[Array, Array]]:
    """Return a proposal for emcee that draws from a t with the samples' mean and shape."""
    mean, sizes, count = samples.mean(axis=0), samples.std(axis=0), samples.shape[1]
    correlation = np.atleast_2d(np.corrcoef(samples.T)) + 1e-10 * np.eye(count)
    root = sizes[:, None] * np.linalg.cholesky(correlation)
    inverse = np.linalg.inv(root)

    def log_density(units: Array) -> Array:
        return -(TAILS + count) / 2 * np.log1p(np.sum(units**2, axis=1) / TAILS)

    def propose(current: Array, random: Any) -> tuple[Array, Array]:
        spread = np.sqrt(TAILS / random.chisquare(TAILS, (len(current), 1)))
        units = spread * random.standard_normal(current.shape)
        return mean + units @ root.T, log_density((current - mean) @ inverse.T) - log_density(units)

    return propose


def r_hat(points: Array) -> Array:
    """Return the statistic of Gelman & Rubin (1992), with each half of each walker as a chain."""
    half = len(points) // 2
    chains = np.concatenate([points[:half], points[half : 2 * half]], axis=1)
    within, between = chains.var(axis=0, ddof=1).mean(axis=0), chains.mean(axis=0).var(0, ddof=1)
    return np.sqrt((half - 1) / half + between / (within + 1e-300))


def autocorrelation_steps(points: Array) -> float:
    """Return the longest integrated autocorrelation time. A stuck walker makes it the whole."""
    import emcee

    with np.errstate(invalid="ignore", divide="ignore"):
        times = emcee.autocorr.integrated_time(points, tol=0)
    return float(np.nan_to_num(times, nan=len(points)).clip(1, len(points)).max())


def _first_points(
    log_probability: Callable[[Array], Array], centre: Array, covariance: Array, random: Any
) -> Array:
    """Return a possible point for each walker, scattered about a possible `centre`."""
    sizes = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    root = sizes[:, None] * vectors * np.sqrt(np.abs(values))
    # This is far more than the spread of a Gaussian's log density.
    least = log_probability(centre[None])[0] - 5 * centre.size - 10
    points, reach = np.empty((0, centre.size)), 1.0
    while len(points) < WALKERS:
        drawn = centre + reach * random.standard_normal((4 * WALKERS, centre.size)) @ root.T
        points, reach = np.vstack([points, drawn[log_probability(drawn) >= least]]), 0.8 * reach
    return points[:WALKERS]


def sample(
    posterior: Posterior,
    start: Array,
    errors_of_bands: Array,
    *,
    seed: int,
    max_steps: int,
    least_r: float = -np.inf,
) -> Chain:
    """Return a chain that has converged, or that has `max_steps`.

    Parameters
    ----------
    start
        A possible point near the maximum.
    errors_of_bands
        The error of each band's power, which says only where a foreground is best measured.
    """
    import emcee

    coordinates = _Coordinates(posterior, start, errors_of_bands)
    random = np.random.RandomState(np.random.MT19937(seed))

    def of_points(points: Array) -> Array:
        return np.where(points[:, 0] >= least_r, posterior.log_probability(points), -np.inf)

    def of_coordinates(values: Array) -> Array:
        points, log_jacobian = coordinates.points(values)
        return of_points(points) + log_jacobian

    def sampler_after(warm_up: Array | None) -> Any:
        moves = [(emcee.moves.DEMove(sigma=0.3), 1 - SHARE_OF_DRAWS)]
        if warm_up is not None:
            proposal = _student(warm_up[len(warm_up) // 3 :].reshape(-1, start.size))
            moves.append((emcee.moves.MHMove(proposal), SHARE_OF_DRAWS))
        sampler = emcee.EnsembleSampler(
            WALKERS, start.size, of_coordinates, moves=moves, vectorize=True
        )
        sampler.random_state = np.random.RandomState(random.randint(2**31)).get_state()
        return sampler

    walkers = coordinates.of(_first_points(of_points, start, posterior.gain(start)[0], random))
    sampler = sampler_after(None)
    for _ in range(WARM_UPS):
        walkers = sampler.run_mcmc(walkers, WARM_UP_STEPS, skip_initial_state_check=True).coords
        sampler = sampler_after(sampler.get_chain())
    steps = FIRST_STEPS
    while True:
        more = min(steps, max_steps) - sampler.iteration
        walkers = sampler.run_mcmc(walkers, more, skip_initial_state_check=True).coords
        values = sampler.get_chain()
        points, log_jacobian = coordinates.points(values.reshape(-1, start.size))
        chain = Chain(
            points.reshape(values.shape),
            points[np.argmax(sampler.get_log_prob(flat=True) - log_jacobian)],
            float(sampler.acceptance_fraction.mean()),
            autocorrelation_steps(values),
            float(r_hat(values).max()),
        )
        if not chain.faults or steps >= max_steps:
            return chain
        needed = max(LEAST_TIMES, LEAST_SAMPLES / WALKERS) * chain.autocorrelation_steps
        steps = int(max(1.3 * steps, 1.1 * needed))
