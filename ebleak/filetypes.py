"""Say what a file is, so that one in another format is not taken for a damaged one."""

import gzip
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path

_BY_FIRST_BYTES = {
    b"\x93NUMPY": "a NumPy .npy array",
    **{bytes([0x80, protocol]): "a Python pickle" for protocol in range(2, 6)},
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"%PDF": "a PDF document",
    b"\xd0\xcf\x11\xe0": "an old Excel or Word document",
    b"MATLAB": "a MATLAB file",
    b"SR\x00\x04": "an IDL save file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"PAR1": "a Parquet table",
    b"#ASDF": "an ASDF file",
    b"SQLite format": "an SQLite database",
    b"\x28\xb5\x2f\xfd": "a file compressed with zstd",
    b"\xfd7zXZ": "a file compressed with xz",
    b"BZh": "a file compressed with bzip2",
}
_FITS = b"SIMPLE  ="


def is_file(path: Path) -> bool:
    """Say whether a file is there. `Path.is_file` raises for a name that is too long to be."""
    return os.path.isfile(path)  # noqa: PTH113


def is_folder(path: Path) -> bool:
    """Say whether a folder is there, as `is_file` does for a file."""
    return os.path.isdir(path)  # noqa: PTH112


def is_fits(path: Path) -> bool:
    """Say whether a file begins as FITS does, gzipped or not."""
    try:
        with path.open("rb") as stream:
            start = stream.read(len(_FITS))
        if start.startswith(b"\x1f\x8b"):
            with gzip.open(path) as unpacked:
                start = unpacked.read(len(_FITS))
    except (OSError, EOFError, zlib.error):
        return False  # Reading it as text then names the fault.
    return start == _FITS


def _listing(names: Iterable[object]) -> str:
    texts = [repr(str(name)[:30]) for name in names]
    return ", ".join(texts[:6]) + (" and more" if len(texts) > 6 else "") or "nothing"


def _fits(path: Path) -> str:
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        hdus.verify("silentfix+ignore")
        if path.stat().st_size % 2880 and path.read_bytes()[:2] != b"\x1f\x8b":
            raise EOFError
        if any(hdu.header.get("PIXTYPE") == "HEALSPARSE" for hdu in hdus):
            return "a HealSparse map"
        if any(hdu.header.get("SACCTYPE") for hdu in hdus):
            return "a SACC file"
        filled = [hdu for hdu in hdus if hdu.data is not None]
        header = filled[0].header
        if not filled[0].is_image:
            return f"a FITS table with the columns {_listing(filled[0].columns.names)}"
        if "CTYPE1" in header:
            return f"a FITS image in the projection {_listing([header['CTYPE1'][-3:]])}"
        return "a FITS image with no coordinates"


def _zip(path: Path) -> str | None:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if archive.testzip():
            return None
    if all(name.endswith(".npy") for name in names):
        return f"a NumPy .npz with the arrays {_listing(name[:-4] for name in names)}"
    return "an Office document" if "[Content_Types].xml" in names else "a zip archive"


def _hdf5(path: Path) -> str:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return f"an HDF5 file that holds {_listing(file)}"


def _binary_kind(path: Path, start: bytes) -> str | None:
    if start.startswith(b"\x1f\x8b"):
        with gzip.open(path) as stream:
            inside = stream.read(len(_FITS))
            while stream.read(2**24):  # To its end, where a cut shows.
                pass
        return _fits(path) if inside == _FITS else "a file compressed with gzip"
    for first, describe in ((_FITS, _fits), (b"PK\x03\x04", _zip), (b"\x89HDF", _hdf5)):
        if start.startswith(first):
            return describe(path)
    if start[257:262] == b"ustar":
        return "a tar archive"
    if path.suffix == ".g3":
        return "a G3 file"
    return next((name for first, name in _BY_FIRST_BYTES.items() if start.startswith(first)), None)


def file_kind(path: Path, *, binary: bool = False) -> str | None:
    """Return what a file is, or None if that is not known or it is not whole.

    With `binary`, text counts as not known.
    """
    try:
        with path.open("rb") as stream:
            start = stream.read(512)
        kind = _binary_kind(path, start)
    except Exception:  # Each library has its own errors for a file that is cut short.
        return None
    printable = sum(32 <= byte < 127 or byte in b"\t\r\n" for byte in start) > 0.95 * len(start)
    return kind or ("text" if printable and not binary else None)
