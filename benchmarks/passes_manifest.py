"""The whole road of `ebleak refine MAPS.toml` and `ebleak analyse`, against many other skies.

One band of two splits is on the scan of configs/passes.toml, with all of the lensing. One sky is
the data, and its analysis gives the windows and the error bars. The others are given as
`simulations` that all take passes, so their band powers are those of independent data.
"""

import argparse
import contextlib
import io
import json
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import sacc
import tomli_w

import ebleak
from benchmarks.jobs import CONFIGS
from benchmarks.passes_skies import Scan
from ebleak import cli
from ebleak.geometry.patch import Array
from ebleak.ground.operator import Operator

FEW = 8


def command(*arguments: object) -> None:
    """Run one of ebleak's commands quietly, and exit if it fails."""
    with contextlib.redirect_stdout(io.StringIO()):
        if cli.main(list(map(str, arguments))):
            sys.exit(f"ebleak {arguments[0]} failed")


class Case:
    """A manifest in a folder, whose splits have these `filters` and any model."""

    def __init__(self, scan: Scan, folder: Path, filters: Sequence[Operator], model: str) -> None:
        self._scan, self._folder, self._filters, self.runs = scan, folder, filters, 0
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        hp.write_map(
            folder / "hits.fits",
            scan.patch.expand_scalar(scan.hits),
            coord="C",
            dtype=float,
            overwrite=True,
        )
        band: dict[str, Any] = {
            "frequency_ghz": 90,
            "fwhm_arcmin": scan.config.sky.fwhm_arcmin,
            "obsmat": model,
        }
        band |= {"hits": "hits.fits", "maps": ["data_0.fits", "data_1.fits"]}
        settings: dict[str, Any] = {
            "method": "resolvent_weighted",
            "passes": "passes",
            "figures": False,
        }
        settings |= {"fit": {"enabled": False}, "simulations": {"sacc": False}}
        (folder / "maps.toml").write_text(tomli_w.dumps(settings | {"bands": {"a": band}}))

    def _write(self, name: str, values: Array) -> None:
        sky = ebleak.SkyMap(self._scan.patch.expand(values), "C")
        ebleak.write_map(self._folder / name, sky, overwrite=True)

    def write_maps(self, count: int) -> None:
        """Write the data, and so many other skies."""
        scan = self._scan
        skies = scan.draw("E", scan.theory.ee, "E", count + 1)
        skies += scan.draw("B", scan.theory.bb_lensing, "B", count + 1)
        for split, filters in enumerate(self._filters):
            maps = filters.apply(skies + 2**0.5 * scan.noise(f"split {split}", count + 1))
            for number, values in enumerate(maps):
                self._write(f"{f'sky{number:03}' if number else 'data'}_{split}.fits", values)

    def round(self, *options: object) -> bool:
        """Call `ebleak refine`, answer its list, and say whether that had any sky."""
        passes = self._folder / "passes"
        command("refine", self._folder / "maps.toml", "--out", passes, *options)
        entries = json.loads((passes / "next.json").read_text())
        for entry in entries:
            sky = self._scan.patch.cut(ebleak.read_map(passes / entry["sky"]).qu)
            self._write(
                f"passes/{entry['seen']}", self._filters[entry["split"]].apply(sky[None])[0]
            )
            (passes / entry["sky"]).unlink()
        self.runs += len(entries)
        return bool(entries)

    @property
    def can_be_analysed(self) -> bool:
        """Whether a pass and all the B-only skies are in."""
        return json.loads((self._folder / "passes/state/a/progress.json").read_text())[
            "is_calibrated"
        ]

    def analyse(self, *options: object) -> dict[str, Any]:
        """Return analysis.json, with its spectrum's columns as arrays."""
        out = self._folder / "out"
        command("analyse", self._folder / "maps.toml", "--out", out, "--overwrite", *options)
        result = json.loads((out / "analysis.json").read_text())
        return result | {key: np.array(x) for key, x in result["spectra"]["a x a"].items()}

    def expected(self) -> Array:
        """Return the lensing spectrum through the windows of the last analysis."""
        cells = sacc.Sacc.load_fits(str(self._folder / "out/cells_coadded.fits"))
        windows = cells.get_bandpower_windows(cells.indices("cl_bb"))
        return self._scan.sky.bb_lensing[: len(windows.values)] @ windows.weight

    def with_simulations(self, refined: int) -> list[str]:
        """Return the options that give the other skies, of which so many are refined."""
        patterns = json.dumps([str(self._folder / f"sky*_{split}.fits") for split in range(2)])
        return ["--set", f"bands.a.simulations={patterns}", f"simulations.refined={refined}"]


def measure(case: Case, count: int) -> dict[str, Any]:
    """Return the figures of one case. Those by bin are from l = 40 on."""
    case.write_maps(count)
    while case.round() and not case.can_be_analysed:
        pass
    early = case.analyse()
    while case.round():
        pass
    runs, own, expected = case.runs, case.analyse(), case.expected()
    while case.round(*case.with_simulations(count)):
        pass
    every, few, none = (case.analyse(*case.with_simulations(n)) for n in (count, FEW, 0))
    passes, scatter = own["passes"]["a"], every["simulated"].std(axis=0, ddof=1)
    while case.round("--passes", passes["count"] + 1):
        pass
    further, estimated = case.analyse(), np.array(early["passes"]["a"]["left"])
    left = early["coadded"] + estimated - further["coadded"]
    figures = {
        "one_more_pass_moved": np.max(np.abs(further["coadded"] - own["coadded"]) / own["error"]),
        "early_passes": early["passes"]["a"]["count"],
        "left_by_those_in_error_bars": left / own["error"],
        "its_estimate": estimated / own["error"],
        "mean_over_expected": every["simulated"].mean(axis=0) / expected,
        "its_monte_carlo_error": scatter / expected / count**0.5,
        "own_error_bars_over_scatter": own["error"] / scatter,
        "error_bars_of_few_refined_over_scatter": few["error"] / scatter,
        "error_bars_of_none_refined_over_scatter": none["error"] / scatter,
        "mean_of_few_refined_over_expected": few["simulated"].mean(axis=0) / expected,
    }
    rounded = {key: np.round(values, 3).tolist() for key, values in figures.items()}
    return {"runs": runs, "passes": passes, "warnings": own["warnings"], **rounded}


def main() -> None:
    """Print the results as JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/passes-manifest"))
    parser.add_argument("--skies", type=int, default=64)
    arguments = parser.parse_args()
    folder = arguments.out.absolute()
    scan, model = Scan(folder, ()), folder / "model.npz"
    polynomials = ["--set", "filters.chain=[]", "model.chain=[]"]
    command("obsmat", CONFIGS / "passes.toml", *polynomials, "--out", model, "--overwrite")
    cases = {
        "no model, unlike splits": Case(scan, folder / "none", [scan.true, scan.model], ""),
        "a model": Case(scan, folder / "model", [scan.true] * 2, str(model)),
    }
    results = {}
    for name, case in cases.items():
        results[name] = measure(case, arguments.skies)
        print(json.dumps(results[name]), file=sys.stderr, flush=True)
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
