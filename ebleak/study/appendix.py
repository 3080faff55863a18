"""The optional checks of the `appendix` settings that need simulations of their own."""

import dataclasses
from functools import partial

import healpy as hp
import numpy as np
from mpi4py import MPI

from ebleak.formats.products import Product
from ebleak.ground.operator import FactoredOperator
from ebleak.parallel.blocks import gather
from ebleak.parallel.cores import on_root
from ebleak.patch import Array, Patch, quarter_turn
from ebleak.separation.covariance import SkyCovariance, purification_spectrum
from ebleak.separation.eigenmodes import Covariances, analytic_covariances, find_modes
from ebleak.separation.sampled import sampled_covariance
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.spectra.estimator import apodise
from ebleak.study.experiment import Experiment
from ebleak.study.purification import Purification
from ebleak.study.skies import draw_map
from ebleak.study.store import Rows, make_key
from ebleak.transforms import Transforms

FULL_SKY_NSIDE = 8
# Simulations per value of a map at which the Monte Carlo covariance is judged.
SAMPLING = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)


def eigenmodes(purification: Purification) -> Product:
    """Return the eigenvalues, and the first and last mode kept."""
    ends = [range(1), range(purification.kept - 1, purification.kept)]
    vectors = np.concatenate([purification.modes.read("rows", end) for end in ends])
    return {"eigenvalues": purification.eigenvalues, "vectors": vectors}


def mode_counts(experiment: Experiment, purification: Purification, skies: Rows) -> Product:
    """Return the mean BB of B-only and E-only skies, purified with each number of modes."""
    settings = experiment.config.appendix
    counts = sorted(set(settings.mode_counts))

    def compute(batch: range) -> Product:
        measure = experiment.estimator("purified").auto_powers
        blocks = {name: skies.read(name, experiment.own(batch)) for name in ("lensing", "e")}
        return {
            name: np.stack([measure(purification.apply(maps, n)) for n in counts], axis=1)
            for name, maps in blocks.items()
        }

    inputs = (skies.key, purification.key, counts, experiment.config.edges)
    key = make_key("appendix", inputs, label="mode counts")
    rows = experiment.store.series(key, min(settings.simulations, skies.count), compute)
    means = {name: rows.read(name).mean(axis=0) for name in ("lensing", "e")}
    return {"counts": np.array(counts), **means}


def plain_pseudo_cl(experiment: Experiment) -> Product:
    """Return the BB of masked, unfiltered skies, by KS and by the plain estimator."""

    def compute(batch: range) -> Product:
        skies = [
            draw_map(experiment, "e", i) + draw_map(experiment, "lensing", i)
            for i in experiment.own(batch)
        ]
        maps = np.reshape(skies, (len(skies), experiment.patch.size))
        return {
            "ks": experiment.estimator("ks").auto_powers(maps),
            "plain": experiment.estimator("plain").auto_powers(maps),
        }

    inputs = (experiment.sky_key, experiment.window_key, experiment.config.edges)
    key = make_key("appendix", inputs, label="plain pseudo-Cl")
    rows = experiment.store.series(key, experiment.config.appendix.simulations, compute)
    expected = experiment.estimator("ks").windows @ experiment.theory.bb_lensing
    return {"ks": rows.read("ks"), "plain": rows.read("plain"), "expected": expected}


def _e_skies(transforms: Transforms, seed: int, realisations: range) -> Array:
    spectrum = purification_spectrum(transforms.patch.lmax)
    alms = (gaussian_alm(spectrum, stream(seed, "appendix covariance", i)) for i in realisations)
    return np.reshape([transforms.e_map(alm) for alm in alms], (-1, transforms.patch.size))


