"""The `ebleak` command."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from ebleak import __version__
from ebleak.errors import EbleakError

# Each is a module of ebleak.commands with `configure(parser)` and `execute(arguments)`. The
# first line of its docstring is its help.
COMMANDS = ("run", "init", "report")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    parser = argparse.ArgumentParser(
        prog="ebleak", description="Remove E-to-B leakage from filtered CMB maps."
    )
    parser.add_argument("--version", action="version", version=f"ebleak {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"ebleak.commands.{name}")
        text = module.__doc__ or name
        command = commands.add_parser(
            name, help=text.splitlines()[0], description=text, allow_abbrev=False
        )
        module.configure(command)
        command.set_defaults(execute=module.execute)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    try:
        arguments.execute(arguments)
    except EbleakError as error:
        print(f"ebleak: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("ebleak: interrupted", file=sys.stderr)
        return 130
    return 0
