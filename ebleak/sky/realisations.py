"""Gaussian realisations, from random streams that are keyed by what they are and never by rank."""

import hashlib

import numpy as np

from ebleak.geometry.patch import Array
from ebleak.geometry.transforms import multipoles
from ebleak.sky.theory import Theory


def stream_key(seed: int, component: str) -> int:
    """Return a 64-bit number that stands for one component under one seed."""
    digest = hashlib.sha256(f"{seed}:{component}".encode()).digest()
    return int.from_bytes(digest[:8], "little")


def stream(seed: int, component: str, realisation: int) -> np.random.Generator:
    """Return the random stream of one realisation of one component."""
    return np.random.default_rng([stream_key(seed, component), realisation])


def gaussian_alm(spectrum: Array, rng: np.random.Generator) -> Array:
    """Draw the coefficients of a real field with this spectrum."""
    ell = multipoles(spectrum.size - 1)
    alm = rng.standard_normal(2 * ell.size).view(complex)
    alm[: spectrum.size] = np.sqrt(2) * alm[: spectrum.size].real
    return alm * np.sqrt(spectrum / 2)[ell]


def correlated_te(theory: Theory, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw T and E coefficients with the theory's TT, EE and TE."""
    slope = np.divide(theory.te, theory.ee, out=np.zeros_like(theory.te), where=theory.ee > 0)
    e_alm = gaussian_alm(theory.ee, rng)
    own = gaussian_alm(np.maximum(theory.tt - slope * theory.te, 0), rng)
    return slope[multipoles(slope.size - 1)] * e_alm + own, e_alm
