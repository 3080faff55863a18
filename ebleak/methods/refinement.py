"""Correct a map for a model R' of the true observation matrix R, by passes through the pipeline.

A pass sends an estimate e of the map's E modes through the pipeline, and the map m becomes

    m - (R e - R' e).

That is nearly the map which R' would have made, so any method can purify it with R'. What still
leaks is (R - R')(E - e).

With S = G G^T the sky's EE, H the relative hits and v the variance of the deepest pixel, the Wiener
estimate of E under the true pipeline is e = G x, where x = G^T H (m - R e) / v. That equation holds
R alone, so the model only preconditions the step towards it:

    x <- x + (I + G^T W G)^-1 [G^T H (m - R e) / v - x],     W = H (R' + d (I - R')) / v.

The floor d keeps the step short in modes that the model removes and the pipeline keeps. With no
model, R' = I. The inverse is the fixed polynomial of `linalg.arnoldi`, so the step is linear.

So is R e, and every earlier pass can be used again. The step is taken from the combination of all
of them, e = 0 included, whose own step is smallest (Anderson 1965). That combination also corrects
the map.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.transforms import Transforms, multipoles
from ebleak.ground.operator import Operator
from ebleak.linalg.arnoldi import FixedGmres
from ebleak.linalg.krylov import Linear
from ebleak.parallel.blocks import chunks
from ebleak.parallel.comm import Comm
from ebleak.runs.progress import Heartbeat
from ebleak.sky.root import CovarianceRoot

# The d of the step, and the degree of the polynomial that stands for its inverse.
FLOOR, DEGREE = 0.2, 16
# The solve ends at the last multipole at which the sky has this share of the noise's power.
FAINTEST = 0.01
# The polynomial is chosen on maps that have so many values together, or on one.
TYPICAL_VALUES = 10000
# So many skies give weights that suit all maps of a study.
FEW_SKIES = 8
# A rank's block of maps holds about so many amplitudes.
AMPLITUDES_AT_ONCE = 2**22


def corrected(maps: Array, seen: Array, modelled: Array) -> Array:
    """Return the maps after a pass, given R e and R' e."""
    return maps - (seen - modelled)


def weighted_norm(maps: Array, hits: Array) -> float:
    """Return the length of some maps, with each pixel weighted by its hits."""
    return float(np.sum(hits.repeat(2) * maps**2)) ** 0.5


def model_error(seen: Array, modelled: Array, hits: Array) -> float:
    """Return the rms of R e - R' e over that of R e."""
    return weighted_norm(seen - modelled, hits) / weighted_norm(seen, hits)


def overlaps(steps: Array, hits: Array) -> Array:
    """Return the hit-weighted products of maps, (..., count, size), as (..., count, count)."""
    return (hits.repeat(2) * steps) @ steps.swapaxes(-1, -2)


def mixing(products: Array) -> Array:
    """Return the weights, which add up to 1, of the shortest combination of some steps.

    `products` has their `overlaps`, and any leading axes are kept.
    """
    lengths = np.sqrt(np.einsum("...ii->...i", products))
    lengths = lengths + 1e-12 * lengths.max(axis=-1, keepdims=True) + 1e-100
    cosines = products / lengths[..., None] / lengths[..., None, :]
    # Steps that have stopped changing are alike to rounding, and then share their weight.
    weights = np.linalg.solve(cosines + 1e-9 * np.eye(lengths.shape[-1]), 1 / lengths[..., None])
    weights = weights[..., 0] / lengths
    return weights / weights.sum(axis=-1, keepdims=True)


