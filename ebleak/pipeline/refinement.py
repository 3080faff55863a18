"""The loop of passes for one of a user's maps: what they make of it, and the next sky to filter.

`methods.refinement` has the algebra. A loop holds only the skies and the pipeline's maps of them,
and every step is solved for afresh. So the model and the noise may change from pass to pass.
"""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.passes import History, Loop
from ebleak.geometry.grid import Grid
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.table import grid_of
from ebleak.geometry.transforms import Transforms, multipoles
from ebleak.ground.stand_ins import NoFilter
from ebleak.methods.refinement import EModeFilter, mixing, overlaps, weighted_norm
from ebleak.parallel.blocks import share
from ebleak.pipeline.marks import mark_map, marks_on, new_mark
from ebleak.pipeline.passes import Pass, covered, fingerprint, pass_of_map
from ebleak.pipeline.survey import Filters, job_of

# Steps that shrink more slowly than this have reached the limit that noise and rounding set.
SLOWEST = 0.75


def contraction(loop: Loop) -> float:
    """Return the factor by which the steps shrink in a pass.

    The first pass finds the modes that are seen well, and says little of the rest. Those shrink by
    about the model's error.
    """
    factor = loop.lengths[-1] / max(loop.lengths[-2], 1e-100)
    if len(loop.seen) == 1:
        factor = max(factor, loop.model_errors[0])
    return float(min(factor, SLOWEST))


def still_to_come(factor: float) -> float:
    """Return the sum of all further changes over the last one, if each is `factor` times that."""
    return factor / (1 - factor)


def on_pixels(loop: Loop, patch: Patch) -> Loop:
    """Return a loop on another patch, with no hits in the pixels that it lacks."""
    hits = patch.cut_scalar(loop.patch.expand_scalar(loop.hits))
    return replace(loop, patch=patch, hits=hits, seen=patch.take(loop.seen, loop.patch))


def sky_of(history: History, grid: Grid) -> Array:
    """Return the whole sky that has a history."""
    assert history.modes is not None
    return grid.field(history.modes, 2) + mark_map(history.mark, grid)


@dataclass(frozen=True, eq=False)
class Taken:
    """What passes take from one map, on the patch of a model.

    Attributes
    ----------
    kept
        Whether the passes have each pixel.
    corrections
        R e - R' e after each pass that is on record, shape (passes, size). The last is the best.
    count, model_errors
        How many passes there were, and the model's error in each that is on record.
    contraction
        That of its loop, or None for a pass that came without one.
    """

    kept: Array
    corrections: Array
    count: int
    model_errors: list[float]
    contraction: float | None

    @classmethod
    def of(cls, loop: Loop, model: ObservationMatrix) -> "Taken":
        """Return what a loop takes, for any model. Collective."""
        loop = on_pixels(loop, model.patch)
        skies = Transforms(model.patch).e_map(loop.modes) + marks_on(model.patch, loop.marks)
        kept = loop.hits > 0
        rows = kept.repeat(2) * (loop.weights @ (loop.seen - model.apply(skies)))
        return cls(kept, rows, len(rows), loop.model_errors.tolist(), contraction(loop))

    def after(self, values: Array) -> Array:
        """Return the map after the last pass, with zero in the pixels that are not kept."""
        return self.kept.repeat(2) * values - self.corrections[-1]


@dataclass(frozen=True, eq=False)
class Mixture:
    """What a map's passes add up to.

    Attributes
    ----------
    loop
        The passes, with their `weights` and `lengths`.
    residual, purified_change
        What the Wiener filter leaves of the corrected map, and of the last pass's change to that.
        Weighted by the hits, they are nearly what a purification would leave.
    persistence
        The share of the last change of e that the next step repeats.
    following
        The E coefficients of the next sky.
    """

    loop: Loop
    residual: Array
    purified_change: Array
    persistence: float
    following: Array


