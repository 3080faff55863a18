"""Polarisation maps: from users' conventions to ours, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.conventions import (
    CONVENTION_KEYS,
    MICROKELVIN,
    inverted_unit,
    is_squared,
    parse_convention,
    parse_stokes,
    parse_unit,
)
from ebleak.formats.headers import (
    frame_of,
    implied_convention,
    open_maps,
    pixel_order,
    setting,
    unit_keys,
)
from ebleak.formats.healpix import table_hdu
from ebleak.formats.images import image_hdu
from ebleak.formats.instrument import BandpassFile
from ebleak.formats.map_file import MapFile
from ebleak.formats.outputs import check_version, new_file
from ebleak.formats.units import equivalent_ghz, microkelvin_of, stated_ghz
from ebleak.formats.weighted import unweighted, weight_columns, weights_beside
from ebleak.formats.writers import save_fits
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.healpix import nside_of
from ebleak.geometry.table import grid_of

# A table is stamped with the first version whose readers would find its taper. These purifications
# have an earlier one than the rest, and a map with no taper is of version 1.
FIRST_VERSIONS = {"matrix": 1, "resolvent": 2}
TABLE_VERSION, IMAGE_VERSION = 3, 4
# The rms of Q and U in uK, from a filtered B-mode sky to the noise of a Planck half mission.
PLAUSIBLE_UK = (0.01, 150.0)
# Outside these frequencies a map may be so many times brighter or noisier, as Planck's at 353 are.
CMB_BANDS_GHZ, OF_FOREGROUNDS = (50.0, 200.0), 10
# A header's frequency may be a nominal one, and differ from the band's by up to this factor.
NOMINAL = 1.25


@dataclass(frozen=True, eq=False)
class SkyMap:
    """A map in ebleak's conventions, with those of its file.

    In COSMO, Q and U refer to the axes e_theta (south) and e_phi (east), and
    Q + iU = -sum (E_lm + i B_lm) 2Y_lm, as in Zaldarriaga & Seljak (1997). IAU has the other sign
    of U.

    Attributes
    ----------
    values
        Q, U or I, Q, U in uK_CMB and COSMO, with zero where unobserved. HEALPix has the shape
        (2 or 3, npix) and RING order. CAR is a pixell map, shape (2 or 3, ny, nx).
    coord
        "C", "G" or "E" for equatorial, Galactic or ecliptic, or None if unknown.
    units, order, convention, blank
        How the file holds it: a unit such as "K_CMB", "uK_RJ" or "MJy/sr"; "RING" or "NESTED";
        "COSMO" or "IAU"; and the value of an unobserved pixel. They do not change the meaning of
        `values`.
    notes
        What ebleak has done to it, as header keys that begin with EB.
    window
        The taper that a purified map is already multiplied by, shape (npix,) or (ny, nx), or None.
    frequency_ghz
        That at which Rayleigh-Jeans or flux `units` are converted, or else None.
    stokes_axis
        Whether a CAR file has a STOKES axis, without which pixell ignores its `convention`. With
        None, an IAU map is written with one.
    """

    values: Array
    coord: str | None = None
    units: str = "uK_CMB"
    order: str = "RING"
    convention: str = "COSMO"
    blank: float = 0.0
    notes: Mapping[str, str] = field(default_factory=dict)
    window: Array | None = None
    frequency_ghz: float | None = None
    stokes_axis: bool | None = None

    @property
    def qu(self) -> Array:
        """Q and U in uK_CMB and COSMO, shape (2, npix) or (2, ny, nx): a view of `values`."""
        return self.values[-2:]

    @property
    def nside(self) -> int:
        """The Nside of a HEALPix map. A CAR map has none, and raises EbleakError."""
        return nside_of(grid_of(self.values))


def with_qu(sky: SkyMap, qu: Array) -> SkyMap:
    """Return a map with another Q and U, and any I as it was."""
    return replace(sky, values=grid_of(sky.values).wrap(np.concatenate([sky.values[:-2], qu])))


def with_zero_intensity(qu: Array) -> Array:
    """Return I = 0, Q and U."""
    return grid_of(qu).wrap(np.concatenate([np.zeros((1, *qu.shape[1:])), qu]))


def _stokes_columns(file: MapFile, given: Sequence[str] | None, setting: Setting) -> list[int]:
    """Return the numbers of the columns of Q, U or of I, Q, U."""
    listing = f"{file.label} has the columns {', '.join(file.names)}"
    if given is not None:
        names = [name.strip().upper() for name in given]
        if len(set(names)) != len(names) or len(names) not in (2, 3) or {*names} - {*file.names}:
            raise EbleakError(f"{listing}. Give ", setting, " two or three of them: Q,U or I,Q,U.")
        return [file.names.index(name) for name in names]
    found: dict[str, list[int]] = {"I": [], "Q": [], "U": []}
    for number, name in enumerate(file.names):
        if stokes := parse_stokes(name):
            found[stokes].append(number)
    if not found["Q"] and weight_columns(file):
        raise EbleakError(f"{file.label} is a matrix of weights. Give the map that goes with it.")
    if len(found["Q"]) != 1 or len(found["U"]) != 1 or len(found["I"]) > 1:
        raise EbleakError(
            f"{listing}, and not one Q and one U. A temperature-only map has no polarisation to "
            "work on. If Q and U are there under other names, give ",
            setting,
            " Q,U or I,Q,U.",
        )
    return found["I"] + found["Q"] + found["U"]


def warn_if_implausible(
    sky: SkyMap, label: str, prefix: str, frequency: float | BandpassFile | None = None
) -> None:
    """Warn if the polarisation looks a factor of 1000 from what a CMB map holds."""
    rms = np.linalg.norm(np.asarray(sky.qu).ravel()) / np.sqrt(np.count_nonzero(sky.qu))
    most = PLAUSIBLE_UK[1]
    if rms > most:
        ghz = frequency.read().centre if isinstance(frequency, BandpassFile) else frequency
        if ghz and not CMB_BANDS_GHZ[0] < ghz < CMB_BANDS_GHZ[1]:
            most *= OF_FOREGROUNDS
    if rms > most or (rms < PLAUSIBLE_UK[0] and "EBMETHOD" not in sky.notes):
        warn(
            f"read in {sky.units}, the polarisation of {label} has an rms of {rms:.2g} uK, where "
            "about 1 uK is usual. Its units may be wrong by a factor of 1000: check ",
            Setting(f"{prefix}_units", "units"),
            ".",
        )


def _weights_file(file: MapFile, path: Path, keys: list[str], given: Path | None) -> Path | None:
    """Return the file of a map's weights, if it is multiplied by any. Raise if they are missing."""
    inverse = [inverted_unit(file.header[key]) for key in keys]
    if file.header.get("WEIGHTED") in ("True", "T"):  # So spt3g says that it holds them too.
        if not (given or weight_columns(file)):
            raise EbleakError(
                f"{file.label} is multiplied by its weights, and does not hold them. Save it with "
                "them, or give ",
                Setting("map_weights", "weights"),
                " FILE.",
            )
        return given or path
    if given and keys and not any(inverse):
        raise EbleakError(
            f"{file.label} is in {file.header[keys[0]]}, so it is not multiplied by its weights. "
            "Leave them out."
        )
    if keys and not any(inverse):
        return None
    found = given or weights_beside(path)
    if found is None and keys:
        raise EbleakError(
            f"{file.label} is in {file.header[keys[0]]}, so it is multiplied by its weights. Name "
            "the two NAME_wmap and NAME_weights, or for the ground map give ",
            Setting("map_weights", "weights"),
            " FILE.",
        )
    return found


