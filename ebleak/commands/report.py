"""Redraw a finished run's figures, tables and report from its stored results."""

import argparse
from pathlib import Path


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run's folder")


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    from ebleak.report.page import redraw

    print(f"Report: {redraw(arguments.folder)}")
