"""A small field on HEALPix or CAR, whose skies healpy and pixell draw."""

import json
from functools import cached_property

import healpy as hp
import numpy as np
import pytest
import sacc
import tomli_w
from pixell import enmap

import ebleak
from ebleak.geometry.table import grid_of
from ebleak.sky.theory import planck_theory
from tests.support import HEADER, RISING, SETTING
from tests.users import car_box, car_sky, draw_alm, run, sky

CONFIG = """
sky.nside = 32
schedule.file = "schedule.txt"
instrument = { pixels = 19, width_deg = 36, sample_rate_hz = 1 }
filters = { poly_order = 1, ground_order = 4 }
"""


class Result(dict):
    """An analysis.json, with the `folder` that it is in."""

    def spectrum(self, key="coadded", channel="BB", pair="a x a"):
        of_pair = self["spectra"][pair]
        return np.array((of_pair if channel == "BB" else of_pair[channel])[key])

    def warned(self, words):
        return [text for text in self["warnings"] if words in text]

    def cells(self, kind="coadded"):
        return sacc.Sacc.load_fits(str(self.folder / f"cells_{kind}.fits"))

    def expected(self, spectrum, channel="BB", pair=("a", "a")):
        """Return a sky's spectrum through the windows of the SACC file."""
        cells = self.cells()
        windows = cells.get_bandpower_windows(cells.indices(f"cl_{channel.lower()}", pair))
        return spectrum[: len(windows.values)] @ windows.weight


class Field:
    """Its maps have a beam of 150 arcmin, and by default 1 uK-arcmin of noise in a split."""

    def __init__(self, folder, kind):
        self.folder, self.box = folder, None
        (folder / "schedule.txt").write_text(HEADER + SETTING + RISING)
        (folder / "study.toml").write_text(CONFIG)
        if kind == "car":
            self.box = car_box(2, "fejer1", dec=(-86, 0), ra=(130, -50))
            enmap.write_map_geometry(str(folder / "geometry.fits"), *self.box)
        self.lmax = 89 if self.box else 95
        self.ell, self.theory = np.arange(self.lmax + 1), planck_theory(self.lmax)
        self.beam = hp.gauss_beam(np.radians(2.5), self.lmax)
        self.matrix, self.observe = self.pipeline("matrix")
        self.footprint = ebleak.read_obsmat(self.matrix).footprint
        self.hits = self.write_scalar("hits", 1.0 * self.footprint)

    def pipeline(self, name, *options):
        """Return the file of a matrix, and what observes a sky with it."""
        path = self.folder / f"{name}.npz"
        if not path.exists():
            like = ["--like", self.folder / "geometry.fits"] if self.box else []
            run("obsmat", self.folder / "study.toml", *like, *options, "--out", path)
        return str(path), ebleak.read_obsmat(path).observe

    @cached_property
    def vectors(self):
        grid = grid_of(self.footprint)
        return grid.unflat(grid.centres(np.arange(grid.npix)))

    def distance_deg(self, lon, lat):
        cosines = np.tensordot(hp.ang2vec(lon, lat, lonlat=True), self.vectors, 1)
        return np.degrees(np.arccos(cosines.clip(-1, 1)))

    def synthesis(self, e, b):
        return car_sky(self.box, e=e, b=b) if self.box else sky(32, e=e, b=b)[1:]

    def modes(self, number):
        """Return the E and the B coefficients of a lensed CMB, through the beam."""
        spectra = (self.theory.ee, self.theory.bb_lensing)
        return [draw_alm(self.beam**2 * x, [number, mode]) for mode, x in enumerate(spectra)]

    def sky(self, number):
        return self.synthesis(*self.modes(number))

    def dust(self, number, bb_at_50):
        bb = bb_at_50 * self.beam**2 * (self.ell >= 2) * (np.maximum(self.ell, 10) / 50) ** -2.4
        return self.synthesis(draw_alm(2 * bb, [number, 2]), draw_alm(bb, [number, 3]))

    def noise(self, *seed):
        return 0.01 * np.random.default_rng(seed).standard_normal((2, *self.footprint.shape))

    def splits(self, given, count=2, seed=0, levels=None):
        levels = levels or [1] * count
        return [self.observe(given + x * self.noise(seed, n)) for n, x in enumerate(levels)]

    def write(self, path, qu):
        qu = enmap.ndmap(np.asarray(qu), self.box[1]) if self.box else qu
        ebleak.write_map(path, ebleak.SkyMap(qu, "C"), overwrite=True)
        return str(path)

    def write_scalar(self, name, values):
        path = str(self.folder / f"{name}.fits")
        if self.box:
            enmap.write_map(path, enmap.ndmap(np.asarray(values, float), self.box[1]))
        else:
            hp.write_map(path, values, coord="C", dtype=np.float64, overwrite=True)
        return path

    def simulations(self, folder, name, make, count, key="simulations"):
        """Write the splits that `make` returns for each number, and return their key of a band."""
        for number in range(count):
            splits = make(1000 + number)
            for split, qu in enumerate(splits):
                self.write(folder / f"{name}_sim{number:03}_{split}.fits", qu)
        return {key: [str(folder / f"{name}_sim*_{n}.fits") for n in range(len(splits))]}

    def manifest(self, folder, method, bands, **tables):
        """Write a manifest whose bands have whole `maps`, and return the command that runs it."""
        settings = {"method": method, "figures": False, "fit": {"enabled": False}, "bands": {}}
        settings["spectra"] = {"ell_min": 20, "bin_width": 13, "ell_max": 59}
        settings["simulations"] = {"count": 32, "transfer": 32, "probes": 4}
        if method != "optimal":
            settings["spectra"]["apodisation_deg"] = 12
        for name, table in tables.items():
            settings[name] = settings.get(name, {}) | table if isinstance(table, dict) else table
        for name, keys in bands.items():
            band = {"frequency_ghz": 90, "fwhm_arcmin": 150, "obsmat": self.matrix} | keys
            if method == "optimal":
                band = {"hits": self.hits, "depth_uk_arcmin": 1.0} | band
            for key in {"maps", "templates"} & set(band):
                band[key] = [
                    x if isinstance(x, str) else self.write(folder / f"{name}_{key}{n}.fits", x)
                    for n, x in enumerate(band[key])
                ]
            settings["bands"][name] = band
        (folder / "maps.toml").write_text(tomli_w.dumps(settings))
        return ["analyse", folder / "maps.toml", "--out", folder / "out", "--overwrite"]

    def analyse(self, folder, method, bands, ranks=0, **tables):
        outcome = run(*self.manifest(folder, method, bands, **tables), ranks=ranks)
        result = Result(json.loads((folder / "out/analysis.json").read_text()))
        result.folder, result.log = folder / "out", outcome.out
        return result


@pytest.fixture(scope="session")
def fields(tmp_path_factory):
    made = {}

    def of_kind(kind):
        if kind not in made:
            made[kind] = Field(tmp_path_factory.mktemp(kind), kind)
        return made[kind]

    return of_kind


@pytest.fixture
def field(fields, request):
    """That on HEALPix, unless the test is parametrised with another kind."""
    return fields(getattr(request, "param", "healpix"))