def _has_taper(notes: Mapping[str, str]) -> bool:
    if int(notes.get("EBFORMAT", 1)) == IMAGE_VERSION:
        return "EBWINDOW" in notes
    return notes.get("EBMETHOD") in FIRST_VERSIONS or notes.get("EBFORMAT") == str(TABLE_VERSION)


@dataclass(frozen=True)
class MapLayout:
    """How a file is to be read: its columns, its conventions and any file of weights.

    Attributes
    ----------
    frequency_ghz
        As a `SkyMap`'s.
    is_implied
        Whether the convention is neither stated nor given, and follows from the kind of file.
    """

    grid: Grid
    columns: list[int]
    names: list[str]
    units: str
    coord: str | None
    order: str
    convention: str
    weights: Path | None
    notes: dict[str, str]
    frequency_ghz: float | None
    is_implied: bool


def _frequency(
    file: MapFile, units: str, given: float | BandpassFile | None, setting: Setting
) -> float | None:
    """Return the frequency at which these units are converted, if they need one."""
    if units in MICROKELVIN:
        return None
    stated = stated_ghz(file.header)
    ghz = (
        equivalent_ghz(units, given.read()) if isinstance(given, BandpassFile) else given or stated
    )
    if not ghz:
        raise EbleakError(
            f"{file.label} is in {units}, which takes a frequency to convert to CMB units. Give ",
            setting,
            ".",
        )
    if stated and not 1 / NOMINAL < ghz / stated < NOMINAL:
        warn(f"{file.label} is for {stated:.4g} GHz, and its {units} are taken at {ghz:.4g} GHz.")
    return ghz


