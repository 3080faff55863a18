"""What a reader of r must be told: notes on how it was fitted, and warnings where it may be off."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ebleak.config.fit import FOREGROUNDS, Fit
from ebleak.fit.model import DUST_KELVIN, PARAMETERS_OF, one_sky
from ebleak.fit.priors import USUAL, distinct_frequencies
from ebleak.fit.problem import Problem
from ebleak.geometry.grid import Array
from ebleak.sky.theory import Theory

# A foreground that is left out earns a warning if it would move r by this share of its error.
NOTABLE_SHIFT = 0.2
POOR_FIT, SIGMAS = 0.003, 3
# The prior sets a parameter whose error is above this share of the prior's width.
SET_BY_PRIOR = 0.8
# The simulations' r earns a warning if it scatters more than this, and more than chance allows.
LARGEST_SCATTER, SIGMAS_OF_SCATTER = 1.1, 2.5


def shifts_of_omitted(problem: Problem, theory: Theory, best: Array) -> dict[str, float]:
    """Return what each foreground that the model lacks would add to r in the cleanest sky."""
    posterior, shifts = problem.posterior, {}
    usual, gain = one_sky({name: x.centre for name, x in USUAL.items()}), posterior.gain(best)[1]
    for name in FOREGROUNDS:
        if name not in posterior.model.foregrounds:
            spectra = problem.selection.model(theory, [name]).parts(usual)[name]
            shifts[name] = float(gain[0] @ posterior.likelihood.whitened(spectra)[0])
    return shifts


def scatter_of_simulations(problem: Problem) -> dict[str, float] | None:
    """Return the scatter of r in the covariance's simulations, over what the covariance implies.

    Each is fitted to first order about the fiducial sky. Shrinkage can miss a correlation that only
    the lowest bin has, and r leans on that bin.
    """
    posterior, simulated = problem.posterior, problem.selection.cells.simulated
    if simulated is None:
        return None
    weights = posterior.gain(problem.reference)[1][0]
    spectra = simulated[..., problem.selection.used].swapaxes(0, 1)
    ratio = np.std(posterior.likelihood.whitened(spectra) @ weights, ddof=1) / np.linalg.norm(
        weights
    )
    return {"ratio": float(ratio), "error": (2 * (len(spectra) - 1)) ** -0.5}


def _of_shift(name: str, shift: float) -> str:
    level = USUAL[PARAMETERS_OF[name][0]].centre
    return f"{name} as faint as in the cleanest sky ({level:g} uK^2) would move r by {shift:+.2g}"


def notes(
    problem: Problem, summary: Mapping[str, Any], shifts: Mapping[str, float]
) -> Iterator[str]:
    """Say what was held, what was left out, and how the likelihood was changed."""
    priors = problem.posterior.priors
    for name, prior in priors.items():
        if prior.is_fixed:
            yield f"{name} is held at {prior.centre:g}, since {prior.why}."
    if "dust" in summary["foregrounds"]:
        yield f"The dust's temperature is held at {DUST_KELVIN:g} K."
    unmeasured = [
        name
        for name, prior in priors.items()
        if prior.is_gaussian and summary["parameters"][name]["error"] > SET_BY_PRIOR * prior.width
    ]
    if unmeasured:
        yield f"The priors set {', '.join(unmeasured)}, of which these spectra say little."
    for name, shift in shifts.items():
        yield f"The model has no {name}, and {_of_shift(name, shift)}."
    for name in problem.selection.templates:
        yield f"{name} is a template and no frequency band. It is left out, so r is not delensed."
    if problem.why_gaussian:
        yield f"The likelihood is Gaussian, since {problem.why_gaussian}."


def warnings(
    problem: Problem, settings: Fit, summary: Mapping[str, Any], shifts: Mapping[str, float]
) -> Iterator[str]:
    """Say where r may be biased, or its error wrong."""
    value, error, parameters = (summary[key] for key in ("value", "error", "parameters"))
    notable = {name: shift for name, shift in shifts.items() if abs(shift) > NOTABLE_SHIFT * error}
    effects = " and ".join(_of_shift(name, shift) for name, shift in notable.items())
    is_alone = len(distinct_frequencies(problem.selection.ghz)) == 1
    if is_alone and settings.foregrounds is None:
        yield (
            "one frequency cannot tell foregrounds from the CMB, so any dust and synchrotron pass "
            f"for r{effects and ': '}{effects}. Add bands, or give `fit.foregrounds = []` if the "
            "maps have none."
        )
    elif notable and settings.foregrounds != []:
        yield (
            f"the fit has no {' and no '.join(notable)}, and {effects}, against an error of "
            f"{error:.2g}. Add it to `fit.foregrounds`, with a band or a prior that measures it."
        )
    if is_alone and summary["foregrounds"]:
        yield (
            "with one frequency, only the shapes of the spectra and the priors tell r from the "
            "foregrounds. Add bands."
        )
    if unused := [name for name in settings.priors if name not in parameters]:
        yield f"`fit.priors` has {', '.join(unused)}, which the fit's model lacks."
    if problem.why_gaussian:
        cure = "Widen the bins." if problem.selection.is_complete else "State that band's noise."
        yield (
            f"the fit's likelihood is Gaussian, since {problem.why_gaussian}. Its error does not "
            f"grow with r, so the upper limit may be too low where bins have few modes. {cure}"
        )
    if summary["probability"] is not None and summary["probability"] < POOR_FIT:
        yield (
            f"the model fits poorly: chi^2 is {summary['chi2']:.1f} for {summary['dof']} degrees "
            "of freedom, so r may be biased. Check the foregrounds, the bandpasses, the beams, the "
            "calibration and the covariance."
        )
    scatter = summary["scatter_of_simulations"]
    if scatter and scatter["ratio"] > max(
        LARGEST_SCATTER, 1 + SIGMAS_OF_SCATTER * scatter["error"]
    ):
        yield (
            f"the error of r may be too small: the simulations' r scatters {scatter['ratio']:.2f} "
            "times as much as their shrunk covariance implies. Give more simulations, or widen the "
            "lowest bins."
        )
    if value < -SIGMAS * error:
        yield (
            f"r is {-value / error:.1f} errors below zero, so the upper limit is too tight to "
            "trust. Check `simulations.lensing`, the calibration and the transfer function."
        )
