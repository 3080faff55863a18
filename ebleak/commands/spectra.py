"""Measure the auto and cross band powers of one or two maps.

Writes SACC, with a table (.txt), a plot (.png) and the windows (.windows.npz) beside it. Two maps
are also written as the splits of one band, for a likelihood (.coadded.fits and so on). The
transfer function comes from --obsmat or --transfer-sims, the mean leakage from --obsmat or
--leakage-sims, and the error bars from --sims or --noise-sims. If the matrix is only a model, or if
you have none, add --pass from `ebleak refine`, and calibrate it with --transfer-skies.
"""

import argparse
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from ebleak.commands import options
from ebleak.commands.ranks import job_for
from ebleak.errors import EbleakError
from ebleak.methods.table import METHODS, find_method
from ebleak.parallel.cores import on_every_rank, on_root
from ebleak.runs.progress import task

if TYPE_CHECKING:
    from ebleak.commands.inputs import Inputs
    from ebleak.formats.band_powers import BandPowers
    from ebleak.runs.job import Job

SIDE_FILES = (".txt", ".png", ".windows.npz")
OF_SPLITS = (".coadded.fits", ".noise.fits", ".fiducial.fits")
# SACC's tracers need some frequency. A fit of the CMB alone does not depend on it.
NOMINAL_GHZ = 150.0
# The multipoles near which the size of the mean leakage is printed.
QUOTED_ELLS = (48, 80)


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("map", type=Path, help="a map, cleaned or not")
    parser.add_argument("map2", type=Path, nargs="?", help="a second, for the cross spectrum")
    options.add_output(parser, "the SACC file")
    options.add_dry_run(parser)
    parser.add_argument(
        "--method",
        choices=list(METHODS),
        help="how E is kept out of BB (default: that of a purified map, template if one is "
        "given, and otherwise ks)",
    )
    parser.add_argument(
        "--estimator",
        choices=("ebleak", "namaster"),
        help="whose transforms, KS purification and mode coupling make the band powers; they "
        "agree (default: ebleak, which is faster)",
    )
    parser.add_argument(
        "--already-masked", action="store_true", help="the maps are already multiplied by --mask"
    )
    parser.add_argument(
        "--keep-mean-leakage", action="store_true", help="leave the mean E-to-B leakage in BB"
    )
    options.add_observed_template(parser)
    parser.add_argument(
        "--observed-template2",
        type=Path,
        metavar="FILE",
        help="for template_cross, that of the mission's other half; or give --satellite-halves",
    )
    parser.add_argument(
        "--frequency-ghz",
        type=float,
        default=0.0,
        metavar="GHZ",
        help="for SACC's tracers (default: a nominal 150)",
    )
    group = parser.add_argument_group("bins")
    group.add_argument("--bins", type=Path, metavar="FILE", help="edges, or SOOPERCOOL's binning")
    group.add_argument("--bin-width", type=int, metavar="N", help="default: 16")
    group.add_argument("--ell-min", type=int, metavar="L", help="default: 8")
    group.add_argument("--ell-max", type=int, metavar="L", help="default: all that pixels resolve")
    group = parser.add_argument_group("simulations, each treated as the maps were")
    for flag, text in {
        "--sims": "signal and noise like the first map's, for the error bars",
        "--sims2": "the same skies for the second map",
        "--noise-sims": "in place of --sims, noise alone; skies are added through --obsmat",
        "--noise-sims2": "the same for the second map",
        "--transfer-sims": "noiseless B-only skies, for the transfer function",
        "--transfer-skies": "those skies before the filters, to calibrate --obsmat with about ten",
        "--leakage-sims": "noiseless E-only skies, for the mean leakage",
        "--sim-templates": "for a method with templates, the observed one of each of --sims",
        "--sim-templates2": "and for template_cross, that of the other half",
    }.items():
        group.add_argument(flag, type=Path, nargs="+", default=[], metavar="FILE", help=text)
    group.add_argument(
        "--transfer-spectrum",
        type=Path,
        metavar="FILE",
        help="their input, beam included: a table of l and BB",
    )
    group.add_argument(
        "--leakage-spectrum",
        type=Path,
        metavar="FILE",
        help="the same for --leakage-sims, of l and EE (default: Planck 2018, through the beam)",
    )
    group.add_argument(
        "--window-probes",
        type=int,
        metavar="N",
        help="sent through --obsmat for each bin (default: a quarter of the skies, 2 to 32)",
    )
    group.add_argument(
        "--transfer-count", type=int, metavar="N", help="skies sent through --obsmat (default: 256)"
    )
    group.add_argument("--seed", type=int, help="of those skies (default: 1)")
    options.add_table_options(parser, "--transfer-spectrum")
    options.add_table_options(parser, "--leakage-spectrum")
    options.add_header_options(parser, "map")
    options.add_matrix_options(parser)
    options.add_pass(parser, second=True)
    options.add_satellite_options(parser)


