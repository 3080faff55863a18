"""Analyses of many skies for `benchmarks.fit`, from filtered maps through ebleak's own road.

The experiment is that of `benchmarks.analyse`, with two splits. Each sky that is counted brings its
own band powers and its own estimate of the noise. Its fiducial and its covariance are those that
ebleak makes, with no simulations, from one of a few further skies. Several take turns, since one
covariance would lend its sample variance and its Monte Carlo error to every fit alike.
"""

import contextlib
import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from mpi4py import MPI

from benchmarks.analyse import Experiment
from ebleak.formats.likelihood import Analysis
from ebleak.inputs.bands import ManifestData
from ebleak.inputs.listing import check_files
from ebleak.inputs.manifest import load_manifest
from ebleak.pipeline.band_powers import Measured
from ebleak.pipeline.results import analysis_of
from ebleak.pipeline.road import Road
from ebleak.runs.job import PRODUCTS, Job
from ebleak.sky.theory import planck_theory

SPLITS = 2
T = TypeVar("T")


def _take_road(folder: Path, settings: dict[str, Any]) -> tuple[Road, Analysis]:
    """Take a manifest's maps to band powers. analysis.json would lack each simulation's noise."""
    path = folder / "maps.toml"
    path.write_text(tomli_w.dumps(settings))
    job, manifest = Job(MPI.COMM_SELF), load_manifest(path, [])
    data = ManifestData(manifest, check_files(manifest, job.comm), job)
    (folder / manifest.method / PRODUCTS).mkdir(parents=True, exist_ok=True)
    with job.in_folder(folder / manifest.method, contextlib.nullcontext()):
        data.theory = planck_theory(data.bands[0].patch.lmax)
        road = Road(data.bands, data.bins, data.options, job)
        road.theory = data.theory
        road.run(last="covariance")
        return road, analysis_of(road, data.bandpasses)


def _kept(path: Path, make: Callable[[], T]) -> T:
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def analyses(
    experiment: Experiment,
    method: str,
    r: float,
    *,
    skies: range,
    covariances: int,
    seed: int,
    **runs: int,
) -> list[Analysis]:
    """Return those of the `skies` with some seeds. The further skies' seeds begin at `seed`.

    Maps and results stay in the folder, and are reused.
    """
    folder, name = experiment.folder, f"r{r:g}_seed{seed}"
    of_skies = f"{name}_from{skies.start}_to{skies.stop}"

    def manifest(number: int, given: str = "") -> dict[str, Any]:
        settings = experiment.manifest(method, f"{name}_data{number}", given, SPLITS)
        return settings | {"simulations": runs | {"seed": 1 + number}}

    def calibrated(number: int) -> Analysis:
        experiment.write(f"{name}_data{number}", r, seed + number, SPLITS)
        return _take_road(folder, manifest(number))[1]

    def measured() -> Measured:
        for number in skies:
            experiment.write(f"{of_skies}_sky{number}", r, number, SPLITS)
        return _take_road(folder, manifest(0, f"{of_skies}_sky"))[0].simulated["BB"]

    further = [
        _kept(folder / f"{method}_{name}_{number}.pickle", partial(calibrated, number))
        for number in range(covariances)
    ]
    powers, found = _kept(folder / f"{method}_{of_skies}.pickle", measured), []
    # The windows go with the transfer function that was divided out of these band powers.
    windows = further[0].cells.windows
    for other, cross, noise in zip(cycle(further), powers.cross, powers.noise):
        cells = replace(other.cells, coadded=cross, noise=noise, windows=windows)
        found.append(replace(other, channels=[cells], nulls=[]))
    return found
