"""The errors and warnings of a check, and as much of a manifest as can be read in spite of them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ebleak.errors import EbleakError, noted
from ebleak.inputs.manifest import Manifest, manifest_faults, manifest_of, manifest_tables
from ebleak.methods.table import METHODS


@dataclass
class Problems:
    """The texts of errors and of warnings, each once and in the order in which they arose."""

    errors: dict[str, None] = field(default_factory=dict)
    warnings: dict[str, None] = field(default_factory=dict)

    def add(self, *errors: str) -> None:
        """Keep some errors."""
        self.errors |= dict.fromkeys(errors)

    @contextmanager
    def kept(self, naming: AbstractContextManager[None] | None = None) -> Iterator[None]:
        """Keep the warnings of a block, and the error that ends it, and then go on."""
        with noted(shown=False) as said:
            try:
                with naming or nullcontext():
                    yield
            except EbleakError as error:
                self.add(str(error))
        self.warnings |= dict.fromkeys(said)


def existing(names: Sequence[str | Path]) -> list[Path]:
    """Return the files that are there. The manifest's own faults name the others."""
    return [Path(name) for name in names if name and os.path.exists(name)]  # noqa: PTH110


def _remove(tables: dict[str, Any], place: Sequence[int | str]) -> bool:
    """Remove the key at a place, or the last one on the way there. Say whether there was one."""
    while len(place) > 1 and isinstance(inner := tables.get(str(place[0])), dict):
        if place[1] not in inner:
            break
        tables, place = inner, place[1:]
    return bool(place) and tables.pop(str(place[0]), None) is not None


def _without_faults(tables: dict[str, Any], path: Path, problems: Problems) -> Manifest | None:
    """Return the manifest less its bad keys, and less any table that cannot do without them."""
    # The method decides only which keys are needed, and KS needs the fewest.
    if not isinstance(tables.get("method"), str):
        tables["method"] = "ks"
    while True:
        try:
            Manifest.model_validate(tables)
            break
        except ValidationError as error:
            if not _remove(tables, error.errors()[0]["loc"]):
                return None
    try:
        return manifest_of(tables, path)
    except EbleakError as error:
        problems.add(*_faults_in(error, path))
    names = dict.fromkeys([tables["method"], *tables.get("compare", [])])
    method, *others = [name for name in names if name in METHODS] or ["ks"]
    return manifest_of(tables | {"method": method, "compare": others}, path)


def _faults_in(error: EbleakError, path: Path) -> list[str]:
    return str(error).removeprefix(f"{path}: ").split("\n  ")


def readable_manifest(path: Path, overrides: Sequence[str], problems: Problems) -> Manifest | None:
    """Return a manifest, or what is sound of it, and keep every fault of its keys."""
    tables = None
    with problems.kept():
        tables = manifest_tables(path, overrides)
    if tables is None:
        return None
    manifest: Manifest | None
    try:
        manifest = manifest_of(tables, path)
    except EbleakError as error:
        problems.add(*_faults_in(error, path))
        # A blind analysis stays so, even if that very key is mistyped.
        is_blind = any(key.lower().startswith("bl") and x is not False for key, x in tables.items())
        manifest = _without_faults(tables | {"blind": is_blind}, path, problems)
    if manifest:
        problems.add(*manifest_faults(manifest))
    return manifest
