"""One sky and scan in HEALPix and on the Simons Observatory's 20 arcmin grid: BB, and leakage.

The matrices come from `ebleak obsmat`, and the rest from the Python API. Every grid gets the same
skies. Then skies with no band limit are scanned at 4 arcmin, and coarsened to 20.
"""

import argparse
import json
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pixell import enmap

import ebleak
from benchmarks.commands import measure
from ebleak.geometry.grid import Array
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Patch
from ebleak.geometry.table import grid_of
from ebleak.geometry.transforms import Transforms
from ebleak.ground.scan import Season, own_units
from ebleak.ground.scanning import Removal
from ebleak.ground.schedule import parse_schedule, schedule_text
from ebleak.methods.config import StudyConfig, load_config
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.sky.theory import gaussian_beam, planck_theory

CONFIG = """
patches.south = { ra_min_deg = -12, ra_max_deg = 12, dec_min_deg = -45, dec_max_deg = -35 }
schedule = { hours = 48, max_scan_s = 3600 }
instrument = { pixels = 61, width_deg = 7, sample_rate_hz = 20 }
"""
FWHM, LMAX, FINE_LMAX, TAPER = 30.0, 383, 1079, 5.0
BINS = [(low, low + 29) for low in range(50, 230, 30)]
HEALPIX = Healpix(128)
# The header of band_car_fejer1_20arcmin.fits is that of this.
BAND = enmap.downgrade_geometry(
    *enmap.band_geometry(np.radians([-70, 20]), res=np.radians(1 / 12)), 4
)


def spectrum(name: str, lmax: int) -> Array:
    """Return EE or lensing BB through the beam, up to lmax."""
    return getattr(planck_theory(lmax), name) * gaussian_beam(FWHM, lmax) ** 2


def mean_and_error(samples: Array) -> dict[str, list[float]]:
    """Return the mean of rows, and its simulation error."""
    error = np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))
    return {"mean": np.mean(samples, axis=0).tolist(), "error": error.tolist()}


class Analysis:
    """KS and the resolvent on one grid, each with the transfer function of its own matrix."""

    def __init__(self, path: Path, transfer: int) -> None:
        self.matrix = matrix = ebleak.read_obsmat(path)
        window = ebleak.make_window(matrix.footprint, apodisation_deg=TAPER)
        # The regulariser of the manual: the default at Nside 128, over the area of a pixel.
        regulariser = 1e-3 * HEALPIX.areas(np.zeros(1)) / matrix.patch.pixel_area
        self.purifier = ebleak.Resolvent(matrix, window, regulariser=regulariser)
        self._estimators = {}
        methods: dict[str, str | ebleak.Purifier] = {"ks": "ks", "resolvent": self.purifier}
        for name, method in methods.items():
            own = ebleak.SpectrumEstimator(window, bins=BINS, method=method, fwhm_arcmin=FWHM)
            own.transfer_from_matrix(matrix, simulations=transfer, probes=2)
            self._estimators[name] = own

    def observed(self, alm: Array, mode: str = "e") -> Array:
        """Return the filtered map of a sky of E or of B modes."""
        transforms = Transforms(self.matrix.patch, LMAX)
        values = transforms.e_map(alm) if mode == "e" else transforms.b_map(alm)
        return self.matrix.observe(self.matrix.patch.expand(values))

    def powers(self, maps: Sequence[Array], method: str) -> Array:
        """Return each map's BB, over the lensing BB that the bin would see."""
        if method == "resolvent":
            maps = [ebleak.purify_map(qu, self.purifier) for qu in maps]
        results = [self._estimators[method].measure([qu]) for qu in maps]
        lensing = [planck_theory(LMAX).bb_lensing[low : high + 1].mean() for low, high in BINS]
        return np.array([result.spectra["BB", 0, 0] for result in results]) / lensing


