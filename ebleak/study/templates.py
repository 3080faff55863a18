"""Stages that draw or read a satellite's data, and observe the templates made from them."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from ebleak.analysis.harmonics import analyse, rotate
from ebleak.config.noise_maps import noise_files
from ebleak.errors import EbleakError
from ebleak.formats.maps import load_map
from ebleak.formats.products import Product
from ebleak.parallel.cores import from_root
from ebleak.patch import Array
from ebleak.separation.template import wiener_e, wiener_weights
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.sky.theory import noise_spectrum
from ebleak.spectra.estimator import cross_spectra
from ebleak.study.experiment import Experiment
from ebleak.study.skies import draw_te, observe_each
from ebleak.study.store import Key, Rows, make_key

# A file's noise further than this factor in power from the config's is taken for a fault.
PLAUSIBLE = 1e3


@dataclass
class Mission:
    """A satellite's simulated data. If `modelled`, its noise is drawn even where it has files."""

    experiment: Experiment
    name: str
    modelled: bool = False

    def __post_init__(self) -> None:
        config = self.experiment.config
        self._satellite = config.known_satellites[self.name]
        self._files = [] if self.modelled else noise_files(config, self.name)

    @cached_property
    def _spectra(self) -> list[Array]:
        return [
            noise_spectrum(p.depth_uk_arcmin, p.ell_knee, p.slope, self.experiment.patch.lmax)
            for p in (self._satellite.temperature, self._satellite.polarisation)
        ]

    def _read(self, path: Path) -> list[Array]:
        """Return a file's coefficients of E, with those of T before them if it has any."""
        satellite, patch, key = self._satellite, self.experiment.patch, f"satellites.{self.name}"
        units, coord = satellite.noise_units or None, satellite.noise_coord or None
        try:
            sky = load_map(path, "satellite noise map", "--noise", units=units, coord=coord)
        except EbleakError as error:
            raise EbleakError(str(error).replace("--noise-", f"{key}.noise_")) from None
        if sky.coord is None:
            raise EbleakError(f"{path} does not state its frame. Give {key}.noise_coord.")
        if sky.nside < patch.nside or not sky.qu.any(axis=0).all():
            raise EbleakError(
                f"{path} has Nside {sky.nside} and covers {sky.qu.any(axis=0).mean():.2%} of the "
                f"sky. Give full-sky noise maps at Nside {patch.nside} or more."
            )
        parts = [sky.values[:1]] * (len(sky.values) == 3 and bool(sky.values[0].any())) + [sky.qu]
        alms = [rotate(analyse(part, patch.lmax)[0], sky.coord, "C") for part in parts]
        power = cross_spectra(alms[-1][None], patch.lmax)[0, 0]
        if not 1 / PLAUSIBLE < (ratio := np.median(power / self._spectra[1])) < PLAUSIBLE:
            raise EbleakError(
                f"the E noise of {path} has {ratio:.1e} times the power of {key}.polarisation. "
                f"Correct that, or {key}.noise_units."
            )
        return alms

    def _noise(self, realisation: int, *, halves: bool = False) -> list[Array]:
        """Return the T and E noise of the whole mission, or half the difference of its halves."""
        component = f"satellite {self.name}" + " halves" * halves
        rng = stream(self.experiment.seed, component, realisation)
        alms = [gaussian_alm(spectrum, rng) for spectrum in self._spectra]
        if self._files:
            number = realisation + halves * self.experiment.config.simulations.count
            read = self._read(self._files[number])
            alms[-len(read) :] = read
        return alms

    def e_modes(self, realisation: int) -> Array:
        """Return the E coefficients of the sky, the satellite's map and its Wiener estimate."""
        t_alm, e_alm = draw_te(self.experiment, realisation)
        t_noise, e_noise = self._noise(realisation)
        weights = wiener_weights(self.experiment.theory, *self._spectra)
        estimate = wiener_e(t_alm + t_noise, e_alm + e_noise, weights)
        return np.array([e_alm, e_alm + e_noise, estimate])

    def _key(self, files: list[Path], *more: str) -> Key:
        experiment, satellite = self.experiment, self._satellite
        # Reading every file to hash it would take as long as the stage.
        stamps = from_root(
            lambda: [(p.name, p.stat().st_size, p.stat().st_mtime_ns) for p in files],
            experiment.comm,
        )
        source = [stamps, satellite.noise_units, satellite.noise_coord] if files else []
        spectra = satellite.model_dump(mode="json", include={"temperature", "polarisation"})
        inputs = (experiment.sky_key, self.name, spectra, *experiment.subset, *source, *more)
        return make_key("templates", *inputs, label=" ".join((self.name, *more)))

    def wiener_templates(self) -> Rows:
        """Return each sky's observed "template", and the full-sky "spectra" of `e_modes`."""
        experiment, lmax = self.experiment, self.experiment.patch.lmax
        count = experiment.config.simulations.count

        def compute(batch: range) -> Product:
            spectra = []

            def draw(realisation: int) -> Array:
                alms = self.e_modes(realisation)
                spectra.append(np.einsum("iil->il", cross_spectra(alms, lmax)))
                return experiment.transforms.e_map(alms[2])

            templates = observe_each(experiment, draw, batch, modelled=True)
            return {"template": templates, "spectra": np.reshape(spectra, (-1, 3, lmax + 1))}

        return experiment.store.series(self._key(self._files[:count]), count, compute)

    def split_templates(self) -> Rows:
        """Return the mean "template" of the two halves, and half their "difference".

        No Wiener filter is applied: the E modes that it takes out would leak alike in both.
        """
        experiment = self.experiment

        def draw(part: str, realisation: int) -> Array:
            if part == "difference":
                return experiment.transforms.e_map(self._noise(realisation, halves=True)[1])
            return experiment.transforms.e_map(self.e_modes(realisation)[1])

        def compute(batch: range) -> Product:
            return {
                part: observe_each(experiment, partial(draw, part), batch, modelled=True)
                for part in ("template", "difference")
            }

        key = self._key(self._files, "halves")
        return experiment.store.series(key, experiment.config.simulations.count, compute)
