"""One study for each value of a key, all drawing on one folder of products."""

import contextlib
import csv
import hashlib
import io
import json
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ebleak import __version__
from ebleak.config.schema import Config
from ebleak.errors import EbleakError
from ebleak.formats.atomic import write_text
from ebleak.formats.text import read_text
from ebleak.parallel.blocks import Comm
from ebleak.parallel.cores import on_root
from ebleak.parallel.failure import StopRequest
from ebleak.report.constraints import sweep_figure
from ebleak.report.page import SUFFIXES, save_figure
from ebleak.report.tables import Summary
from ebleak.study import folder as layout
from ebleak.study.job import run_job
from ebleak.study.resources import Resources

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Point:
    """One value, as the user wrote it and as it was read, and the study that it makes."""

    text: str
    value: Any
    config: Config
    resources: Resources


def _folder_name(key: str, text: str) -> str:
    """Return a name that is safe in any shell and differs for different values."""
    name = f"{key}={text}"
    safe = re.sub(r"[^A-Za-z0-9_.=+-]", "_", name)[:80]
    return name if safe == name else f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _table(points: Sequence[Point], summaries: Sequence[Summary]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["value", "case", "method", "sigma_r", "bias_r", "bias_error", "sigma_r_bound"])
    for point, summary in zip(points, summaries, strict=True):
        # As JSON, a string has quotes, so that no spreadsheet takes it for a formula.
        value = json.dumps(point.value, default=str)
        for case, fits in summary["r_fit"].items():
            bound = summary.get("sigma_r_bound", {}).get(case, "")
            for method, fit in fits.items():
                numbers = [fit[name][0] for name in ("empirical", "mean", "mean_error")]
                writer.writerow([value, case, method, *numbers, bound])
    return text.getvalue()


def _check_free(folder: Path, index: Path, key: str, names: list[str]) -> None:
    """Refuse to replace the table and figure, unless this sweep covers all that they show."""
    with contextlib.suppress(EbleakError, ValueError, KeyError, TypeError):
        stored = json.loads(read_text(index.with_suffix(".json"), "sweep"))
        if stored["format_version"] <= FORMAT_VERSION and set(stored["folders"]) <= set(names):
            return
    if any(index.with_suffix(f".{suffix}").exists() for suffix in ("json", "csv", *SUFFIXES)):
        raise EbleakError(
            f"{folder} holds another sweep of {key}. Choose another --out, or add --overwrite, "
            "which replaces its table and figure and keeps its runs."
        )


def run_sweep(
    key: str,
    points: Sequence[Point],
    folder: Path,
    comm: Comm,
    stop: StopRequest,
    *,
    overwrite: bool,
) -> None:
    """Run or resume each point in a folder of its own, then write the table and the figure."""
    names = [_folder_name(key, point.text) for point in points]
    index = folder / f"sweep-{key}.json"
    with contextlib.ExitStack() as stack:

        def enter() -> None:
            stack.enter_context(layout.claim_shared(folder))
            if not overwrite:
                _check_free(folder, index, key, names)

        on_root(enter, comm)
        earlier = None
        for name, point in zip(names, points, strict=True):
            earlier = run_job(
                point.config,
                folder / name,
                comm,
                point.resources,
                stop,
                overwrite=overwrite,
                begun=time.monotonic(),
                shared=True,
                earlier=earlier,
            )

        def finish() -> None:
            summaries = [
                json.loads(read_text(folder / name / layout.SUMMARY, "summary")) for name in names
            ]
            record = {
                "format_version": FORMAT_VERSION,
                "ebleak_version": __version__,
                "key": key,
                "values": [point.value for point in points],
                "folders": names,
                "summaries": summaries,
            }
            write_text(index, json.dumps(record, indent=1, default=str))
            write_text(index.with_suffix(".csv"), _table(points, summaries))
            runs = [(point.config, s) for point, s in zip(points, summaries, strict=True)]
            texts, values = [point.text for point in points], [point.value for point in points]
            save_figure(lambda: sweep_figure(key, texts, values, runs), index)
            print(f"\nSweep: {index.with_suffix('.png')}, with .csv, .json and .pdf", flush=True)

        on_root(finish, comm)
