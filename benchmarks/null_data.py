"""A season whose days and scans can be split in any way, for the benchmark of null tests.

Each of 16 days has scans at a low and at a high elevation, with their own matrices and hits. A map
of some days and scans is the hit-weighted mean of theirs, as a map maker's is. So every pair of
halves holds the same noise as the band's ordinary splits, in another combination.
"""

from functools import cached_property
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import scipy.stats
import tomli_w

import ebleak
from benchmarks.commands import measure
from benchmarks.real_sky_scans import SURVEY, Scans
from benchmarks.real_sky_signals import (
    BANDS,
    FINE_LMAX,
    LMAX,
    NSIDE,
    Galaxy,
    cmb_maps,
    pixel_window,
)
from ebleak.geometry.patch import Array
from ebleak.ground.schedule import schedule_text
from ebleak.methods.config import load_config
from ebleak.sky.theory import planck_theory

BAND, DEPTH_UK_ARCMIN, DUST_TO_LENSING = "f145", 3.0, 100
DAYS = np.arange(16)
# TOAST makes so many noise maps of each set of scans for the data, and so many more as simulations.
POOL, SIMULATIONS = 96, 48
# The days of each test's first half. The ordinary splits take every second or fourth day, and each
# way of splitting shares out the halves of the others evenly.
FIRST_HALVES = {"time": DAYS // 4 % 2 == 0, "depth": np.isin(DAYS, [0, 1, 6, 7])}


class Season:
    """The matrices, hits and realisations. Whatever is costly is kept in a folder."""

    def __init__(self, folder: Path, pysm: Path) -> None:
        self._folder, self._pysm, self._theory = folder, pysm, planck_theory(FINE_LMAX)
        self._scans = [Scans(folder, name) for name in ("split0", "split1")]
        self._hits = np.array([scans.hits for scans in self._scans])
        self._seen = np.flatnonzero(self._hits.any(axis=0))
        typical = np.average(self._hits.sum(axis=0), weights=self._hits.sum(axis=0))
        self._rms = (
            DEPTH_UK_ARCMIN / hp.nside2resol(NSIDE, arcmin=True) * (DAYS.size * typical) ** 0.5
        )
        if not (folder / "all.h5").exists():
            texts = [schedule_text(load_config(folder / f"split{n}.toml")) for n in range(2)]
            (folder / "all.txt").write_text(texts[0] + texts[1].split("\n", 3)[3])
            survey = {key: x for key, x in SURVEY.items() if key != "patches"}
            (folder / "all.toml").write_text(
                tomli_w.dumps(survey | {"schedule": {"file": "all.txt"}})
            )
            measure("obsmat", folder / "all.toml", "--factors", "--out", folder / "all.h5")

    @cached_property
    def _toast_noise(self) -> Array:
        path = self._folder / "noise.npy"
        if not path.exists():
            numbers = range(POOL + SIMULATIONS)
            np.save(
                path,
                [[x.correlated_noise(n, 0)[:, self._seen] for n in numbers] for x in self._scans],
            )
        return self._rms * np.load(path)

    @cached_property
    def _galaxy(self) -> Galaxy:
        return Galaxy(
            self._pysm, self._hits.sum(axis=0), DUST_TO_LENSING * self._theory.bb_lensing[80]
        )

    def _observed(self, qu: Array, scans: int) -> Array:
        return self._scans[scans].matrix.observe(qu)[:, self._seen]

    def _whole(self, values: Array) -> Array:
        maps = np.zeros((*values.shape[:-1], self._hits.shape[1]))
        maps[..., self._seen] = values
        return maps

    def days(self, number: int, *, toast: bool, dust: bool) -> Array:
        """Return one realisation's maps, shape (scans, days, 2, observed pixels).

        Their noise is white noise that goes through the matrix, or else TOAST's. Orthonormal
        mixtures of independent maps are independent, so a few of TOAST's serve every realisation.
        """
        rng, spectra = np.random.default_rng(number), [self._theory.ee, self._theory.bb_lensing]
        sky = cmb_maps(np.array(spectra), rng, fine=False)[-1]
        sky += self._galaxy.maps(rng)[-1] if dust else 0
        days = []
        for scans, hits in enumerate(self._hits):
            if toast:
                mixing = scipy.stats.ortho_group.rvs(POOL, random_state=rng)[: DAYS.size]
                noise = np.tensordot(mixing, self._toast_noise[scans, :POOL], 1)
            else:
                white = (
                    self._rms * rng.standard_normal((DAYS.size, *sky.shape)) / hits.clip(1) ** 0.5
                )
                noise = np.array([self._observed(qu, scans) for qu in white])
            days.append(self._observed(sky, scans) + noise)
        return np.array(days)

    def pick_up(self, number: int) -> Array:
        """Return Q and U that depend on declination alone, with l from 35 to 70 and an rms of 1."""
        rng, ell = np.random.default_rng([1, number]), np.arange(35, 71)
        angles = np.outer(ell, hp.pix2ang(NSIDE, self._seen)[0])
        pattern = np.cos(angles + rng.uniform(0, 2 * np.pi, (2, ell.size, 1))).sum(axis=1)
        return pattern / pattern.std()

    def maps(self, days: Array, splits: int) -> dict[str, Array]:
        """Return the band's splits, under no name, and the halves of each test, as whole maps."""
        shares = (self._hits / self._hits.sum(axis=0).clip(1))[:, None, None, self._seen]
        both = np.sum(shares * days, axis=0)
        maps = {"": [both[split::splits].mean(axis=0) for split in range(splits)]}
        for name, first in FIRST_HALVES.items():
            maps[name] = [both[first].mean(axis=0), both[~first].mean(axis=0)]
        maps["scans"] = maps["simulated"] = list(days.mean(axis=1) * (shares[:, 0] > 0))
        return {name: self._whole(np.array(values)) for name, values in maps.items()}

    def _write(self, name: str, maps: Array) -> list[str]:
        names = [f"{name}_{number}.fits" for number in range(len(maps))]
        for file, values in zip(names, maps, strict=True):
            if values.ndim == 1:
                hp.write_map(self._folder / file, values, coord="C", dtype=float, overwrite=True)
            else:
                ebleak.write_map(self._folder / file, ebleak.SkyMap(values, "C"), overwrite=True)
        return names

    def write_manifest(self, method: str, maps: dict[str, Array], *, simulated: bool) -> Path:
        """Write some `maps` and their manifest. The test "simulated" has TOAST's noise maps."""
        hits, beam = self._hits.sum(axis=0), hp.gauss_beam(np.radians(BANDS[BAND][1] / 60), LMAX)
        np.savetxt(self._folder / "beam.txt", beam * pixel_window(NSIDE, LMAX))
        nulls: dict[str, Any] = {x: {"maps": self._write(x, maps[x])} for x in maps if x}
        nulls["depth"]["hits"] = self._write("depth_hits", np.outer([1, 3], hits))
        for name in ("scans", "simulated"):
            nulls[name]["hits"] = [str(scans.hits_path) for scans in self._scans]
            nulls[name]["obsmat"] = [str(scans.matrix_path) for scans in self._scans]
        if simulated:
            noise = self._toast_noise[:, POOL:] * (self._hits[:, None, None, self._seen] > 0)
            for scans, values in enumerate(self._whole(noise) / DAYS.size**0.5):
                self._write(f"noise{scans}", values)
            nulls["simulated"]["noise_simulations"] = ["noise0_*.fits", "noise1_*.fits"]
        else:
            del nulls["simulated"]
        band = {"maps": self._write("split", maps[""]), "hits": self._write("hits", hits[None])[0]}
        settings = {
            "method": method,
            "spectra": {"ell_min": 32, "ell_max": 127},
            "simulations": {"count": SIMULATIONS, "transfer": 16, "probes": 2},
            "bands": {
                BAND: band
                | {"frequency_ghz": 145, "beam": "beam.txt", "obsmat": "all.h5", "nulls": nulls}
            },
        }
        (self._folder / "maps.toml").write_text(tomli_w.dumps(settings))
        return self._folder / "maps.toml"
