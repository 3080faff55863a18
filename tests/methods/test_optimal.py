"""The quadratic estimator against dense algebra."""

import numpy as np
import pytest

from ebleak.methods.base import Assumptions
from ebleak.methods.optimal import Optimal, OptimalSettings
from ebleak.sky.covariance import SkyCovariance
from tests.support import user_survey

VARIANCE, LENSING = 0.02, 0.3


@pytest.fixture(scope="module")
def problem(small_ground):
    """The survey, R, the inverse variance of each value, the sky's covariance, and noisy maps."""
    operator = small_ground.operator
    survey = user_survey(operator, operator.hits / operator.hits.max())
    theory, matrix = survey.theory, survey.operator.matrix.toarray()
    sky = SkyCovariance(survey.patch, theory.ee, LENSING * theory.bb_lensing)
    maps = operator.apply(np.random.default_rng(0).standard_normal((2, operator.size)))
    weights = np.repeat(survey.hits, 2) * operator.hits.max() / 2 / VARIANCE
    return survey, matrix, weights, sky.rows(range(operator.size)), maps


def optimal(problem, survey=None, **settings):
    assumptions = Assumptions(1 / problem[2].max(), LENSING)
    return Optimal(survey or problem[0], OptimalSettings(**settings), assumptions)


def test_the_weighted_map_is_that_of_the_symmetric_form(problem):
    _, matrix, weights, sky, maps = problem
    system = np.eye(len(sky)) + weights[:, None] * matrix @ sky
    expected = np.linalg.solve(system, (weights * maps).T).T
    ours = optimal(problem, noise_floor=1e-6).apply(maps)
    assert np.linalg.norm(ours - expected) < 1e-3 * np.linalg.norm(expected)


def test_both_solvers_agree_and_have_their_transposes(problem):
    dense, (first, second) = optimal(problem), problem[4][:, None]
    expected = dense.apply(first)
    assert np.vdot(second, expected) == pytest.approx(np.vdot(dense.apply_transpose(second), first))
    iterated = optimal(problem, solver="iterative").apply(first)
    assert np.linalg.norm(iterated - expected) < 1e-3 * np.linalg.norm(expected)


def test_it_reaches_the_fisher_bound_and_the_wrong_hits_cost_only_precision(problem, small_ground):
    survey, matrix, weights, sky, _ = problem
    tensor = survey.theory.bb_tensor * (np.arange(96) >= 20) * (np.arange(96) < 64)
    unfiltered = SkyCovariance(survey.patch, 0 * tensor, tensor).rows(range(len(sky)))
    covariance, signal = matrix @ sky @ matrix.T + matrix / weights, matrix @ unfiltered @ matrix.T
    ratio = np.linalg.pinv(covariance, 1e-11, True) @ signal
    bound = (np.sum(ratio * ratio.T) / 2) ** -0.5

    def sigma_r(method):
        """The exact error of the estimator z^T T z."""
        weighting = method.apply(np.eye(len(sky)))
        form = weighting @ unfiltered @ weighting.T
        spread = form @ covariance
        return np.sqrt(2 * np.sum(spread * spread.T)) / np.sum(form * signal)

    assert bound <= sigma_r(optimal(problem)) < 1.005 * bound
    wrong = np.random.default_rng(1).uniform(0.01, 1, survey.hits.size)
    method = optimal(problem, user_survey(small_ground.operator, wrong))
    assert 1.05 * bound < sigma_r(method) < 3 * bound
