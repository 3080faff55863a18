"""Which ebleak is running, and with which libraries."""

import contextlib
import hashlib
import json
import platform
import subprocess
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from ebleak.version import __version__

PACKAGE = Path(__file__).resolve().parent.parent
GIT_SECONDS = 20


def _git(package: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(package), *arguments]
    return subprocess.run(
        command, capture_output=True, text=True, errors="replace", check=True, timeout=GIT_SECONDS
    ).stdout.strip()


def commit_of(package: Path) -> tuple[str | None, bool | None]:
    """Return the commit of the package in a folder, and whether it has been edited since.

    A checkout knows both. pip notes the commit of a git URL, and a wheel knows neither. A
    repository that merely lies around an installed package is not ebleak's, and is not asked.
    """
    if (package.parent / ".git").exists():
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            _git(package, "ls-files", "--error-unmatch", "version.py")
            changes = _git(package, "status", "--porcelain", "--", ".")
            return _git(package, "rev-parse", "HEAD"), bool(changes)
    for installed in metadata.distributions(name="ebleak", path=[str(package.parent)]):
        with contextlib.suppress(ValueError, KeyError, TypeError):
            origin = json.loads(installed.read_text("direct_url.json") or "")
            return str(origin["vcs_info"]["commit_id"]), None
    return None, None


def source_digest(package: Path) -> str:
    """Return one SHA-256 of the package's Python files, which tells two codes apart anywhere."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        with contextlib.suppress(OSError):
            content = hashlib.sha256((package / name).read_bytes()).hexdigest()
            digest.update(f"{content}  {name}\n".encode(errors="surrogateescape"))
    return digest.hexdigest()


def _libraries() -> dict[str, str]:
    """Return the version of each installed library. Of two, Python imports the first."""
    versions: dict[str, str] = {}
    for installed in metadata.distributions():
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            about = installed.metadata
            if about["Name"] and about["Version"]:
                versions.setdefault(about["Name"].lower(), about["Version"])
    versions.pop("ebleak", None)
    return dict(sorted(versions.items()))


@cache
def software() -> dict[str, Any]:
    """Return all that is known of the code that runs, as JSON takes it."""
    commit, modified = commit_of(PACKAGE)
    return {
        "version": __version__,
        "commit": commit,
        "modified": modified,
        "source_sha256": source_digest(PACKAGE),
        "python": platform.python_version(),
        "platform": f"{platform.system()} {platform.release()} {platform.machine()}",
        "libraries": _libraries(),
    }