class Refiner:
    """Takes the passes of one map. All is collective over the ranks that hold the model.

    Parameters
    ----------
    qu
        The map, as whole maps of Q and U.
    model
        R', which is `NoFilter` if the user has none.
    hits
        One whole map, on any scale. The default is even noise.

    Attributes
    ----------
    values, hits
        The map and the relative hits, on the model's patch.
    """

    def __init__(self, qu: Array, model: ObservationMatrix, hits: Array | None = None) -> None:
        self.qu, self.model, self.patch, self.grid = qu, model, model.patch, grid_of(qu)
        self._weights = covered(qu, model) * (1.0 if hits is None else hits)
        if not self._weights.any():
            raise EbleakError("the hit map has no pixel of the map. Check its frame.")
        self.values = self.patch.cut(qu)
        self.hits = self.patch.cut_scalar(self._weights / self._weights.max())
        self._comm = job_of(model).comm

    def begun(self, spectrum: Array, variance: float, history: History | None = None) -> Loop:
        """Return the loop that led to a sky, or one of no passes, with this Wiener filter."""
        if history and history.loop:
            loop = on_pixels(history.loop, self.patch)
            hits = self.hits * (loop.hits > 0) if len(loop.seen) else self.hits
            return replace(loop, hits=hits, spectrum=spectrum, variance=variance)
        modes = np.empty((0, multipoles(self.patch.lmax).size), complex)
        seen, none = np.empty((0, self.patch.size)), np.empty(0)
        return Loop(self.patch, self.hits, spectrum, variance, modes, [], seen, none, none, none)

    def checked(self, sky: Array, seen: Array, history: History | None, what: str) -> Pass:
        """Return a pass of this map, having checked its two whole maps."""
        return pass_of_map(
            self.qu, self.model, sky, seen, history=history, hits=self._weights, what=what
        )

    def with_pass(self, loop: Loop, history: History, checked: Pass) -> Loop:
        """Return a loop with one more pass, of the sky that has this history."""
        assert history.modes is not None
        hits = loop.hits * checked.kept
        return replace(
            loop,
            hits=hits,
            modes=np.vstack([loop.modes, history.modes]),
            marks=[*loop.marks, history.mark],
            seen=np.vstack([loop.seen, checked.seen]),
            model_errors=np.append(loop.model_errors, checked.error(hits)),
        )

    def mixed(self, loop: Loop) -> Mixture:
        """Solve for the step from each of a loop's skies, and mix them."""
        model, comm, count = self.model, self._comm, len(loop.seen)
        operator = None if isinstance(model, NoFilter) else Filters.of(model).load()
        wiener = EModeFilter(self.patch, loop.hits, loop.spectrum, loop.variance, operator, comm)
        modes = np.pad(loop.modes, ((1, 0), (0, 0)))
        left = self.values - np.pad(loop.seen, ((1, 0), (0, 0)))
        left += model.apply(marks_on(self.patch, [None, *loop.marks]))
        rows = list(share(count + 1, comm))
        steps = np.concatenate(comm.allgather(wiener.step(left[rows], modes[rows])))
        moves = wiener.skies(steps)
        products, weights = overlaps(moves, loop.hits), np.zeros((count + 1, count + 1))
        for number in range(1, count + 2):
            weights[number - 1, :number] = mixing(products[:number, :number])
        # Any weights are valid, and rounding keeps the number of ranks from showing in them.
        weights = comm.bcast(weights.round(4))
        weights[:, 0] = 1 - weights[:, 1:].sum(axis=1)
        moves = weights @ moves
        lengths = np.array([weighted_norm(move, loop.hits) for move in moves])
        last = weights[-1] - weights[max(count - 1, 0)]
        (of_sky,), inside = wiener.skies(last[None] @ modes), (loop.hits > 0).repeat(2)
        change = inside * (last @ left + model.apply(of_sky[None]))
        if count:
            mine = slice(int(comm.rank == 0))
            change -= model.apply(wiener.skies(comm.bcast(wiener.step(change[mine], modes[mine]))))
        along, whole = overlaps(np.array([of_sky, moves[-1]]), loop.hits)[0, ::-1]
        return Mixture(
            replace(loop, weights=weights[1:, 1:], lengths=lengths),
            inside * (weights[-1] @ left - model.apply(moves[-1:])[0]),
            inside * change[0],
            float(along / max(whole, 1e-100)),
            (weights[-1] @ (modes + steps)).astype(np.complex64).astype(complex),
        )

    def following(self, mixture: Mixture, earlier: list[list[float]]) -> History:
        """Return the history of the next sky, given the fingerprints of the pipeline's maps."""
        loop, source = mixture.loop, fingerprint(self.qu)
        step = loop.lengths[-1] / np.sqrt(2 * loop.hits.sum())
        mark = new_mark(step, loop.variance**0.5, zlib.crc32(repr((source, earlier)).encode()))
        relative = loop.lengths[-1] / max(loop.lengths[0], 1e-100)
        return History(source, earlier, float(relative), mark, mixture.following, loop)

    def corrected(self, loop: Loop) -> Array:
        """Return the whole map after a loop's passes, with zero in the pixels that are left out."""
        return self.patch.expand(Taken.of(loop, self.model).after(self.values), self.grid)
