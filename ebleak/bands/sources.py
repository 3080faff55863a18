"""What goes through a band: its splits, skies for its response, and simulations of all kinds."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ebleak.bands.band import BandStages
from ebleak.bands.files import Files
from ebleak.geometry.grid import Array
from ebleak.geometry.transforms import Transforms, multipoles
from ebleak.runs.keys import digest
from ebleak.runs.store import Rows
from ebleak.sky.realisations import gaussian_alm, stream


class Sources:
    """Stores the stacks of one band. Every band draws the same skies. All is collective."""

    def __init__(self, band: BandStages, files: Files) -> None:
        self._band, self._files, self._lists = band, files, files.lists[band.name]
        self._size, self._seed = band.data.patch.size, band.survey.seed
        self._transforms = Transforms(band.data.patch)

    def _digests(self, *keys: str) -> list[object]:
        """Return what the files of some patterns hold, and how they are read."""
        options = self._band.band.model_dump(include={"units", "order", "convention", "columns"})
        return [options, *(self._files.of(paths) for key in keys for paths in self._lists[key])]

    def _read(self, key: str, own: range, what: str, *, beside: bool = False) -> Array:
        lists: Sequence[Sequence[Path]] = self._lists[key]
        maps = self._band.read([[paths[n] for paths in lists] for n in own], what, beside=beside)
        return maps.reshape(len(own), len(lists), self._size)

    def _drawn(self, own: range, maps: int, draw: Callable[[int], Sequence[Array]]) -> Array:
        return np.reshape([draw(number) for number in own], (len(own), maps, self._size))

    def _with_extras(self, maps: Array) -> Array:
        """Add the data's extra maps, with which a fit takes as much of these as of the data."""
        extras = np.broadcast_to(self._band.extras, (len(maps), *self._band.extras.shape))
        return np.concatenate([maps, extras], axis=1)

    def splits(self) -> Rows:
        """Store the one stack of the data: each split less the template, then any extra maps."""
        band = self._band
        maps = band.less_templates(band.data.maps, list(band.data.templates))
        key = band.key("maps", digest(maps.astype(np.float32)))
        return band.stacks(key, 1, lambda own: maps[None][: len(own)])

    def skies(self, mode: str, count: int) -> Rows:
        """Store the CMB's lensing "B" modes or its "E" modes, through the matrix."""
        band, theory = self._band, self._band.survey.theory
        spectrum = theory.bb_lensing if mode == "B" else theory.ee
        name = "transfer BB" if mode == "B" else "leakage"  # As `ebleak spectra` draws them.
        to_map = self._transforms.b_map if mode == "B" else self._transforms.e_map

        def draw(number: int) -> list[Array]:
            return [to_map(gaussian_alm(spectrum, stream(self._seed, name, number)))]

        key = band.key("skies", mode, self._seed, digest(spectrum, band.extras.astype(np.float32)))
        return band.stacks(
            key, count, lambda own: self._with_extras(band.observe(self._drawn(own, 1, draw)))
        )

    def filtered_skies(self, key: str) -> Rows:
        """Store the noiseless skies that the user's pipeline has filtered."""
        band = self._band
        inputs = (self._digests(key), digest(band.extras.astype(np.float32)))
        return band.stacks(
            band.key("skies", *inputs),
            self._files.count(key),
            lambda own: self._with_extras(self._read(key, own, "simulation")),
        )

    def modelled_skies(self) -> Rows:
        """Store the inputs of the user's transfer simulations, through the matrix."""
        band, key = self._band, "transfer_skies"
        return band.stacks(
            band.key(
                "skies", "modelled", self._digests(key), digest(band.extras.astype(np.float32))
            ),
            self._files.count(key),
            lambda own: self._with_extras(band.observe(self._read(key, own, "sky", beside=True))),
        )

    def simulations(self) -> Rows:
        """Store the user's simulations, in stacks like the data's."""
        band, keys = self._band, ("simulations", "simulation_templates")

        def observed(own: range) -> Array:
            maps = self._read(keys[0], own, "simulation")
            templates = self._read(keys[1], own, "template", beside=True)
            return np.array(list(map(band.less_templates, maps, map(list, templates))))

        key = band.key("simulations", self._digests(*keys))
        return band.stacks(key, self._files.count(keys[0]), observed)

    def own_simulations(self, e_roots: Array, b_roots: Array, count: int) -> Rows:
        """Store stacks of a sky, then the noise of each split, then any extra maps.

        The roots, shape (maps, components, lmax + 1), mix independent skies of unit power into the
        band's own: in E into it and its extra maps. The noise is the user's, or white before R.
        """
        band, data, ell = self._band, self._band.data, multipoles(self._band.data.patch.lmax)
        splits, has_noise = len(data.maps), bool(self._lists["noise_simulations"])

        def mixed(roots: Array, mode: str, number: int) -> Array:
            rng = stream(self._seed, f"simulated {mode}", number)
            units = (gaussian_alm(np.ones(roots.shape[2]), rng) for _ in range(roots.shape[1]))
            return sum(roots[:, k, ell] * alm for k, alm in enumerate(units))  # type: ignore[return-value]

        def draw(number: int) -> list[Array]:
            sky, *extras = map(self._transforms.e_map, mixed(e_roots, "E", number))
            sky += self._transforms.b_map(mixed(b_roots, "B", number)[0])
            if has_noise or data.variance is None:
                return [sky, *extras]
            white = stream(self._seed, f"noise {band.name}", number).standard_normal(
                (splits, self._size)
            )
            return [sky, *(white * data.variance.repeat(2) ** 0.5), *extras]

        def observed(own: range) -> Array:
            maps = band.observe(self._drawn(own, len(e_roots) + (0 if has_noise else splits), draw))
            if not has_noise:
                return maps
            noise = self._read("noise_simulations", own, "noise simulation")
            return np.concatenate([maps[:, :1], noise, maps[:, 1:]], axis=1)

        noise = (
            self._digests("noise_simulations") if has_noise else digest(np.float32(data.variance))
        )
        key = band.key(
            "simulations", self._seed, band.name, splits, digest(e_roots, b_roots), noise
        )
        return band.stacks(key, count, observed)
