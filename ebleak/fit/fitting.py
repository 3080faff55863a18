"""From an analysis to r: the best fit, the chain, and what they say."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.special

from ebleak.config.fit import Fit
from ebleak.fit import remarks
from ebleak.fit.chain import WALKERS, Chain, sample
from ebleak.fit.likelihood import HamimecheLewis
from ebleak.fit.posterior import Posterior
from ebleak.fit.problem import NoFitError, Problem, Selection, set_up
from ebleak.fit.result import FitResult
from ebleak.formats.likelihood import Analysis
from ebleak.geometry.grid import Array
from ebleak.sky.theory import Theory

# If less of the chain than this has r >= 0, the upper limit gets a chain of its own.
LEAST_POSITIVE_SHARE = 0.15
# The shares of a Gaussian below its mean less one standard deviation, and plus one.
ONE_SIGMA = scipy.special.ndtr([-1.0, 1.0])


def expected_seconds(bands: int, bins: int) -> float:
    """Return about how long a fit takes on one core."""
    return 0.5 + 0.01 * bins * bands**2


def forecast_error(
    analysis: Analysis, settings: Fit, theory: Theory, *, lensing: float
) -> float | None:
    """Return sigma(r) by Fisher's matrix at the fiducial sky, or None if there can be no fit.

    The other parameters are marginalised as in the fit. The data's band powers play no part.
    """
    cells = replace(analysis.cells, coadded=analysis.cells.fiducial)
    try:
        problem = set_up(cells, settings, theory, lensing)
    except NoFitError:
        return None
    return float(problem.posterior.errors(problem.reference)[0])


def _best_of(posterior: Posterior, starts: Array) -> Array:
    """Return the highest of the maxima that are reached from some points."""
    possible = starts[np.isfinite(posterior.log_probability(starts))]
    maxima = np.array([posterior.maximum(start) for start in possible])
    return maxima[np.argmax(posterior.log_probability(maxima))]


def _errors_of_bands(selection: Selection) -> Array:
    """Return each band's least variance of any spectrum, which rises with its own power's error."""
    errors = np.sqrt(np.diag(selection.covariance)).reshape(len(selection.pairs), -1).min(axis=1)
    of_bands = [errors[(selection.pairs == x).any(axis=1)] for x in range(len(selection.bands))]
    return np.array([x.min() ** 2 for x in of_bands])


def _chains(problem: Problem, best: Array, seed: int, max_steps: int) -> list[Chain]:
    """Return the chain, and then one with r >= 0 if that has too few such samples."""
    posterior, errors = problem.posterior, _errors_of_bands(problem.selection)
    chain = sample(posterior, best, errors, seed=seed, max_steps=max_steps)
    if np.mean(chain.points[..., 0] >= 0) >= LEAST_POSITIVE_SHARE:
        return [chain]
    at_zero = {**posterior.priors, "r": replace(posterior.priors["r"], width=1e-9)}
    pinned = Posterior(posterior.model, posterior.likelihood, at_zero)
    start = pinned.maximum(np.concatenate([[0], problem.reference[1:]]))
    start[0] = 0
    return [chain, sample(posterior, start, errors, seed=seed, max_steps=max_steps, least_r=0)]


def _parameters(posterior: Posterior, best: Array, samples: Array) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, prior in posterior.priors.items():
        table[name] = {"fixed": prior.is_fixed, "prior": prior.described(name)}
        if prior.is_fixed:
            value = float(prior.centre)
            table[name] |= {"value": value, "error": 0.0, "best": value, "why": prior.why}
            continue
        number = posterior.names.index(name)
        values = samples[:, number]
        table[name] |= {"value": float(best[number]), "error": float(values.std())}
        table[name] |= {"best": float(best[number])}
        table[name] |= {"mean": float(values.mean()), "median": float(np.median(values))}
        table[name]["interval_68"] = np.quantile(values, ONE_SIGMA).tolist()
    return table


def _goodness(problem: Problem, best: Array) -> dict[str, Any]:
    """Return chi^2 and its probability. A Gaussian prior counts as one more measurement."""
    posterior = problem.posterior
    chi2 = -2 * float(posterior.log_probability(best[None])[0])
    priors = sum(prior.is_gaussian for prior in posterior.priors.values())
    dof = len(problem.selection.covariance) + priors - best.size
    probability = float(scipy.special.chdtrc(dof, chi2)) if dof > 0 else None
    return {"chi2": chi2, "dof": dof, "probability": probability}


def _convergence(chains: list[Chain]) -> dict[str, Any]:
    first = chains[0]
    return {
        "converged": not any(chain.faults for chain in chains),
        "walkers": WALKERS,
        "steps": len(first.points),
        "autocorrelation_steps": first.autocorrelation_steps,
        "effective_samples": first.effective_samples,
        "r_hat": first.r_hat,
        "acceptance": first.acceptance,
    }


def _chi2_by_pair(problem: Problem, best: Array) -> Array:
    """Return the Gaussian chi^2 of each spectrum by itself."""
    selection = problem.selection
    rest = selection.spectra("coadded") - problem.posterior.band_powers(best[None])[0]
    blocks = np.einsum("pbpc->pbc", selection.covariance.reshape(2 * rest.shape))
    return np.einsum("pb,pb->p", rest, np.linalg.solve(blocks, rest[..., None])[..., 0])


def _fit(problem: Problem, settings: Fit, theory: Theory, seed: int) -> FitResult:
    selection, posterior = problem.selection, problem.posterior
    starts = [problem.reference, posterior.rough_fit(selection.spectra("coadded"))]
    best = _best_of(posterior, np.array(starts))
    chains = _chains(problem, best, seed, settings.max_steps)
    best = _best_of(posterior, np.array([best, chains[0].most_probable]))
    parameters = _parameters(posterior, best, chains[0].points.reshape(-1, best.size))
    r = chains[-1].points[..., 0]
    is_gaussian = not isinstance(posterior.likelihood, HamimecheLewis)
    summary = {
        **{key: parameters["r"][key] for key in ("value", "error", "interval_68")},
        "upper_95": float(np.quantile(r[r >= 0], 0.95)),
        **_goodness(problem, best),
        "parameters": parameters,
        "likelihood": "gaussian" if is_gaussian else "hamimeche-lewis",
        "foregrounds": list(posterior.model.foregrounds),
        "bands": selection.bands,
        "bins": selection.cells.bins[selection.used].tolist(),
        "convergence": _convergence(chains),
        "scatter_of_simulations": remarks.scatter_of_simulations(problem),
        "reason": None,
    }
    shifts = remarks.shifts_of_omitted(problem, theory, best)
    summary["notes"] = list(remarks.notes(problem, summary, shifts))
    summary["warnings"] = list(remarks.warnings(problem, settings, summary, shifts))
    if faults := next((chain.faults for chain in chains if chain.faults), None):
        summary["warnings"].append(
            f"the fit's chain has not converged: {'; '.join(faults)}. The error and the limit of r "
            "are rough. Raise `fit.max_steps`, or hold more with `fit.priors`."
        )
    model = selection.model(theory, summary["foregrounds"], all_bins=True)
    parts = {name: x[0] for name, x in model.parts(posterior.skies(best[None])).items()}
    return FitResult(
        summary,
        posterior.names,
        chains[0].samples,
        list(selection.cells.pairs),
        selection.used,
        parts,
        _chi2_by_pair(problem, best),
    )


def fit_r(
    analysis: Analysis, settings: Fit, theory: Theory, *, lensing: float, seed: int
) -> FitResult:
    """Fit r, the lensing amplitude and the foregrounds to BB, or say why that cannot be done.

    Parameters
    ----------
    lensing
        The share of lensing that the maps are said to have. A_lens is held there if the spectra
        cannot measure it.
    seed
        That of the chain. The best fit does not depend on it, unless there are several maxima.
    """
    if not settings.enabled:
        return FitResult.refused("`fit.enabled` is false.", warn=False)
    try:
        return _fit(set_up(analysis.cells, settings, theory, lensing), settings, theory, seed)
    except NoFitError as error:
        return FitResult.refused(str(error), warn=analysis.cells.covariance is not None)
    except (np.linalg.LinAlgError, ValueError) as error:
        # The band powers took far longer than the fit, and must not be lost with it.
        reason = f"Its algebra failed ({error}). Check the covariance, or fit fewer `fit.bands`."
        return FitResult.refused(reason, warn=True)
