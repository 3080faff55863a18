"""Explain why a binary file cannot be read: it is of another kind, or it is damaged."""

import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astropy.io.fits import VerifyError

from ebleak.errors import EbleakError
from ebleak.filetypes import file_kind

# What astropy, h5py, numpy, zipfile and TOAST raise on a file that is cut short or garbled.
_DAMAGE = (
    *(OSError, EOFError, ValueError, TypeError, LookupError, RuntimeError, AttributeError),
    *(SyntaxError, tokenize.TokenError, struct.error, zlib.error, zipfile.BadZipFile, VerifyError),
)


@contextmanager
def reading(path: Path, what: str, expected: str) -> Iterator[None]:
    """Explain a failure to read a file. `what` is its role, and `expected` its format."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise EbleakError(
            f"cannot read the {what} {path}: {error.strerror}. Check the path."
        ) from error
    try:
        yield
    except _DAMAGE as error:
        if kind := file_kind(path):
            raise EbleakError(
                f"the {what} {path} is {kind}, and not {expected}. Check that it is the right "
                "file, or convert it."
            ) from error
        raise EbleakError(
            f"the {what} {path} is truncated, damaged or not {expected}. Check that it is the "
            "right file, and copy or write it again."
        ) from error
