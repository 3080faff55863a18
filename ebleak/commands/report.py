"""Redraw the figures, tables and report of a study or an analysis from its stored results."""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run's folder")
    parser.add_argument(
        "--figures", action="store_true", help="draw those of an analysis that has figures = false"
    )


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    from ebleak.report.analysis import page
    from ebleak.report.kinds import holds_analysis
    from ebleak.report.page import redraw

    if holds_analysis(arguments.folder):
        path = page.redraw(arguments.folder, figures=arguments.figures)
    else:
        path = redraw(arguments.folder)
    print(f"Report: {path}")
