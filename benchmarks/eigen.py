"""Our eigensolvers against LAPACK's `sygvd` and the paper's `eigsh`, on an observed pencil.

Everything runs on one thread a rank. Our times include forming the pencil, dealing it out and
checking the residuals. `eigsh` would take minutes for the whole pencil, so it and `paired` are
compared on the part of the pencil that belongs to the first EIGSH_VALUES values of a map.
"""

import argparse
import json
import os
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from threadpoolctl import threadpool_limits

from benchmarks.jobs import CONFIGS, MPIRUN, launch, timed
from benchmarks.timing import add_repeats, comparison, in_turns, one_thread, spread
from ebleak.config.schema import Config, Instrument
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Array
from ebleak.linalg.stack import installed
from ebleak.linalg.tridiagonal import solve_tridiagonal
from ebleak.memory import peak_memory_gb
from ebleak.methods.config import load_config
from ebleak.methods.matrix import MatrixSettings

NSIDE = 64
# The paper's day of scans with a narrower focal plane, which gives just over 3000 values.
INSTRUMENT = Instrument(pixels=7, width_deg=4.5, sample_rate_hz=2.5)
REGULARISER = MatrixSettings().regulariser
EIGSH_VALUES, AGREEMENT = 1500, 1e-6


def observe(folder: Path, instrument: Instrument) -> None:
    """Store the two observed covariances."""
    from mpi4py import MPI

    from ebleak.ground.operator import FactoredOperator
    from ebleak.ground.scan import Season, own_units
    from ebleak.ground.schedule import parse_schedule, schedule_text
    from ebleak.methods.algebra.covariance import observed_covariance, purification_sky
    from ebleak.spectra.windows import apodise

    config, comm = Config(), MPI.COMM_SELF
    schedule = parse_schedule(schedule_text(config), "the schedule")
    season = Season(schedule, instrument, config.filters, Healpix(NSIDE))
    scans = season.detector_scans(own_units(schedule, instrument, comm))
    operator = FactoredOperator(scans, Healpix(NSIDE), comm)
    window = apodise(operator.patch, config.spectra.apodisation_deg)
    for mode in "EB":
        sky = purification_sky(operator.patch, mode)
        np.save(folder / mode, observed_covariance(sky, operator, window, comm))


def solve(folder: Path, solver: str) -> None:
    """Solve on the ranks of this job, and store the eigenvalues, the time and the memory."""
    from mpi4py import MPI

    from ebleak.linalg.eigenmodes import Covariances, find_modes
    from ebleak.parallel.blocks import share

    comm, before = MPI.COMM_WORLD, peak_memory_gb()
    solver = installed().solvers[0] if solver == "slepc" else solver
    stored = [
        np.load(folder / f"{mode}.npy", "r") for mode in ("E" if solver == "paired" else "EB")
    ]
    own = share(len(stored[0]), comm, unit=2)
    rows = Covariances(*(np.array(stored.pop(0)[own.start : own.stop]) for _ in range(len(stored))))
    comm.Barrier()
    modes, seconds = timed(partial(find_modes, rows, comm, solver=solver, regulariser=REGULARISER))
    memory = comm.allreduce(peak_memory_gb() - before)
    if comm.rank == 0:
        found: dict[str, Any] = {"seconds": seconds, "gb": memory, "solver": solver}
        np.savez(folder / "found", values=modes.eigenvalues[: modes.kept], **found)


def beside_eigsh(folder: Path, repeats: int) -> None:
    """Store the times of `paired` and `eigsh` for a part of the pencil. Exit if they disagree."""
    from mpi4py import MPI

    from ebleak.linalg.eigenmodes import Covariances, find_modes

    part = slice(EIGSH_VALUES)
    e, b = (np.array(np.load(folder / f"{mode}.npy", "r")[part, part]) for mode in "EB")

    def paired() -> Array:
        rows = Covariances(e.copy())
        modes = find_modes(rows, MPI.COMM_SELF, solver="paired", regulariser=REGULARISER)
        return modes.eigenvalues[: modes.kept]

    def eigsh(count: int) -> Array:
        shift = REGULARISER * np.mean(np.diag(e)) * np.eye(len(e))
        return scipy.sparse.linalg.eigsh(b + shift, count, e + shift, which="LA")[0][::-1]

    with one_thread():
        values = paired()
        if not (difference := float(np.abs(eigsh(values.size) / values - 1).max())) < AGREEMENT:
            raise SystemExit(f"the eigenvalues of eigsh differ by {difference:.1e}")
        samples = in_turns({"paired": paired, "eigsh": partial(eigsh, values.size)}, repeats)
    result = {"n": len(e), "modes": values.size, "max_difference": difference}
    (folder / "eigsh.json").write_text(json.dumps(result | comparison(samples)))