def _settle(
    file: MapFile,
    path: Path,
    prefix: str,
    *,
    units: str | None = None,
    coord: str | None = None,
    order: str | None = None,
    convention: str | None = None,
    columns: Sequence[str] | None = None,
    weights: Path | None = None,
    defaults: Mapping[str, str | None] | None = None,
    frequency: float | BandpassFile | None = None,
) -> MapLayout:
    def named(keyword: str) -> Setting:
        return Setting(f"{prefix}_{keyword}", keyword)

    silent, chosen = defaults or {}, _stokes_columns(file, columns, named("columns"))
    keys, unit_cure = unit_keys(file, chosen), (named("units"), " K, mK, uK, K_RJ or MJy/sr")
    if units is None and (squared := [x for x in keys if is_squared(file.header[x])]):
        raise EbleakError(
            f"{file.label} is in {file.header[squared[0]]}, so it holds weights or variances. Give "
            "the map that goes with it."
        )
    weights = _weights_file(file, path, keys, weights)
    units = setting(file, keys, lambda x: inverted_unit(x) or parse_unit(x), units, unit_cure)
    units = units or silent.get("units")
    if units is None:
        raise EbleakError(f"{file.label} does not state its units. Give ", *unit_cure, ".")
    coord = frame_of(file, coord, (named("coord"), " C, G or E"))
    sign_cure = (named("convention"), " COSMO or IAU")
    convention = setting(file, CONVENTION_KEYS, parse_convention, convention, sign_cure)
    convention = convention or silent.get("convention")
    implied = None if convention else implied_convention(file)
    convention = convention or implied or "COSMO"
    order = order or (None if "ORDERING" in file.header else silent.get("order"))
    order = pixel_order(file, order, (named("order"), " RING or NESTED"))
    notes = {key: text for key, text in file.header.items() if key.startswith("EB")}
    check_version(int(notes.get("EBFORMAT", 1)), IMAGE_VERSION, file.label)
    ghz = _frequency(file, units, frequency, named("frequency_ghz"))
    names = [file.names[number] for number in chosen]
    return MapLayout(
        file.grid,
        chosen,
        names,
        units,
        coord,
        order,
        convention,
        weights,
        notes,
        ghz,
        bool(implied),
    )


def load_layout(path: Path, what: str, prefix: str, **options: Any) -> MapLayout:
    """Return how `load_map` would read a map, without reading its values."""
    with open_maps(path, what) as file:
        return _settle(file, path, prefix, **options)


