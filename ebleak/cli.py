"""The `ebleak` command."""

import argparse
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ebleak.errors import EbleakError, EbleakWarning, as_option, naming
from ebleak.parallel.failure import system_fault
from ebleak.parallel.threads import unbind_openmp
from ebleak.version import __version__

# Each is a module of ebleak.commands with `configure(parser)` and `execute(arguments)`. The
# first line of its docstring is its help.
COMMANDS = (
    *("run", "sweep", "init", "example", "report"),
    *("template", "coarsen", "refine", "clean", "spectra", "check", "analyse", "obsmat"),
)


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


def _run(arguments: argparse.Namespace) -> None:
    """Run a command, and print each of our warnings once, as a plain line."""
    usual, said = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, EbleakWarning):
            usual(message, category, *place)
        elif str(message) not in said:
            said.add(str(message))
            print(f"ebleak: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=EbleakWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        with naming(as_option):
            arguments.execute(arguments)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A path need not be text that it can encode.
        sys.stdout.reconfigure(errors="backslashreplace")
    unbind_openmp()
    arguments = build_parser().parse_args(argv)
    try:
        _run(arguments)
    except EbleakError as error:
        print(f"ebleak: error: {error}", file=sys.stderr)
        return 1
    except OSError as error:
        if not (fault := system_fault(error)):
            raise
        print(f"ebleak: error: {fault}", file=sys.stderr)
        return 1
    except MemoryError:
        print("ebleak: error: out of memory. Lower Nside, or use more memory.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("ebleak: interrupted", file=sys.stderr)
        return 130
    return 0
