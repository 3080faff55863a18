"""The files of --pass, and the map that they correct."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ebleak.analysis.passes import pass_of_map
from ebleak.commands.inputs import Inputs, shared_pixels
from ebleak.errors import EbleakError
from ebleak.formats.headers import check_frames
from ebleak.formats.maps import SkyMap, with_qu
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.passes import History, read_history
from ebleak.geometry.patch import Array


@dataclass(frozen=True, eq=False)
class PassFiles:
    """Q and U of a sky and of the pipeline's map of it, which messages call `what`."""

    sky: Array
    seen: Array
    history: History | None
    what: str


def read_pass(inputs: Inputs, paths: Sequence[Path], ground: SkyMap) -> PassFiles:
    """Read SKY and SEEN, which belong with this map."""
    sky = inputs.read_beside(paths[0], "sky", own=True)
    seen = inputs.read_beside(paths[1], "filtered sky", "seen")
    for other, path in zip((sky, seen), paths, strict=True):
        check_frames(ground.coord, other.coord, ("the map", str(path)))
    return PassFiles(sky.qu, seen.qu, read_history(paths[0], sky), str(paths[1]))


def corrected_map(
    inputs: Inputs, paths: Sequence[Path], ground: SkyMap, model: ObservationMatrix
) -> SkyMap:
    """Return a map after the pass of these files, with its number in the note EBPASS."""
    if ground.window is not None:
        raise EbleakError("a pass cannot correct a map that is purified. Give the original map.")
    last, qu = read_pass(inputs, paths, ground), ground.qu
    hits = inputs.hits(shared_pixels(ground, model), ground.coord)
    own = pass_of_map(
        qu, model, last.sky, last.seen, history=last.history, hits=hits, what=last.what
    )
    number = last.history.number if last.history else 1
    error = own.error(model.patch.cut_scalar(hits))
    print(f"pass {number}: the model's error is {error:.1%}")
    return replace(with_qu(ground, own.correct(qu)), notes={**ground.notes, "EBPASS": str(number)})
