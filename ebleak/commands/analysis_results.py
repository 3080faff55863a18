"""Write what an analysis has found: SACC files, the fit of r, the summary and the report.

All of this is for rank 0. The band powers come first, so that nothing which follows can lose them.
"""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ebleak.commands.analysis_folder import settings_of
from ebleak.errors import warn
from ebleak.fit.bbpower import bbpower_files
from ebleak.fit.fitting import expected_seconds, fit_r, forecast_error
from ebleak.fit.result import write_fit
from ebleak.formats.atomic import atomic_path, write_text
from ebleak.formats.instrument import Bandpass
from ebleak.formats.likelihood import KINDS, summary_of, write_cells
from ebleak.formats.nulls import null_summary
from ebleak.formats.outputs import record
from ebleak.formats.pictures import write_pictures
from ebleak.formats.simulated_cells import bytes_of_files, write_simulations
from ebleak.geometry.patch import Array
from ebleak.inputs.bands import ManifestData
from ebleak.inputs.manifest import Manifest
from ebleak.pipeline.blinding import blinded, simulations_are_blind
from ebleak.pipeline.counts import given_by_all
from ebleak.pipeline.dataset import Band
from ebleak.pipeline.plan import RoadPlan
from ebleak.pipeline.results import analysis_of, pictures_of
from ebleak.pipeline.road import Road
from ebleak.report.analysis import evidence, page
from ebleak.report.analysis.stored import Stored
from ebleak.runs import folder as layout
from ebleak.runs.progress import log, task
from ebleak.runs.software import software
from ebleak.runs.speed import scaled

# astropy writes a long header slowly, so that of a SACC file lists at most so many inputs.
MOST_IN_HEADER = 2000
# What the figures take beyond the road's plan: in all, and for each spectrum's panel.
FIGURES_SECONDS, PANEL_SECONDS = 4.0, 0.2


def _has_simulation_files(manifest: Manifest, bands: Sequence[Band]) -> bool:
    if (wanted := manifest.simulations.sacc) is not None:
        return wanted
    return manifest.simulations.refined > 0 or "simulations" in given_by_all(bands)


def with_results(
    plan: RoadPlan, manifest: Manifest, data: ManifestData, simulations: int
) -> RoadPlan:
    """Return the road's plan with the fit, the figures and the simulations' files."""
    bands, bins = len(manifest.bands), data.bins.asked.size
    spectra = bands * (2 * bands + 1) if data.options.reports_e else bands * (bands + 1) // 2
    if manifest.figures:
        drawing = scaled({"report": FIGURES_SECONDS + PANEL_SECONDS * spectra})["report"]
        plan = replace(plan, seconds=plan.seconds | {"report": plan.seconds["report"] + drawing})
    if simulations and manifest.fit.enabled and not manifest.blind:
        seconds = plan.seconds | scaled({"fit": expected_seconds(bands, bins)})
        plan = replace(plan, seconds=seconds, items=plan.items | {"fit": 1})
    if simulations and _has_simulation_files(manifest, data.bands):
        size, _ = bytes_of_files(simulations, spectra * bins, data.bands[0].patch.lmax + 1)
        plan = replace(plan, disk_gb=plan.disk_gb + 1e-9 * size)
    return plan


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a method has stored, and its errors: of r, and of BB by pair and bin centre.

    There are none if there is no covariance, or if blinding withholds it.
    """

    stored: Stored
    sigma_r: float | None
    errors: dict[str, dict[float, float]]


def _write_summary(stored: Stored) -> None:
    text = json.dumps(stored.summary, indent=1, allow_nan=False)
    write_text(stored.folder / layout.ANALYSIS, text)


class Writer:
    """Writes the results of one method's road into its folder."""

    def __init__(
        self, folder: Path, manifest: Manifest, road: Road, bandpasses: Sequence[Bandpass]
    ) -> None:
        self._folder, self._manifest, self._road = folder, manifest, road
        self._analysis = analysis_of(road, bandpasses)
        self._shows_simulations = not manifest.blind or simulations_are_blind(road)

    def _write_cells(self, inputs: dict[str, str]) -> None:
        manifest, analysis = self._manifest, self._analysis
        settings = {"command": "analyse", **manifest.model_dump(exclude_none=True)}
        if len(inputs) > MOST_IN_HEADER:
            maps = {name for band in manifest.bands.values() for name in band.maps}
            inputs = {name: digest for name, digest in inputs.items() if name in maps}
        metadata = {
            "ebleak_mean_leakage": "unknown" if analysis.cells.leakage is None else "removed",
            "ebleak_covariance": analysis.conditioning,
            "ebleak_commit": software()["commit"] or "unknown",
        }
        recorded = {"ebleak_record": record(settings, known=inputs), **metadata}
        shown = {"coadded": not manifest.blind, "noise": True, "fiducial": self._shows_simulations}
        for kind in filter(shown.get, KINDS):
            with atomic_path(self._folder / f"cells_{kind}.fits") as unfinished:
                write_cells(unfinished, analysis.channels, analysis.covariance, kind, recorded)
        if analysis.cells.simulated is None or not _has_simulation_files(
            manifest, self._road.bands
        ):
            return
        if not self._shows_simulations:
            log.info("The simulations get their SACC files when the analysis is unblinded")
        elif write_simulations(self._folder / layout.SIMULATIONS, analysis, metadata):
            log.info("To save room, only the first simulation's SACC file has the covariance")

    def _fit(self) -> dict[str, Any]:
        """Fit r, write the chain and BBPower's config, and return the entry `r`."""
        manifest, runs = self._manifest, self._manifest.simulations
        known = (self._analysis, manifest.fit, self._road.theory)
        for name, text in bbpower_files(*known, lensing=runs.lensing).items():
            write_text(self._folder / name, text)
        with task("fit"):
            result = fit_r(*known, lensing=runs.lensing, seed=runs.seed)
        for text in result.warnings:
            warn(text)
        if result.made:
            with atomic_path(self._folder / layout.FIT) as unfinished:
                write_fit(unfinished, result)
        return result.summary

    def _summary(self, inputs: dict[str, str], facts: dict[str, Any]) -> dict[str, Any]:
        manifest = self._manifest
        summary = summary_of(self._analysis) | self._road.findings
        summary["null_summary"] = null_summary(summary["nulls"])
        if manifest.blind:
            summary = blinded(summary, with_simulations=self._shows_simulations)
        else:
            begun, seconds = time.monotonic(), facts["seconds"]
            summary["r"] = self._fit()
            if summary["r"]["value"] is not None:
                seconds["fit"] = time.monotonic() - begun
                seconds["total"] = seconds.pop("total") + seconds["fit"]
        summary |= {"method": manifest.method, "estimator": manifest.spectra.estimator}
        summary |= {"blind": manifest.blind, "warnings": self._road.job.warnings, **facts}
        summary["warnings"] = list(dict.fromkeys(page.unconverged(summary) + summary["warnings"]))
        return summary | {
            "manifest": settings_of(manifest),
            "software": software(),
            "inputs": inputs,
        }

    def _outcome(self, stored: Stored) -> Outcome:
        manifest, cells = self._manifest, self._analysis.cells
        if cells.errors is None or not self._shows_simulations:
            return Outcome(stored, None, {})
        sigma_r = stored.summary.get("r", {}).get("error")
        if sigma_r is None and manifest.compare:
            known = (self._analysis, manifest.fit, self._road.theory)
            sigma_r = forecast_error(*known, lensing=manifest.simulations.lensing)
        errors = {
            " x ".join(pair): dict(zip(cells.ell.tolist(), row.tolist(), strict=True))
            for pair, row in zip(cells.pairs, cells.errors, strict=True)
        }
        return Outcome(stored, sigma_r, errors)

    def write(self, digests: Mapping[Path, str], facts: dict[str, Any]) -> Outcome:
        """Write it all, given the SHA-256 of each file that was read and the job's `facts`."""
        if self._analysis.failed:
            warn(f"the splits disagree. {self._analysis.verdict}")
        inputs = {str(name.absolute()): x for name, x in sorted(digests.items())}
        self._write_cells(inputs)
        if not self._manifest.blind:
            write_pictures(self._folder / layout.MAPS, pictures_of(self._road))
        summary = self._summary(inputs, facts)
        stored = Stored(self._folder, summary, summary["manifest"])
        _write_summary(stored)
        with task("report"):
            page.write_report(stored)
        return self._outcome(stored)