def run_step(folder: Path, step: str, ranks: int, launcher: str = MPIRUN) -> None:
    """Run "observe" or "observe-card", or the solver of this name, in a job of its own."""
    launch(["-m", "benchmarks.eigen", "--folder", str(folder), "--step", step], ranks, launcher)


def solved(folder: Path, solver: str, ranks: int, launcher: str = MPIRUN) -> dict[str, Any]:
    """Solve the pencil in a folder. Return the "values" kept, "seconds", "gb" and "solver"."""
    run_step(folder, solver, ranks, launcher)
    with np.load(folder / "found.npz") as stored:
        return {key: part if key == "values" else part.item() for key, part in stored.items()}


def compare(folder: Path, repeats: int, ranks: int) -> dict[str, Any]:
    """Run each solver in turn, several times, and SLEPc's also on `ranks` ranks if that is over 1.

    Each solve takes seconds, and is timed by the clock.
    """
    e, b = (np.load(folder / f"{mode}.npy") for mode in "EB")
    shift = REGULARISER * np.mean(np.diag(e)) * np.eye(len(e))
    best = installed().solvers[0]
    ours, several = {"paired": 1, "tridiagonal": 1, best: 1}, f"{best} on {ranks} ranks"
    if ranks > 1:
        ours[several] = ranks
    times = {name: np.empty(repeats) for name in (*ours, "sygvd")}
    lapack = partial(scipy.linalg.eigh, b + shift, e + shift, driver="gvd")
    found, matrices = [], {}
    for turn in range(repeats):
        (dense, _), times["sygvd"][turn] = timed(lapack)
        for name, count in ours.items():
            run = solved(folder, name.split()[0], count)
            found.append(run["values"])
            times[name][turn] = run["seconds"]
            matrices[name] = round(run["gb"] * 1e9 / e.nbytes, 2)
    kept = found[0].size
    if (
        not (difference := float(np.abs(np.array(found) / dense[::-1][:kept] - 1).max()))
        < AGREEMENT
    ):
        raise SystemExit(f"the eigenvalues differ by {difference:.1e}")
    result = {
        "n": len(e),
        "modes": kept,
        "max_difference": difference,
        "seconds": {name: spread(seconds) for name, seconds in times.items()},
        "core_seconds_over_lapack": {
            name: spread(count * times[name] / times["sygvd"]) for name, count in ours.items()
        },
        "memory_in_matrices": matrices,
    }
    if ranks > 1:
        result["efficiency"] = spread(times[best] / (ranks * times[several]))
    return result


def tridiagonal_step(order: int) -> dict[str, float]:
    """Solve the matrix with ones beside its diagonal, whose eigenpairs have a closed form."""
    (values, vectors), seconds = timed(
        lambda: solve_tridiagonal(np.zeros(order), np.ones(order - 1), lambda _: 2 * order // 5)
    )
    angles = np.pi * np.arange(1, order + 1) / (order + 1)
    exact = np.sqrt(2 / (order + 1)) * np.sin(np.outer(angles, np.arange(1, vectors.shape[1], 50)))
    overlaps = np.abs(np.sum(exact * vectors[:, :-1:50], axis=0))
    error = max(np.abs(values - 2 * np.cos(angles)).max(), np.abs(overlaps - 1).max())
    if not error < 1e-10:
        raise SystemExit(f"the tridiagonal step is off by {error:.1e}")
    return {"order": order, "max_difference": error, "seconds": seconds, "gb": peak_memory_gb()}


def main() -> None:
    """Print the comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    add_repeats(parser)
    parser.add_argument("--ranks", type=int, default=2, help="the most that SLEPc is given")
    parser.add_argument("--no-eigsh", action="store_true", help="leave out that comparison")
    parser.add_argument("--tridiagonal", type=int, metavar="ORDER", help="run only that step")
    parser.add_argument("--step", help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.step == "observe":
        observe(arguments.folder, INSTRUMENT)
    elif arguments.step == "observe-card":
        observe(arguments.folder, load_config(CONFIGS / "card.toml").instrument)
    elif arguments.step == "eigsh":
        beside_eigsh(arguments.folder, arguments.repeats)
    elif arguments.step:
        solve(arguments.folder, arguments.step)
    elif arguments.tridiagonal:
        print(json.dumps(tridiagonal_step(arguments.tridiagonal)))
    else:
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            run_step(Path(folder), "observe", 1)
            result = compare(Path(folder), arguments.repeats, arguments.ranks)
            if not arguments.no_eigsh:
                step = ["--folder", folder, "--step=eigsh", f"--repeats={arguments.repeats}"]
                launch(["-m", "benchmarks.eigen", *step], 1)
                result["eigsh"] = json.loads(Path(folder, "eigsh.json").read_text())
        print(json.dumps(result))


if __name__ == "__main__":
    main()