def load_map(
    path: Path, what: str, prefix: str, *, may_be_empty: bool = False, **options: Any
) -> SkyMap:
    """Read a map, as `read_map` does. Messages call it `what`, and its settings PREFIX_units etc.

    The option `defaults` has values for the others, which hold only where the header is silent.
    """
    with open_maps(path, what) as file:
        settled = _settle(file, path, prefix, **options)
        values, blanks = file.read(settled.columns, settled.order)
    if settled.is_implied:
        # It names no file, so that a thousand simulations draw it once.
        warn(
            f"a {what} with no POLCCONV that has a STOKES axis, or is spt3g's, is taken to be IAU, "
            "as pixell and spt3g take it. To be sure, give ",
            Setting(f"{prefix}_convention", "convention"),
            " IAU or COSMO.",
        )
    if settled.weights:
        values = unweighted(values, settled.weights, settled.order, file.label)
    if not (may_be_empty or values[-2:].any()):
        raise EbleakError(
            f"Q and U of the {what} {path} are zero or unobserved in every pixel, as in a "
            "temperature-only map. Give a polarisation map."
        )
    values *= microkelvin_of(settled.units, settled.frequency_ghz)
    if settled.convention == "IAU":
        values[-1] *= -1
    taper = None
    if _has_taper(settled.notes):
        (taper,) = read_extension(path, "window of the purified map", "WINDOW")
    blank = file.grid.blank if blanks else 0.0
    return SkyMap(
        values,
        settled.coord,
        settled.units,
        settled.order,
        settled.convention,
        blank,
        settled.notes,
        taper,
        settled.frequency_ghz,
        None if file.grid.has_orders else file.stokes_axis,
    )


def read_map(
    path: str | Path,
    *,
    units: str | None = None,
    coord: str | None = None,
    order: str | None = None,
    convention: str | None = None,
    columns: Sequence[str] | None = None,
    weights: str | Path | None = None,
    frequency_ghz: float | None = None,
) -> SkyMap:
    """Read a HEALPix or CAR polarisation map, from FITS or HDF5.

    Parameters
    ----------
    path
        The file, in any layout of docs/formats.md.
    units, coord, order, convention
        What the header lacks or has wrong: a unit such as "K", "uK", "K_RJ" or "MJy/sr"; "C", "G"
        or "E"; "RING" or "NESTED"; "COSMO" or "IAU". With no word of the convention it is COSMO,
        but IAU for a cube with a STOKES axis and for spt3g's images.
    columns
        The names of the columns of Q, U or of I, Q, U, if they are not the usual ones.
    weights
        The file of the weights W, if the file holds W m. The result is then m. Those of NAME_wmap
        are found in NAME_weights.
    frequency_ghz
        For Rayleigh-Jeans and flux units. The default is the header's.

    Returns
    -------
    SkyMap
        Its `values` are in uK_CMB, COSMO and RING order, so the U of an IAU file has changed sign.
        They are zero where Q or U is NaN, infinite or UNSEEN. The frame is not changed.

    Raises
    ------
    EbleakError
        If the file is damaged, has no Q and U, or leaves its units or its order in doubt.
    """
    sky = load_map(
        Path(path),
        "map",
        "map",
        units=units,
        coord=coord,
        order=order,
        convention=convention,
        columns=columns,
        weights=Path(weights) if weights else None,
        frequency=frequency_ghz,
    )
    warn_if_implausible(sky, f"the map {path}", "map", frequency_ghz)
    return sky


def read_extension(path: Path, what: str, name: str) -> Array:
    """Return the whole maps that `extension` stored."""
    with open_maps(path, what, name) as file:
        return file.read(file.maps, "RING")[0]


