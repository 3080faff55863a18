"""Analyses of many skies for `benchmarks.fit`, from filtered maps through ebleak's own road.

The experiment is that of `benchmarks.analyse`, with two splits. One sky, with no simulations, gives
the windows, the fiducial and ebleak's own covariance. The other skies are healpy's too, and each
brings its own band powers and its own estimate of the noise.
"""

import contextlib
import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from benchmarks.analyse import Experiment
from ebleak.formats.likelihood import Analysis
from ebleak.inputs.bands import ManifestData
from ebleak.inputs.listing import check_files
from ebleak.inputs.manifest import load_manifest
from ebleak.pipeline.results import analysis_of
from ebleak.pipeline.road import Road
from ebleak.runs.job import PRODUCTS, Job
from ebleak.sky.theory import planck_theory

SPLITS = 2


def _take_road(folder: Path, settings: dict[str, Any]) -> tuple[Road, Analysis]:
    """Take a manifest's maps to band powers. analysis.json would lack each simulation's noise."""
    path = folder / "maps.toml"
    path.write_text(tomli_w.dumps(settings))
    job, manifest = Job(), load_manifest(path, [])
    data = ManifestData(manifest, check_files(manifest, job.comm), job)
    (folder / manifest.method / PRODUCTS).mkdir(parents=True, exist_ok=True)
    with job.in_folder(folder / manifest.method, contextlib.nullcontext()):
        data.theory = planck_theory(data.bands[0].patch.lmax)
        road = Road(data.bands, data.bins, data.options, job)
        road.theory = data.theory
        road.run(last="covariance")
        return road, analysis_of(road, data.bandpasses)


def analyses(
    experiment: Experiment, method: str, r: float, skies: int, seed: int, **runs: int
) -> list[Analysis]:
    """Return those of so many `skies`. Maps and results stay in the folder, and are reused."""
    folder, name = experiment.folder, f"r{r:g}_seed{seed}_of{skies}"
    kept = folder / f"{method}_{name}.pickle"
    if kept.exists():
        return pickle.loads(kept.read_bytes())
    if not (folder / f"{name}_written").exists():
        experiment.write(f"{name}_data", r, seed, SPLITS)
        for number in range(1, skies + 1):
            experiment.write(f"{name}_sky{number:04}", r, seed + 1000 + number, SPLITS)
        (folder / f"{name}_written").touch()

    def manifest(given: str) -> dict[str, Any]:
        return experiment.manifest(method, f"{name}_data", given, SPLITS) | {"simulations": runs}

    _, first = _take_road(folder, manifest(""))
    road, _ = _take_road(folder, manifest(f"{name}_sky"))
    measured, cells = road.simulated["BB"], replace(first.cells, simulated=None)
    found = [
        replace(first, channels=[replace(cells, coadded=cross, noise=noise)], nulls=[])
        for cross, noise in zip(measured.cross, measured.noise, strict=True)
    ]
    kept.write_bytes(pickle.dumps(found))
    return found
