"""Rules for what the commands write: no file is lost, and each says how it was made."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from ebleak.errors import EbleakError, Setting
from ebleak.filetypes import is_file
from ebleak.formats.atomic import atomic_path
from ebleak.version import __version__


def file_identity(path: Path) -> tuple[int, int] | None:
    """Return what all names and links of a file have in common, or None if there is no file."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def refuse_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse to replace or remove any of `outputs` that is an input, under whatever name."""
    protected = set(map(file_identity, inputs)) - {None}
    for path in outputs:
        if file_identity(path) in protected:
            raise EbleakError(f"{path} is also an input. Choose another name for the output.")


def check_output(path: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a path that cannot be written, or whose file would be lost."""
    try:
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise EbleakError(
                f"cannot write {path}: its folder does not exist or is not writable. Create it "
                "or choose another."
            )
        if not path.exists():
            return
    except OSError as error:
        raise EbleakError(f"cannot write {path}: {error.strerror}. Choose another name.") from error
    if not path.is_file():
        raise EbleakError(f"{path} is not a file. Give the name of a file to write.")
    refuse_inputs([path], inputs)
    if not overwrite:
        raise EbleakError(
            f"{path} exists. Choose another name, or give ", Setting("overwrite"), "."
        )


@contextmanager
def new_file(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Write atomically, and spare a file that appears while the writing goes on."""
    check_output(path, overwrite=overwrite)
    with atomic_path(path) as partial:
        yield partial
        check_output(path, overwrite=overwrite)


def check_version(found: int, known: int, label: str) -> None:
    """Refuse a file in a format that is newer than this code."""
    if found > known:
        raise EbleakError(f"{label} is from a newer ebleak (format {found}). Upgrade to read it.")


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file's content."""
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        raise EbleakError(f"cannot read {path}: {error.strerror}. Check the path.") from error


def record(
    settings: Mapping[str, object], inputs: Iterable[Path] = (), known: Mapping[str, str] = {}
) -> str:
    """Return one line of JSON with the version, the settings and each input's SHA-256.

    It is plain ASCII with no apostrophe, so a FITS header or a comment line holds it unchanged.
    `known` has the SHA-256 of further inputs, by their paths.
    """
    digests = {str(path.absolute()): file_digest(path) for path in inputs if is_file(path)}
    entry = {"ebleak": __version__, "settings": settings, "inputs": {**known, **digests}}
    text = json.dumps(entry, default=str, separators=(",", ":"))
    return text.replace("'", "\\u0027").replace("&", "\\u0026").replace("\x7f", "\\u007f")
