"""The sigma(r) table, as text, CSV and LaTeX, from a run's summary."""

import csv
import io
import math
import textwrap
from typing import Any

from ebleak.config.schema import GroundNoise
from ebleak.report.summary import KINDS

Summary = dict[str, Any]
MEANINGS = {
    "empirical": "from the simulated band powers' covariance; the one to plan with",
    "paper": "one Fisher term per bin, median and 68% interval; compare with arXiv:2411.11440",
    "knox": "the Fisher sum over every l; ignores the modes lost to filters and purification",
}


def noise_label(level: GroundNoise) -> str:
    """Return a noise level as it was given."""
    if level.depth_uk_arcmin:
        return f"{level.depth_uk_arcmin:g} \N{MICRO SIGN}K-arcmin"
    return f"NET {level.net_uk_sqrt_s:.3g} \N{MICRO SIGN}K\N{SQUARE ROOT}s"


def _digits(value: float) -> int:
    return max(0, 2 - math.floor(math.log10(value)))


def bound_cell(summary: Summary, case: str) -> str:
    """Return 1000 times the Fisher bound."""
    value = 1e3 * summary["sigma_r_bound"][case]
    return f"{value:.{_digits(value)}f}"


def bound_note(summary: Summary) -> str:
    """Return what the Fisher bound assumes, and its simulation error."""
    return (
        "The bound is the Fisher limit of the filtered map, good to "
        f"{100 * max(summary['sigma_r_bound_error'].values()):.1f}%. It takes the noise as white "
        "in the timestreams, at the simulated power, and knows of no systematic."
    )


def cell_parts(summary: Summary, case: str, method: str, kind: str) -> tuple[str, str, str, str]:
    """Return 1000 sigma(r), its distances up and down to the 68% limits, and the improvement.

    The distances are empty but for the `paper` kind, and the improvement is empty for KS.
    """
    value = 1e3 * summary["sigma_r"][case][method][kind]
    digits = _digits(value)
    up = down = ""
    if kind == "paper":
        low, high = (1e3 * end for end in summary["sigma_r_paper_interval"][case][method])
        up, down = f"+{high - value:.{digits}f}", f"-{value - low:.{digits}f}"
    gain = "" if method == "ks" else f"{summary['improvement_percent'][case][method][kind]:.0f}%"
    return f"{value:.{digits}f}", up, down, gain


def _names(summary: Summary) -> tuple[list[str], list[str]]:
    return list(summary["sigma_r"]), list(summary["transfer"])


def text_table(summary: Summary) -> str:
    """Return the table for a terminal."""
    cases, methods = _names(summary)

    def cell(case: str, method: str, kind: str) -> str:
        value, up, down, gain = cell_parts(summary, case, method, kind)
        return " ".join(filter(None, (value, up, down, gain and f"({gain})")))

    lines = ["sigma(r) x 1000, with the improvement over ks in brackets"]
    for kind in KINDS:
        rows = [["", *cases], *([m, *(cell(case, m, kind) for case in cases)] for m in methods)]
        if kind == "empirical" and "sigma_r_bound" in summary:
            rows.append(["(bound)", *(bound_cell(summary, case) for case in cases)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", f"{kind}: {MEANINGS[kind]}"]
        lines += ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    error = 100 * summary["sigma_r_empirical_error"]
    lines += [
        "",
        f"With {summary['simulations']} simulations, `empirical` is good to {error:.0f}%.",
    ]
    if "sigma_r_bound" in summary:
        lines += textwrap.wrap(bound_note(summary), 100)
    return "\n".join(lines)


def csv_table(summary: Summary) -> str:
    """Return one row per case, method and kind, at full precision."""
    cases, methods = _names(summary)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["case", "method", "kind", "sigma_r", "low_68", "high_68", "improvement_percent"]
    )
    for case in cases:
        for method in methods:
            for kind in KINDS:
                ends = (
                    summary["sigma_r_paper_interval"][case][method] if kind == "paper" else ["", ""]
                )
                gain = summary["improvement_percent"][case][method][kind]
                writer.writerow(
                    [case, method, kind, summary["sigma_r"][case][method][kind], *ends, gain]
                )
    return text.getvalue()


def latex_table(summary: Summary) -> str:
    """Return a tabular that needs no package. An underscore is all that a name can need escaped."""
    cases, methods = _names(summary)

    def cell(case: str, method: str, kind: str) -> str:
        value, up, down, gain = cell_parts(summary, case, method, kind)
        return (
            f"${value}" + (up and f"^{{{up}}}_{{{down}}}") + "$" + (gain and rf" (${gain[:-1]}$\%)")
        )

    def row(name: str, cells: list[str]) -> str:
        return " & ".join([name.replace("_", r"\_"), *cells]) + r" \\"

    lines = [rf"\begin{{tabular}}{{l{'c' * len(cases)}}}", r"\hline"]
    lines.append(row("Method", [case.replace("_", r"\_") for case in cases]))
    for kind in KINDS:
        heading = rf"$\sigma(r) \times 10^3$, \texttt{{{kind}}} (improvement over KS)"
        lines += [r"\hline", rf"\multicolumn{{{len(cases) + 1}}}{{l}}{{{heading}}} \\"]
        lines += [row(m, [cell(case, m, kind) for case in cases]) for m in methods]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
