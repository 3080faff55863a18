"""A finished analysis, as its folder holds it. Folders of earlier releases hold less."""

import json
import tomllib
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ebleak.config.load import load_toml
from ebleak.errors import EbleakError
from ebleak.filetypes import is_file
from ebleak.fit.result import FitResult, read_fit
from ebleak.formats.likelihood import FORMAT_VERSION, read_cells
from ebleak.formats.nulls import NullTest
from ebleak.formats.outputs import check_version
from ebleak.formats.pictures import Pictures, read_pictures
from ebleak.geometry.patch import Array
from ebleak.runs import folder as layout
from ebleak.text import read_text

if TYPE_CHECKING:
    import sacc

Pair = tuple[str, str]
# What every release's summary has.
_NEEDED = ("ell", "bins", "spectra", "covariance", "nulls", "method", "warnings", "seconds")


@dataclass(frozen=True, eq=False)
class Stored:
    """A folder, its analysis.json and its resolved manifest. Other files are read when needed."""

    folder: Path
    summary: dict[str, Any]
    manifest: dict[str, Any]

    @classmethod
    def read(cls, folder: Path) -> "Stored":
        """Return the analysis in a folder."""
        path = folder / layout.ANALYSIS
        if not is_file(path):
            raise EbleakError(f"{folder} holds no finished analysis. Run its command again.")
        try:
            summary = json.loads(read_text(path, "summary"))
            check_version(int(summary["format_version"]), FORMAT_VERSION, str(path))
            if missing := [key for key in _NEEDED if key not in summary]:
                raise KeyError(missing)
            # The null tests of release 34f885e are all of BB, and do not say so.
            summary["nulls"] = [{"channel": "BB"} | test for test in summary["nulls"]]
        except (ValueError, KeyError, TypeError):
            raise EbleakError(f"{path} is damaged. Run the analysis's command again.") from None
        return cls(folder, summary, summary.get("manifest") or _resolved(folder))

    @property
    def is_blind(self) -> bool:
        """Whether the data's BB was withheld."""
        return bool(self.manifest.get("blind"))

    @property
    def ell(self) -> Array:
        """The bin centres."""
        return np.array(self.summary["ell"])

    @property
    def bins(self) -> Array:
        """The first and last multipole of each bin."""
        return np.array(self.summary["bins"])

    @property
    def to_d_ell(self) -> Array:
        """The factors from C_l to D_l at the bin centres."""
        return self.ell * (self.ell + 1) / (2 * np.pi)

    @cached_property
    def bands(self) -> list[str]:
        """Their names, from the lowest frequency to the highest if those are known."""
        names = sorted({name for pair in self.summary["spectra"] for name in pair.split(" x ")})
        known = self.summary.get("bands")
        return sorted(names, key=lambda name: known[name]["frequency_ghz"]) if known else names

    def spectra(self, channel: str) -> dict[Pair, dict[str, Array]]:
        """Return the columns of each pair in "BB", "EE" or "EB". In EB the first band gives E."""
        found = {}
        for name, entry in self.summary["spectra"].items():
            first, second = name.split(" x ")
            if channel == "BB":
                found[first, second] = entry
            elif channel in entry:
                found[first, second] = entry[channel]
            if channel == "EB" and "BE" in entry:
                found[second, first] = entry["BE"]
        return {
            pair: {key: np.array(x) for key, x in entry.items() if isinstance(x, list)}
            for pair, entry in found.items()
        }

    @cached_property
    def nulls(self) -> list[NullTest]:
        """The null tests."""
        known = {field.name for field in fields(NullTest)}
        tests = []
        for entry in self.summary["nulls"]:
            values: dict[str, Any] = {
                key: np.array(x) if isinstance(x, list) else x for key, x in entry.items()
            }
            tests.append(NullTest(**{key: x for key, x in values.items() if key in known}))
        return tests

    @cached_property
    def cells(self) -> "sacc.Sacc | None":
        """The SACC set with the windows and, unless the analysis is blind, the covariance."""
        path = self.folder / ("cells_noise.fits" if self.is_blind else "cells_coadded.fits")
        return read_cells(path) if is_file(path) else None

    @property
    def result(self) -> str:
        """The result in one line."""
        if self.is_blind:
            return (
                "This analysis is blinded, and shows neither the data's BB nor r. To unblind it, "
                "set blind = false and run the same command."
            )
        if "r" not in self.summary:
            return "This release made no fit of r. Run the analysis's command again for one."
        return FitResult(self.summary["r"]).headline

    @cached_property
    def fit(self) -> FitResult | None:
        """The chain and the best fit, if there are any."""
        path, found = self.folder / layout.FIT, self.summary.get("r", {})
        return read_fit(path) if found.get("value") is not None and is_file(path) else None

    @cached_property
    def pictures(self) -> list[Pictures]:
        """Each band's maps, if they were stored."""
        path = self.folder / layout.MAPS
        stored = read_pictures(path) if is_file(path) and not self.is_blind else []
        return sorted(stored, key=lambda band: self.bands.index(band.name))


def _resolved(folder: Path) -> dict[str, Any]:
    """Return the settings beside a summary that does not hold them."""
    path = folder / layout.RESOLVED
    try:
        return load_toml(read_text(path, "resolved manifest")) if is_file(path) else {}
    except tomllib.TOMLDecodeError:
        raise EbleakError(f"{path} is damaged. Run the analysis's command again.") from None
