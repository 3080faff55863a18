"""Turn the shared options into maps, templates and purifications, and keep a record of them."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ebleak.analysis.coverage import check_cover
from ebleak.analysis.satellite import make_template, noise_from_halves, template_lmax
from ebleak.commands.options import SPELLINGS, given
from ebleak.errors import EbleakError
from ebleak.formats.conventions import FRAME_NAMES
from ebleak.formats.maps import SkyMap, check_frames, load_map, read_mask, warn_if_implausible
from ebleak.formats.obsmat import ObservationMatrix, read_obsmat, slice_files
from ebleak.formats.outputs import check_output, record
from ebleak.formats.purification import Purification, read_purification, write_purification
from ebleak.formats.spectrum import read_spectra
from ebleak.patch import Array
from ebleak.satellites import PRESETS
from ebleak.stokes import as_qu
from ebleak.warning import warn

if TYPE_CHECKING:
    from ebleak.analysis.resolvent import Resolvent

NOISE_COLUMNS = {1: ["EE"], 2: ["TT", "EE"], 3: ["TT", "EE", "BB"]}


class Inputs:
    """One command's inputs. `resolved` gathers what was settled by a default or a header."""

    def __init__(self, command: str, arguments: argparse.Namespace) -> None:
        self.command, self.arguments = command, arguments
        self.resolved: dict[str, object] = {}
        self.files: list[Path] = []
        self._satellite_grid: tuple[int, str | None] | None = None
        for name, value in given(arguments).items():
            if name == "satellite_noise" and str(value).lower() not in PRESETS:
                value = Path(str(value))
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, Path) and name != "out":
                    self.files += (slice_files(item) if name == "obsmat" else []) or [item]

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

    def frame(self, coord: str | None, prefix: str) -> str:
        """Return a frame, which is equatorial if nothing says otherwise."""
        if coord is None:
            warn(
                f"the {prefix}'s frame is not stated, so it is taken to be {FRAME_NAMES['C']}. "
                f"Give --{prefix}-coord C, G or E."
            )
        self.resolved[f"{prefix}_coord"] = coord or "C"
        return coord or "C"

    def _satellite(self, path: Path, what: str) -> SkyMap:
        """Read the satellite map or a half of it. All must share one Nside and frame."""
        sky = self.read(path, what, "satellite")
        nside, coord = self._satellite_grid = self._satellite_grid or (sky.nside, sky.coord)
        check_frames(sky.coord, coord, (f"the {what} {path}", "the first half-mission map"))
        as_qu(sky.qu, f"the {what} {path}", nside=nside, like="the first half-mission map")
        return sky

    def _satellite_mask(self, coord: str | None) -> Array | None:
        path = self.arguments.satellite_mask
        return read_mask(path, coord=coord) if path else None

    def _noise(self, nside: int) -> str | dict[str, Array] | None:
        arguments = self.arguments
        if arguments.no_wiener:
            return None
        if paths := arguments.satellite_halves:
            first, second = (self._satellite(path, "half-mission map") for path in paths)
            lmax = template_lmax(nside, first.nside, arguments.lmax)
            mask = self._satellite_mask(first.coord)
            return noise_from_halves(first.values, second.values, mask=mask, lmax=lmax)
        name = arguments.satellite_noise
        if name is None:
            warn("taking the satellite's noise to be Planck's. Give --satellite-noise to choose.")
            name = self.resolved["satellite_noise"] = "planck"
        if name.lower() in PRESETS:
            return name.lower()
        if not Path(name).exists():
            raise EbleakError(
                f"--satellite-noise {name} is neither a preset ({', '.join(PRESETS)}) nor a file. "
                "Check the name."
            )
        return read_spectra(Path(name), "noise spectrum", NOISE_COLUMNS)

    def template(self, nside: int, coord: str, patch: Array | None) -> SkyMap:
        """Return the E-only map of --satellite, in that map's units."""
        arguments = self.arguments
        beams = (arguments.satellite_fwhm_arcmin, arguments.map_fwhm_arcmin)
        if beams.count(None) == 1:
            raise EbleakError(
                "only one beam is given. Give both --satellite-fwhm-arcmin and --map-fwhm-arcmin; "
                "0 is no beam."
            )
        noise = self._noise(nside)  # First, so that the halves leave memory before the map comes.
        satellite = self._satellite(arguments.satellite, "satellite map")
        frame = self.frame(satellite.coord, "satellite")
        if None in beams and not arguments.no_wiener:
            warn(
                "no beams are given, so both maps are taken to have the same, and the Wiener "
                "filter ignores it. Give --satellite-fwhm-arcmin and --map-fwhm-arcmin."
            )
        lmax = self.resolved["lmax"] = template_lmax(nside, satellite.nside, arguments.lmax)
        qu = make_template(
            satellite.values,
            nside,
            noise=noise,
            mask=self._satellite_mask(frame),
            patch=patch,
            satellite_coord=frame,
            map_coord=coord,
            satellite_fwhm_arcmin=beams[0] or 0.0,
            map_fwhm_arcmin=beams[1] or 0.0,
            pixel_window=arguments.pixel_window,
            lmax=lmax,
        )
        return SkyMap(qu, coord, satellite.units)

    def matrix(self, sky: SkyMap) -> ObservationMatrix:
        """Return --obsmat, checked against the map that it is said to have made."""
        arguments = self.arguments
        matrix = read_obsmat(
            arguments.obsmat, order=arguments.obsmat_order, convention=arguments.obsmat_convention
        )
        as_qu(sky.qu, "the map", nside=matrix.nside, like="the observation matrix")
        check_cover(
            matrix.footprint[sky.qu.any(axis=0)],
            "the observation matrix",
            cure="Give the matrix of the scans that made this map, and check --obsmat-order",
            otherwise="are left out",
        )
        return matrix

    def window(self, observed: Array, coord: str | None) -> Array:
        """Return the window of --mask and --apodisation-deg on these pixels."""
        from ebleak.analysis.windows import window_and_scale

        mask = self.arguments.mask and read_mask(self.arguments.mask, coord=coord)
        window, scale = window_and_scale(observed, mask, self.arguments.apodisation_deg)
        self.resolved["apodisation_deg"] = scale
        return window

    def resolvent(
        self, matrix: ObservationMatrix, window: Array, regulariser: float | None = None
    ) -> "Resolvent":
        """Return the resolvent, with this regulariser if a map has already had one."""
        from ebleak.analysis.resolvent import Resolvent

        settings = {
            name.removeprefix("resolvent_"): value
            for name, value in given(self.arguments).items()
            if name.startswith(("resolvent_", "regulariser"))
        }
        if regulariser is not None:
            settings["regulariser"] = regulariser
        print(f"setting up the resolvent of {matrix.patch.size} map values", flush=True)
        resolvent = Resolvent(matrix, window, **settings)
        self.resolved["regulariser"] = resolvent.regulariser
        return resolvent

    def purification(self, matrix: ObservationMatrix, window: Array) -> Purification:
        """Return the stored purification, solving first if it is not there."""
        from ebleak.analysis.purification import DEFAULTS, purification_key, solve_purification

        arguments = self.arguments
        cut = {name: getattr(DEFAULTS, name) for name in ("regulariser", "eigenvalue_min")}
        cut |= {name: value for name, value in given(arguments).items() if name in cut}
        key = purification_key(matrix, window, **cut)
        path = arguments.purification or arguments.out.with_name(f"purification-{key}.h5")
        self.resolved |= {**cut, "purification": path}
        if path.exists():
            if (stored := read_purification(path)).key == key:
                print(f"reusing the purification {path}")
                return stored
            if not arguments.overwrite:
                raise EbleakError(
                    f"the purification {path} was solved for another matrix, mask, coverage or "
                    "setting. Choose another --purification, or give --overwrite."
                )
        if path.resolve() == arguments.out.resolve():
            raise EbleakError("--purification and --out are the same file. Give two names.")
        check_output(path, overwrite=arguments.overwrite)
        print(f"solving for the pure-B modes of {matrix.patch.size} map values", flush=True)
        solved = solve_purification(matrix, window, **cut)
        write_purification(path, solved, overwrite=arguments.overwrite, record=self.record())
        print(f"stored {len(solved.modes)} modes in {path}")
        return solved
