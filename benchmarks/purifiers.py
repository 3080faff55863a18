"""The resolvent on the paper's patch.

`benchmarks.resolvent` runs it under mpirun, as `python -m benchmarks.purifiers NSIDE MAPS FOLDER`.
It purifies an E-only map and then a block of noise maps, and stores when each was done.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ebleak

COMM, BAND = MPI.COMM_WORLD, slice(41, 100)
CONFIG = Path(ebleak.__file__).parents[1] / "configs/nside512.toml"


@dataclass
class Study:
    """A study, as the benchmarks need it. `sky` gives one rank an observed "e" or "lensing"."""

    sky: Callable[[str], Any]
    observe: Callable[[Any], Any]
    purify: Callable[[Any], Any]
    iterations: Callable[[], int]
    hits: Any
    transforms: Any
    clock: Any

    def low_bb(self, values: Any) -> float:
        """Return a map's BB, summed over BAND."""
        from ebleak.spectra.estimator import cross_spectra

        alms = self.transforms.b_modes(values)[None]
        return float(cross_spectra(alms, self.transforms.patch.lmax)[0, 0, BAND].sum())


def scaled_settings(nside: int, solver: str) -> list[str]:
    """Return the settings of configs/nside512.toml that follow the pixels."""
    scale = nside / 512
    return [
        f"sky={{nside={nside}, fwhm_arcmin={15 / scale}}}",
        f"instrument.sample_rate_hz={20 * scale}",
        f"spectra.ell_max={BAND.stop}",
        f"resolvent={{regulariser={0.03 * scale**2}, solver='{solver}'}}",
    ]


def make_study(settings: list[str], folder: Path) -> Study:
    """Return the study of configs/nside512.toml, with some settings changed."""
    from ebleak.methods.config import load_config
    from ebleak.parallel.resources import Resources

    config = load_config(CONFIG, settings)
    resources = Resources.of_job(COMM)

    from ebleak.geometry.transforms import Transforms
    from ebleak.methods.resolvent import Resolvent
    from ebleak.parallel.failure import StopRequest
    from ebleak.runs.progress import Clock
    from ebleak.runs.store import Store
    from ebleak.spectra.estimator import Estimators
    from ebleak.study.observatory import Observatory
    from ebleak.study.skies import Observer, SkySource
    from ebleak.study.survey import SimulatedSurvey, stored_theory

    store, seed = (
        Store(folder, COMM, Clock(speaks=False), StopRequest(COMM)),
        config.simulations.seed,
    )
    observatory = Observatory(config, store, resources)
    theory, key = stored_theory(store, config.sky)
    taper, patch = config.spectra.apodisation_deg, observatory.patch
    survey = SimulatedSurvey(observatory, taper, theory, seed, store, resources, Estimators())
    sky = SkySource(theory, config.sky.fwhm_arcmin, Transforms(patch), seed, key)
    observer = Observer(store, patch.size, observatory.observe)
    resolvent = Resolvent(survey, config.chosen["resolvent"].settings)
    return Study(
        lambda name: observer.batch(sky.signals()[name], range(1)),
        observatory.observe,
        resolvent.apply,
        lambda: getattr(resolvent.system, "iterations", 0),
        observatory.coverage["hits"],
        sky.transforms,
        store.clock,
    )


def main(nside: int, count: int, folder: Path) -> None:
    """Store the times, the iterations and the memory."""
    # With one route at every Nside, a small run compiles the kernels of a large one.
    settings = [*scaled_settings(nside, "iterative"), "filters.route=factors"]
    study = make_study(settings, folder)
    study.purify(study.sky("e"))
    result = {"first_done": time.time(), "first_iterations": study.iterations()}

    import resource

    import numpy as np

    depth = study.hits.repeat(2) ** -0.5
    own = range(COMM.rank, count, COMM.size)
    white = [np.random.default_rng(number).standard_normal(depth.size) for number in own]
    noise = study.observe(depth * np.reshape(white, (len(own), depth.size)))
    begun = time.monotonic()
    study.purify(noise)
    result |= {"block_seconds": time.monotonic() - begun, "block_iterations": study.iterations()}
    memory = COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    if COMM.rank == 0:
        (folder / "maps.json").write_text(json.dumps(result | {"memory_gb": memory}))


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
