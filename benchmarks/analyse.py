"""Three bands of four splits through `ebleak analyse`, to a fit of r with foregrounds.

The skies are healpy's, on the demo's patch and scan. Each method is run twice on one set of maps.
The first run has no simulations, so ebleak makes the covariance from the splits. The second is
given healpy's simulations. Their band powers test the first run's windows, covariance and fit.

With --scaling, the splits are doubled and the simulations multiplied by ten instead. With --bands,
the iterative `optimal` takes three bands and then six.
"""

import argparse
import json
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import tomli_w
from mpi4py import MPI

import ebleak
from benchmarks.commands import measure
from benchmarks.foregrounds import FOREGROUNDS, Likelihood, components, responses
from benchmarks.jobs import CONFIGS, launch
from ebleak.geometry.grid import Array
from ebleak.geometry.healpix import Healpix
from ebleak.ground.scan import Season, own_units
from ebleak.ground.schedule import parse_schedule, schedule_text
from ebleak.methods.config import load_config
from ebleak.sky.theory import planck_theory

CONFIG, NSIDE, LMAX = CONFIGS / "demo.toml", 64, 191
# GHz, FWHM in arcmin, the coadded depth in uK arcmin of a pixel with the mean hits, and the order
# of the polynomial filter.
Bands = Mapping[str, tuple[float, float, float, int]]
BANDS: Bands = {"f027": (27, 91, 15, 1), "f093": (93, 30, 1.5, 1), "f280": (280, 9, 6, 2)}
METHODS = ("ks", "resolvent", "optimal")


def relative_hits() -> Array:
    """Return the hits of the scan over their mean."""
    config, hits = load_config(CONFIG), np.zeros(12 * NSIDE**2)
    schedule = parse_schedule(schedule_text(config), "the schedule")
    season = Season(schedule, config.instrument, config.filters, Healpix(NSIDE))
    for scan in season.detector_scans(own_units(schedule, config.instrument, MPI.COMM_SELF)):
        np.add.at(hits, scan.pixels[scan.basis.good], 1)
    return hits / hits[hits > 0].mean()


class Experiment:
    """Writes matrices, bandpasses, maps and manifests into a folder."""

    def __init__(self, folder: Path, bands: Bands = BANDS) -> None:
        self.folder, self.bands, self._matrices, self._seen = folder, bands, {}, {}
        for name, (ghz, _, _, order) in bands.items():
            path = folder / f"order{order}.npz"
            if not path.exists():
                measure("obsmat", CONFIG, "--set", f"filters.poly_order={order}", "--out", path)
            self._matrices[name] = ebleak.read_obsmat(path)
            bandpass = np.linspace(0.9, 1.1, 21) * ghz, np.hanning(21)
            np.savetxt(folder / f"{name}.txt", np.transpose(bandpass))
            self._seen[name] = responses(*bandpass, FOREGROUNDS)
        self._hits = relative_hits() * self._matrices["f093"].footprint
        hp.write_map(folder / "hits.fits", self._hits, coord="C", dtype=float, overwrite=True)

    def write(self, prefix: str, r: float, seed: int, splits: int = 4) -> None:
        """Write every split of every band, for one sky. Foregrounds have twice as much E as B."""
        bb, rng = components(FOREGROUNDS | {"r": r}, LMAX), np.random.default_rng(seed)
        ee = np.array([planck_theory(LMAX).ee, *(2 * bb[1:])])
        np.random.seed(seed)  # noqa: NPY002  healpy draws from the global state.
        skies = np.array([[hp.synalm(x) for x in own] for own in (0 * bb, ee, bb)])
        arcmin = hp.nside2resol(NSIDE, arcmin=True)
        for name, (_, fwhm, depth, _) in self.bands.items():
            alms = np.einsum("c,mcl->ml", self._seen[name], skies)
            sky = hp.alm2map(alms, NSIDE, fwhm=np.radians(fwhm / 60))[1:]
            sigma = depth / arcmin * np.sqrt(splits / np.where(self._hits > 0, self._hits, np.inf))
            for split in range(splits):
                seen = self._matrices[name].observe(sky + sigma * rng.standard_normal(sky.shape))
                path = self.folder / f"{prefix}_{name}_{split}.fits"
                options = {"coord": "C", "column_units": "uK_CMB", "column_names": ["Q", "U"]}
                hp.write_map(path, seen, dtype=np.float32, overwrite=True, **options)

    def manifest(self, method: str, data: str, given: str = "", splits: int = 4) -> dict[str, Any]:
        """Return that of the maps with one prefix, and of any simulations with another."""
        bands: dict[str, Any] = {}
        for name, (_, fwhm, _, order) in self.bands.items():
            ends = [f"_{name}_{split}.fits" for split in range(splits)]
            bands[name] = {"maps": [data + end for end in ends], "hits": "hits.fits"}
            bands[name] |= {"bandpass": f"{name}.txt", "fwhm_arcmin": fwhm}
            bands[name] |= {"obsmat": f"order{order}.npz"}
            bands[name] |= {"simulations": [f"{given}*{end}" for end in ends if given]}
        return {"method": method, "bands": bands, "spectra": {"ell_min": 32, "bin_width": 16}}

    def analyse(
        self, out: str, method: str, data: str, *, given: str = "", splits: int = 4, **runs: int
    ) -> dict[str, Any]:
        """Analyse such a manifest on two ranks."""
        return self.run(self.manifest(method, data, given, splits) | {"simulations": runs}, out)

    def run(self, manifest: dict[str, Any], out: str) -> dict[str, Any]:
        """Analyse a manifest on two ranks, and return its analysis.json."""
        (self.folder / "maps.toml").write_text(tomli_w.dumps(manifest))
        command = ["-m", "ebleak", "analyse", "maps.toml", "--out", out, "--overwrite"]
        launch(command, 2, folder=self.folder)
        return json.loads((self.folder / out / "analysis.json").read_text())


