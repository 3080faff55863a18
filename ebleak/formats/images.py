"""Maps that are images with a WCS, as pixell and others write them in FITS and in HDF5."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import h5py
import numpy as np
from astropy.io import fits

from ebleak.errors import EbleakError
from ebleak.formats.conventions import parse_stokes
from ebleak.formats.loose_car import LooseCar
from ebleak.formats.map_file import MapFile, header_texts, plane_names
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.table import grid_in

_LONGITUDE, _LATITUDE = re.compile(r"(RA--|.LON)-"), re.compile(r"(DEC-|.LAT)-")
_OF_AXIS = re.compile(r"(NAXIS|CTYPE|CRPIX|CRVAL|CDELT|CUNIT|CROTA|CD|PC)(\d)(?:_(\d))?")
# The keys in which a file with one image for each Stokes parameter may name it.
_NAMING_KEYS = ("EXTNAME", "DESCR", "STOKES", "COMP", "POLTYPE")
_FITS_STOKES = dict(enumerate("IQUV", 1))


def _sky_axes(header: Mapping[str, Any]) -> tuple[int, int] | None:
    """Return the numbers of the axes of longitude and latitude, as FITS counts them."""
    types = [str(header.get(f"CTYPE{i}", "")) for i in range(1, 5)]
    found = [
        [i for i, ctype in enumerate(types, 1) if x.match(ctype)] for x in (_LONGITUDE, _LATITUDE)
    ]
    return (found[0][0], found[1][0]) if all(found) else None


def _renumbered(header: Mapping[str, Any], axes: tuple[int, int]) -> dict[str, Any]:
    """Return a header in which those two axes are the first and the second, and the only ones."""
    numbers, result = {str(axis): str(i) for i, axis in enumerate(axes, 1)}, {}
    for key, value in header.items():
        if not (match := _OF_AXIS.fullmatch(key)):
            result[key] = value
        elif all(digit in numbers for digit in match.groups()[1:] if digit):
            result[match[1] + "_".join(numbers[digit] for digit in match.groups()[1:] if digit)] = (
                value
            )
    return result


def _names(header: Mapping[str, Any], planes: tuple[int, ...]) -> list[str]:
    names = plane_names(planes)
    for i in range(1, 5):
        if header.get(f"CTYPE{i}") == "STOKES" and int(header[f"NAXIS{i}"]) == len(names):
            value, pixel, step = (
                float(header.get(f"{x}{i}", 1)) for x in ("CRVAL", "CRPIX", "CDELT")
            )
            codes = [round(value + (n + 1 - pixel) * step) for n in range(len(names))]
            return [_FITS_STOKES.get(code, f"STOKES_{code}") for code in codes]
    return names


def _grid(header: dict[str, Any], label: str, *, loosely: bool) -> tuple[Grid, LooseCar | None]:
    """Return an image's grid. With `loosely` that may be one on which it is only looked up."""
    try:
        grid = grid_in({key: header[key] for key in header if key != "NSIDE"}, label)
    except EbleakError:
        if not loosely:
            raise
        loose = LooseCar.around(header, label)
        return loose.grid, loose
    if grid is None:
        raise EbleakError(
            f"{label} is an image in the projection {header['CTYPE1'][-3:]}. ebleak takes CAR and "
            "HEALPix: reproject it."
        )
    return grid, None


def _image(
    header: Mapping[str, Any],
    shape: tuple[int, ...],
    data: Callable[[], Any],
    label: str,
    *,
    loosely: bool,
) -> MapFile:
    axes = _sky_axes(header)
    assert axes is not None
    header = {**header, **{f"NAXIS{i}": size for i, size in enumerate(shape[::-1], 1)}}
    plain = _renumbered(header, axes)
    grid, loose = _grid(plain, label, loosely=loosely)
    across, down = (len(shape) - axis for axis in axes)
    planes = tuple(size for axis, size in enumerate(shape) if axis not in (across, down))

    def column(number: int) -> Array:
        leading = iter(np.unravel_index(number, planes) if planes else ())
        index = (slice(None) if i in (across, down) else next(leading) for i in range(len(shape)))
        plane = np.asarray(data()[tuple(index)])
        plane = plane.T if across < down else plane
        return (loose.looked_up(plane) if loose else plane).ravel()

    return MapFile(
        label,
        header_texts(plain.items()),
        _names(header, planes),
        grid,
        column,
        stokes_axis=any(header.get(f"CTYPE{i}") == "STOKES" for i in range(1, 5)),
        area=loose.area if loose else 1.0,
    )


def in_hdf5(file: h5py.File, label: str, *, loosely: bool) -> MapFile | None:
    """Return the map of pixell, if the file is one."""
    if "wcs" not in file:
        return None
    extra = [(key, item) for key, item in file.items() if getattr(item, "shape", None) == ()]
    header = header_texts((key, item[()]) for key, item in [*extra, *file["wcs"].items()])
    data = file["data"]
    if not _sky_axes(header):
        return None
    return _image(header, data.shape, lambda: data, label, loosely=loosely)


def _stated_name(hdu: fits.ImageHDU) -> str | None:
    """Return the Stokes parameter that an image holds, or which of spt3g's weights."""
    if hdu.header.get("ISWEIGHT"):
        return str(hdu.header.get("WTYPE")).upper()
    return next(filter(None, (parse_stokes(str(hdu.header.get(x))) for x in _NAMING_KEYS)), None)


def in_fits(
    hdus: fits.HDUList, label: str, extension: str | None, *, loosely: bool
) -> MapFile | None:
    """Return the map in the first image, or in one for each Stokes parameter, if there is any."""

    def read(hdu: fits.ImageHDU) -> MapFile:
        header = {**hdus[0].header, **hdu.header}
        return _image(header, hdu.shape, lambda: hdu.data, label, loosely=loosely)

    def is_map(hdu: Any) -> bool:
        return bool(hdu.is_image and hdu.shape and _sky_axes({**hdus[0].header, **hdu.header}))

    if extension:
        return read(hdus[extension]) if is_map(hdus[extension]) else None
    first = hdus[0] if hdus[0].shape else hdus[1]
    if not is_map(first):
        return None
    leading = read(first)
    if len(leading.names) > 1:
        return leading
    images = [hdu for hdu in hdus if is_map(hdu) and hdu.shape == first.shape]
    parts = list(map(read, images))
    if len(parts) == 1 or any(part.grid != leading.grid for part in parts):
        return leading
    named = list(map(_stated_name, images))
    names = plane_names((len(parts),))
    if any(named) or any(hdu.name not in ("", "PRIMARY") for hdu in images):
        names = [name or hdu.name or "UNNAMED" for name, hdu in zip(named, images, strict=True)]
    units = {f"TUNIT{n}": x.header["BUNIT"] for n, x in enumerate(parts, 1) if "BUNIT" in x.header}
    header = leading.header | units
    return replace(leading, header=header, names=names, column=lambda n: parts[n].column(0))


def image_hdu(values: Array, grid: Grid, name: str | None = None) -> fits.ImageHDU:
    """Return whole maps as the primary image, or as an extension with a name."""
    array = np.asarray(values, dtype=float)
    hdu = fits.ImageHDU(array, name=name) if name else fits.PrimaryHDU(array)
    hdu.header["WCSAXES"] = 2
    hdu.header.update({key: value for key, value in grid.header().items() if "NAXIS" not in key})
    return hdu