def extension(columns: Mapping[str, Array], grid: Grid, name: str) -> fits.hdu.base.ExtensionHDU:
    """Return an extension that holds whole maps. A table has only the pixels where any is not 0."""
    values = np.array(list(columns.values()))
    if not grid.has_orders:
        return image_hdu(values, grid, name)
    pixels = np.flatnonzero(values.any(axis=0))
    partial = {"PIXEL": pixels, **dict(zip(columns, values[:, pixels], strict=True))}
    return table_hdu(partial, grid, name, "RING")


def _stored_rows(sky: SkyMap, grid: Grid) -> Array:
    """Return the values as the file holds them, but in our own order of pixels."""
    values = grid.flat(sky.values)
    stored = values / microkelvin_of(sky.units, sky.frequency_ghz)
    if sky.convention == "IAU":
        stored[-1] *= -1
    unobserved = ~values[-2:].any(axis=0) & (values == 0)
    if len(values) == 3 and values[0].any():
        unobserved[0] = values[0] == 0  # I may have gaps of its own.
    stored[unobserved] = sky.blank
    return stored


def _stamp(sky: SkyMap, grid: Grid) -> dict[str, object]:
    """Return the keys that give the format's version, and by which a taper is found."""
    method = sky.notes.get("EBMETHOD", "")
    if method not in FIRST_VERSIONS and "EBSET" not in sky.notes:
        method = "matrix"
    if sky.window is None:
        return {"EBFORMAT": 1 if grid.has_orders else IMAGE_VERSION}
    if grid.has_orders:
        return {"EBMETHOD": method, "EBFORMAT": FIRST_VERSIONS.get(method, TABLE_VERSION)}
    return {"EBMETHOD": method, "EBFORMAT": IMAGE_VERSION, "EBWINDOW": True}


def map_hdus(sky: SkyMap) -> fits.HDUList:
    """Return what `write_map` writes."""
    grid = grid_of(sky.values)
    stored = _stored_rows(sky, grid)
    if grid.has_orders:
        if sky.order == "NESTED":
            stored = stored[:, grid.restored(np.arange(grid.npix), sky.order)]
        names = [f"{name}_STOKES" for name in "IQU"[-len(stored) :]]
        table = table_hdu(dict(zip(names, stored, strict=True)), grid, "MAP", sky.order, sky.units)
        hdus = fits.HDUList([fits.PrimaryHDU(), table])
    else:
        hdus = fits.HDUList([image_hdu(grid.unflat(stored), grid)])
        hdus[0].header["BUNIT"] = sky.units.removesuffix("_CMB")
        if sky.stokes_axis or (sky.stokes_axis is None and sky.convention == "IAU"):
            axis = {"CTYPE3": "STOKES", "CRPIX3": 1.0, "CRVAL3": 4.0 - len(stored), "CDELT3": 1.0}
            hdus[0].header.update(axis, WCSAXES=3)
    header = hdus[-1].header
    if sky.units not in MICROKELVIN:
        header["FREQ"] = (sky.frequency_ghz, "GHz, at which the units are converted")
    header["POLCCONV"] = sky.convention
    if sky.coord:
        header["COORDSYS"] = sky.coord
    header.update({key: text for key, text in sky.notes.items() if key != "EBWINDOW"})
    header.update(_stamp(sky, grid))
    if sky.window is not None:
        taper = grid.take(sky.window, grid_of(sky.window, expected=grid))
        hdus.append(extension({"WINDOW": taper}, grid, "WINDOW"))
    return hdus


def write_map(path: str | Path, sky: SkyMap, *, overwrite: bool = False) -> None:
    """Write a map as FITS in float64. The file appears whole or not at all.

    Parameters
    ----------
    path
        The file, which is compressed if its name ends in .gz.
    sky
        The map, whose `values` are in uK_CMB, COSMO and RING order. They are converted to its
        `units`, `convention` and `order`, and unobserved pixels get its `blank`.
    overwrite
        Whether a file that is there may be replaced.
    """
    hdus = map_hdus(sky)
    with new_file(Path(path), overwrite=overwrite) as partial:
        save_fits(partial, hdus)