class EModeFilter:
    """The step. E modes come and go as rows of coefficients, up to the patch's band limit.

    Parameters
    ----------
    patch, hits
        The pixels, and H for each.
    spectrum, variance_uk2
        The C_l of S, with the beam, and v.
    model, comm
        R', or None for no model. It takes each rank's own maps, and `step` is then collective.
    """

    def __init__(
        self,
        patch: Patch,
        hits: Array,
        spectrum: Array,
        variance_uk2: float,
        model: Operator | None,
        comm: Comm,
    ) -> None:
        self.patch, self.hits, self._model, self._comm = patch, hits, model, comm
        self._weights = hits.repeat(2) / variance_uk2
        noise = variance_uk2 * patch.pixel_area / patch.typical(hits)
        lmax = int(np.flatnonzero(spectrum > FAINTEST * noise).max(initial=2))
        # On the full sky with even noise, the system would be this diagonal.
        power = np.maximum(spectrum[: lmax + 1], FAINTEST * noise)
        diagonal, ell = 1 + power / noise, multipoles(lmax)
        self._root = CovarianceRoot(patch, power / diagonal)
        self._diagonal = (1 / diagonal)[ell].repeat(2).astype(np.float32)
        # These take the solve's amplitudes to coefficients. Each m > 0 stands for -m too.
        self._solved = multipoles(patch.lmax) <= lmax
        self._scales = np.sqrt((power / diagonal)[ell] / np.where(np.arange(ell.size) > lmax, 2, 1))
        self._transforms = Transforms(patch)

    def skies(self, modes: Array) -> Array:
        """Return the maps of E modes on the patch."""
        return self._transforms.e_map(modes)

    def _system(self, amplitudes: Array) -> Array:
        """Apply I + G^T W G, to amplitudes that are scaled so that its diagonal is about 1."""
        skies = self._root.apply(amplitudes)
        if self._model is not None:
            skies = FLOOR * skies + (1 - FLOOR) * self._model.apply(skies)
        weighted = (self._weights * skies).astype(np.float32)
        return self._diagonal * amplitudes + self._root.apply_transpose(weighted)

    @cached_property
    def _inverse(self) -> FixedGmres:
        """The polynomial that suits maps of which every E mode is equally far off."""
        count = max(1, TYPICAL_VALUES // self.patch.size) * (self._comm.rank == 0)
        white = np.random.default_rng(5).standard_normal((count, self._root.size), np.float32)
        typical = self._root.apply_transpose(self._weights * self._root.apply(white))
        return FixedGmres(self._system, typical, DEGREE, self._comm, Heartbeat("Wiener filter"))

    def step(self, left: Array, modes: Array) -> Array:
        """Return the change of each of this rank's estimates `modes`, which leave m - R e."""
        result = -modes
        height = int(np.clip(AMPLITUDES_AT_ONCE // self._root.size, 4, 32))
        for part in chunks(max(self._comm.allgather(len(left))), height):
            amplitudes = np.ascontiguousarray(modes[part, self._solved] / self._scales).view(float)
            right = self._root.apply_transpose(self._weights * left[part])
            right -= self._diagonal * amplitudes
            change = self._inverse.solve(right).astype(float).view(complex)
            result[part, self._solved] = self._scales * change
        return result

    def loop(
        self, maps: Array, pipeline: Linear, weights_for: Callable[[Array], Array]
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield e, R e and their weights after each pass of a block of maps. Collective.

        `weights_for` takes the `overlaps` of each map's steps to its weights, which may be those of
        all maps.
        """
        modes = np.zeros((len(maps), multipoles(self.patch.lmax).size), complex)
        change, weights = self.step(maps, modes), np.ones(1)
        skies, seen, steps, following = [0 * maps], [0 * maps], [self.skies(change)], [change]
        while True:
            modes = _combined(weights, following)
            skies.append(self.skies(modes))
            seen.append(pipeline(skies[-1]))
            change = self.step(maps - seen[-1], modes)
            steps.append(self.skies(change))
            following.append(modes + change)
            weights = weights_for(overlaps(np.stack(steps, axis=1), self.hits))
            yield _combined(weights, skies), _combined(weights, seen), weights

    def with_weights(
        self, maps: Array, pipeline: Linear, weights: Sequence[Array]
    ) -> Iterator[tuple[Array, Array]]:
        """Yield e and R e after each pass, given the `weights` of another loop. This is linear."""
        modes = [np.zeros((len(maps), multipoles(self.patch.lmax).size), complex)]
        seen, latest = [0 * maps], np.ones(1)
        for following in weights:
            mixed = _combined(latest, modes)
            modes.append(mixed + self.step(maps - _combined(latest, seen), mixed))
            seen.append(pipeline(self.skies(modes[-1])))
            latest = following
            yield self.skies(_combined(latest, modes)), _combined(latest, seen)


def _combined(weights: Array, blocks: Sequence[Array]) -> Array:
    return np.sum([weights[..., n, None] * block for n, block in enumerate(blocks)], axis=0)