def on_one_grid(analysis: Analysis, count: int) -> dict[str, Array]:
    """Return the BB of skies of B, and the leakage of skies of E, by method."""

    def alms(name: str) -> list[Array]:
        return [gaussian_alm(spectrum(name, LMAX), stream(7, name, n)) for n in range(count)]

    b_maps = [analysis.observed(alm, "b") for alm in alms("bb_lensing")]
    e_maps, cleaned = [analysis.observed(alm) for alm in alms("ee")], []
    white = np.full(LMAX + 1, np.radians(2 / 60) ** 2)  # About LiteBIRD's noise.
    options: dict[str, Any] = {"satellite_fwhm_arcmin": FWHM, "map_fwhm_arcmin": FWHM, "lmax": LMAX}
    for number, (alm, qu) in enumerate(zip(alms("ee"), e_maps[: count // 4], strict=False)):
        satellite = Healpix(256).field(alm + gaussian_alm(white, stream(7, "noise", number)), 2)
        template = ebleak.make_template(satellite, like=qu, noise={"EE": white}, **options)
        cleaned.append(ebleak.subtract_template(qu, analysis.matrix.observe(template)))
    result = {"leakage/template": analysis.powers(cleaned, "ks")}
    for method in ("ks", "resolvent"):
        result[f"bb/{method}"] = analysis.powers(b_maps, method)
        result[f"leakage/{method}"] = analysis.powers(e_maps, method)
    return result


def fine_alms(count: int) -> list[Array]:
    """Return skies of E modes that the beam has ended before their band limit."""
    return [gaussian_alm(spectrum("ee", FINE_LMAX), stream(7, "fine", n)) for n in range(count)]


def coarsened_maps(config: StudyConfig, count: int) -> dict[str, list[Array]]:
    """Return the maps of skies that are scanned and binned at 4 arcmin, coarsened in two ways."""
    grid = grid_of(enmap.empty(*enmap.upgrade_geometry(*BAND, 5)))
    band = Patch.everywhere(grid)
    skies = np.array([band.cut(grid.field(alm, 2)) for alm in fine_alms(count)])
    removed, hits = np.zeros_like(skies), np.zeros(grid.npix)
    schedule = parse_schedule(schedule_text(config), "the schedule")
    season = Season(schedule, config.instrument, config.filters, grid)
    for scan in season.detector_scans(own_units(schedule, config.instrument, MPI.COMM_SELF)):
        removal = Removal(scan.pixels, scan.weights, scan.basis, scan.weight)
        places = (2 * removal.pixels[:, None] + np.arange(2)).ravel()
        removed[:, places] += removal.apply(skies[:, places])
        np.add.at(hits, scan.pixels[scan.basis.good], 1)
    filtered = (skies - removed / np.maximum(hits, 1).repeat(2)) * (hits > 0).repeat(2)
    like = enmap.empty(*BAND)
    return {
        name: [ebleak.coarsen_map(band.expand(x), like=like, hits=weights) for x in filtered]
        for name, weights in (("by_hits", grid.unflat(hits)), ("evenly", None))
    }


def coarsened_leakage(analysis: Analysis, maps: dict[str, list[Array]]) -> dict[str, Any]:
    """Return the leakage of those maps, and of the same skies if they were even in each pixel."""
    grid = analysis.matrix.patch.grid
    even = [analysis.matrix.observe(grid.averaged_e_map(x)) for x in fine_alms(len(maps["evenly"]))]
    maps = maps | {"no_finer_sky": even}
    return {
        f"{method}/{name}": mean_and_error(analysis.powers(own, method))
        for name, own in maps.items()
        for method in ("ks", "resolvent")
    }


def main() -> None:
    """Print the results as one line of JSON. Every power is over that of lensing."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=64)
    parser.add_argument("--transfer", type=int, default=256)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ebleak.EbleakWarning)
    result: dict[str, Any] = {"bins": BINS, "skies": arguments.skies}
    samples = {}
    with tempfile.TemporaryDirectory() as name:
        config, matrix, like = (Path(name, x) for x in ("study.toml", "matrix.npz", "like.fits"))
        config.write_text(CONFIG)
        coarsened = coarsened_maps(load_config(config), arguments.skies // 8)
        enmap.write_map_geometry(str(like), *BAND)
        for grid, options in (("healpix", []), ("car", ["--like", like])):
            measure("obsmat", config, *options, "--out", matrix, "--overwrite")
            analysis = Analysis(matrix, arguments.transfer)
            samples[grid] = on_one_grid(analysis, arguments.skies)
            result[grid] = {key: mean_and_error(own) for key, own in samples[grid].items()}
            result[grid] |= {
                "values": analysis.matrix.patch.size,
                "fsky": analysis.matrix.patch.fsky,
            }
        result["coarsened"] = coarsened_leakage(analysis, coarsened)
    for method in ("ks", "resolvent"):
        one, two = (samples[grid][f"bb/{method}"] for grid in samples)
        result[f"one_sky/{method}"] = (np.std(two - one, axis=0) / np.std(one, axis=0)).tolist()
    print(json.dumps(result))


if __name__ == "__main__":
    main()
