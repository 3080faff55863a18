"""Our own version of simpure's method, for `benchmarks.passes`."""

import numpy as np

from benchmarks.passes_skies import Scan, Skies
from ebleak.geometry.patch import Array
from ebleak.geometry.transforms import multipoles
from ebleak.pipeline import r as forecast
from ebleak.spectra.estimator import Estimators
from ebleak.spectra.windows import window_and_scale

REGRESSED, GRAM_CUT = (0, 100, 1000), 1e-3


def regression(scan: Scan, skies: Skies) -> dict[str, dict[str, float]]:
    """Return what regressing out the KS B modes of so many filtered E-only skies achieves.

    The fit may take all multipoles, or only those near the bins; the one with the smaller sigma(r)
    counts. No mean leakage is subtracted.
    """
    patch, config = scan.patch, scan.config
    edges, used = np.array(config.edges), config.used_bins
    observed = patch.expand_scalar(scan.hits) > 0
    taper = patch.cut_scalar(window_and_scale(observed, None, config.spectra.apodisation_deg)[0])
    estimator = Estimators()(patch, taper, edges, "ks")
    ell = multipoles(patch.lmax).repeat(2)
    partners = np.where(np.arange(ell.size) < 2 * (patch.lmax + 1), 1, 2)
    binning = estimator.decoupling[used, -len(estimator.average) :] @ estimator.average
    binning = (binning[:, ell] / (2 * ell + 1)).T

    def b_modes(maps: Array) -> Array:
        alms = [estimator.harmonics(values)[-1].view(float) for values in maps]
        return np.array(alms) * np.sqrt(partners)

    observe = scan.true.apply
    templates = b_modes(observe(scan.draw("E", scan.theory.ee, "regression", max(REGRESSED))))
    blocks = [b_modes(x) for x in (skies.maps, observe(skies.e_modes), observe(skies.tensor))]

    def fit(count: int, fitted: Array) -> dict[str, float]:
        strengths, mixes = np.linalg.eigh((templates[:count] * fitted) @ templates[:count].T)
        kept = strengths > GRAM_CUT * strengths.max(initial=0)
        modes = (mixes[:, kept] / np.sqrt(strengths[kept])).T @ templates[:count]
        total, leaked, signal = (
            (x - (x * fitted) @ modes.T @ modes) ** 2 @ binning for x in blocks
        )
        sigma = forecast.empirical(total, signal.mean(axis=0))
        bias = leaked.mean(axis=0) @ forecast.fit_weights(total, signal.mean(axis=0))
        return {"sigma": sigma, "bias": float(bias / sigma)}

    ranges = (ell >= 2, (ell >= edges[used.start - 1]) & (ell < edges[used.stop]))
    return {
        str(count): min((fit(count, own) for own in ranges), key=lambda own: own["sigma"])
        for count in REGRESSED
    }
