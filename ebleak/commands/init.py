"""Print a shipped config, or with `maps` a manifest, to start your own from."""

import argparse
from pathlib import Path

CONFIGS = Path(__file__).resolve().parents[1] / "configs"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("name", choices=sorted(path.stem for path in CONFIGS.glob("*.toml")))


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    print((CONFIGS / f"{arguments.name}.toml").read_text(encoding="utf-8"), end="")