def _check_simulations(arguments: argparse.Namespace) -> None:
    if arguments.transfer_skies:
        options.refuse_unused(arguments, ("transfer_spectrum",), "beside --transfer-skies")
        if len(arguments.transfer_skies) != len(arguments.transfer_sims):
            raise EbleakError(
                "--transfer-skies are the inputs of --transfer-sims. Give as many, in one order."
            )
    elif bool(arguments.transfer_sims) != bool(arguments.transfer_spectrum):
        raise EbleakError(
            "--transfer-sims and --transfer-spectrum go together. Give both, or with --obsmat give "
            "--transfer-skies in place of the spectrum."
        )
    if arguments.noise_sims:
        options.refuse_unused(arguments, ("sims", "sim_"), "beside --noise-sims")
    for name in ("sims", "noise_sims"):
        first, second = vars(arguments)[name], vars(arguments)[f"{name}2"]
        if len(second) != (len(first) if arguments.map2 else 0):
            flag = f"--{name.replace('_', '-')}"
            raise EbleakError(
                f"{flag}2 pairs with {flag} for a second map. With two maps give as many of each, "
                f"and with one give only {flag}."
            )


def _check_passes(arguments: argparse.Namespace) -> None:
    options.refuse_lone_seen_options(arguments)
    first, second = options.pass_files(arguments)
    if first and arguments.already_masked:
        raise EbleakError("a pass corrects the map as your pipeline made it. Give it unmasked.")
    if bool(arguments.empty_pass2) != bool(arguments.empty_pass and arguments.map2):
        raise EbleakError("give --empty-pass for one map, and --empty-pass2 too for two.")
    if bool(second) != bool(first and arguments.map2):
        raise EbleakError(
            "each map needs its own pass. With two maps give --pass and --pass2, and with one give "
            "only --pass."
        )


def _check_options(arguments: argparse.Namespace) -> None:
    if arguments.bins:
        options.refuse_unused(arguments, ("bin_width", "ell_"), "beside --bins")
    if not arguments.obsmat:
        options.refuse_unused(arguments, ("obsmat", "satellite"), "without --obsmat")
    if not arguments.leakage_sims:
        options.refuse_unused(arguments, ("leakage_spectrum",), "without --leakage-sims")
    for table in ("transfer_spectrum", "leakage_spectrum"):
        if not getattr(arguments, table):
            options.refuse_unused(arguments, (table,), f"without --{table.replace('_', '-')}")
    _check_simulations(arguments)
    _check_passes(arguments)
    if (arguments.seed or 0) < 0 or not 0 <= arguments.frequency_ghz < 1e6:
        raise EbleakError("--seed or --frequency-ghz is out of range. Give 0 or more.")
    if arguments.transfer_count is not None or arguments.window_probes is not None:
        from ebleak.commands.measurement import options_of

        options_of(arguments)  # For its limits, before any file is read.
    if arguments.already_masked and not arguments.mask:
        raise EbleakError("--already-masked needs the weights that were applied. Give --mask.")


