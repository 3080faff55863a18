"""The loops of a band's splits, whose Wiener filters take their noise and sky from the maps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ebleak.formats.maps import SkyMap
from ebleak.formats.passes import Loop
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.table import grid_of
from ebleak.ground.stand_ins import NoFilter
from ebleak.inputs.band_files import BandFiles
from ebleak.inputs.matrices import LatestMatrix, MatrixFile
from ebleak.inputs.splits import common_pixels
from ebleak.parallel.comm import Comm
from ebleak.pipeline.refinement import Mixture, Refiner, on_pixels
from ebleak.pipeline.survey import deepest_variance
from ebleak.pipeline.wiener_inputs import hits_of, pixel_variances, spectrum_of, variance_of
from ebleak.pipeline.window import masked_hits
from ebleak.sky.theory import planck_theory

# A Wiener filter is renewed if the noise that its residuals show differs by more than this factor.
NOISE_DRIFT = 1.3


def _turned(qu: Array, angle_deg: float) -> Array:
    """Return a whole map with an angle taken out."""
    cos, sin = np.cos(np.radians(2 * angle_deg)), np.sin(np.radians(2 * angle_deg))
    return grid_of(qu).wrap(np.array([cos * qu[0] + sin * qu[1], cos * qu[1] - sin * qu[0]]))


class SplitLoops:
    """Makes the `Refiner` of each of a band's splits, and mixes their passes. All is collective."""

    def __init__(
        self, files: BandFiles, grounds: Sequence[SkyMap], matrices: LatestMatrix, comm: Comm
    ) -> None:
        self._files, self._grounds, self._matrices, self._comm = files, grounds, matrices, comm
        self._splits, self._weights = range(len(grounds)), dict[int, Array]()
        self._of_models: dict[MatrixFile, Array] = {}

    def weights(self, split: int) -> Array:
        """Return a split's hits, or else ones, in the pixels that it has and the mask leaves."""
        if split not in self._weights:
            ground = self._grounds[split]
            grid, masks = grid_of(ground.values), self._files.mask_and_hits(split, ground.coord)
            mask, hits = (None if x is None else grid.take(x, self._files.grid) for x in masks)
            self._weights[split] = masked_hits(common_pixels([ground.qu], None), mask, hits)
        return self._weights[split]

    def refiner(self, split: int, simulated: Array | None = None) -> Refiner:
        """Return that of a split, or of the same split of a simulation.

        It holds the split's model, and serves only until that of another is asked for.
        """
        qu, file = self._grounds[split].qu, self._files.given_matrix(split)
        model = self._matrices.read(file) if file else NoFilter.on(qu.any(axis=0))
        if simulated is None:
            qu = _turned(qu, self._files.keys.given_angle_deg)
        else:
            qu = grid_of(qu).take(simulated, grid_of(simulated))
        weights = self.weights(split)
        if file and not self._files.keys.hits:
            if file not in self._of_models:
                self._of_models[file] = model.patch.expand_scalar(hits_of(model))
            weights = weights * grid_of(qu).take(self._of_models[file], model.patch.grid)
        return Refiner(qu, model, weights)

    @cached_property
    def beam(self) -> Array:
        """The band's B_l."""
        grid = self._files.grid
        return self._files.beams(grid.take(self.weights(0), grid_of(self.weights(0))))[0]

    def _noise(self, loops: Sequence[Loop], maps: Sequence[Array]) -> list[tuple[Array, float]]:
        """Return each split's hits and deepest variance, given maps of it that hold little sky."""
        keys, count, result = self._files.keys, len(loops), []
        for split, loop in enumerate(loops):
            patch, hits = loop.patch, loop.hits
            rows = np.concatenate(
                [patch.take(x[None], y.patch) for x, y in zip(maps, loops, strict=True)]
            )
            shared = hits * rows.reshape(count, -1, 2).any(axis=2).all(axis=0)
            if not (keys.hits or keys.obsmat) and count > 1:
                window = Patch(patch.grid, patch.pixels[shared > 0])
                inverse = 1 / pixel_variances(window.take(rows, patch), window, None)[0]
                # Pixels that other splits lack are at the rim, and are taken to be the shallowest.
                hits = (hits > 0) * patch.cut_scalar(window.expand_scalar(inverse)).clip(
                    inverse.min()
                )
                hits, shared = hits / hits.max(), (shared > 0) * hits / hits.max()
            if keys.depth_uk_arcmin is not None:
                variance = count * deepest_variance(patch, hits, keys.depth_uk_arcmin)
            else:
                variance = variance_of(patch, hits, rows[split][None])
            if count > 1:
                difference = (rows[split] - rows[split - 1]) / np.sqrt(2)
                variance = min(variance, variance_of(patch, shared, difference[None]))
            result.append((hits, float(f"{variance:.3g}")))
        return self._comm.bcast(result)

    def begun(self) -> list[Loop]:
        """Return each split's loop of no passes."""
        loops, maps = [], []
        for refiner in map(self.refiner, self._splits):
            loops.append(refiner.begun(np.empty(0), 0.0))
            maps.append(refiner.values)
        noise, patch = self._noise(loops, maps), loops[0].patch
        splits = np.concatenate(
            [patch.take(x[None], y.patch) for x, y in zip(maps, loops, strict=True)]
        )
        known = (self.beam, planck_theory(patch.lmax).ee, float(np.mean([v for _, v in noise])))
        spectrum = spectrum_of(patch, noise[0][0], splits, *known)
        return [
            replace(loop, hits=hits, variance=variance, spectrum=spectrum)
            for loop, (hits, variance) in zip(loops, noise, strict=True)
        ]

    def mixed(self, loops: Sequence[Loop]) -> list[Mixture]:
        """Mix each split's passes.

        Splits that were filtered apart differ in their sky, which at first passes for noise. So the
        noise is measured again on what the passes leave.
        """

        def mix(split: int, loop: Loop) -> Mixture:
            refiner = self.refiner(split)
            return refiner.mixed(on_pixels(loop, refiner.patch))

        mixtures = list(map(mix, self._splits, loops))
        loops = [mixture.loop for mixture in mixtures]
        noise = self._noise(loops, [mixture.residual for mixture in mixtures])
        for split, (loop, (hits, variance)) in enumerate(zip(loops, noise, strict=True)):
            before, now = loop.variance / loop.hits.sum(), variance / hits.sum()
            if not 1 / NOISE_DRIFT < now / before < NOISE_DRIFT:
                mixtures[split] = mix(split, replace(loop, hits=hits, variance=variance))
        return mixtures
