"""The sky of a pass: a map for the user's pipeline, with a record of the earlier passes."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ebleak.errors import EbleakError
from ebleak.formats.faults import reading
from ebleak.formats.grids import restored_grid, stored_grid
from ebleak.formats.maps import SkyMap, map_hdus, read_extension, with_zero_intensity
from ebleak.formats.outputs import check_version, new_file
from ebleak.formats.products import Product
from ebleak.formats.writers import save_fits
from ebleak.geometry.patch import Array, Patch

# Versions 1 and 2 hold only what the last pass took from the map, and 2 also the sky's modes.
FORMAT_VERSION = 3
METHOD = "sky"
_ARRAYS = ("hits", "spectrum", "seen", "model_errors", "weights", "lengths")


@dataclass(frozen=True)
class Mark:
    """The seed and the size of the pattern that `pipeline/marks.py` has put in a sky."""

    seed: int
    rms_uk: float


@dataclass(frozen=True, eq=False)
class Loop:
    """The passes that one map has had, and the Wiener filter that made their skies.

    Attributes
    ----------
    patch, hits
        The pixels, and the relative hits of each. Those with none are left out.
    spectrum, variance
        The sky's EE with the beam, and the noise of Q or U in the deepest pixel, both in uK^2.
    modes, marks
        Each sky's E coefficients, shape (passes, coefficients), and the mark that was added to it.
    seen, model_errors
        The pipeline's map of each, shape (passes, size), and how far the model's was from that.
    weights
        Row k mixes the skies into the best estimate after pass k + 1, shape (passes, passes).
    lengths
        The size of the step that would follow, before the first pass and after each.
    """

    patch: Patch
    hits: Array
    spectrum: Array
    variance: float
    modes: Array
    marks: list[Mark | None]
    seen: Array
    model_errors: Array
    weights: Array
    lengths: Array


@dataclass(frozen=True, eq=False)
class History:
    """What led to a sky.

    Attributes
    ----------
    source
        The `fingerprint` of the map that it was made from.
    earlier
        That of what the pipeline made of each earlier sky.
    step
        The rms of the step that led to this sky, over the sky's.
    mark, modes
        The sky is the sum of the two. The first format has no `modes`.
    loop
        The earlier passes. The first two formats have only the `correction`: what the last of them
        took from the map, as a whole map of Q and U.
    """

    source: list[float]
    earlier: list[list[float]]
    step: float
    mark: Mark | None = None
    modes: Array | None = None
    loop: Loop | None = None
    correction: Array | None = None

    @property
    def number(self) -> int:
        """The pass that the sky is for, counted from 1."""
        return len(self.earlier) + 1


def _mark(facts: dict[str, Any] | None) -> Mark | None:
    return Mark(int(facts["seed"]) % 2**32, float(facts["rms_uk"])) if facts else None


def _history(facts: dict[str, Any]) -> History:
    source, *earlier = np.reshape([facts["source"], *facts["earlier"]], (-1, 3)).tolist()
    return History(source, earlier, float(facts["step"]), _mark(facts["mark"]))


def stored_history(history: History) -> tuple[dict[str, Any], Product]:
    """Return a history as facts for JSON and as arrays of real numbers."""
    loop = history.loop
    assert loop is not None and history.modes is not None
    facts = {
        "format": FORMAT_VERSION,
        "source": history.source,
        "earlier": history.earlier,
        "step": history.step,
        "mark": history.mark and asdict(history.mark),
        "marks": [mark and asdict(mark) for mark in loop.marks],
        "variance": loop.variance,
        **stored_grid(loop.patch.grid),
    }
    modes = np.vstack([loop.modes, history.modes]).astype(np.complex64).view(np.float32)
    arrays = {name: getattr(loop, name) for name in _ARRAYS}
    return facts, {"pixels": loop.patch.pixels, "modes": modes, **arrays}


def restored_history(facts: dict[str, Any], arrays: Product, label: str) -> History:
    """Undo `stored_history`. Any array that is empty may be missing."""
    patch = Patch(restored_grid(facts, label), arrays["pixels"].astype(np.int64))
    modes = arrays["modes"].astype(float).view(complex)
    rest = {name: np.array(arrays.get(name, []), float) for name in _ARRAYS}
    count = len(modes) - 1
    rest["seen"] = rest["seen"].reshape(count, patch.size)
    rest["weights"] = rest["weights"].reshape(count, count)
    marks = list(map(_mark, facts["marks"]))
    loop = Loop(patch, variance=float(facts["variance"]), modes=modes[:-1], marks=marks, **rest)
    return replace(_history(facts), modes=modes[-1], loop=loop)


def sky_like(ground: SkyMap, qu: Array, notes: dict[str, str]) -> SkyMap:
    """Return a sky for the pipeline, in the units, order, frame and convention of a map."""
    values = with_zero_intensity(qu)
    return replace(ground, values=values, blank=0.0, notes={"EBMETHOD": METHOD, **notes})


def write_sky(path: Path, sky: SkyMap, history: History, *, overwrite: bool) -> None:
    """Write a sky. It begins as an ordinary map does."""
    facts, arrays = stored_history(history)
    notes = {"EBPASS": str(history.number), "EBPASSES": json.dumps(facts)}
    hdus = map_hdus(replace(sky, notes={**sky.notes, **notes}))
    for name, values in arrays.items():
        if values.size:
            hdus.append(fits.BinTableHDU(np.rec.fromarrays([values.ravel()]), name=f"LOOP_{name}"))
    with new_file(path, overwrite=overwrite) as partial:
        save_fits(partial, hdus)


def _loop_arrays(path: Path, passes: int) -> Product:
    names = {"pixels", "modes", *_ARRAYS}
    if not passes:
        names -= {"seen", "model_errors", "weights"}
    arrays = {name: np.array(fits.getdata(path, f"LOOP_{name}").field(0)) for name in names}
    return arrays | {"modes": arrays["modes"].reshape(passes + 1, -1)}


def read_history(path: Path, sky: SkyMap) -> History | None:
    """Return the history of a sky from this file, or None if `refine` did not write it."""
    if "EBPASSES" not in sky.notes:
        return None
    try:
        facts = json.loads(sky.notes["EBPASSES"])
        check_version(facts["format"], FORMAT_VERSION, f"the sky {path}")
        history = _history(facts)
    except (KeyError, TypeError, ValueError):
        raise EbleakError(
            f"the key EBPASSES of the sky {path} is damaged. Give the file as `ebleak refine` "
            "wrote it."
        ) from None
    if facts["format"] < 3 and history.earlier:
        taken = read_extension(path, "record of earlier passes in the sky", "LAST_PASS")[:2]
        history = replace(history, correction=taken)
    with reading(path, "sky", "the whole file that `ebleak refine` wrote"):
        if facts["format"] == 2:
            modes = fits.getdata(path, "E_MODES").astype(float).view(complex).ravel()
            return replace(history, modes=modes)
        if facts["format"] == 3:
            return restored_history(facts, _loop_arrays(path, len(facts["marks"])), str(path))
    return history
