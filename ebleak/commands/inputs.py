"""Turn the options that the map commands share into what `inputs` reads, and keep their record."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ebleak.commands.estimate import Estimate
from ebleak.commands.options import SPELLINGS, given, refuse_unused
from ebleak.config.satellites import PRESETS
from ebleak.errors import EbleakError, warn
from ebleak.formats.conventions import FRAME_NAMES
from ebleak.formats.maps import SkyMap
from ebleak.formats.obsmat import ObservationMatrix, matrix_files
from ebleak.formats.outputs import check_output, record
from ebleak.formats.spectrum import Reading
from ebleak.formats.weighted import weights_beside
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.table import grid_of
from ebleak.ground.stand_ins import NoFilter
from ebleak.inputs.matrices import MatrixFile
from ebleak.inputs.pass_files import PassFiles, SeenReader
from ebleak.inputs.reading import MapReader, MaskFile
from ebleak.inputs.splits import check_matrix
from ebleak.inputs.tables import TableOptions
from ebleak.methods.table import find_method
from ebleak.parallel.cores import on_every_rank, on_root
from ebleak.pipeline.window import pixel_weights
from ebleak.runs.job import Job

T = TypeVar("T")
MASKS = ("mask", "hits", "satellite_mask", "patch")


class Inputs:
    """One command's inputs. Every rank of its job reads them.

    Attributes
    ----------
    files
        Every file that its options name.
    resolved
        What was settled by a default or a header, for the record.
    estimate
        What the command's work will cost.
    """

    def __init__(self, command: str, arguments: argparse.Namespace, job: Job | None = None) -> None:
        self.command, self.arguments, self.job = command, arguments, job or Job()
        self.resolved: dict[str, object] = {}
        self.estimate = Estimate(self.job, dry_run=vars(arguments).get("dry_run", False))
        self.files: list[Path] = []
        for name, value in given(arguments).items():
            if name == "satellite_noise" and str(value).lower() not in PRESETS:
                value = Path(str(value))
            for item in np.ravel(np.array(value, object)):
                if isinstance(item, Path) and name != "out":
                    self.files += matrix_files(item) if name == "obsmat" else [item]
        self.files += filter(None, list(map(weights_beside, self.files)))
        self._masks: dict[tuple[object, ...], Array] = {}
        for name in MASKS:
            if not vars(arguments).get(name):
                refuse_unused(arguments, (f"{name}_",), f"without --{name.replace('_', '-')}")

    def check_output(self, path: Path) -> None:
        """Refuse an output that cannot be written, or that would replace a file."""
        overwrite = self.arguments.overwrite
        on_root(lambda: check_output(path, overwrite=overwrite, inputs=self.files), self.job.comm)

    def check_map_output(self) -> None:
        """Check --out, which is to be a FITS map."""
        self.check_output(self.arguments.out)
        if self.arguments.out.suffix.lower() in (".h5", ".hdf5", ".npz", ".zip", ".bz2", ".xz"):
            raise EbleakError("maps are written as FITS. End --out with .fits or .fits.gz.")

    def record(self) -> str:
        """Return the record of this command. It hashes every input."""
        settings = {"command": self.command, **given(self.arguments), **self.resolved}
        return record(settings, self.files)

    def reader(self, prefix: str = "map") -> MapReader:
        """Return what reads maps with the options --PREFIX-units and so on."""
        options = (vars(self.arguments).get(f"{prefix}_{name}") for name in (*SPELLINGS, "columns"))
        units, coord, order, convention, columns = options
        ghz = vars(self.arguments).get(f"{prefix}_frequency_ghz")
        if prefix == "map":
            ghz = ghz or vars(self.arguments).get("frequency_ghz")
        return MapReader(units, coord, order, convention, columns, prefix, ghz or None)

    def read(self, path: Path, what: str, prefix: str = "map", *, check: bool = True) -> SkyMap:
        """Read a map with the options --PREFIX-units and so on, and `check` its amplitude."""
        weights = vars(self.arguments).get(f"{prefix}_weights")
        if weights and path != self.arguments.map:
            weights = None
            if not weights_beside(path):
                warn(
                    "--map-weights is for the first map alone, and no other is divided by it. "
                    "Name any that is weighted NAME_wmap, beside its NAME_weights."
                )
        reader = self.reader(prefix)
        sky = reader.read_data(path, what, weights) if check else reader.read(path, what, weights)
        self.resolved.setdefault(f"{prefix}_units", sky.units)
        return sky

    def read_together(self, path: Path) -> SkyMap:
        """Read a map of the data. A rank that finds a fault waits for the slower. Collective."""
        return on_every_rank(lambda: self.read(path, "map"), self.job.comm)

    def stated(self, prefix: str) -> dict[str, Any]:
        """Return what the options say of a file that the ground map's pipeline wrote too."""
        options = vars(self.arguments)
        stated = {name: options.get(f"{prefix}_{name}") for name in ("units", "convention")}
        return {**stated, "columns": self.arguments.map_columns}

    def read_pass(self, paths: Sequence[Path], ground: SkyMap) -> PassFiles:
        """Read the files of a pass, as `pass_files` gives them."""
        hits = self._mask_file("hits") if self.arguments.hits else None
        reader = SeenReader(self.reader(), ground, hits, "seen", self.stated("seen"))
        return PassFiles.read(reader, paths)

    def corrected(
        self, paths: Sequence[Path], ground: SkyMap, model: ObservationMatrix | None
    ) -> SkyMap:
        """Return a map after the pass of these files."""
        masks = self.mask_and_hits(grid_of(ground.values), ground.coord)
        model = model or NoFilter.on(ground.qu.any(axis=0))
        return self.read_pass(paths, ground).correct(ground, model, *masks)

    def table(self, option: str, read: Callable[[TableOptions], tuple[T, Reading]]) -> T:
        """Read an option's table of spectra, and record what it was taken to hold."""
        values = (vars(self.arguments)[f"{option}_{x}"] for x in ("form", "units", "columns"))
        spectra, reading = read(TableOptions(Path(vars(self.arguments)[option]), option, *values))
        self.resolved |= {f"{option}_form": reading.form, f"{option}_units": reading.units}
        return spectra

    def frame(self, coord: str | None, prefix: str) -> str:
        """Return a frame, which is equatorial if nothing says otherwise."""
        if coord is None:
            warn(
                f"the {prefix}'s frame is not stated, so it is taken to be {FRAME_NAMES['C']}. "
                f"Give --{prefix}-coord C, G or E."
            )
        self.resolved[f"{prefix}_coord"] = coord or "C"
        return coord or "C"

    def _mask_file(self, option: str) -> MaskFile:
        return MaskFile(
            option, *(vars(self.arguments)[option + x] for x in ("", "_column", "_coord"))
        )

    def mask(self, option: str, grid: Grid | None, coord: str | None) -> Array:
        """Return the mask or the hits of one of MASKS in this frame, on a grid or on its own."""
        if (option, grid, coord) not in self._masks:
            reader = self.reader("satellite" if option == "satellite_mask" else "map")
            self._masks[option, grid, coord] = self._mask_file(option).read(reader, grid, coord)
        return self._masks[option, grid, coord]

    def mask_and_hits(self, grid: Grid, coord: str | None) -> tuple[Array | None, Array | None]:
        """Return --mask and --hits, each if it is given."""
        mask, hits = (
            self.mask(option, grid, coord) if vars(self.arguments)[option] else None
            for option in ("mask", "hits")
        )
        return mask, hits

    def weights(self, method: str, observed: Array, coord: str | None) -> Array:
        """Return a method's weights on these pixels: the hits, or else the taper."""
        by_hits = "hits" in find_method(method).needs
        if by_hits and not self.arguments.hits:
            raise EbleakError(
                f"--method {method} weights each pixel by its noise. Give --hits FILE."
            )
        mask, hits = self.mask_and_hits(grid_of(observed), coord)
        weights, scale = pixel_weights(
            observed,
            mask=mask,
            hits=hits,
            by_hits=by_hits,
            apodisation_deg=self.arguments.apodisation_deg,
        )
        if scale is not None:
            self.resolved["apodisation_deg"] = scale
        return weights

    def matrix(self, sky: SkyMap, *, is_model: bool = False) -> ObservationMatrix:
        """Return --obsmat, checked against the map that it is said to have made or to model."""
        arguments = self.arguments
        stated = (arguments.obsmat_order, arguments.obsmat_convention, arguments.obsmat_covariance)
        matrix = MatrixFile(arguments.obsmat, *stated, grid_of(sky.values)).read(self.job)
        check_matrix(matrix, sky.qu, is_model=is_model)
        return matrix


def written(path: Path, what: str, sky: SkyMap) -> str:
    """Return the line that tells of a map that has been written."""
    grid = grid_of(sky.values)
    return f"wrote {path}: {what}, {sky.units}, {sky.order if grid.has_orders else grid}"
