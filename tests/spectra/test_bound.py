import healpy as hp
import numpy as np
import pytest
from mpi4py import MPI

from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Patch
from ebleak.geometry.transforms import Transforms
from ebleak.sky.covariance import SkyCovariance
from ebleak.sky.realisations import gaussian_alm
from ebleak.spectra import bound
from ebleak.spectra.bound import bound_from, fisher_samples


def spectra(lmax, band):
    ell = np.maximum(np.arange(lmax + 1.0), 1)
    tensor = np.where((band[0] <= ell) & (ell < band[1]), ell**-2, 0)
    return {"ee": 3e-3 * (ell >= 2), "bb": 1e-5 * (ell >= 2) * ell**-0.3, "tensor": tensor}


def estimate(patch, weight, typical, sky, probes):
    rng, transforms = np.random.default_rng(4), Transforms(patch)
    skies = np.array([transforms.b_map(gaussian_alm(sky["tensor"], rng)) for _ in range(probes)])
    samples = fisher_samples(skies, weight, patch, MPI.COMM_SELF, typical_weight=typical, **sky)
    return bound_from(samples)


def test_an_unfiltered_full_sky_gives_the_closed_form():
    patch, variance = Patch.everywhere(Healpix(16)), 2e-3
    sky = spectra(patch.lmax, (8, 32))
    sigma, error = estimate(patch, lambda maps: maps / variance, 1 / variance, sky, 100)
    total = sky["bb"] + variance * patch.pixel_area
    modes = (2 * np.arange(patch.lmax + 1) + 1) * (sky["tensor"] / total) ** 2
    assert sigma == pytest.approx((modes.sum() / 2) ** -0.5, rel=3 * error)
    # Each mode adds a squared Gaussian to each sample.
    spread = np.sqrt(2 * np.sum(modes * (sky["tensor"] / total) ** 2)) / modes.sum()
    assert error == pytest.approx(spread / 2 / np.sqrt(100), rel=0.25) and error < 0.01


def test_the_solve_is_converged_where_lensing_is_far_above_the_noise(monkeypatch):
    patch = Patch(Healpix(32), hp.query_disc(32, [1, 0, 0], 0.4))
    weights = np.repeat(np.random.default_rng(0).uniform(2e4, 18e4, patch.size // 2), 2)
    arguments = (patch, lambda maps: weights * maps, 1e5, spectra(patch.lmax, (20, 64)), 2)
    sigma, _ = estimate(*arguments)
    monkeypatch.setattr(bound, "TOLERANCE", bound.TOLERANCE / 10)
    assert sigma == pytest.approx(estimate(*arguments)[0], rel=3e-3)


def test_a_filtered_patch_gives_the_dense_trace(small_ground):
    operator, variance = small_ground.operator, 0.3
    patch, weight = operator.patch, operator.hits.repeat(2) / (2 * variance)
    sky, matrix = spectra(patch.lmax, (20, 64)), operator.apply(np.eye(patch.size)).T

    def observed(ee, bb):
        return matrix @ SkyCovariance(patch, ee, bb).rows(range(patch.size)) @ matrix.T

    covariance = observed(sky["ee"], sky["bb"]) + matrix / weight
    ratio = np.linalg.pinv(covariance, 1e-11, True) @ observed(0 * sky["ee"], sky["tensor"])
    sigma, error = estimate(patch, lambda m: weight * operator.apply(m), weight.mean(), sky, 100)
    assert sigma == pytest.approx((np.sum(ratio * ratio.T) / 2) ** -0.5, rel=3 * error)
    assert error < 0.02
