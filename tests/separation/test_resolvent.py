import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from ebleak.config.schema import Resolvent
from ebleak.errors import EbleakError
from ebleak.parallel.krylov import ConjugateGradients
from ebleak.patch import Patch
from ebleak.separation.covariance import SkyCovariance, purification_spectrum
from ebleak.separation.direct import lower_factor
from ebleak.separation.resolvent import DenseResolvent, IterativeResolvent
from ebleak.separation.solvers import choose_resolvent
from ebleak.sky.root import CovarianceRoot
from ebleak.spectra.estimator import apodise

SELF = MPI.COMM_SELF


@pytest.fixture(scope="module")
def problem(small_ground):
    """The operator, window, Z R C_E R^T Z by plain products, and some observed maps."""
    operator = small_ground.operator
    patch, spectrum = operator.patch, purification_spectrum(operator.patch.lmax)
    window = apodise(patch, 8)
    seen = np.repeat(window, 2)[:, None] * operator.apply(np.eye(patch.size)).T
    covariance = (
        seen @ SkyCovariance(patch, spectrum, 0 * spectrum).rows(range(patch.size)) @ seen.T
    )
    maps = operator.apply(np.random.default_rng(0).standard_normal((3, patch.size)))
    return operator, window, covariance, maps * [[1], [1e-9], [0]]


def iterative(problem, **options):
    operator, window, *_ = problem
    return IterativeResolvent(operator, operator.patch, window, SELF, Resolvent(**options))


def test_the_dense_solve_is_the_formula(problem):
    _, window, covariance, maps = problem
    ours = DenseResolvent(covariance.copy, window, SELF, Resolvent()).apply(maps)[0]
    # If the result is s (K + s)^-1 Z m, then K times it is s times what was taken away.
    removed = np.repeat(window, 2) * maps[0] - ours
    shift = (covariance @ ours) @ removed / (removed @ removed)
    np.testing.assert_allclose(covariance @ ours, shift * removed, atol=1e-9 * shift)
    assert shift == pytest.approx(1e-3 * covariance.diagonal().mean(), rel=0.1)


@pytest.mark.parametrize(("tolerance", "agreement"), [(1e-3, 2e-3), (1e-9, 1e-6)])
def test_both_ways_agree_on_large_small_and_empty_maps(problem, tolerance, agreement):
    _, window, covariance, maps = problem
    dense = DenseResolvent(covariance.copy, window, SELF, Resolvent()).apply(maps)
    error = iterative(problem, tolerance=tolerance).apply(maps) - dense
    assert np.all(np.linalg.norm(error, axis=1) <= agreement * np.linalg.norm(dense, axis=1))


def test_the_coarse_level_saves_iterations(problem):
    counts = []
    for modes in (0, 200):
        resolvent = iterative(problem, coarse_modes=modes)
        resolvent.apply(problem[3][:1])
        counts.append(resolvent.iterations)
    assert counts[1] < counts[0] / 2


def test_no_convergence_is_an_error(problem):
    with pytest.raises(EbleakError, match=r"did not converge: after 3 iterations.*Allow more"):
        iterative(problem, max_iterations=3, coarse_modes=20).apply(problem[3])


def test_the_solve_is_dense_where_that_fits():
    options = {"coarse_modes": 2000, "memory_gb": 15}
    assert choose_resolvent("auto", 17448, **options) == "dense"
    assert choose_resolvent("auto", 272000, **options) == "iterative"
    with pytest.raises(EbleakError, match="Solve it iteratively"):
        choose_resolvent("dense", 272000, **options)
    with pytest.raises(EbleakError, match="fewer coarse modes"):
        choose_resolvent("auto", 4400000, **options)


@given(st.integers(1, 12), st.integers(1, 4), st.integers(0, 99))
def test_conjugate_gradients_equal_lapack(size, count, seed):
    rng = np.random.default_rng(seed)
    root, rows = rng.standard_normal((size, size)), rng.standard_normal((count, size))
    matrix = root @ root.T + np.eye(size)
    solver = ConjugateGradients(
        lambda x: x @ matrix, lambda x: x / matrix.diagonal(), SELF, 1e-11, 200, "", ""
    )
    np.testing.assert_allclose(solver.solve(rows), np.linalg.solve(matrix, rows.T).T, atol=1e-8)


@given(st.integers(1, 12), st.integers(1, 5))
def test_the_factor_by_panels_is_lapacks(size, panel):
    root = np.random.default_rng(size).standard_normal((size, size))
    matrix = root @ root.T + np.eye(size)
    ours = np.tril(lower_factor(matrix.copy(), panel))
    np.testing.assert_allclose(ours, np.linalg.cholesky(matrix), atol=1e-12)


@settings(max_examples=10)
@given(st.sets(st.integers(0, 191), min_size=1, max_size=20), st.integers(0, 99))
def test_the_root_squares_to_the_pixel_covariance(pixels, seed):
    patch = Patch(4, np.array(sorted(pixels)))
    ee, bb = np.random.default_rng(seed).random((2, 12)) * (np.arange(12) >= 2)
    ours = CovarianceRoot(patch, ee, bb).covariance(np.eye(patch.size))
    np.testing.assert_allclose(
        ours, SkyCovariance(patch, ee, bb).rows(range(patch.size)), atol=1e-7
    )