def full_sky_covariances(seed: int) -> Product:
    """Return the QQ part of the analytic and Monte Carlo covariances of the unfiltered sky."""
    patch = Patch.full_sky(FULL_SKY_NSIDE)
    transforms, spectrum = Transforms(patch), purification_spectrum(patch.lmax)
    analytic = SkyCovariance(patch, spectrum, 0 * spectrum).rows(range(patch.size))
    count = round(SAMPLING[-1] * patch.size)
    sampled = sampled_covariance(
        lambda batch: _e_skies(transforms, seed, batch), range(count), patch.size, MPI.COMM_SELF
    )
    # The variance of a Gaussian sample covariance is (C_ii C_jj + C_ij^2) / count.
    expected = np.sqrt((np.trace(analytic) ** 2 / np.sum(analytic**2) + 1) / count)
    return {
        "analytic": analytic[::2, ::2].astype(np.float32),
        "sampled": sampled[::2, ::2].astype(np.float32),
        "count": np.array(count),
        "error": np.linalg.norm(sampled - analytic) / np.linalg.norm(analytic),
        "expected_error": expected,
    }


def _coarse_operator(experiment: Experiment, nside: int) -> FactoredOperator:
    fine = experiment.config.sky.nside
    parents = hp.ring2nest(fine, np.arange(12 * fine**2)) // (fine // nside) ** 2
    table = hp.nest2ring(nside, parents).astype(np.int32)
    scans = experiment.ground.operator.scans
    coarse = [dataclasses.replace(scan, pixels=table[scan.pixels]) for scan in scans]
    return FactoredOperator(coarse, nside, experiment.comm)


def _convergence(experiment: Experiment) -> Product | None:
    config, comm, settings = experiment.config, experiment.comm, experiment.config.matrix
    operator = _coarse_operator(experiment, config.appendix.covariance_nside)
    patch, transforms = operator.patch, Transforms(operator.patch)
    window = apodise(patch, config.spectra.apodisation_deg)
    analytic = gather(analytic_covariances(operator, patch, window, comm, paired=True).e, comm)

    def simulate(batch: range) -> Array:
        skies = _e_skies(transforms, experiment.seed, experiment.own(batch))
        return np.repeat(window, 2) * operator.apply(skies)

    def judge(covariance: Array) -> Array:
        """Return the error of C_E, and the ratio of E to B power that its modes let through."""
        vectors = find_modes(
            Covariances(covariance.copy()),
            MPI.COMM_SELF,
            solver="paired",
            regulariser=settings.regulariser,
            eigenvalue_min=settings.eigenvalue_min,
        ).vectors
        matrix = vectors.T @ vectors
        leaked, kept = (np.sum((m @ analytic) * m) for m in (matrix, quarter_turn(matrix)))
        error = np.linalg.norm(covariance - analytic) / np.linalg.norm(analytic)
        return np.array([error, leaked / kept])

    counts = [round(step * patch.size) for step in SAMPLING]
    summed, marks = np.zeros_like(analytic), []
    for start, stop in zip([0, *counts], counts, strict=False):
        rows = sampled_covariance(simulate, range(start, stop), patch.size, comm)
        summed += (stop - start) * gather(rows, comm)
        marks.append(on_root(partial(judge, summed / stop), comm))

    def collect() -> Product:
        errors, leakage = np.transpose(np.array(marks))
        full_sky = full_sky_covariances(experiment.seed)
        return {f"full_sky/{name}": value for name, value in full_sky.items()} | {
            "size": np.array(patch.size),
            "counts": np.array(counts),
            "errors": errors,
            "leakage": leakage,
            "analytic_leakage": np.array(judge(analytic)[1]),
        }

    return on_root(collect, comm)


def monte_carlo_covariance(experiment: Experiment) -> Product:
    """Return how Monte Carlo covariances approach the analytic ones."""
    config = experiment.config
    cut = (config.matrix.regulariser, config.matrix.eigenvalue_min)
    inputs = (experiment.window_key, config.appendix.covariance_nside, experiment.seed, cut)
    key = make_key("appendix", inputs, label="Monte Carlo covariance")
    return experiment.store.product(key, lambda: _convergence(experiment))