def accuracy(experiment: Experiment, method: str, r: float) -> dict[str, Any]:
    """Return how the simulations of one r fare under the results of the data alone."""
    out, data = method, f"data{r:g}"
    alone = experiment.analyse(out, method, data)
    own = Likelihood(experiment.folder / out / "cells_coadded.fits")
    given = experiment.analyse(out, method, data, given=f"sim{r:g}_")
    theirs = Likelihood(experiment.folder / out / "cells_coadded.fits")
    samples = np.hstack([spectrum["simulated"] for spectrum in given["spectra"].values()])
    fits = [own.fit(sample) for sample in samples]
    found, errors = (np.array([fit[key] for fit in fits]) for key in ("r", "sigma_r"))
    residuals = samples - own.model(FOREGROUNDS | {"r": r})
    offsets = residuals.mean(axis=0) / residuals.std(axis=0, ddof=1)
    chances = [test["probability"] for test in alone["nulls"]]
    return {
        "data": own.fit(own.data.mean),
        "data_with_given_simulations": theirs.fit(theirs.data.mean),
        "mean_r": found.mean(),
        "mean_r_error": found.std(ddof=1) / len(found) ** 0.5,
        "scatter_of_r": found.std(ddof=1),
        "mean_sigma_r": errors.mean(),
        "band_powers": offsets.size,
        "mean_less_windows_in_errors": {
            "rms": np.mean(offsets**2) ** 0.5,
            "most": abs(offsets).max(),
        },
        "chi2_per_band_power": np.mean((residuals @ own.whiten.T) ** 2),
        "null_probabilities": np.quantile(chances, [0, 0.5, 1]).tolist(),
        "warnings": alone["warnings"] + given["warnings"],
    }


def scaling(experiment: Experiment) -> dict[str, Any]:
    """Return the cost of the resolvent from nothing, for more splits and more simulations."""
    result = {}
    for splits, count in ((4, 256), (8, 256), (4, 2560)):
        experiment.write("scaling", 0, 0, splits)
        out = f"{splits}x{count}"
        summary = experiment.analyse(out, "resolvent", "scaling", splits=splits, count=count)
        result[out] = {
            "maps": len(BANDS) * splits * (count + 1),
            "seconds": summary["seconds"]["total"],
            "peak_memory_per_rank_gb": summary["peak_memory_per_rank_gb"],
        }
    return result


def more_bands(experiment: Experiment) -> dict[str, Any]:
    """Return the cost of three bands of four splits and of six, with the same counts.

    Each further band has four more splits of one of the first, under another frequency.
    """
    experiment.write("bands", 0, 0, 8)
    result = {}
    for copies in (1, 2):
        bands = {
            f"{name}_{copy}": {
                "maps": [f"bands_{name}_{4 * copy + split}.fits" for split in range(4)],
                "frequency_ghz": ghz + copy,
                "fwhm_arcmin": fwhm,
                "obsmat": f"order{order}.npz",
                "hits": "hits.fits",
            }
            for name, (ghz, fwhm, _, order) in BANDS.items()
            for copy in range(copies)
        }
        manifest = {"method": "optimal", "optimal": {"solver": "iterative"}, "figures": False}
        manifest |= {"simulations": {"count": 48, "transfer": 32, "probes": 4}, "bands": bands}
        splits, seconds = 4 * len(bands), experiment.run(manifest, f"bands{copies}")["seconds"]
        result[str(len(bands))] = {"splits": splits, "pairs": splits * (splits + 1) // 2, **seconds}
    return result


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=200)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--bands", action="store_true")
    parser.add_argument("--keep", type=Path, help="a folder in which the files stay")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = arguments.keep or Path(name)
        folder.mkdir(exist_ok=True)
        experiment = Experiment(folder)
        if arguments.scaling or arguments.bands:
            print(json.dumps((scaling if arguments.scaling else more_bands)(experiment)))
            return
        result: dict[str, Any] = {"simulations": arguments.simulations}
        for seed, r in ((10**6, 0.0), (2 * 10**6, 0.01)):
            experiment.write(f"data{r:g}", r, seed)
            for number in range(1, arguments.simulations + 1):
                experiment.write(f"sim{r:g}_{number:04}", r, seed + number)
            result[f"r={r:g}"] = {x: accuracy(experiment, x, r) for x in arguments.methods}
        print(json.dumps(result))


if __name__ == "__main__":
    main()
