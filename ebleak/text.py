"""Read text files however an editor saved them."""

import codecs
from pathlib import Path

from ebleak.errors import EbleakError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, drop a byte-order mark, and end every line with LF."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    # UTF-16 with no mark shows in its first character, which is ASCII in all our formats.
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, what: str) -> str:
    """Return the text of a file. `what` names its role in error messages."""
    try:
        return decode(path.read_bytes())
    except OSError as error:
        raise EbleakError(
            f"cannot read the {what} {path}: {error.strerror}. Check the path."
        ) from error
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise EbleakError(
            f"the {what} {path} is not UTF-8 or UTF-16 text (line {line}). Save it as UTF-8."
        ) from error
