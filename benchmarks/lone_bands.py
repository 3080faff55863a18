"""The error bars of bands of one map, against the scatter of independent realisations.

A ground band of two splits stands beside a satellite's map with bright, uneven dust and uneven
noise, and a template that holds half of lensing's B modes. healpy draws the skies, at Nside 32.
Their noise is stated in each of the ways that a manifest has, or not at all.
"""

import argparse
import json
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import tomli_w

import ebleak
from benchmarks.commands import measure
from benchmarks.false_alarms import FWHM_ARCMIN, LMAX, NSIDE, SURVEY
from benchmarks.real_skies import analyse, road_with_response
from ebleak.errors import noted
from ebleak.geometry.patch import Array
from ebleak.pipeline.band_powers import measure_splits
from ebleak.pipeline.covariance import reported_spectra
from ebleak.pipeline.road import Road
from ebleak.runs.job import started
from ebleak.sky.theory import planck_theory

# The depths of a ground split and of the satellite, and the latter's dust over lensing at l = 50.
GROUND_UK_ARCMIN, SATELLITE_UK_ARCMIN, DUST = 3.0, 25.0, 50.0
NOISE_MAPS = 48
WAYS = ("noise_simulations", "depth_uk_arcmin", "unstated")


class Skies:
    """Realisations that went through the matrix which the manifest names."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._theory = folder, planck_theory(LMAX)
        (folder / "survey.toml").write_text(tomli_w.dumps(SURVEY))
        measure("obsmat", folder / "survey.toml", "--out", folder / "matrix.npz")
        self._matrix = ebleak.read_obsmat(folder / "matrix.npz")
        colatitudes, longitudes = hp.pix2ang(NSIDE, np.arange(hp.nside2npix(NSIDE)))
        self._hits = self._matrix.footprint * (1 + 0.7 * np.sin(4 * longitudes))
        self._amplitude = np.exp(0.8 * np.cos(5 * colatitudes))
        hp.write_map(folder / "hits.fits", self._hits, coord="C", dtype=np.float64)

    def maps(self, number: int, *, sky: float = 1.0) -> dict[str, Array]:
        """Return each band's Q and U in uK, shape (splits, 2, npix), with so much of the sky."""
        rng, (ell, orders) = np.random.default_rng([8, number]), hp.Alm.getlm(LMAX)
        beam, lensing = hp.gauss_beam(np.radians(FWHM_ARCMIN / 60), LMAX), self._theory.bb_lensing

        def draw(ee: Array, bb: Array) -> Array:
            real, imaginary = rng.standard_normal((2, 2, ell.size))
            white = np.where(orders > 0, (real + 1j * imaginary) / np.sqrt(2), real)
            alms = white * (beam * np.sqrt([ee, bb]))[:, ell]
            return np.array(hp.alm2map_spin(list(alms), NSIDE, 2, LMAX))

        shape = DUST * lensing[50] * (np.arange(LMAX + 1).clip(10) / 50) ** -2.4
        e, b = sky * draw(self._theory.ee, 0 * lensing), sky * draw(0 * lensing, lensing)
        dust = sky * self._amplitude * draw(2 * shape, shape)
        noise = rng.standard_normal((3, *e.shape)) / hp.nside2resol(NSIDE, arcmin=True)
        uneven = (np.average(self._hits, weights=self._hits) / self._hits.clip(0.3)) ** 0.5
        given = {
            "ground": e + b + 0.15 * dust + GROUND_UK_ARCMIN * noise[:2],
            "satellite": [e + b + dust + SATELLITE_UK_ARCMIN * uneven * noise[2]],
            "template": [(b + draw(0 * lensing, lensing)) / 2],
        }
        return {x: np.array([self._matrix.observe(qu) for qu in given[x]]) for x in given}

    def _write(self, name: str, qu: Array) -> str:
        ebleak.write_map(self._folder / f"{name}.fits", ebleak.SkyMap(qu, "C"), overwrite=True)
        return f"{name}.fits"

    def write(self, method: str, way: str) -> Path:
        """Write the first realisation and its manifest, and return the latter's path."""
        bands: dict[str, dict[str, Any]] = {}
        for name, splits in self.maps(0).items():
            files = [self._write(f"{name}_{n}", qu) for n, qu in enumerate(splits)]
            bands[name] = {"maps": files, "frequency_ghz": 145, "fwhm_arcmin": FWHM_ARCMIN}
            bands[name]["obsmat"] = "matrix.npz"
        bands["satellite"]["hits"] = "hits.fits"
        if way == "depth_uk_arcmin":
            bands["satellite"][way] = SATELLITE_UK_ARCMIN
        for number in range(NOISE_MAPS if way == "noise_simulations" else 0):
            noise = self.maps(10**6 + number, sky=0)
            for name in ("satellite", "template"):
                self._write(f"{name}_noise{number}", noise[name][0])
                bands[name][way] = [f"{name}_noise*.fits"]
        spectra = {"ell_min": 20, "ell_max": 64, "bin_width": 11}
        path = self._folder / "maps.toml"
        path.write_text(tomli_w.dumps({"method": method, "spectra": spectra, "bands": bands}))
        return path


def band_powers(road: Road, maps: dict[str, Array]) -> Array:
    """Return the BB of other maps, less the noise that the road has found."""
    pairing = road.pairing
    analyse(road, maps, "band powers")
    road.pairing = pairing
    measure_splits(road)
    return road.data["BB"].cross[pairing.noise_free()]


def compare(road: Road, skies: Skies, analyses: int, realisations: int) -> dict[str, Any]:
    """Return each spectrum's error bars, and the noise that is left in it, over its scatter."""
    variances = []
    for number in range(analyses):
        road.options = replace(road.options, seed=100 + number)
        with noted(shown=False):
            analyse(road, skies.maps(number), "")
        assert road.covariance is not None
        variances.append(road.covariance.matrix.diagonal().reshape(-1, road.used.size))
    others = range(analyses, analyses + realisations)
    scatter = np.std([band_powers(road, skies.maps(x)) for x in others], axis=0, ddof=1)
    left = np.mean([band_powers(road, skies.maps(x, sky=0)) for x in others], axis=0)
    found = {}
    for number, (channel, pair) in enumerate(reported_spectra(road)):
        if channel == "BB":
            ratios = np.sqrt(np.mean(variances, axis=0)[number]) / scatter[number]
            found[" x ".join(road.pairing.names[band] for band in pair)] = {
                "error_over_scatter": ratios.round(2).tolist(),
                "noise_left": (left / scatter)[number].round(2).tolist(),
            }
    return found


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="resolvent")
    parser.add_argument("--analyses", type=int, default=12)
    parser.add_argument("--realisations", type=int, default=200)
    arguments = parser.parse_args()
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    found = dict(vars(arguments))
    with tempfile.TemporaryDirectory() as name, started() as job:
        skies = Skies(Path(name))
        for way in WAYS:
            manifest = skies.write(arguments.method, way)
            with road_with_response(manifest, Path(name, "out"), job) as road:
                found[way] = compare(road, skies, arguments.analyses, arguments.realisations)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
