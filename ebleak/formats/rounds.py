"""The folder of `ebleak refine MAPS.toml`.

Its top holds the skies, the pipeline's maps of them, and `next.json`. A round that is finished has
been copied into `state/`, from which alone the next round and the analysis read it. A band's
progress is written last, so a job that is killed leaves the round before.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.atomic import write_text
from ebleak.formats.grids import restored_grid, stored_grid
from ebleak.formats.outputs import check_version
from ebleak.formats.passes import History, restored_history, stored_history
from ebleak.formats.products import (
    DamagedError,
    Product,
    as_bytes,
    as_text,
    read_product,
    write_product,
)
from ebleak.geometry.patch import Patch

FORMAT_VERSION = 1
NEXT, STATE = "next.json", "state"


@dataclass
class Track:
    """Some maps that take their passes together: a band's splits, or those of its simulations.

    `sources` has a few numbers for each map, by which it is known again.
    """

    sources: list[list[float]] = field(default_factory=list)
    count: int = 0


@dataclass
class Progress:
    """How far a band, or a named null test, has come.

    Attributes
    ----------
    angle_deg, empty_pass
        The keys of the manifest on which its passes depend.
    changes, expected_change
        How far each pass moved the worst band power, and how far another would, in error bars.
    is_finished, has_converged
        Whether its splits take no further pass, and whether that is because they need none.
    filters
        For each split, the first one that is filtered alike. It is empty until the first round is
        in.
    transfer_skies, is_calibrated
        How many B-only skies each distinct filter takes, and whether all of them are in.
    """

    splits: Track
    simulations: Track = field(default_factory=Track)
    angle_deg: float = 0.0
    empty_pass: bool = False
    changes: list[float] = field(default_factory=list)
    expected_change: float | None = None
    is_finished: bool = False
    has_converged: bool = False
    filters: list[int] = field(default_factory=list)
    transfer_skies: int = 0
    is_calibrated: bool = False


@dataclass(frozen=True)
class RoundsFolder:
    """The files of one band in a folder of passes. A `name` is that of a sky, without the band."""

    path: Path
    band: str

    def file(self, name: str, kind: str, number: int | None = None) -> Path:
        """Return where a "sky" or its "seen" is, with the number of any pass."""
        return self.path / f"{self.band}_{name}_{kind}{number or ''}.fits"

    def state(self, name: str) -> Path:
        """Return the file of a part of its state."""
        return self.path / STATE / self.band / f"{name}.h5"

    @property
    def _progress(self) -> Path:
        return self.path / STATE / self.band / "progress.json"

    def state_files(self) -> list[Path]:
        """Return all that an analysis may read."""
        return sorted(self._progress.parent.glob("[!.]*"))

    def _lost(self, path: Path) -> EbleakError:
        return EbleakError(
            f"{path} is damaged or missing. Restore it, or delete {path.parent} and call `ebleak "
            "refine` until it has read this band's rounds again."
        )

    def read_progress(self) -> Progress | None:
        """Return its progress, or None if it has not begun."""
        if not self._progress.exists():
            return None
        try:
            facts = json.loads(self._progress.read_text(encoding="utf-8"))
            check_version(facts.pop("format_version"), FORMAT_VERSION, str(self._progress))
            tracks = {key: Track(**facts[key]) for key in ("splits", "simulations")}
            return Progress(**facts | tracks)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise self._lost(self._progress) from None

    def write_progress(self, progress: Progress) -> None:
        """Finish a round."""
        facts = {"format_version": FORMAT_VERSION, **asdict(progress)}
        self._progress.parent.mkdir(parents=True, exist_ok=True)
        write_text(self._progress, json.dumps(facts, indent=1))

    def _write(self, name: str, facts: Mapping[str, Any], arrays: Product) -> None:
        self._progress.parent.mkdir(parents=True, exist_ok=True)
        write_product(self.state(name), {"facts": as_bytes(json.dumps(facts)), **arrays})

    def _read(self, name: str) -> tuple[dict[str, Any], Product]:
        try:
            arrays = read_product(self.state(name))
        except DamagedError:
            raise self._lost(self.state(name)) from None
        return json.loads(as_text(arrays.pop("facts"))), arrays

    def write_history(self, name: str, history: History) -> None:
        """Store a map's passes, and the sky that would come next."""
        self._write(f"{name}_after{history.number - 1}", *stored_history(history))

    def read_history(self, name: str, count: int) -> History:
        """Return a map's history after so many passes."""
        return restored_history(*self._read(f"{name}_after{count}"), str(self.path))

    def drop_histories(self, name: str, but_for: int) -> None:
        """Delete a map's earlier histories, which the latest one holds too."""
        for path in self._progress.parent.glob(f"{name}_after*.h5"):
            if path != self.state(f"{name}_after{but_for}"):
                path.unlink()

    def write_on_patch(self, name: str, patch: Patch, arrays: Product) -> None:
        """Store some arrays with the pixels that they belong to."""
        self._write(name, stored_grid(patch.grid), {"pixels": patch.pixels, **arrays})

    def read_on_patch(self, name: str) -> tuple[Patch, Product]:
        """Undo `write_on_patch`."""
        facts, arrays = self._read(name)
        grid = restored_grid(facts, str(self.path))
        return Patch(grid, np.asarray(arrays.pop("pixels"))), arrays


def write_next(folder: Path, entries: Sequence[Mapping[str, object]]) -> None:
    """Write the list of the skies that the pipeline is to filter."""
    write_text(folder / NEXT, "[" + ",\n ".join(map(json.dumps, entries)) + "]\n")
