"""One call of `ebleak refine MAPS.toml`: a round for every band, and the list of the next."""

from collections import Counter
from pathlib import Path

from ebleak.errors import EbleakError, Setting
from ebleak.formats.rounds import NEXT, write_next
from ebleak.inputs.band_files import BandFiles
from ebleak.inputs.band_rounds import BandRounds
from ebleak.inputs.listing import about, check_files
from ebleak.inputs.manifest import Manifest
from ebleak.inputs.matrices import LatestMatrix
from ebleak.inputs.nulls import null_manifest
from ebleak.inputs.requests import Exchange, Request
from ebleak.inputs.side_rounds import NullRounds, UnfilteredRounds, unfiltered_files
from ebleak.parallel.cores import on_root
from ebleak.runs.folder import locked
from ebleak.runs.job import Job

# The passes that a loop usually takes: the fewest with a good model, and the most with none.
USUAL_PASSES = (2, 8)
# An error gives so many of a round's faults.
FAULTS_SHOWN = 4


def _readers(manifest: Manifest, job: Job, known: dict[Path, str]) -> dict[str, BandFiles]:
    """Check a manifest's files, which do not yet include its passes, and return each band's."""
    files = check_files(manifest.model_copy(update={"passes": ""}), job.comm, known)
    return {name: BandFiles(manifest, name, files) for name in manifest.bands}


def _null_readers(files: BandFiles, job: Job) -> dict[str, BandFiles]:
    """Return the files of each of a band's named null tests."""
    manifests = {x: null_manifest(files.manifest, files.name, x) for x in files.keys.nulls}
    return {
        name: _readers(manifest, job, files.files.digests)[files.name]
        for name, manifest in manifests.items()
    }


def _forecast(readers: dict[str, BandFiles], nulls: dict[str, dict[str, BandFiles]]) -> str:
    """Say how many runs of the pipeline the rounds will take."""
    first = each = last = if_apart = 0
    for name, files in readers.items():
        keys, runs, splits = files.keys, files.manifest.simulations, len(files.keys.maps)
        if files.takes_pipeline:
            first += sum(len(list(unfiltered_files(x))) for x in (files, *nulls[name].values()))
        elif not files.unfiltered:
            each += splits * (1 + runs.refined)
            first += runs.transfer_passes + splits + splits * keys.empty_pass
            if keys.has_own_matrices:
                first += (splits - 1) * runs.transfer_passes
            else:
                if_apart += (splits - 1) * runs.transfer_passes
            last += 2 * len(nulls[name]) * (1 + keys.empty_pass)
    fewest, most = (first + each * passes + last for passes in USUAL_PASSES)
    lines = [
        f"The first round takes {first + each} runs of your pipeline, and each further pass {each}."
    ]
    if last:
        lines.append(f"A last round takes {last} for the null tests.")
    lines.append(
        f"Expect from {fewest} runs in all, with a good model, to {most} for deep maps with none."
    )
    if if_apart:
        lines.append(f"Splits that prove to be filtered differently add up to {if_apart}.")
    return "\n".join(lines)


def _state_of(name: str, rounds: BandRounds) -> str:
    progress = rounds.progress
    if progress.expected_change is None:
        return f"{name}: no pass is in yet"
    verdict = "converged" if progress.has_converged else "not converged"
    return (
        f"{name}: {verdict} after {progress.splits.count} pass(es). The last moved a band power by "
        f"{progress.changes[-1]:.2g} error bars, and another would by "
        f"{progress.expected_change:.2g}."
    )


class _Round:
    """Takes each band's round, and gathers what is `wanted` next and any `faults`. Collective."""

    def __init__(self, job: Job, *, least_passes: int, overwrite: bool) -> None:
        self._job, self._least_passes, self._overwrite = job, least_passes, overwrite
        self._matrices = LatestMatrix(job)
        self.wanted, self.faults = list[Request](), list[str]()

    def _ask(self, exchange: Exchange, requests: list[Request]) -> None:
        exchange.write_skies(requests)
        self.wanted += requests
        self.faults += exchange.faults
        exchange.faults.clear()

    def take(self, files: BandFiles, nulls: dict[str, BandFiles], others: list[BandFiles]) -> None:
        """Take that of a band, of its null tests, and of `others` that its pipeline filters."""
        comm = self._job.comm
        with about(files.name):
            rounds = BandRounds(files, self._matrices, comm)
            rounds.prepare(least_passes=self._least_passes, overwrite=self._overwrite)
            rounds.take_round(self._least_passes)
            rounds.fit_model()
            print(_state_of(files.name, rounds))
            self._ask(rounds.exchange, rounds.exchange.again or rounds.wanted())
            for name, of_null in nulls.items() if rounds.progress.is_finished else ():
                test = NullRounds(of_null, name, rounds, self._matrices, comm)
                self._ask(test.exchange, test.take_round())
        for other in others:
            with about(other.name):
                self._ask(rounds.exchange, UnfilteredRounds(other, rounds, comm).take_round())


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EbleakError(
            f"cannot use {folder} for the passes: {error.strerror}. Choose another ",
            Setting("out"),
            ".",
        ) from error


def make_round(
    manifest: Manifest, job: Job, *, least_passes: int, overwrite: bool, dry_run: bool
) -> None:
    """Take what the pipeline has made in the manifest's folder of passes, and ask for more."""
    job.blind, folder, readers = manifest.blind, Path(manifest.passes), _readers(manifest, job, {})
    nulls = {name: _null_readers(files, job) for name, files in readers.items()}
    if dry_run or not job.comm.bcast((folder / NEXT).exists()):
        print(_forecast(readers, nulls), flush=True)
    if dry_run:
        return
    on_root(lambda: _make_folder(folder), job.comm)
    with job.holding(locked(folder)):
        this = _Round(job, least_passes=least_passes, overwrite=overwrite)
        piped = [x for x in readers.values() if x.takes_pipeline]
        piped += [test for x in piped for test in nulls[x.name].values()]
        for name, files in readers.items():
            if not files.unfiltered:
                this.take(files, nulls[name], [x for x in piped if x.keys.filter_like == name])
        entries = list({x.seen_path: x.entry(folder) for x in this.wanted}.values())
        on_root(lambda: write_next(folder, entries), job.comm)
    if this.faults:
        more = len(this.faults) - FAULTS_SHOWN
        lines = this.faults[:FAULTS_SHOWN] + [f"{more} more files are at fault."] * (more > 0)
        raise EbleakError("\n  ".join([*lines, f"{folder / NEXT} lists them again."]))
    if entries:
        counts = ", ".join(f"{n} {x}" for x, n in Counter(x["purpose"] for x in entries).items())
        print(
            f"{folder / NEXT} lists {len(entries)} skies ({counts}). Filter them, and call again."
        )
    else:
        print(f"The passes are finished. Name {folder} as `passes`, and run `ebleak analyse`.")
