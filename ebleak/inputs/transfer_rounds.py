"""The B-only skies by which `ebleak refine` learns what a band's pipeline does to the signal.

All of them go through the filters of the first split, and one through those of every other. Only a
split that is filtered differently then gets the rest. Each distinct filter also gets a multiple of
the first sky, which shows whether it is linear.
"""

from functools import partial

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.rounds import Progress
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.table import grid_of
from ebleak.geometry.transforms import Transforms
from ebleak.ground.stand_ins import fit_harmonic_filter
from ebleak.inputs.band_files import BandFiles
from ebleak.inputs.requests import Exchange, Request, on_common_pixels
from ebleak.inputs.split_loops import SplitLoops
from ebleak.inputs.stored_passes import FITTED_MODEL, transfer_name
from ebleak.pipeline.pass_checks import CHECK_FACTOR, alike_filters, non_linearity
from ebleak.pipeline.passes import check_filtered
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.sky.theory import planck_theory


def b_sky(like: Array, modes: Array) -> Array:
    """Return the sky of some B modes, on the grid of a whole map."""
    q, u = grid_of(like).field(modes, 2)
    return grid_of(like).wrap(np.array([-u, q]))


class TransferRounds:
    """Asks for one band's skies, checks the answers and keeps them. All is collective."""

    def __init__(self, files: BandFiles, exchange: Exchange, loops: SplitLoops) -> None:
        self._files, self._exchange, self._loops = files, exchange, loops
        self._splits = range(len(exchange.grounds))

    def _modes(self, number: int) -> Array:
        """Return the coefficients of a sky, which is the same in every band but for the beam."""
        spectrum = planck_theory(self._files.grid.lmax).bb_lensing * self._loops.beam**2
        rng = stream(self._files.manifest.simulations.seed, "B of the pipeline", number)
        return gaussian_alm(spectrum, rng).astype(np.complex64)

    def _sky(self, split: int, number: int, factor: float = 1.0) -> Array:
        return factor * b_sky(self._exchange.grounds[split].qu, self._modes(number).astype(complex))

    def _request(self, split: int, number: int) -> Request:
        name, sky = transfer_name(split, number), partial(self._sky, split, number)
        return self._exchange.request(name, split, "transfer", sky)

    def _check_request(self, split: int) -> Request:
        sky = partial(self._sky, split, 0, CHECK_FACTOR)
        return self._exchange.request(f"{split}_linearity", split, "linearity", sky)

    def _distinct(self, progress: Progress) -> list[int]:
        """Return the splits that are known to have filters of their own."""
        if self._files.keys.has_own_matrices and not progress.filters:
            return list(self._splits)
        return sorted(set(progress.filters)) or [0]

    def requests(self, progress: Progress) -> list[Request]:
        """Return those that are not kept yet."""
        wanted = []
        for split in self._splits:
            if split in self._distinct(progress):
                wanted += [self._request(split, n) for n in range(progress.transfer_skies)]
                wanted.append(self._check_request(split))
            elif not progress.filters:
                wanted.append(self._request(split, 0))
        return [request for request in wanted if not self._exchange.is_kept(request.name)]

    def _first_seen(self, split: int, answered: list[Request]) -> Array:
        """Return what a split's filters made of the first sky, in this round or an earlier one."""
        name = transfer_name(split, 0)
        if request := next((x for x in answered if x.name == name), None):
            return self._exchange.seen(request)
        patch, arrays = self._exchange.folder.read_on_patch(name)
        return patch.expand(arrays["seen"])

    def check(self, answered: list[Request], variances: list[float]) -> None:
        """Find fault with any answer that is not linear, or is not of its sky."""
        exchange = self._exchange
        for request in (x for x in answered if x.purpose == "linearity"):
            first, weights = self._request(request.split, 0), self._loops.weights(request.split)
            maps = [self._first_seen(request.split, answered), exchange.seen(request)]
            with exchange.blaming(request, *(x for x in answered if x.name == first.name)):
                (seen, of_check), hits = on_common_pixels(maps, weights / weights.max())
                if non_linearity(seen, of_check, hits, variances[request.split]) > 1:
                    raise EbleakError(
                        f"your pipeline is not linear: {request.seen_path} is not "
                        f"{CHECK_FACTOR:g} times {first.seen_path}, as its sky is. Check that each "
                        "is of its own sky, that the pipeline adds no noise, and that it keeps the "
                        f"flags and the fitted settings of the data.{exchange.hint()}"
                    )
        for request in (x for x in answered if x.purpose == "transfer" and not exchange.faults):
            with exchange.blaming(request):
                weights = self._loops.weights(request.split)
                check_filtered(
                    request.sky(), exchange.seen(request), weights, str(request.seen_path)
                )

    def keep(self, answered: list[Request], progress: Progress) -> None:
        """Keep some answers that have been checked, and note in `progress` what they show."""
        for request in answered:
            number = request.name.partition("transfer")[2]
            self._exchange.keep(request, **({"modes": self._modes(int(number))} if number else {}))
        if not progress.filters:
            seen = [self._first_seen(split, []) for split in self._splits]
            progress.filters = alike_filters(*on_common_pixels(seen, self._loops.weights(0)))
        progress.is_calibrated = not self.requests(progress)

    def fit_model(self, progress: Progress) -> None:
        """Fit the harmonic filter to the splits' mean, and keep it. This is not collective."""
        folder, grid = self._exchange.folder, self._files.grid
        footprints = [grid.take(x.qu.any(axis=0), grid_of(x.qu)) for x in self._exchange.grounds]
        patch, filters = Patch.of(grid.wrap(np.any(footprints, axis=0))), progress.filters
        hits = patch.cut_scalar(self._loops.weights(0))
        skies, seen = np.zeros((2, progress.transfer_skies, patch.size))
        for number in range(progress.transfer_skies):
            for split in set(filters):
                stored, arrays = folder.read_on_patch(transfer_name(split, number))
                values = patch.take(arrays["seen"][None], stored)[0]
                hits = hits * values.reshape(-1, 2).any(axis=1)
                seen[number] += filters.count(split) / len(filters) * values
            skies[number] = Transforms(patch).b_map(arrays["modes"].astype(complex))
        removed = fit_harmonic_filter(patch, skies, seen, hits / hits.max())
        folder.write_on_patch(FITTED_MODEL, patch, {"removed": removed})
