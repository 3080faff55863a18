"""The step, its mixing and its stand-ins, against dense algebra."""

from itertools import islice

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ebleak
from ebleak.geometry.patch import Patch
from ebleak.ground.stand_ins import CELLS, HarmonicFilter, fit_harmonic_filter
from ebleak.linalg.arnoldi import FixedGmres
from ebleak.methods.refinement import EModeFilter, mixing
from ebleak.parallel.comm import NO_MPI
from ebleak.pipeline.refined_simulations import transport
from ebleak.sky.root import CovarianceRoot
from tests.users import car_box

seeds = given(st.integers(0, 2**32 - 1))
quick = settings(max_examples=20, deadline=None, derandomize=True)


@quick
@seeds
def test_no_combination_of_steps_is_shorter_than_the_mixture(seed):
    rng = np.random.default_rng(seed)
    steps = rng.standard_normal((4, 30)) * 10.0 ** rng.uniform(-3, 0, (4, 1))
    weights = mixing(steps @ steps.T)
    shares = np.linalg.lstsq((steps[1:] - steps[0]).T, -steps[0], rcond=None)[0]
    np.testing.assert_allclose(weights, [1 - shares.sum(), *shares], atol=1e-6)


def test_steps_that_have_stopped_changing_share_their_weight():
    np.testing.assert_allclose(mixing(np.ones((2, 2))), 0.5)
    assert np.isfinite(mixing(np.zeros((3, 3)))).all()


@quick
@seeds
def test_the_fixed_polynomial_is_linear_and_solves_an_unsymmetric_system(seed):
    rng = np.random.default_rng(seed)
    matrix = np.eye(80) + rng.standard_normal((80, 80)) / 20
    typical, rows = rng.standard_normal((2, 8, 80))
    inverse = FixedGmres(lambda x: x @ matrix.T, typical, 16, NO_MPI, lambda _: None)
    solved = inverse.solve(rows)
    np.testing.assert_allclose(solved, np.linalg.solve(matrix, rows.T).T, atol=1e-3)
    np.testing.assert_allclose(inverse.solve(rows[:1] + rows[1:2])[0], solved[:2].sum(0), atol=1e-4)


@quick
@seeds
def test_the_transport_takes_one_mean_to_the_other(seed):
    roots = np.random.default_rng(seed).standard_normal((2, 3, 4, 9))
    before, after = roots @ roots.swapaxes(-1, -2)
    matrix = transport(before, after)
    np.testing.assert_allclose(matrix @ before @ matrix.swapaxes(-1, -2), after, atol=1e-8)


@pytest.fixture(scope="module")
def true_hits(field):
    path = field.folder / "true_hits.fits"
    field.pipeline("with_hits", "--out-hits", path)
    return hp.read_map(path)


@pytest.mark.parametrize("model", ["none", "weaker", "stronger"])
def test_the_passes_reach_the_wiener_estimate_whatever_the_model(field, true_hits, model):
    matrices = [ebleak.read_obsmat(path) for path in (field.matrix, field.exact)]
    true, other = matrices if model == "stronger" else matrices[::-1]
    patch, spectrum, variance = true.patch, field.theory.ee * field.beam**2, 0.15**2
    hits, maps = (
        patch.cut_scalar(true_hits / true_hits.max()),
        true.apply(patch.cut(field.sky(1))[None]),
    )
    # This is e = S H (m - R e) / v.
    sky = CovarianceRoot(patch, spectrum).covariance(np.eye(patch.size)) * hits.repeat(2) / variance
    expected = np.linalg.solve(np.eye(patch.size) + sky @ true.matrix.toarray(), sky @ maps[0])
    wiener = EModeFilter(
        patch, hits, spectrum, variance, None if model == "none" else other, NO_MPI
    )
    passes = islice(wiener.loop(maps, true.apply, mixing), 32)
    errors = [np.linalg.norm(e[0] - expected) / np.linalg.norm(expected) for e, *_ in passes]
    assert errors[0] > 0.05 and errors[-1] < 0.01, errors


def test_the_harmonic_filter_has_its_transpose_and_is_found_again():
    from pixell import enmap

    patch = Patch.of(enmap.ones(*car_box(2, "fejer1", dec=(-70, -10), ra=(60, -20))))
    rng = np.random.default_rng(0)
    model = HarmonicFilter.on(patch, rng.uniform(0, 1, CELLS))
    skies, others = rng.standard_normal((2, 6, patch.size))
    seen = model.apply(skies)
    assert np.vdot(others, seen) == pytest.approx(np.vdot(model.apply_transpose(others), skies))
    removed = fit_harmonic_filter(patch, skies, seen, np.ones(patch.pixels.size))
    found = HarmonicFilter.on(patch, removed).apply(others)
    assert np.std(found - model.apply(others)) < 0.01 * np.std(found)
