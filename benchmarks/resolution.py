"""Time, memory and leakage of the resolvent on the paper's patch, from Nside 64 to 512.

Each Nside is one MPI job, made from configs/nside512.toml with the beam, the sample rate and the
regulariser scaled to the pixels. Up to --dense-up-to, a second job solves by Cholesky.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.jobs import CONFIGS, launch

BAND = slice(41, 100)


def measure(nside: int, solver: str, folder: Path) -> None:
    """Purify an E-only map from nothing, then a map of lensing B, and store what was measured."""
    from mpi4py import MPI

    from ebleak.methods.config import load_config
    from ebleak.study.admission import admit

    path, comm, scale = CONFIGS / "nside512.toml", MPI.COMM_WORLD, nside / 512
    finest = load_config(path)
    regulariser = finest.chosen["resolvent"].settings.regulariser
    settings = [
        f"sky={{nside={nside}, fwhm_arcmin={finest.sky.fwhm_arcmin / scale}}}",
        f"instrument.sample_rate_hz={finest.instrument.sample_rate_hz * scale}",
        f"resolvent.regulariser={regulariser * scale**2}",
        f"resolvent.solver={solver}",
    ]
    config = load_config(path, settings)
    resources = admit(config, comm)

    import numpy as np

    from ebleak.geometry.transforms import Transforms
    from ebleak.memory import peak_memory_gb
    from ebleak.methods.resolvent import Resolvent
    from ebleak.parallel.failure import StopRequest
    from ebleak.runs.progress import Clock
    from ebleak.runs.store import Store
    from ebleak.spectra.estimator import Estimators, cross_spectra
    from ebleak.study.observatory import Observatory
    from ebleak.study.skies import Observer, SkySource
    from ebleak.study.survey import SimulatedSurvey, stored_theory

    begun, clock, seed = time.monotonic(), Clock(speaks=False), config.simulations.seed
    store = Store(folder, comm, clock, StopRequest(comm))
    observatory = Observatory(config, store, resources)
    theory, key = stored_theory(store, config.sky)
    taper, patch = config.spectra.apodisation_deg, observatory.patch
    survey = SimulatedSurvey(observatory, taper, theory, seed, store, resources, Estimators())
    sky = SkySource(theory, config.sky.fwhm_arcmin, Transforms(patch), seed, key)
    observer = Observer(store, patch.size, observatory.observe)
    resolvent = Resolvent(survey, config.chosen["resolvent"].settings)
    e_map = observer.batch(sky.signals()["e"], range(1))
    before, started = sum(clock.seconds.values()), time.monotonic()
    leaked = resolvent.apply(e_map)
    ended = time.monotonic()
    set_up = sum(clock.seconds.values()) - before
    row = {
        "values": patch.size,
        "seconds": ended - begun,
        "set_up_seconds": set_up,
        "solve_seconds": ended - started - set_up,
        "iterations": getattr(resolvent.system, "iterations", 0),
        "memory_gb": comm.allreduce(peak_memory_gb()),
    }
    kept = resolvent.apply(observer.batch(sky.signals()["lensing"], range(1)))
    if len(kept):  # On the one rank that holds the maps.
        alms = np.array([sky.transforms.b_modes(maps[0]) for maps in (leaked, kept)])
        spectra = cross_spectra(alms, patch.lmax)[..., BAND].sum(axis=-1)
        row["leakage_over_lensing"] = spectra[0, 0] / spectra[1, 1]
        row["iterations_for_b"] = getattr(resolvent.system, "iterations", 0)
        np.save(folder / "purified.npy", leaked[0] + kept[0])
        (folder / "row.json").write_text(json.dumps(row))


def job(nside: int, solver: str, ranks: int) -> tuple[dict[str, Any], Any]:
    """Run `measure` under mpirun, and return its figures and the sum of its two maps."""
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        launch(["-m", "benchmarks.resolution", "--one", str(nside), solver, folder], ranks)
        row = json.loads(Path(folder, "row.json").read_text())
        return {"nside": nside, "solver": solver} | row, np.load(Path(folder, "purified.npy"))


def main() -> None:
    """Print one row of JSON for each job."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, nargs="+", default=[64, 128, 256, 512])
    parser.add_argument("--dense-up-to", type=int, default=128, metavar="NSIDE")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        measure(int(arguments.one[0]), arguments.one[1], Path(arguments.one[2]))
        return
    rows = []
    for nside in arguments.nside:
        row, iterated = job(nside, "iterative", arguments.ranks)
        rows.append(row)
        if nside <= arguments.dense_up_to:
            dense, exact = job(nside, "dense", arguments.ranks)
            row["rms_from_dense"] = float((iterated - exact).std() / exact.std())
            row["dense_over_iterative"] = dense["seconds"] / row["seconds"]
            rows.append(dense)
        print(row, file=sys.stderr)
    print(json.dumps(rows))


if __name__ == "__main__":
    main()
