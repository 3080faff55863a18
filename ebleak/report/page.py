"""Write a run's figures, tables and self-contained HTML report."""

import base64
import inspect
import io
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from ebleak.config.load import dump_config
from ebleak.errors import EbleakError
from ebleak.filetypes import is_file
from ebleak.formats.atomic import atomic_path, make_folder, write_text
from ebleak.formats.products import Product, as_text, read_product
from ebleak.methods.config import StudyConfig, parse_config
from ebleak.report import appendix, constraints, maps, spectra, tables
from ebleak.report.style import View, method_label
from ebleak.report.summary import FORMAT_VERSION, KINDS, summarise
from ebleak.runs import folder as layout
from ebleak.text import read_text

# A figure's file takes its function's name, and its title and caption the docstring.
SECTIONS = {
    "Results": (
        constraints.fitted_r,
        spectra.leakage_spectra,
        spectra.bb_spectra,
        spectra.sigma_r_histograms,
    ),
    "The experiment": (
        maps.hits,
        maps.filtered_maps,
        spectra.leakage_and_white_noise,
        spectra.transfer_functions,
        spectra.recovery,
        maps.noise_maps,
        spectra.noise_spectra,
    ),
    "Separation": (
        maps.satellite_maps,
        spectra.satellite_spectra,
        maps.leakage_templates,
        maps.residual_maps,
    ),
    "Appendix": (
        appendix.eigenvalues,
        maps.eigenvectors,
        appendix.mode_counts,
        appendix.covariance_full_sky,
        appendix.covariance_convergence,
        appendix.lowest_multipole,
        appendix.ks_and_plain,
        appendix.template_without_ks,
    ),
}
SUFFIXES = ("png", "pdf")
FIGURE_FILES = [f"{f.__name__}.{x}" for part in SECTIONS.values() for f in part for x in SUFFIXES]


@dataclass(frozen=True)
class Drawn:
    """A saved figure, with its PNG in base 64."""

    number: int
    section: str
    name: str
    title: str
    caption: str
    png: str


def save_figure(draw: Callable[[], Figure | None], path: Path, *, dpi: int = 120) -> bool:
    """Save a figure under `path` with each of SUFFIXES, and say whether there was one."""
    with matplotlib.rc_context({"text.usetex": False, "figure.constrained_layout.use": False}):
        figure = draw()
        if figure is None:
            return False
        # Laying out once here spares each save a whole extra drawing.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        for suffix in SUFFIXES:
            # matplotlib's writer of PDF hides a full disk behind an error of zlib.
            image = io.BytesIO()
            figure.savefig(image, format=suffix, dpi=dpi)
            with atomic_path(path.with_suffix(f".{suffix}")) as unfinished:
                unfinished.write_bytes(image.getbuffer())
    return True


def drawn_figure(
    folder: Path, number: int, section: str, function: Callable[[Any], Figure | None], view: object
) -> Drawn | None:
    """Save a figure as PNG and PDF, if it applies."""
    make_folder(folder / layout.FIGURES)
    path = folder / layout.FIGURES / f"{function.__name__}.png"
    if not save_figure(partial(function, view), path):
        return None
    image = base64.b64encode(path.read_bytes()).decode()
    title, caption = (inspect.getdoc(function) or "\n\n").split("\n\n", 1)
    return Drawn(number, section, function.__name__, title, caption, image)


def draw_figures(
    folder: Path, config: StudyConfig, results: Product, part: slice = slice(None)
) -> list[Drawn]:
    """Save the figures that apply, or a `part` of them."""
    view = View(config, results)
    listed = [(section, function) for section in SECTIONS for function in SECTIONS[section]]
    drawn = (
        drawn_figure(folder, number, section, function, view)
        for number, (section, function) in list(enumerate(listed))[part]
    )
    return list(filter(None, drawn))


def write_html(folder: Path, template: str, **values: Any) -> None:
    """Write the folder's report from a template. Users' text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ebleak.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    write_text(folder / layout.REPORT, environment.get_template(template).render(**values))


def write_page(
    folder: Path, config: StudyConfig, summary: tables.Summary, figures: list[Drawn]
) -> None:
    """Write the table as CSV and LaTeX, and the report."""
    write_text(folder / f"{layout.TABLE}.csv", tables.csv_table(summary))
    write_text(folder / f"{layout.TABLE}.tex", tables.latex_table(summary))
    write_html(
        folder,
        "report.html",
        title=config.study.title,
        config=config,
        config_text=dump_config(config),
        summary=summary,
        figures=sorted(figures, key=lambda figure: figure.number),
        kinds={kind: tables.MEANINGS[kind] for kind in KINDS},
        table_rows=tables.table_rows,
        method_label=partial(method_label, config),
        noise_label=tables.noise_label,
        error_note=tables.error_note(summary),
        systematics=config.systematics,
    )


def redraw(folder: Path) -> Path:
    """Draw everything again from a finished run's stored results, and return the report's path."""
    path = folder / layout.SUMMARY
    if not is_file(path):
        raise EbleakError(
            f"{folder} holds no finished run. Name the --out folder of one, or run its "
            "command again to finish it."
        )
    try:
        stored = json.loads(read_text(path, "summary"))
        version = int(stored["format_version"])
        job = {key: stored[key] for key in ("ranks", "seconds", "peak_memory_gb", "ebleak_version")}
    except (ValueError, KeyError, TypeError):
        raise EbleakError(f"{path} is damaged. Run the study's command again.") from None
    if version > FORMAT_VERSION:
        raise EbleakError(f"{path} is from a newer ebleak. Upgrade to read it.")
    # The results carry their own settings, so an edited config.toml cannot mislabel them.
    results = read_product(folder / layout.RESULTS)
    config = parse_config(as_text(results["config"]), folder / layout.RESULTS)
    summary = summarise(config, results) | job
    write_page(folder, config, summary, draw_figures(folder, config, results))
    return folder / layout.REPORT
