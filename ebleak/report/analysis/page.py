"""Write an analysis's figures, tables and page."""

import base64
import inspect
import re
import struct
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from ebleak.config.load import dump_toml
from ebleak.filetypes import is_file
from ebleak.formats.atomic import make_folder, write_text
from ebleak.formats.nulls import NullTest, failed_tests, null_summary
from ebleak.methods.table import METHODS, find_method
from ebleak.report.analysis import evidence, posterior, response, spectra
from ebleak.report.analysis.plot import STYLE, Plot, csv_text
from ebleak.report.analysis.stored import Stored
from ebleak.report.page import SUFFIXES, save_figure, write_html
from ebleak.runs import folder as layout

Drawing = Callable[[Stored], Plot | None]
# A figure's files take its function's name, and its title and caption the docstring.
FIGURES: tuple[Drawing, ...] = (
    *(posterior.posterior_r, posterior.corner),
    *(spectra.spectra, spectra.spectra_ee, spectra.spectra_eb, evidence.compare),
    *(evidence.null_probabilities, evidence.null_tests, evidence.passes, spectra.leakage),
    *(response.maps, response.transfer_functions, response.windows, response.correlation),
)
FIGURE_FILES = [f"{x.__name__}.{suffix}" for x in FIGURES for suffix in (*SUFFIXES, "csv")]
# The dots per inch of a PNG, and those at which the page shows it.
DPI, DPI_ON_PAGE = 170, 125
# The page lists at most so many inputs.
MOST_INPUTS = 1000
_OF_PASSES = re.compile(r"(in .{0,80}?, )?the passes")


def unconverged(summary: Mapping[str, Any]) -> list[str]:
    """Return the warnings that passes have not converged. They come before all else."""
    found = summary.get("passes") or {}
    if not (bands := [band for band, entry in found.items() if entry["converged"] is False]):
        return []
    stated = list(filter(_OF_PASSES.match, summary["warnings"]))
    return stated or [f"the passes of {', '.join(bands)} have not converged. Make another."]


def draw(stored: Stored, figures: Iterable[Drawing] = FIGURES) -> None:
    """Save those of some figures that apply, as PNG and PDF, and their numbers as CSV."""
    make_folder(stored.folder / layout.FIGURES)
    for function in figures:
        path = stored.folder / layout.FIGURES / function.__name__
        with matplotlib.rc_context(STYLE | {"text.usetex": False}):
            if drawn := function(stored):
                save_figure(lambda: drawn.figure, path, dpi=DPI)
                write_text(path.with_suffix(".csv"), csv_text(drawn.rows))


def _embedded(stored: Stored) -> dict[str, dict[str, Any]]:
    """Return the figures that the folder holds, by name, as the page takes them."""
    found = {}
    for function in FIGURES:
        name = function.__name__
        path = stored.folder / layout.FIGURES / f"{name}.png"
        if not is_file(path) or len(image := path.read_bytes()) < 24:
            continue
        title, caption = (inspect.getdoc(function) or "\n\n").split("\n\n", 1)
        found[name] = {
            "name": name,
            "title": title,
            "caption": caption,
            "png": base64.b64encode(image).decode(),
            "width": struct.unpack(">I", image[16:20])[0] * DPI_ON_PAGE // DPI,
            "files": [x for x in ("pdf", "csv") if is_file(path.with_suffix(f".{x}"))],
        }
    return found


def _worst_leakage(stored: Stored) -> tuple[float, str] | None:
    """Return the largest mean leakage in units of its error bar, and its pair."""
    shares = [
        (float(np.max(np.abs(entry["leakage"]) / entry["error"])), " x ".join(pair))
        for pair, entry in stored.spectra("BB").items()
        if "leakage" in entry and "error" in entry
    ]
    return max(shares, default=None)


def _null_rows(stored: Stored) -> dict[tuple[str, str], dict[str, NullTest]]:
    """Return the null tests by band and name, and then by channel."""
    rows: dict[tuple[str, str], dict[str, NullTest]] = {}
    for test in sorted(stored.nulls, key=lambda test: test.band):
        rows.setdefault((test.band, test.name), {})[test.channel] = test
    return rows


def _compared(stored: Stored) -> list[dict[str, Any]]:
    """Return each method's entry, with the median and the largest ratio of its error bars."""
    rows = []
    for method, entry in stored.summary.get("compare", {}).items():
        ratios = [x for values in entry["error_ratio"].values() for x in values if x is not None]
        median, largest = np.percentile(ratios, [50, 100]) if ratios else (None, None)
        rows.append(entry | {"method": method, "median": median, "largest": largest})
    return rows


def write_page(stored: Stored, *, figures: bool) -> Path:
    """Write the tables and the page, with the `figures` that have been drawn. Return its path."""
    summary, method = stored.summary, stored.summary["method"]
    if rows := evidence.comparison_rows(stored):
        write_text(stored.folder / layout.COMPARISON, csv_text(rows))
    # A warning that the page has said above the list is not in the list again.
    first, nulls = (
        unconverged(summary),
        summary.get("null_summary") or null_summary(summary["nulls"]),
    )
    verdict = next(
        (text for text in summary["warnings"] if nulls["verdict"] in text), nulls["verdict"]
    )
    reason = summary.get("r", {}).get("reason")
    result = next(
        (text for text in summary["warnings"] if reason and reason in text), stored.result
    )
    others = [x for x in dict.fromkeys(summary["warnings"]) if x not in (*first, result, verdict)]
    write_html(
        stored.folder,
        "analysis.html",
        title=stored.manifest.get("title", "ebleak analysis"),
        method=find_method(method).title if method in METHODS else method,
        stored=stored,
        summary=summary,
        unconverged=first,
        result=result,
        verdict=verdict,
        uniformity=nulls["uniformity"],
        warnings=others,
        null_rows=_null_rows(stored),
        channels=evidence.CHANNELS,
        failed=failed_tests(stored.nulls),
        has_leakage=any("leakage" in entry for entry in summary["spectra"].values()),
        worst_leakage=_worst_leakage(stored),
        compared=_compared(stored),
        figures=_embedded(stored) if figures else {},
        manifest=dump_toml(stored.manifest),
        most_inputs=MOST_INPUTS,
    )
    return stored.folder / layout.REPORT


def write_report(stored: Stored, *, figures: bool = False) -> Path:
    """Draw all that the manifest asks for, or the `figures` anyway. Return the page's path."""
    figures = figures or stored.manifest.get("figures", True)
    if figures:
        draw(stored)
    return write_page(stored, figures=figures)


def redraw(folder: Path, *, figures: bool = False) -> Path:
    """Write the report of a finished analysis again, and those of the methods that it compares."""
    stored = Stored.read(folder)
    for method in METHODS:
        if method in stored.summary.get("compare", {}) and is_file(
            folder / method / layout.ANALYSIS
        ):
            write_report(Stored.read(folder / method), figures=figures)
    return write_report(stored, figures=figures)
