"""The files of a pass: a sky, and what the user's pipeline made of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.headers import check_frames
from ebleak.formats.maps import SkyMap, with_qu
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.passes import History, read_history
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.regrid import binned
from ebleak.geometry.table import grid_of
from ebleak.ground.stand_ins import NoFilter
from ebleak.inputs.reading import MapReader, MaskFile
from ebleak.inputs.splits import common_pixels
from ebleak.pipeline.passes import fingerprint, is_same
from ebleak.pipeline.refinement import Refiner, Taken, on_pixels
from ebleak.pipeline.window import masked_hits


@dataclass(frozen=True)
class SeenReader:
    """Reads what a pipeline has made of skies, on the pixels of the map that they belong with.

    Attributes
    ----------
    hits
        The map's file of hits. It may be as fine as the pipeline's maps, and then weights them.
    prefix, stated
        What the user has said of these files, which overrules their headers.
    """

    reader: MapReader
    ground: SkyMap
    hits: MaskFile | None = None
    prefix: str = ""
    stated: dict[str, Any] = field(default_factory=dict)

    def _coarsened(self, qu: Array, grid: Grid) -> Array:
        fine, weights = grid_of(qu), 1.0 * qu.any(axis=0)
        known = (self.reader, self.ground.coord)
        of_file = grid_of(self.hits.read(known[0], None, known[1])) if self.hits else grid
        if self.hits and of_file.resolution < 1.01 * fine.resolution:
            weights *= self.hits.read(known[0], fine, known[1])
        else:
            warn(
                f"your pipeline's maps have {fine}, and are averaged down with equal weights. If "
                "the data were averaged by their hits, that leaves leakage: give those finer hits "
                "as ",
                Setting("hits"),
                ".",
            )
        return binned(qu, weights, grid)

    def read(self, path: Path, *, may_be_empty: bool = False) -> Array:
        """Return Q and U of one file."""
        stated = self.stated | {"may_be_empty": may_be_empty}
        seen = self.reader.read_beside(path, "filtered sky", self.prefix, **stated)
        check_frames(self.ground.coord, seen.coord, ("the map", str(path)))
        grid, found = grid_of(self.ground.values), grid_of(seen.values)
        if found.whole == grid.whole:
            return grid.take(seen.qu, found)
        if type(found) is not type(grid) or found.resolution > 0.9 * grid.resolution:
            raise EbleakError(
                f"{path} has {found}, but the map has {grid}. Bin it on the map's pixels, or on "
                "finer ones that fill them."
            )
        return self._coarsened(seen.qu, grid) if seen.qu.any() else 0 * self.ground.qu


def less_empty(seen: Array, empty: Array) -> Array:
    """Return the pipeline's map of a sky, less its map of an empty one."""
    return seen - empty * seen.any(axis=0)


@dataclass(frozen=True, eq=False)
class PassFiles:
    """Q and U of a sky and of the pipeline's map of it, which messages call `what`."""

    sky: Array
    seen: Array
    history: History | None
    what: str

    @classmethod
    def read(cls, reader: SeenReader, paths: Sequence[Path]) -> "PassFiles":
        """Read SKY, SEEN and any map of an empty sky."""
        sky, seen = reader.reader.read_beside(paths[0], "sky"), reader.read(paths[1])
        check_frames(reader.ground.coord, sky.coord, ("the map", str(paths[0])))
        for path in paths[2:]:
            seen = less_empty(seen, reader.read(path, may_be_empty=True))
        return cls(sky.qu, seen, read_history(paths[0], sky), str(paths[1]))

    def taken(
        self, ground: SkyMap, model: ObservationMatrix, mask: Array | None, hits: Array | None
    ) -> Taken:
        """Return what this pass and those before it take from a map. Collective."""
        if ground.window is not None:
            raise EbleakError(
                "a pass cannot correct a map that is purified. Give the original map."
            )
        qu, history = ground.qu, self.history
        refiner = Refiner(qu, model, masked_hits(common_pixels([qu], model), mask, hits))
        checked = refiner.checked(self.sky, self.seen, history, self.what)
        number, error = history.number if history else 1, checked.error(refiner.hits)
        if isinstance(model, NoFilter):
            print(f"pass {number}, with no model")
        else:
            print(f"pass {number}: the model's error is {error:.1%}")
        if history and history.loop and is_same(history.source, fingerprint(qu)):
            loop = on_pixels(history.loop, model.patch)
            loop = refiner.mixed(refiner.with_pass(loop, history, checked)).loop
            return replace(Taken.of(loop, model), count=number)
        rows = [checked.seen - checked.modelled]
        if history and history.correction is not None:
            rows.insert(0, checked.kept.repeat(2) * model.patch.cut(history.correction))
        return Taken(checked.kept > 0, np.array(rows), number, [error], None)

    def correct(
        self, ground: SkyMap, model: ObservationMatrix, mask: Array | None, hits: Array | None
    ) -> SkyMap:
        """Return a map after this pass, with its number in the note EBPASS. Collective."""
        taken, notes = self.taken(ground, model, mask, hits), dict(ground.notes)
        notes["EBPASS"] = str(taken.count)
        if isinstance(model, NoFilter):
            notes["EBMODEL"] = "identity"
        qu = model.patch.expand(taken.after(model.patch.cut(ground.qu)), grid_of(ground.values))
        return replace(with_qu(ground, qu), notes=notes)
