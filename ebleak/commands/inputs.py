"""Turn the shared options into maps, matrices and windows, and keep a record of them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ebleak.analysis.coverage import check_cover
from ebleak.analysis.matrices import read_obsmat
from ebleak.analysis.passes import covered
from ebleak.commands.options import SPELLINGS, given
from ebleak.config.satellites import PRESETS
from ebleak.errors import EbleakError
from ebleak.formats.conventions import FRAME_NAMES
from ebleak.formats.maps import SkyMap, check_frames, load_map, load_mask, warn_if_implausible
from ebleak.formats.obsmat import ObservationMatrix, slice_files
from ebleak.formats.outputs import check_output, record
from ebleak.formats.parts import INDEX
from ebleak.geometry.patch import Array
from ebleak.geometry.stokes import as_qu, as_weights, nside_of
from ebleak.spectra.windows import window_and_scale
from ebleak.warning import warn

if TYPE_CHECKING:
    from ebleak.parallel.crew import Crew


def _matrix_files(path: Path) -> list[Path]:
    return [path / INDEX] if path.is_dir() else slice_files(path) or [path]


class Inputs:
    """One command's inputs. `resolved` gathers what was settled by a default or a header."""

    def __init__(
        self, command: str, arguments: argparse.Namespace, crew: "Crew | None" = None
    ) -> None:
        self.command, self.arguments, self._crew = command, arguments, crew
        self.resolved: dict[str, object] = {}
        self.files: list[Path] = []
        for name, value in given(arguments).items():
            if name == "satellite_noise" and str(value).lower() not in PRESETS:
                value = Path(str(value))
            for item in np.ravel(np.array(value, object)):
                if isinstance(item, Path) and name != "out":
                    self.files += _matrix_files(item) if name == "obsmat" else [item]

    def check_output(self, path: Path) -> None:
        """Refuse an output that cannot be written, or that would replace a file."""
        check_output(path, overwrite=self.arguments.overwrite, inputs=self.files)

    def check_map_output(self) -> None:
        """Check --out, which is to be a FITS map."""
        self.check_output(self.arguments.out)
        if self.arguments.out.suffix.lower() in (".h5", ".hdf5", ".npz", ".zip", ".bz2", ".xz"):
            raise EbleakError("maps are written as FITS. End --out with .fits or .fits.gz.")

    def record(self) -> str:
        """Return the record of this command."""
        settings = {"command": self.command, **given(self.arguments), **self.resolved}
        return record(settings, self.files)

    def read(self, path: Path, what: str, prefix: str = "map", *, check: bool = True) -> SkyMap:
        """Read a map with the options --PREFIX-units and so on, and `check` its amplitude."""
        options = {name: getattr(self.arguments, f"{prefix}_{name}") for name in SPELLINGS}
        columns = getattr(self.arguments, f"{prefix}_columns")
        sky = load_map(path, what, f"--{prefix}", columns=columns, **options)
        if check:
            warn_if_implausible(sky, f"the {what} {path}", f"--{prefix}-units")
        self.resolved.setdefault(f"{prefix}_units", sky.units)
        return sky

    def read_beside(self, path: Path, what: str, prefix: str = "", *, own: bool = False) -> SkyMap:
        """Read a map that the ground map's pipeline wrote too, or that is ebleak's `own`.

        What was said of the ground map fills its header's gaps. --PREFIX-units and the like
        overrule the header.
        """
        arguments = self.arguments
        return load_map(
            path,
            what,
            f"--{prefix or 'map'}",
            units=vars(arguments).get(f"{prefix}_units"),
            convention=vars(arguments).get(f"{prefix}_convention"),
            defaults={name: getattr(arguments, f"map_{name}") for name in SPELLINGS},
            columns=None if own else arguments.map_columns,
        )

    def frame(self, coord: str | None, prefix: str) -> str:
        """Return a frame, which is equatorial if nothing says otherwise."""
        if coord is None:
            warn(
                f"the {prefix}'s frame is not stated, so it is taken to be {FRAME_NAMES['C']}. "
                f"Give --{prefix}-coord C, G or E."
            )
        self.resolved[f"{prefix}_coord"] = coord or "C"
        return coord or "C"

    def mask(self, path: Path, coord: str | None, prefix: str = "map") -> Array:
        """Read the mask or the hits of a map in this frame. --PREFIX-coord speaks for both."""
        weights, own = load_mask(path)
        own = own or getattr(self.arguments, f"{prefix}_coord")
        if "C" in (own, coord) and None in (own, coord):
            warn(
                f"of the {prefix} and the mask {path}, only one states its frame, and the other "
                f"is taken to be equatorial too. If it is, give --{prefix}-coord C."
            )
        check_frames(own, coord, (f"the mask {path}", f"the {prefix}"))
        return weights

    def hits(self, observed: Array, coord: str | None) -> Array:
        """Return --hits, or else ones, in those of these pixels that --mask leaves in."""
        arguments = self.arguments

        def read(path: Path, what: str) -> Array:
            weights = self.mask(path, coord)
            return as_weights(weights, what, nside=nside_of(observed), like="the map")

        if arguments.mask:
            observed = observed & (read(arguments.mask, "the mask") > 0)
        if not observed.any():
            raise EbleakError("the mask has no pixel that the map observes. Check their frames.")
        if not arguments.hits:
            return 1.0 * observed
        hits = read(arguments.hits, "the hit map") * observed
        cure = "Give the hits of this map, or a --mask that leaves the rest out"
        check_cover(hits[observed] > 0, "the hit map", cure=cure, otherwise="are left out")
        return hits

    def matrix(self, sky: SkyMap, *, is_model: bool = False) -> ObservationMatrix:
        """Return --obsmat, checked against the map that it is said to have made or to model."""
        arguments = self.arguments
        options = {
            name: vars(arguments)[f"obsmat_{name}"]
            for name in ("order", "convention", "covariance")
        }
        if self._crew is None:
            matrix = read_obsmat(arguments.obsmat, **options)
        else:
            from ebleak.analysis.shared import read_shared

            matrix = read_shared(self._crew, arguments.obsmat, **options)
        as_qu(sky.qu, "the map", nside=matrix.nside, like="the observation matrix")
        if is_model:
            covered(sky.qu, matrix)
            return matrix
        check_cover(
            matrix.footprint[sky.qu.any(axis=0)],
            "the observation matrix",
            cure="Give the matrix of the scans that made this map, and check --obsmat-order. If it "
            "is only a model, use `ebleak refine`",
            otherwise="are left out",
        )
        return matrix

    def window(self, observed: Array, coord: str | None) -> Array:
        """Return the window of --mask and --apodisation-deg on these pixels."""
        mask = self.arguments.mask and self.mask(self.arguments.mask, coord)
        window, scale = window_and_scale(observed, mask, self.arguments.apodisation_deg)
        self.resolved["apodisation_deg"] = scale
        return window
