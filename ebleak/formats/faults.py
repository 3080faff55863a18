"""One message for every way in which a binary file can be unreadable."""

import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astropy.io.fits import VerifyError

from ebleak.errors import EbleakError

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
        raise EbleakError(
            f"the {what} {path} is truncated, damaged or not {expected}. Check that it is the "
            "right file, and copy or write it again."
        ) from error
