"""Three bands of a small experiment at Nside 32, with the CMB, dust and noise, made by healpy."""

import json
from typing import ClassVar

import healpy as hp
import numpy as np
import pytest
import sacc
import tomli_w

import ebleak
from ebleak.sky.theory import planck_theory
from tests.support import HEADER, RISING, SETTING
from tests.users import draw_alm, run, save, sky

CONFIG = """
sky.nside = 32
schedule.file = "schedule.txt"
instrument = { pixels = 19, width_deg = 36, sample_rate_hz = 1 }
filters = { poly_order = 1, ground_order = 4 }
"""
ELL = np.arange(96)


class Experiment:
    """Its `bands` give each one's GHz, FWHM, share of the dust and noise in a pixel of a split."""

    bands: ClassVar = {
        "low": (90, 150, 0.2, 0.01),
        "mid": (150, 100, 1.0, 0.01),
        "high": (280, 60, 6.0, 0.03),
    }
    dust_bb = 4e-6 * (ELL >= 2) * (np.maximum(ELL, 10) / 50) ** -2.4

    def __init__(self, folder):
        self.folder, self.theory = folder, planck_theory(95)
        (folder / "schedule.txt").write_text(HEADER + SETTING + RISING)
        (folder / "study.toml").write_text(CONFIG)
        self.obsmat = ["obsmat", folder / "study.toml"]
        run(*self.obsmat, "--out", folder / "matrix.npz")
        self.matrix = ebleak.read_obsmat(folder / "matrix.npz")
        self.hits = str(save(folder / "hits.fits", 1.0 * self.matrix.footprint))

    def beam(self, band):
        return hp.gauss_beam(np.radians(self.bands[band][1] / 60), 95)

    def true_bb(self, first, second):
        return self.theory.bb_lensing + self.bands[first][2] * self.bands[second][2] * self.dust_bb

    def sky(self, band, number, modes="eb"):
        """Return a band's unfiltered sky. Its dust has ten times as much E as B."""
        spectra = {
            "e": (self.theory.ee, 10 * self.dust_bb),
            "b": (self.theory.bb_lensing, self.dust_bb),
        }
        alms = {}
        for mode in modes:
            cmb, dust = (draw_alm(x, [number, ord(mode), k]) for k, x in enumerate(spectra[mode]))
            alms[mode] = hp.almxfl(cmb + self.bands[band][2] * dust, self.beam(band))
        return sky(32, **alms)[1:]

    def noise(self, band, number, split):
        rng = np.random.default_rng([number, split, self.bands[band][0]])
        return self.matrix.observe(self.bands[band][3] * rng.standard_normal((2, 12288)))

    def write(self, name, qu):
        return str(save(self.folder / f"{name}.fits", qu, dtype=np.float32))

    def splits(self, band, number, count):
        seen = self.matrix.observe(self.sky(band, number))
        names = (f"sim{number:03}_{band}_{x}" if number else f"{band}_{x}" for x in range(count))
        return [self.write(x, seen + self.noise(band, number, n)) for n, x in enumerate(names)]

    def band(self, name, splits=2, **keys):
        ghz, fwhm, *_ = self.bands[name]
        own = {"frequency_ghz": ghz, "fwhm_arcmin": fwhm, "obsmat": str(self.folder / "matrix.npz")}
        own |= {"maps": self.splits(name, 0, splits)} | keys
        return {key: value for key, value in own.items() if value is not None}

    def manifest(self, folder, method, bands, **tables):
        """Write a manifest, and return the command that runs it into the folder `out`."""
        settings = {"method": method, "figures": False, "fit": {"enabled": False}, "bands": bands}
        settings["spectra"] = {"ell_min": 20, "bin_width": 15, "apodisation_deg": 12}
        settings["simulations"] = {"count": 4, "transfer": 16}
        for name, table in tables.items():
            settings[name] = settings.get(name, {}) | table if isinstance(table, dict) else table
        (folder / "maps.toml").write_text(tomli_w.dumps(settings))
        return ["analyse", folder / "maps.toml", "--out", folder / "out"]

    @staticmethod
    def summary(folder):
        return json.loads((folder / "out/analysis.json").read_text())

    @staticmethod
    def cells(folder, kind="coadded"):
        return sacc.Sacc.load_fits(str(folder / f"out/cells_{kind}.fits"))


@pytest.fixture(scope="session")
def experiment(tmp_path_factory):
    return Experiment(tmp_path_factory.mktemp("experiment"))
