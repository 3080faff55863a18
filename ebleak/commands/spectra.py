"""Measure the auto and cross band powers of one or two maps.

Writes SACC, with a table (.txt) and a plot (.png) beside it. The transfer function comes from
--obsmat or --transfer-sims, and the error bars from --sims.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from ebleak.commands import options
from ebleak.errors import EbleakError

if TYPE_CHECKING:
    from ebleak.commands.measurement import Measurement

TITLES = {
    "ks": "KS purification",
    "plain": "No purification",
    "matrix": "Matrix purification",
    "resolvent": "Resolvent",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("map", type=Path, help="a map, cleaned or not")
    parser.add_argument("map2", type=Path, nargs="?", help="a second, for the cross spectrum")
    options.add_output(parser, "the SACC file")
    parser.add_argument(
        "--method",
        choices=list(TITLES),
        help="the purification of BB (default: that of a purified map, otherwise ks)",
    )
    parser.add_argument(
        "--already-masked", action="store_true", help="the maps are already multiplied by --mask"
    )
    options.add_beam(parser)
    parser.add_argument(
        "--frequency-ghz", type=float, default=0.0, metavar="GHZ", help="for SACC's tracers"
    )
    group = parser.add_argument_group("bins")
    group.add_argument("--bins", type=Path, metavar="FILE", help="SOOPERCOOL's binning file")
    group.add_argument("--bin-width", type=int, metavar="N", help="default: 16")
    group.add_argument("--ell-min", type=int, metavar="L", help="default: 8")
    group.add_argument("--ell-max", type=int, metavar="L", help="default: 2 Nside")
    group = parser.add_argument_group("simulations, each treated as the maps were")
    for flag, text in {
        "--sims": "signal and noise like the first map's, for the error bars",
        "--sims2": "the same skies for the second map",
        "--transfer-sims": "noiseless B-only skies, for the transfer function",
    }.items():
        group.add_argument(flag, type=Path, nargs="+", default=[], metavar="FILE", help=text)
    group.add_argument(
        "--transfer-spectrum",
        type=Path,
        metavar="FILE",
        help="their input, beam included: a table of l and BB in uK^2",
    )
    group.add_argument(
        "--transfer-count", type=int, metavar="N", help="skies sent through --obsmat (default: 256)"
    )
    group.add_argument("--seed", type=int, help="of those skies (default: 1)")
    options.add_header_options(parser, "map")
    options.add_matrix_options(parser)


def _check_options(arguments: argparse.Namespace) -> None:
    if arguments.bins:
        options.refuse_unused(arguments, ("bin_width", "ell_"), "beside --bins")
    if arguments.transfer_sims or not arguments.obsmat:
        reason = "without --obsmat, or beside --transfer-sims"
        options.refuse_unused(arguments, ("transfer_count", "seed"), reason)
    if not arguments.obsmat:
        options.refuse_unused(
            arguments, ("obsmat", "regulariser", "eigenvalue", "resolvent"), "without --obsmat"
        )
    if bool(arguments.transfer_sims) != bool(arguments.transfer_spectrum):
        raise EbleakError("--transfer-sims and --transfer-spectrum go together. Give both.")
    if len(arguments.sims2) != (len(arguments.sims) if arguments.map2 else 0):
        raise EbleakError(
            "--sims2 pairs with --sims for a second map. With two maps give as many of each, and "
            "with one give only --sims."
        )
    if (arguments.seed or 0) < 0 or not 0 <= arguments.frequency_ghz < 1e6:
        raise EbleakError("--seed or --frequency-ghz is out of range. Give 0 or more.")
    if arguments.already_masked and not arguments.mask:
        raise EbleakError("--already-masked needs the weights that were applied. Give --mask.")


def _write(measurement: "Measurement", paths: list[Path]) -> None:
    from ebleak.formats.band_powers import write_sacc, write_table
    from ebleak.formats.outputs import new_file
    from ebleak.report.band_powers import draw_band_powers

    result, arguments = measurement.result(), measurement.inputs.arguments
    record = measurement.inputs.record()
    with ExitStack() as stack:
        sacc, table, plot = (
            stack.enter_context(new_file(path, overwrite=arguments.overwrite)) for path in paths
        )
        write_sacc(sacc, result, record, arguments.frequency_ghz)
        write_table(table, result, record)
        draw_band_powers(plot, result, TITLES[measurement.method], record)


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    _check_options(arguments)
    from ebleak.commands.inputs import Inputs
    from ebleak.commands.measurement import Measurement

    inputs = Inputs("spectra", arguments)
    inputs.check_output(arguments.out)
    if arguments.out.suffix.lower() in (".txt", ".png", ".gz"):
        raise EbleakError("--out is the SACC file. End its name with .fits or .sacc.")
    paths = [arguments.out, *map(arguments.out.with_suffix, (".txt", ".png"))]
    for path in paths[1:]:
        inputs.check_output(path)
    _write(Measurement(inputs), paths)
    print(f"wrote {', '.join(map(str, paths))}")