def _leakage_size(result: "BandPowers") -> str:
    """Say how large the mean leakage is, and what r would give as much BB in the same bins."""
    from ebleak.sky.theory import planck_theory

    windows = result.windows["BB"]
    tensor = windows @ planck_theory(windows.shape[1] - 1).bb_tensor
    leakage = result.leakage.get(("BB", 0, 1), result.leakage["BB", 0, 0])
    sizes = [
        f"{leakage[i]:.2g} uK^2 at l = {result.ell[i]:.0f}, like r = {leakage[i] / tensor[i]:.2g}"
        for i in sorted({int(abs(result.ell - ell).argmin()) for ell in QUOTED_ELLS})
    ]
    return f"mean leakage {result.leakage_state}: {'; '.join(sizes)}"


def _remove_splits(inputs: "Inputs") -> None:
    """Delete the files of a likelihood that an earlier run, of two maps, left beside --out."""
    from ebleak.formats.likelihood import holds_cells
    from ebleak.runs.folder import is_among

    for path in map(inputs.arguments.out.with_suffix, OF_SPLITS):
        if holds_cells(path) and not is_among(path, inputs.files):
            path.unlink()


def _write(inputs: "Inputs", result: "BandPowers", paths: list[Path]) -> None:
    from ebleak.formats.band_powers import write_sacc, write_splits, write_table, write_windows
    from ebleak.formats.outputs import new_file
    from ebleak.report.band_powers import draw_band_powers
    from ebleak.sky.theory import planck_theory

    arguments = inputs.arguments
    stated = arguments.frequency_ghz or arguments.map_frequency_ghz
    ghz = inputs.resolved["frequency_ghz"] = stated or NOMINAL_GHZ
    if not stated:
        print(f"SACC's tracers get a nominal {ghz:g} GHz. To fit foregrounds, give --frequency-ghz")
    record = inputs.record()
    sacc, table, plot, windows, *of_splits = paths
    title = find_method(str(inputs.resolved["method"])).title
    # No file appears until all are written, and an error names the one that was begun last.
    with task("report"), ExitStack() as stack:

        def begin(path: Path) -> Path:
            return stack.enter_context(new_file(path, overwrite=arguments.overwrite))

        write_sacc(begin(sacc), result, record, ghz)
        if of_splits:
            lensing = planck_theory(result.windows["BB"].shape[1] - 1).bb_lensing
            write_splits(list(map(begin, of_splits)), result, record, ghz, lensing)
        write_table(begin(table), result, record)
        draw_band_powers(begin(plot), result, title, record)
        write_windows(begin(windows), result, record)
    if arguments.overwrite and not of_splits:
        _remove_splits(inputs)
    if result.leakage:
        print(_leakage_size(result))


def _spectra(arguments: argparse.Namespace, job: "Job") -> None:
    on_every_rank(lambda: _check_options(arguments), job.comm)
    from ebleak.commands.inputs import Inputs
    from ebleak.commands.measurement import road_of
    from ebleak.commands.pairing import pair_simulations
    from ebleak.pipeline.results import band_powers_of

    on_every_rank(lambda: pair_simulations(arguments), job.comm)
    inputs = Inputs("spectra", arguments, job)
    inputs.check_output(arguments.out)
    if arguments.out.suffix.lower() in (".txt", ".png", ".gz"):
        raise EbleakError("--out is the SACC file. End its name with .fits or .sacc.")
    suffixes = SIDE_FILES + (OF_SPLITS if arguments.map2 else ())
    paths = [arguments.out, *map(arguments.out.with_suffix, suffixes)]
    for path in paths[1:]:
        inputs.check_output(path)
    if (road := road_of(inputs)) is None:
        inputs.estimate.show()
        return
    on_root(lambda: _write(inputs, band_powers_of(road), paths), job.comm)
    print(f"wrote {', '.join(map(str, paths))}")


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    with job_for(arguments) as job:
        _spectra(arguments, job)
