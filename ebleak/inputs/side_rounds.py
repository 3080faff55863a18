"""What a band's pipeline filters beside its own passes: for null tests, and for other bands."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ebleak.formats.passes import History
from ebleak.formats.rounds import Progress, Track
from ebleak.geometry.grid import Array
from ebleak.geometry.table import grid_of
from ebleak.inputs.band_files import BandFiles
from ebleak.inputs.band_rounds import BandRounds, check_confusion
from ebleak.inputs.matrices import LatestMatrix
from ebleak.inputs.requests import Exchange, Request
from ebleak.inputs.split_loops import SplitLoops
from ebleak.inputs.stored_passes import FITTED_MODEL, has_sources, loop_name, source_of
from ebleak.inputs.transfer_rounds import b_sky
from ebleak.parallel.comm import Comm
from ebleak.parallel.cores import from_root, on_root
from ebleak.pipeline.passes import check_filtered, fingerprint


class NullRounds:
    """The one round of a named null test, which follows its band's last. All is collective.

    The band's best estimate e of the E modes goes through the filters of each half. What is left
    of their difference is then (R_a - R_b)(E - e), so the halves need no loop of their own.
    """

    def __init__(
        self, files: BandFiles, name: str, band: BandRounds, matrices: LatestMatrix, comm: Comm
    ) -> None:
        self._files, self._name, self._band, self._comm = files, name, band, comm
        self.exchange = Exchange(files, comm, {"null": name})
        self._loops = SplitLoops(files, self.exchange.grounds, matrices, comm)
        self._sources = [source_of(half.qu) for half in self.exchange.grounds]

    def _histories(self) -> list[History]:
        return list(map(self._band.history, range(len(self._band.exchange.grounds))))

    def _modes(self) -> Array:
        """Return the mean of the splits' E modes, weighted by their depths."""
        loops = [history.loop for history in self._histories() if history.loop]
        weights = [loop.hits.sum() / loop.variance for loop in loops]
        modes = np.average([x.weights[-1] @ x.modes for x in loops], axis=0, weights=weights)
        return modes.astype(np.complex64).astype(complex)

    def _requests(self) -> list[Request]:
        exchange, number = self.exchange, self._band.progress.splits.count

        def sky(half: int) -> Array:
            return grid_of(exchange.grounds[half].values).field(self._modes(), 2)

        return [
            exchange.request(loop_name(half), half, "pass", partial(sky, half), number)
            for half in range(2)
        ]

    def _keep(self, requests: list[Request]) -> None:
        """Check the halves' passes, and keep each as a loop of one."""
        exchange, modes, of_band = self.exchange, self._modes(), self._histories()[0].loop
        assert of_band is not None
        histories = []
        for half, request in enumerate(requests):
            refiner, seen = self._loops.refiner(half), exchange.seen(request)
            history = History(fingerprint(refiner.qu), [fingerprint(seen)], 0.0, modes=modes)
            with exchange.blaming(request):
                checked = refiner.checked(request.sky(), seen, None, str(request.seen_path))
                loop = refiner.begun(of_band.spectrum, of_band.variance)
                loop = refiner.with_pass(loop, history, checked)
                loop = replace(loop, weights=np.ones((1, 1)), lengths=np.array([1.0, 0.0]))
                histories.append(replace(history, loop=loop))
        if not exchange.again:
            maps = [half.qu for half in exchange.grounds]
            check_confusion(exchange, requests, maps, self._loops.weights(0))
        if not exchange.again:
            on_root(lambda: self._write(histories), self._comm)

    def _write(self, histories: list[History]) -> None:
        folder = self.exchange.folder
        for half, history in enumerate(histories):
            folder.write_history(loop_name(half), history)
        progress = Progress(Track(self._sources, 1), empty_pass=self._files.keys.empty_pass)
        progress.is_finished = progress.has_converged = progress.is_calibrated = True
        folder.write_progress(progress)

    def take_round(self) -> list[Request]:
        """Take the pipeline's answers if they are there, and return what it has yet to filter."""
        exchange, folder = self.exchange, self.exchange.folder
        progress, model = from_root(folder.read_progress, self._comm), folder.state(FITTED_MODEL)
        is_other = progress is not None and not has_sources(progress.splits, self._sources)
        if progress is None or is_other or progress.empty_pass != self._files.keys.empty_pass:
            progress = Progress(Track(self._sources), empty_pass=self._files.keys.empty_pass)
            on_root(lambda: shutil.rmtree(model.parent, ignore_errors=True), self._comm)
            on_root(lambda: folder.write_progress(progress), self._comm)
            wanted = [*self._requests(), *exchange.empty_requests()]
            exchange.set_aside(wanted if is_other else [])
            exchange.write_skies(wanted, renews=True)
        if not progress.is_finished:
            requests, empty = self._requests(), exchange.empty_requests()
            if exchange.has_answers([*requests, *empty]):
                for request in empty:
                    exchange.keep(request)
                self._keep(requests)
                exchange.forget(empty if exchange.again else [])
        if self._band.exchange.is_kept(FITTED_MODEL):
            of_band = self._band.exchange.folder.state(FITTED_MODEL)
            on_root(lambda: shutil.copyfile(of_band, model), self._comm)
        return exchange.again


def unfiltered_files(files: BandFiles) -> Iterator[tuple[Path, str]]:
    """Yield each of the maps and simulations of a band with `filter_like`, and its key."""
    yield from ((Path(name), "maps") for name in files.keys.maps)
    for key in ("simulations", "noise_simulations"):
        yield from ((path, key) for paths in files.lists[key] for path in paths)


class UnfilteredRounds:
    """The maps of a band with `filter_like`, if the other band has no model to filter them.

    Only their B modes go through its pipeline, as the first split. Their E modes are known, so they
    need no pass. All is collective.
    """

    def __init__(self, files: BandFiles, band: BandRounds, comm: Comm) -> None:
        self._files, self._band, self._comm, self.exchange = files, band, comm, band.exchange

    def _modes(self, path: Path, key: str) -> Array:
        assert self._files.unfiltered is not None
        return self._files.unfiltered.modes(self._files.filtered(path, "map", key), path)

    def _request(self, path: Path, key: str) -> Request:
        def sky() -> Array:
            return b_sky(self.exchange.grounds[0].qu, self._modes(path, key)[1])

        name = self._files.pipeline_name(path)
        return self.exchange.request(
            name, 0, "filter_like", sky, keys={"of_band": self._files.name}
        )

    def take_round(self) -> list[Request]:
        """Keep each answer that is there, and return what the pipeline has yet to filter."""
        exchange, wanted = self.exchange, []
        for path, key in unfiltered_files(self._files):
            request = self._request(path, key)
            if exchange.is_kept(request.name):
                continue
            is_there = from_root(request.seen_path.exists, self._comm)
            # The band's first round shows whether the pipeline is linear, and has any empty sky.
            if is_there and not self._band.progress.filters:
                continue
            if is_there and exchange.has_answers([request]):
                e_modes, b_modes = from_root(partial(self._modes, path, key), self._comm)
                sky = b_sky(exchange.grounds[0].qu, b_modes)
                with exchange.blaming(request):
                    seen, weights = exchange.seen(request), 1.0 * exchange.grounds[0].qu.any(axis=0)
                    check_filtered(sky, seen, weights, str(request.seen_path))
                    exchange.keep(request, modes=e_modes.astype(np.complex64))
                    continue
            wanted.append(request)
        return wanted
