"""The files that each kind of run leaves in its folder."""

import contextlib
from pathlib import Path

from ebleak.config.load import load_toml
from ebleak.errors import EbleakError
from ebleak.filetypes import is_file
from ebleak.fit.bbpower import BBPOWER_FILES
from ebleak.formats.likelihood import KINDS
from ebleak.formats.products import as_text, read_product
from ebleak.report import page
from ebleak.report.analysis.page import FIGURE_FILES
from ebleak.runs import folder as layout

# The first line of an analysis's settings begins so.
DIGEST_LINE = "# The files that this names have the digest "
# Release 34f885e wrote none of these.
LATER_RESULTS = (layout.MAPS, layout.FIT, layout.COMPARISON, *BBPOWER_FILES)


def _content(path: Path) -> bytes:
    with contextlib.suppress(OSError):
        return path.read_bytes()
    return b""


def _written_by_study(folder: Path) -> list[str]:
    """A study's config and schedule may be the user's files, which it read where they lie."""
    outputs = [name for name in STUDY.results if name != layout.SCHEDULE]
    try:
        text = as_text(read_product(folder / layout.RESULTS)["config"])
    except (EbleakError, KeyError):
        return outputs if b'"ebleak_version"' in _content(folder / layout.SUMMARY) else []
    if _content(folder / layout.CONFIG) == text.encode():
        outputs.append(layout.CONFIG)
    schedule = Path(load_toml(text)["schedule"]["file"])
    if not layout.is_among(folder / layout.SCHEDULE, [schedule]):
        outputs.append(layout.SCHEDULE)
    return outputs


def simulation_files(folder: Path) -> list[str]:
    """Return the names of the SACC files of an analysis's simulations."""
    names = sorted(path.name for path in (folder / layout.SIMULATIONS).glob("cells_*.fits"))
    return [
        f"{layout.SIMULATIONS}/{name}" for name in names if layout.SIMULATION_NAME.fullmatch(name)
    ]


def holds_analysis(folder: Path) -> bool:
    """Say whether a folder is that of an analysis, which may be unfinished, and not a study's."""
    has_results = is_file(folder / layout.ANALYSIS) and not is_file(folder / layout.SUMMARY)
    return has_results or bool(_written_by_analysis(folder))


def _written_by_analysis(folder: Path) -> list[str]:
    if _content(folder / layout.RESOLVED).startswith(DIGEST_LINE.encode()):
        return [ANALYSIS.settings, *ANALYSIS.results, *simulation_files(folder)]
    return []


STUDY: layout.Kind = layout.Kind(
    layout.CONFIG,
    [
        *(layout.SUMMARY, layout.RESULTS, layout.REPORT, layout.SCHEDULE),
        *(f"{layout.TABLE}.csv", f"{layout.TABLE}.tex"),
        *(f"{layout.FIGURES}/{name}" for name in page.FIGURE_FILES),
    ],
    _written_by_study,
)
ANALYSIS: layout.Kind = layout.Kind(
    layout.RESOLVED,
    [
        *(f"cells_{kind}.fits" for kind in KINDS),
        *(layout.ANALYSIS, layout.REPORT, *LATER_RESULTS),
        *(f"{layout.FIGURES}/{name}" for name in FIGURE_FILES),
    ],
    _written_by_analysis,
)
