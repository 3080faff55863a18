"""What `ebleak spectra` does with its files: each map is windowed and purified exactly once."""

from pathlib import Path

import numpy as np

from ebleak.analysis.bins import LOWEST, WIDTH, even_bins
from ebleak.analysis.purification import purify_map
from ebleak.analysis.resolvent import Resolvent
from ebleak.analysis.spectra import SpectrumEstimator
from ebleak.analysis.windows import NEGLIGIBLE
from ebleak.commands.inputs import Inputs
from ebleak.commands.options import given, refuse_unused
from ebleak.errors import EbleakError
from ebleak.formats.band_powers import BandPowers
from ebleak.formats.binning import read_binning
from ebleak.formats.maps import WINDOWED, SkyMap, check_frames, read_mask
from ebleak.formats.purification import Purification, read_purification
from ebleak.formats.spectrum import read_spectra
from ebleak.patch import Array
from ebleak.stokes import as_qu, as_weights
from ebleak.warning import warn

UNUSED = {"matrix": ("resolvent",), "resolvent": ("purification", "eigenvalue")}


class Measurement:
    """The maps of one command, with the method, window and purification that they call for."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self._arguments = inputs, inputs.arguments
        arguments = self._arguments
        self._paths = [path for path in (arguments.map, arguments.map2) if path]
        self._maps = [inputs.read(path, "map") for path in self._paths]
        first = self._maps[0]
        as_qu(self._maps[-1].qu, "the second map", nside=first.nside, like="the first")
        purified = [sky for sky in self._maps if sky.window is not None]
        implied = purified[0].notes["EBMETHOD"] if purified else arguments.purification and "matrix"
        self.method = inputs.resolved["method"] = arguments.method or implied or "ks"
        self._purifies = self.method in WINDOWED
        unused = UNUSED.get(self.method, ("regulariser", *UNUSED["matrix"], *UNUSED["resolvent"]))
        refuse_unused(arguments, unused, f"on --method {self.method}")
        self._matrix = inputs.matrix(first) if arguments.obsmat else None
        self._purification: Purification | Resolvent | None = None
        notes = purified[0].notes if purified else {}
        self._key, self._regulariser = notes.get("EBKEY"), notes.get("EBREGUL")
        self._purified, self._applied = bool(purified), None
        if arguments.already_masked and not purified:
            mask = read_mask(arguments.mask, coord=first.coord)
            self._applied = as_weights(mask, "the mask", nside=first.nside, like="the map")

        if self._purifies and purified:
            unused = ("apodisation", "regulariser", "eigenvalue")
            refuse_unused(arguments, unused, "on a map that is already purified")
            self._window = np.asarray(purified[0].window)
            self._check_mask_is_spent()
        elif self._purifies and self._matrix is None:
            refuse_unused(arguments, ("apodisation",), "on a purification that is already solved")
            self._window = self._modes().window
            self._check_mask_is_spent()
        else:
            observed = np.all([sky.qu.any(axis=0) for sky in self._maps], axis=0)
            observed &= True if self._matrix is None else self._matrix.footprint
            self._window = inputs.window(observed, first.coord)

    def _check_mask_is_spent(self) -> None:
        """A purification has its own window, so --mask can only be checked against it."""
        if not self._arguments.mask:
            return
        mask = read_mask(self._arguments.mask, coord=self._maps[0].coord)
        mask = as_weights(mask, "the mask", nside=self._maps[0].nside, like="the map")
        if np.any(self._window[mask == 0] > NEGLIGIBLE * self._window.max()):
            raise EbleakError(
                "--mask cuts into the purification's window, and masking again would undo the "
                "purification. Leave --mask out, or give it to `ebleak clean`."
            )
        print("using the purification's own window; --mask is not applied again")

    def _resolvent(self) -> Resolvent:
        if self._matrix is None or (self._purified and self._regulariser is None):
            raise EbleakError(
                "a map or simulation is still to be purified, and a resolvent is not stored. Give "
                "--obsmat, and maps that `ebleak clean` wrote or that are not yet cleaned."
            )
        regulariser = None if self._regulariser is None else float(self._regulariser)
        resolvent = self.inputs.resolvent(self._matrix, self._window, regulariser)
        self._check_same(self._window, resolvent.key, self._arguments.obsmat)
        self._key = resolvent.key
        return resolvent

    def _modes(self) -> Purification | Resolvent:
        """Return the purification, which is found or solved only if a map still needs it."""
        if self._purification is None and self.method == "resolvent":
            self._purification = self._resolvent()
        if self._purification is not None:
            return self._purification
        arguments, key = self._arguments, self._key
        if self._matrix is not None and not self._purified:
            self._purification = self.inputs.purification(self._matrix, self._window)
            self._key = self._purification.key
            return self._purification
        places = [
            path.with_name(f"purification-{key}.h5") for path in (*self._paths, arguments.out)
        ]
        path = arguments.purification or next(filter(Path.exists, places), None)
        if path is None:
            raise EbleakError(
                "a map or simulation is still to be purified, and no stored purification was "
                "found. Give --purification FILE, or for maps that are not yet cleaned --obsmat."
            )
        self._purification = read_purification(path)
        self.inputs.resolved["purification"] = path
        if self._purified:
            self._check_same(self._purification.window, self._purification.key, path)
        self._key = self._purification.key
        return self._purification

    def _check_same(self, window: Array, key: str | None, path: Path) -> None:
        same = window.shape == self._window.shape and np.allclose(window, self._window)
        if not same or len({key, self._key} - {None}) > 1:
            raise EbleakError(
                f"{path} is of another purification than the map. Use one for all maps and "
                "simulations."
            )

    def _prepared(self, sky: SkyMap, path: Path) -> Array:
        """Return a map as the estimator takes it."""
        check_frames(sky.coord, self._maps[0].coord, (str(path), "the first map"))
        if sky.window is not None:
            if self.method != (own := sky.notes["EBMETHOD"]):
                raise EbleakError(
                    f"{path} is {own}-purified, and --method {self.method} would mask it twice. "
                    f"Use --method {own}, or maps that are not purified."
                )
            self._check_same(sky.window, sky.notes.get("EBKEY"), path)
            return sky.qu
        qu = as_qu(sky.qu, str(path), nside=self._maps[0].nside, like="the first map")
        if self._applied is not None:
            qu = np.divide(qu, self._applied, out=np.zeros_like(qu), where=self._applied > 0)
        return purify_map(qu, self._modes()) if self._purifies else qu

    def _simulation(self, path: Path, like: SkyMap | None = None) -> Array:
        sky = self.inputs.read(path, "simulation", check=False)
        if like and len({item.notes.get("EBMETHOD") == "template" for item in (sky, like)}) > 1:
            warn(
                "of a map and its simulations, only one has had a template subtracted by ebleak. "
                "The error bars hold only if both are cleaned alike."
            )
        return self._prepared(sky, path)

    def _bins(self) -> Array:
        if self._arguments.bins:
            return read_binning(self._arguments.bins)
        limits = {"ell_min": LOWEST, "ell_max": 2 * self._maps[0].nside, "bin_width": WIDTH}
        limits = {name: given(self._arguments).get(name, value) for name, value in limits.items()}
        self.inputs.resolved |= limits
        return even_bins(*limits.values())

    def _find_transfer(self, estimator: SpectrumEstimator) -> None:
        arguments = self._arguments
        if arguments.transfer_sims:
            table = read_spectra(arguments.transfer_spectrum, "transfer spectrum", {1: ["BB"]})
            if "BB" not in table:
                raise EbleakError(f"{arguments.transfer_spectrum} has no BB column. Add one.")
            estimator.transfer_from_maps(
                map(self._simulation, arguments.transfer_sims), table["BB"]
            )
        elif self._matrix is not None:
            draws = {"transfer_count": 256, "seed": 1}
            draws = {name: given(arguments).get(name, value) for name, value in draws.items()}
            self.inputs.resolved |= draws
            estimator.transfer_from_matrix(
                self._matrix,
                self._modes() if self._purifies else None,
                simulations=draws["transfer_count"],
                seed=draws["seed"],
            )
        else:
            warn(
                "no transfer function is divided out, so filtered or purified power comes out low. "
                "Give --obsmat, or --transfer-sims."
            )

    def result(self) -> BandPowers:
        """Return the band powers. EE is left out for cleaned maps, which have lost it."""
        arguments, bins = self._arguments, self._bins()
        maps = [self._prepared(*pair) for pair in zip(self._maps, self._paths, strict=True)]
        cleaned = any(sky.notes.get("EBMETHOD") == "template" for sky in self._maps)
        estimator = SpectrumEstimator(
            self._window,
            bins=bins,
            method="matrix" if self._purifies else self.method,
            ee=not (cleaned or self._purifies or arguments.transfer_sims),
            fwhm_arcmin=arguments.map_fwhm_arcmin or 0.0,
            pixel_window=arguments.pixel_window,
        )
        if arguments.map_fwhm_arcmin is None:
            warn("no beam is divided out. Give --map-fwhm-arcmin; 0 is no beam.")
        if not arguments.sims:
            warn("the spectra have no error bars and SACC has no covariance. Give --sims.")
        self._find_transfer(estimator)
        lists = [arguments.sims, arguments.sims2][: len(maps)]
        simulations = (
            list(map(self._simulation, paths, self._maps)) for paths in zip(*lists, strict=True)
        )
        return estimator.measure(maps, simulations=simulations)