def _listed(values: Array) -> list[float | None]:
    return [None if np.isnan(value) else value for value in values.tolist()]


def _compared(outcome: Outcome, first: Outcome) -> dict[str, Any]:
    """Return a method's entry of `compare`, in the first method's bins."""
    sigma_r = outcome.sigma_r
    # A method leaves out the bins in which it keeps no signal.
    errors = {
        pair: np.array([outcome.errors[pair].get(ell, np.nan) for ell in of_first])
        for pair, of_first in first.errors.items()
        if pair in outcome.errors
    }
    return {
        "r": outcome.stored.summary.get("r", {}).get("value"),
        "further_warnings": len(
            {*outcome.stored.summary["warnings"]} - {*first.stored.summary["warnings"]}
        ),
        "sigma_r": sigma_r,
        "sigma_r_ratio": sigma_r / first.sigma_r if sigma_r and first.sigma_r else None,
        "error": {pair: _listed(x) for pair, x in errors.items()},
        "error_ratio": {
            pair: _listed(x / list(first.errors[pair].values())) for pair, x in errors.items()
        },
    }


def add_comparison(first: Outcome, others: Sequence[Outcome]) -> Stored:
    """Add any further methods to the first's summary and report, and return what that stores."""
    stored = first.stored
    if others:
        stored.summary["compare"] = {
            outcome.stored.summary["method"]: _compared(outcome, first)
            for outcome in (first, *others)
        }
        _write_summary(stored)
        if figures := stored.manifest["figures"]:
            page.draw(stored, [evidence.compare])
        page.write_page(stored, figures=figures)
    return stored


def closing_lines(stored: Stored) -> list[str]:
    """Return the end of the log: passes that have not converged, the result and the verdict."""
    lines = [f"Do not use this result yet: {text}" for text in page.unconverged(stored.summary)]
    lines += [stored.result, stored.summary["null_summary"]["verdict"]]
    for method, entry in list(stored.summary.get("compare", {}).items())[1:]:
        if ratio := entry["sigma_r_ratio"]:
            lines.append(f"sigma(r) of {method} is {ratio:.2f} times {stored.summary['method']}'s")
    return [*lines, f"Report: {stored.folder / layout.REPORT}"]
