"""Full-sky transforms to any lmax, changes of frame, and the response of pixels."""

from functools import cache
from typing import Any

import ducc0
import healpy as hp
import numpy as np
import scipy.special
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.geometry.stokes import nside_of

# The error of the plain quadrature sum falls with Nside. Above this it is not worth refining.
REFINED_UP_TO_NSIDE = 512
# Near l = 3 Nside the pixels barely tell some modes apart. A fit that stops here leaves those
# short, and adds 7% to the noise rms. One that goes on recovers them, and adds 70%.
ITERATIONS = 20


def _geometry(nside: int, lmax: int) -> dict[str, Any]:
    return {**ducc0.healpix.Healpix_Base(nside, "RING").sht_info(), "lmax": lmax, "nthreads": 0}


def analyse(rows: Array, lmax: int, *, noiseless: bool = False) -> Array:
    """Fit T's coefficients to one row, or those of E and B to the rows Q and U."""
    nside, spin = nside_of(rows), 2 * (len(rows) - 1)
    options = {"map": np.ascontiguousarray(rows), "spin": spin, **_geometry(nside, lmax)}
    if nside > REFINED_UP_TO_NSIDE:
        return ducc0.sht.adjoint_synthesis(**options) * hp.nside2pixarea(nside)
    # An iteration costs Nside^3, so this allows each Nside from 128 up about the same time.
    iterations = max(ITERATIONS, min(400, 400 * 128**3 // nside**3)) if noiseless else ITERATIONS
    return ducc0.sht.pseudo_analysis(**options, maxiter=iterations, epsilon=1e-7)[0]


def without_dipole(temperature: Array, seen: Array) -> Array:
    """Return a map less the monopole and dipole that fit the pixels `seen`, and zero elsewhere.

    A million pixels fix the fit, so this is twenty times faster than healpy's at Nside 2048.
    """
    nside, pixels = nside_of(seen), np.flatnonzero(seen)
    pixels = pixels[:: 1 + pixels.size // 2**20].copy()
    terms = np.column_stack([np.ones(pixels.size), *hp.pix2vec(nside, pixels)])
    mean, x, y, z = np.linalg.lstsq(terms, temperature[pixels], rcond=None)[0]
    alm = np.sqrt(4 * np.pi / np.array([1, 3, 6])) * np.array([mean, z, 1j * y - x])
    result = ducc0.sht.synthesis(alm=-alm[None], spin=0, **_geometry(nside, 1))[0]
    result += temperature
    result *= seen
    return result


def e_only_map(alm: Array, nside: int) -> Array:
    """Return Q and U, shape (2, npix), of a sky with these E coefficients and no B."""
    geometry = _geometry(nside, hp.Alm.getlmax(alm.size))
    return ducc0.sht.synthesis(alm=alm[None], spin=2, mode="GRAD_ONLY", **geometry)


def frame_matrix(source: str, target: str) -> Array:
    """Return the matrix that takes a direction from one of the frames "C", "G", "E" to another."""
    if not {source, target} <= {"C", "G", "E"}:
        raise EbleakError(f'the frames are {source!r} and {target!r}. Give "C", "G" or "E".')
    return np.eye(3) if source == target else np.asarray(hp.Rotator(coord=[source, target]).mat)


def rotate(alm: Array, source: str, target: str) -> Array:
    """Return coefficients in another frame. Those of E turn as a scalar's do."""
    if source == target:
        return alm
    angles = Rotation.from_matrix(frame_matrix(source, target)).as_euler("zyz")
    return ducc0.sht.rotate_alm(alm, hp.Alm.getlmax(alm.size), *angles, nthreads=0)


@cache
def _separations() -> tuple[Array, Array]:
    """Return the distribution of the distance between two points of a pixel, times Nside."""
    nside, split = 16, 16
    children = np.arange(0, 12 * nside**2, 29)[:, None] * split**2 + np.arange(split**2)
    points = np.stack(hp.pix2vec(nside * split, children, nest=True), axis=-1)
    distances = nside * np.concatenate([pdist(group) for group in points])
    counts, edges = np.histogram(distances, 256)
    return (edges[:-1] + edges[1:]) / 2, counts / counts.sum()


def pixel_response(nside: int, lmax: int) -> Array:
    """Return the window of HEALPix pixels, whose square is the mean of P_l over pairs of points.

    healpy's own table needs a download.
    """
    distances, shares = _separations()
    square = scipy.special.j0(np.outer(np.arange(lmax + 1), distances / nside)) @ shares
    return np.sqrt(np.maximum(square, 0))
