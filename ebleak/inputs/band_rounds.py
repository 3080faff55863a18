"""The rounds of one band of a manifest: its passes, and all else that its pipeline is to filter."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.passes import History, Loop
from ebleak.formats.rounds import Progress, Track
from ebleak.geometry.patch import Array
from ebleak.geometry.table import grid_of
from ebleak.inputs.band_files import BandFiles
from ebleak.inputs.matrices import LatestMatrix
from ebleak.inputs.options import bins_of
from ebleak.inputs.requests import Exchange, Request, on_common_pixels
from ebleak.inputs.split_loops import SplitLoops
from ebleak.inputs.stored_passes import FITTED_MODEL, has_sources, loop_name, source_of
from ebleak.inputs.transfer_rounds import TransferRounds
from ebleak.parallel.comm import Comm
from ebleak.parallel.cores import from_root, on_root
from ebleak.pipeline.convergence import CONVERGED, band_power_change, next_change
from ebleak.pipeline.pass_checks import confused_splits
from ebleak.pipeline.passes import fingerprint
from ebleak.pipeline.refinement import Mixture, contraction, on_pixels, sky_of
from ebleak.runs.progress import task

# A loop ends here if it has not converged, unless more passes are asked for.
MOST_PASSES = 12


def check_confusion(
    exchange: Exchange, requests: Sequence[Request], maps: Sequence[Array], weights: Array
) -> None:
    """Find fault with two of these passes, one of each split, if they have been confused."""
    whole = [*maps, *(x.sky() for x in requests), *map(exchange.seen, requests)]
    block, hits = on_common_pixels(whole, weights)
    of_maps, skies, seen = np.split(block, 3)
    if pair := confused_splits(of_maps, skies, seen, hits):
        one, other = (requests[number] for number in pair)
        with exchange.blaming(one, other):
            raise EbleakError(
                f"{one.seen_path} and {other.seen_path} are swapped or the same, or were filtered "
                "as each other's split. Filter each sky as the split that next.json names."
            )


class BandRounds:
    """Takes one band from round to round. All is collective.

    Attributes
    ----------
    progress
        How far it has come.
    exchange
        What writes its skies and reads the answers.
    """

    def __init__(self, files: BandFiles, matrices: LatestMatrix, comm: Comm) -> None:
        self._files, self._comm, self._folder = files, comm, files.folder
        self.exchange = exchange = Exchange(files, comm)
        self._loops = SplitLoops(files, exchange.grounds, matrices, comm)
        self._transfer = TransferRounds(files, exchange, self._loops)
        self._splits = range(len(exchange.grounds))
        self._simulations = range(files.manifest.simulations.refined)
        self._stored = from_root(self._folder.read_progress, comm)
        self.progress = self._stored or self._new_progress()

    def _new_progress(self) -> Progress:
        keys, sources = self._files.keys, [source_of(x.qu) for x in self.exchange.grounds]
        skies = self._files.manifest.simulations.transfer_passes
        return Progress(
            Track(sources), Track(), keys.given_angle_deg, keys.empty_pass, transfer_skies=skies
        )

    def _simulated(self, split: int, simulation: int) -> Array:
        path = self._files.lists["simulations"][split][simulation]
        read = partial(self._files.filtered, path, "simulation", "simulations")
        return from_root(read, self._comm).qu

    def history(self, split: int, simulation: int | None = None) -> History:
        """Return a split's latest history, or that of the same split of a simulation."""
        track = self.progress.splits if simulation is None else self.progress.simulations
        return self._folder.read_history(loop_name(split, simulation), track.count)

    def _pass_request(self, split: int, simulation: int | None = None) -> Request:
        track = self.progress.splits if simulation is None else self.progress.simulations
        grid, keys = grid_of(self.exchange.grounds[split].values), dict[str, object]()
        if simulation is not None:
            keys["simulation"] = simulation
        return self.exchange.request(
            loop_name(split, simulation),
            split,
            "pass",
            lambda: sky_of(self.history(split, simulation), grid),
            track.count + 1,
            keys,
        )

    def _passes_wanted(self) -> tuple[list[Request], list[list[Request]]]:
        """Return those of the splits, and those of each simulation, which keep up with them."""
        progress = self.progress
        of_splits = [] if progress.is_finished else list(map(self._pass_request, self._splits))
        if progress.simulations.count >= progress.splits.count + bool(of_splits):
            return of_splits, []
        rows = [[self._pass_request(split, n) for split in self._splits] for n in self._simulations]
        return of_splits, rows

    def wanted(self) -> list[Request]:
        """Return all that the pipeline has yet to filter in this round."""
        of_splits, of_simulations = self._passes_wanted()
        others = [*self._transfer.requests(self.progress), *self.exchange.empty_requests()]
        return [*of_splits, *others, *(request for row in of_simulations for request in row)]

    def _write(self, name: str, history: History) -> None:
        on_root(lambda: self._folder.write_history(name, history), self._comm)

    def _step_splits(
        self, loops: Sequence[Loop], earlier: list[list[list[float]]]
    ) -> list[Mixture]:
        """Mix the splits' passes, and keep the skies that would come next."""
        with task("solve", f"the Wiener filter of {self._folder.band}"):
            mixtures = self._loops.mixed(loops)
        for split, mixture in enumerate(mixtures):
            history = self._loops.refiner(split).following(mixture, earlier[split])
            self._write(loop_name(split), history)
        return mixtures

    def _step_simulation(
        self, split: int, simulation: int, loop: Loop | None, earlier: list[list[float]]
    ) -> None:
        """Do the same for one split of a simulation, with the Wiener filter of the data's."""
        refiner = self._loops.refiner(split, self._simulated(split, simulation))
        of_data = self.history(split).loop
        assert of_data is not None
        of_data = on_pixels(of_data, refiner.patch)
        loop = on_pixels(loop or refiner.begun(of_data.spectrum, 0.0), refiner.patch)
        loop = replace(loop, hits=of_data.hits * (loop.hits > 0), variance=of_data.variance)
        with task("solve", f"simulation {simulation} of {self._folder.band}"):
            mixture = refiner.mixed(loop)
        self._write(loop_name(split, simulation), refiner.following(mixture, earlier))

    def _commit(self) -> None:
        progress, folder = self.progress, self._folder

        def write() -> None:
            folder.write_progress(progress)
            for split in self._splits:
                folder.drop_histories(loop_name(split), progress.splits.count)
                for simulation in self._simulations:
                    folder.drop_histories(loop_name(split, simulation), progress.simulations.count)

        on_root(write, self._comm)

    def prepare(self, *, least_passes: int, overwrite: bool) -> None:
        """Begin the rounds, or bring them into line with a manifest that has changed."""
        new, progress, exchange = self._new_progress(), self.progress, self.exchange
        is_other = len(progress.splits.sources) != len(self._splits)
        is_other = is_other or not has_sources(progress.splits, new.splits.sources)
        if is_other and not overwrite:
            raise EbleakError(
                f"the passes in {self._folder.path} are of other maps. Choose another ",
                Setting("out"),
                ", or give ",
                Setting("overwrite"),
                " to begin this band again.",
            )
        if is_other or self._stored is None or progress.empty_pass != new.empty_pass:
            state = self._folder.state(FITTED_MODEL).parent
            on_root(lambda: shutil.rmtree(state, ignore_errors=True), self._comm)
            self.progress = progress = new
            self._step_splits(self._loops.begun(), [[] for _ in self._splits])
            of_splits = self._passes_wanted()[0]
            others = [x for x in self.wanted() if x.purpose != "pass"]
            exchange.set_aside([*of_splits, *others] if is_other else [])
            exchange.write_skies([*of_splits, *others], renews=True)
        elif progress.angle_deg != new.angle_deg or (
            progress.is_finished and progress.splits.count < least_passes
        ):
            histories = list(map(self.history, self._splits))
            loops = [history.loop for history in histories if history.loop]
            self._step_splits(loops, [history.earlier for history in histories])
            progress.angle_deg, progress.is_finished = new.angle_deg, False
            progress.has_converged = False
            exchange.write_skies(self._passes_wanted()[0], renews=True)
        if progress.transfer_skies < new.transfer_skies:
            progress.transfer_skies, progress.is_calibrated = new.transfer_skies, False
        self._prepare_simulations()
        self._commit()

    def _prepare_simulations(self) -> None:
        places = [(split, n) for n in self._simulations for split in self._splits]
        sources, track = [source_of(self._simulated(*x)) for x in places], self.progress.simulations
        if has_sources(track, sources):
            track.sources = sources  # Any that are no longer wanted would fall behind.
            return
        self.progress.simulations = Track(sources)
        for place in sorted(places):
            self._step_simulation(*place, None, [])
        rows = self._passes_wanted()[1]
        self.exchange.write_skies([x for row in rows for x in row], renews=True)

    def _with_passes(
        self, requests: Sequence[Request], simulation: int | None
    ) -> tuple[list[Loop], list[list[list[float]]]]:
        """Check a pass of each split. Return the loops that have them, and their fingerprints."""
        exchange, loops, earlier, maps = self.exchange, [], [], []
        for split, request in enumerate(requests):
            simulated = None if simulation is None else self._simulated(split, simulation)
            refiner, history = (
                self._loops.refiner(split, simulated),
                self.history(split, simulation),
            )
            assert history.loop is not None
            with exchange.blaming(request):
                seen = exchange.seen(request)
                checked = refiner.checked(request.sky(), seen, history, str(request.seen_path))
                loop = on_pixels(history.loop, refiner.patch)
                loops.append(refiner.with_pass(loop, history, checked))
                earlier.append([*history.earlier, fingerprint(seen)])
                maps.append(refiner.qu)
        if len(loops) == len(requests):
            check_confusion(exchange, requests, maps, self._loops.weights(0))
        return loops, earlier

    def _judge(self, mixtures: list[Mixture], least_passes: int) -> None:
        """Note whether the splits have converged."""
        progress, loop = self.progress, mixtures[0].loop
        fsky = loop.patch.fsky * float(np.mean(loop.hits > 0))
        change = band_power_change(mixtures, bins_of(self._files.manifest, loop.patch.grid, fsky))
        factor = float(np.mean([contraction(mixture.loop) for mixture in mixtures]))
        change, progress.expected_change = self._comm.bcast((change, next_change(change, factor)))
        progress.changes.append(change)
        count = progress.splits.count
        progress.has_converged = bool(progress.expected_change <= CONVERGED)
        progress.is_finished = count >= (
            least_passes if progress.has_converged else max(MOST_PASSES, least_passes)
        )
        if progress.is_finished and not progress.has_converged:
            warn(
                f"the passes have not converged after {count}: another would move a band power by "
                f"{progress.expected_change:.2g} error bars. Give ",
                Setting("hits"),
                " and a model, or ask for more with --passes.",
            )

    def take_round(self, least_passes: int) -> None:
        """Take the pipeline's answers if they are all there and sound, and write the next skies."""
        exchange, progress = self.exchange, self.progress
        of_splits, of_simulations = self._passes_wanted()
        of_transfer, empty = self._transfer.requests(progress), exchange.empty_requests()
        wanted = [*of_splits, *of_transfer, *empty, *(x for row in of_simulations for x in row)]
        if (progress.is_calibrated and not wanted) or not exchange.has_answers(wanted):
            return
        for request in empty:
            exchange.keep(request)
        splits = self._with_passes(of_splits, None) if of_splits else None
        variances = [x.loop.variance for x in map(self.history, self._splits) if x.loop]
        self._transfer.check(of_transfer, variances)
        simulations = [self._with_passes(row, n) for n, row in enumerate(of_simulations)]
        if exchange.again:
            exchange.forget(empty)  # The fault may have been in one of these.
            return
        self._transfer.keep(of_transfer, progress)
        if splits:
            mixtures = self._step_splits(*splits)
            progress.splits.count += 1
            self._judge(mixtures, least_passes)
        for split in self._splits:  # Each split's model is then read once.
            for simulation, (loops, earlier) in enumerate(simulations):
                self._step_simulation(split, simulation, loops[split], earlier[split])
        progress.simulations.count += bool(simulations)
        following = self.wanted()
        exchange.write_skies([x for x in following if x.purpose == "pass"], renews=True)
        self._commit()

    def fit_model(self) -> None:
        """Fit a model to the pipeline once its B-only skies are in, if the band has none."""
        is_wanted = self.progress.is_calibrated and not self._files.keys.obsmat
        if is_wanted and not self.exchange.is_kept(FITTED_MODEL):
            with task("model", self._folder.band):
                on_root(lambda: self._transfer.fit_model(self.progress), self._comm)
