"""The maps of `ebleak spectra`, with the method, weights and templates that they call for."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ebleak.commands.inputs import Inputs
from ebleak.commands.methods import OF_SATELLITE, STORED, Purifying, refuse_foreign_options
from ebleak.commands.options import pass_files, refuse_unused
from ebleak.commands.templates import Templates
from ebleak.errors import EbleakError, Setting
from ebleak.filetypes import is_file
from ebleak.formats.headers import check_frames
from ebleak.formats.maps import SkyMap
from ebleak.geometry.patch import Array
from ebleak.geometry.stokes import as_qu
from ebleak.geometry.table import check_same_pixels, grid_of
from ebleak.ground.stand_ins import NoFilter
from ebleak.inputs.splits import common_pixels
from ebleak.methods.table import METHODS, find_method
from ebleak.pipeline.templates import subtract_template
from ebleak.spectra.windows import NEGLIGIBLE, is_same_window

# The first words of the options that need a matrix, or a pass that stands in for one.
OF_MATRIX = (
    *("regulariser", "eigenvalue", "resolvent", "set", "transfer_count", "transfer_skies"),
    *("seed", "window_probes", "noise_sims"),
)


class Preparation:
    """The maps of one command, with the method, window and templates that they call for."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._arguments = inputs, inputs.arguments
        arguments = self._arguments
        self.paths = [path for path in (arguments.map, arguments.map2) if path]
        self.maps = [inputs.read_together(path) for path in self.paths]
        first = self.maps[0]
        self.grid = grid_of(first.values)
        check_same_pixels(grid_of(self.maps[-1].values), "the second map", self.grid, "the first")
        # The first map that `ebleak clean` has purified, if any.
        self._purified = next((sky for sky in self.maps if sky.window is not None), None)
        self.name = inputs.resolved["method"] = self._method_name()
        self.method = find_method(self.name)
        self.purifies = self.method.kind == "purified"
        refuse_foreign_options(arguments, self.name)
        for sky, path in zip(self.maps, self.paths, strict=True):
            self._check_method(sky, path)
        passes = pass_files(arguments)
        self.had_passes = any(passes) or any("EBPASS" in sky.notes for sky in self.maps)
        self.matrix = inputs.matrix(first, is_model=self.had_passes) if arguments.obsmat else None
        for number, files in enumerate(passes):
            if files:
                self.maps[number] = inputs.corrected(files, self.maps[number], self.matrix)
        # Maps that were corrected for no model are purified as if they were unfiltered.
        self._has_no_model = any(sky.notes.get("EBMODEL") == "identity" for sky in self.maps)
        if self._has_no_model and arguments.obsmat:
            raise EbleakError(
                "the map was corrected for no model, so --obsmat is not its matrix. Leave that "
                "out, or give the original map with --pass."
            )
        if not (self.matrix or self._has_no_model):
            refuse_unused(arguments, OF_MATRIX, "without --obsmat")
        self._key = self._purified.notes.get("EBKEY") if self._purified else None
        self._applied = None
        if arguments.already_masked and not self._purified:
            self._applied = inputs.mask("mask", self.grid, first.coord)
        self.templates = self._templates() if self.method.templates else []
        self.window = self._window()
        if self._has_no_model:
            self.matrix = NoFilter.on(self.window)

    def _method_name(self) -> str:
        arguments = self._arguments
        if arguments.method:
            return arguments.method
        if self._purified:
            if (name := self._purified.notes["EBMETHOD"]) not in METHODS:
                raise EbleakError(f"the map was purified by {name!r}, which is unknown. Upgrade.")
            return name
        if arguments.purification:
            return STORED
        return "template" if arguments.observed_template or arguments.satellite else "ks"

    def _check_method(self, sky: SkyMap, path: Path) -> None:
        done = sky.notes.get("EBMETHOD")
        if sky.window is not None and done != self.name:
            raise EbleakError(
                f"{path} is {done}-purified, and --method {self.name} would mask it twice. "
                f"Use --method {done}, or maps that are not purified."
            )
        if self.method.templates and done == "template":
            raise EbleakError(
                f"{path} has had its template subtracted, and --method {self.name} would do so "
                "again. Give the original map, or leave the template and the method out."
            )

    def _templates(self) -> list[Array]:
        arguments, first, source = self._arguments, self.maps[0], Templates(self._inputs)
        paths = [arguments.observed_template, arguments.observed_template2][: self.method.templates]
        if all(paths):
            refuse_unused(arguments, OF_SATELLITE, "on a template that is already observed")
            templates = [source.read_observed(path, first) for path in paths]
        elif self.matrix is not None and paths == [None] and arguments.satellite:
            templates = [source.through(self.matrix, first)]
        elif self.matrix is not None and paths == [None] * 2 and arguments.satellite_halves:
            if arguments.satellite:
                raise EbleakError(f"--method {self.name} takes only the halves. Drop --satellite.")
            templates = [source.through(self.matrix, first, h) for h in arguments.satellite_halves]
        else:
            flags = ("--observed-template FILE", "--satellite FILE")
            if len(paths) == 2:
                flags = (f"{flags[0]} and --observed-template2 FILE", "--satellite-halves A B")
            raise EbleakError(
                f"--method {self.name} needs a satellite. Give {flags[0]}, or --obsmat FILE with "
                f"{flags[1]}."
            )
        if self._inputs.estimate.dry_run and not all(paths):
            return [first.qu] * len(paths)  # They were not made. The map has the same pixels.
        if len(templates) == 1:  # For its checks of coverage, units, frame and sign.
            subtract_template(self._unmasked(first.qu), templates[0])
        return templates

    def _window(self) -> Array:
        arguments = self._arguments
        if self._purified:
            unused = ("apodisation", "regulariser", "eigenvalue", "hits")
            refuse_unused(arguments, unused, "on a map that is already purified")
            window = np.asanyarray(self._purified.window)
        elif self.purifies and not (self.matrix or self._has_no_model):
            refuse_unused(arguments, ("apodisation",), "on a purification that is already solved")
            window = self.purifying.window
        else:
            maps = [*(sky.qu for sky in self.maps), *self.templates]
            observed = common_pixels(maps, self.matrix)
            return self._inputs.weights(self.name, observed, self.maps[0].coord)
        # A purification has its own window, so --mask can only be checked against it.
        if arguments.mask:
            mask = self._inputs.mask("mask", grid_of(window), self.maps[0].coord)
            if np.any(window[mask == 0] > NEGLIGIBLE * window.max()):
                raise EbleakError(
                    "--mask cuts into the purification's window, and masking again would undo the "
                    "purification. Leave --mask out, or give it to `ebleak clean`."
                )
            print("using the purification's own window; --mask is not applied again")
        return window

    def _stored_settings(self) -> dict[str, Any] | None:
        """Return the settings that a purified map's header gives, or None if it lacks them."""
        if not self._purified:
            return {}
        notes = self._purified.notes
        try:
            if "EBREGUL" in notes:
                return {"regulariser": float(notes["EBREGUL"])}
            return dict(json.loads(notes["EBSET"]))
        except (KeyError, ValueError, TypeError):
            return None

    def _stored_path(self) -> Path | None:
        name = f"purification-{self._key}.h5"
        places = [path.with_name(name) for path in (*self.paths, self._arguments.out)]
        return self._arguments.purification or next(filter(is_file, places), None)

    @property
    def can_purify(self) -> bool:
        """Whether further maps can be purified as these are."""
        if self.name == STORED and (self._purified or self.matrix is None):
            return self._stored_path() is not None
        return self.matrix is not None and self._stored_settings() is not None

    @cached_property
    def purifying(self) -> Purifying:
        """The purification, which is looked for only if a map still needs it. Collective."""
        if not self.can_purify and self.name == STORED:
            raise EbleakError(
                "a map or simulation is still to be purified, and no stored purification was "
                "found. Give --purification FILE, or for maps that are not yet cleaned --obsmat."
            )
        if not self.can_purify:
            raise EbleakError(
                f"a map or simulation is still to be purified, and --method {self.name} needs "
                "its matrix. Give --obsmat, and maps that `ebleak clean` wrote or that are not yet "
                "cleaned."
            )
        if self.matrix is None or (self.name == STORED and self._purified):
            source = self._inputs.resolved["purification"] = self._stored_path()
            found = Purifying.by_file(self._inputs, Path(str(source)))
        else:
            source, stored = self._arguments.obsmat, self._stored_settings() or {}
            found = Purifying.by_matrix(self._inputs, self.name, self.matrix, self.window, **stored)
        if self._purified:
            self._check_same(found.window, found.source.key, source)
        self._key = found.source.key
        return found

    def _check_same(self, window: Array, key: str | None, source: object) -> None:
        same = is_same_window(window / window.max(), self.window / self.window.max())
        if not same or len({key, self._key} - {None}) > 1:
            raise EbleakError(
                f"{source} is of another purification than the map. Use one for all maps and "
                "simulations."
            )

    def _unmasked(self, qu: Array) -> Array:
        if self._applied is None:
            return qu
        return np.divide(qu, self._applied, out=np.zeros_like(qu), where=self._applied > 0)

    def checked(self, sky: SkyMap, path: Path) -> Array:
        """Return Q and U of a map or a simulation, with no mask on it but a purification's."""
        check_frames(
            sky.coord, self.maps[0].coord, (str(path), "the first map"), Setting("map_coord")
        )
        self._check_method(sky, path)
        qu = as_qu(sky.qu, str(path), grid=self.grid, like="the first map")
        if sky.window is None:
            return self._unmasked(qu)
        self._check_same(sky.window, sky.notes.get("EBKEY"), path)
        return qu
