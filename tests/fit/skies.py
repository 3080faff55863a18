"""Analyses of an ideal experiment, whose modes are drawn one by one. Nothing of ebleak.fit is used.

Its bands are single frequencies, with the unit conversions of astropy.
"""

from itertools import combinations_with_replacement

import numpy as np
from astropy import units
from astropy.modeling.physical_models import BlackBody

from ebleak.formats.instrument import Bandpass
from ebleak.formats.likelihood import Analysis, Cells, Tracer
from ebleak.sky.theory import planck_theory

LMAX = 329
ELL = np.arange(LMAX + 1)
# The depths in uK-arcmin of bands like the Simons Observatory's.
DEPTHS = {27: 35, 39: 21, 93: 2.6, 95: 2.6, 145: 3.3, 225: 6.3, 280: 16}
GALAXY = {"A_dust": 20.0, "alpha_dust": -0.3, "beta_dust": 1.55}
GALAXY |= {"A_sync": 2.0, "alpha_sync": -0.7, "beta_sync": -3.0, "epsilon": 0.2}
CLEAN = GALAXY | {"A_dust": 0.0, "A_sync": 0.0}


def intensity_of_cmb(ghz):
    """Return the MJy/sr of 1 K_CMB."""
    cmb = units.thermodynamic_temperature(ghz * units.GHz, 2.7255 * units.K)
    return (1 * units.K).to_value(units.MJy / units.sr, cmb)


def dust_intensity(ghz, beta):
    def shape(x):
        return x**beta * BlackBody(19.6 * units.K)(x * units.GHz).value

    return shape(ghz) / shape(353.0) * intensity_of_cmb(353.0)


def synchrotron_intensity(ghz, beta):
    return (ghz / 23) ** (beta + 2) * intensity_of_cmb(23.0)


def spectra_of(ghz, r, lensing, galaxy):
    """Return the C_l of every pair of frequencies, shape (multipoles, bands, bands)."""
    theory, ghz, ell = planck_theory(LMAX), np.array(ghz, float), np.maximum(ELL, 2)
    roots = []
    for name, law in (("dust", dust_intensity), ("sync", synchrotron_intensity)):
        d_ell = galaxy[f"A_{name}"] * (ell / 80) ** galaxy[f"alpha_{name}"]
        seen = law(ghz, galaxy[f"beta_{name}"]) / intensity_of_cmb(ghz)
        roots.append(np.outer(np.sqrt(2 * np.pi * d_ell / (ell * (ell + 1))), seen))
    correlation = np.array([[1, galaxy["epsilon"]], [galaxy["epsilon"], 1]])
    cmb = r * theory.bb_tensor + lensing * theory.bb_lensing
    return cmb[:, None, None] + np.einsum("ila,ij,jlb->lab", roots, correlation, roots)


def analysis(ghz, *, r=0.0, lensing=1.0, galaxy=GALAXY, seed=None, fsky=0.1, edges=None, depth=1):
    """Return the analysis of one sky, or with no seed that of the mean. The fiducial has r = 0."""
    edges = np.array(edges or [30, 50, 70, 100, 140, 200])
    inside = (edges[:-1, None] <= ELL) & (edges[1:, None] > ELL)
    modes = np.round(fsky * inside @ (2 * ELL + 1)).astype(int)
    window = inside / inside.sum(axis=1, keepdims=True)
    noise = np.diag([np.radians(depth * DEPTHS[x] / 60) ** 2 for x in ghz])
    sky, fiducial = (np.tensordot(window, spectra_of(ghz, x, lensing, galaxy), 1) for x in (r, 0))
    if seed is not None:
        rng = np.random.default_rng(seed)
        for number, count in enumerate(modes):
            drawn = np.linalg.cholesky(sky[number] + noise) @ rng.standard_normal((len(ghz), count))
            sky[number] = drawn @ drawn.T / count - noise
    a, b = np.transpose(list(combinations_with_replacement(range(len(ghz)), 2)))
    c = fiducial + noise
    blocks = c[:, a][:, :, a] * c[:, b][:, :, b] + c[:, a][:, :, b] * c[:, b][:, :, a]
    covariance = np.einsum("bpq,bc->pbqc", blocks, np.diag(1 / modes))
    covariance = covariance.reshape(2 * [a.size * modes.size])
    names = [f"f{x:03}" for x in ghz]
    cells = Cells(
        [Tracer(name, Bandpass.at(x)) for name, x in zip(names, ghz, strict=True)],
        [(names[i], names[j]) for i, j in zip(a, b, strict=True)],
        np.transpose([edges[:-1], edges[1:] - 1]),
        np.tile(window, (a.size, 1, 1)),
        sky[:, a, b].T,
        np.outer(noise[a, b], np.ones(modes.size)),
        fiducial[:, a, b].T,
        covariance,
    )
    return Analysis([cells], covariance, [], "exact")
