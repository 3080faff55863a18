"""Options that several commands take. Nothing heavy is imported here."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ebleak.errors import EbleakError
from ebleak.formats.conventions import (
    SPECTRUM_UNITS,
    parse_convention,
    parse_frame,
    parse_order,
    parse_unit,
)

# What one `add_argument` belongs to: a parser or a group of it.
Group = argparse._ActionsContainer


def _spelling(parse: Callable[[str], str | None], choices: str) -> dict[str, Any]:
    def convert(text: str) -> str:
        if (value := parse(text)) is None:
            raise argparse.ArgumentTypeError(f"{text!r} is none of {choices}")
        return value

    return {"type": convert, "metavar": f"{{{choices}}}"}


SPELLINGS = {
    "units": _spelling(parse_unit, "K,mK,uK,K_RJ,mK_RJ,uK_RJ,MJy/sr"),
    "coord": _spelling(parse_frame, "C,G,E"),
    "order": _spelling(parse_order, "RING,NESTED"),
    "convention": _spelling(parse_convention, "COSMO,IAU"),
}


def add_output(parser: Group, what: str) -> None:
    """Add --out and --overwrite."""
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help=what)
    parser.add_argument("--overwrite", action="store_true", help="replace existing files")


def add_dry_run(parser: Group, what: str = "inputs") -> None:
    """Add --dry-run."""
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help=f"check the {what}, print the sizes, memory and time of the work, and write nothing",
    )


def add_overrides(parser: Group, what: str) -> None:
    """Add --set."""
    parser.add_argument(
        "--set", action="extend", nargs="+", default=[], metavar="SECTION.KEY=VALUE", help=what
    )


def add_job_options(parser: Group, what: str) -> None:
    """Add the options of a job that fills a folder. `what` is its file of settings."""
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"the run's folder (default: runs/ and the {what}'s name)",
    )
    add_overrides(parser, f"override settings of the {what}")
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace another run in the folder, reusing the stages that did not change",
    )
    add_dry_run(parser, what)


def add_header_options(parser: argparse.ArgumentParser, prefix: str) -> None:
    """Add the options that stand in for the header of the map called `prefix`."""
    group = parser.add_argument_group(f"what the {prefix} file's header lacks or has wrong")
    for name, spelling in SPELLINGS.items():
        group.add_argument(f"--{prefix}-{name}", **spelling)
    group.add_argument(
        f"--{prefix}-columns",
        type=lambda text: text.split(","),
        metavar="[I,]Q,U",
        help="the names of its Stokes columns",
    )
    group.add_argument(
        f"--{prefix}-frequency-ghz", type=float, metavar="GHZ", help="for units of K_RJ or MJy/sr"
    )
    if prefix == "map":
        group.add_argument(
            "--map-weights",
            type=Path,
            metavar="FILE",
            help="the weights that it is multiplied by (default: NAME_weights for NAME_wmap)",
        )


def add_mask(parser: Group, *flags: str, text: str) -> None:
    """Add a mask or a hit map, with the options that say which column it is and in what frame."""
    parser.add_argument(*flags, type=Path, metavar="FILE", help=text)
    parser.add_argument(f"{flags[0]}-column", metavar="NAME", help="if it has several that differ")
    parser.add_argument(f"{flags[0]}-coord", **SPELLINGS["coord"], help="if its header is silent")


def add_table_options(parser: argparse.ArgumentParser, flag: str) -> None:
    """Add the options that say what the spectrum table of `flag` holds."""
    group = parser.add_argument_group(f"what the table of {flag} holds, if it does not show")
    group.add_argument(f"{flag}-form", choices=("Cl", "Dl"), help="Dl is l (l + 1) C_l / 2 pi")
    group.add_argument(f"{flag}-units", choices=list(SPECTRUM_UNITS), help="before squaring")
    group.add_argument(
        f"{flag}-columns",
        type=lambda text: text.split(","),
        metavar="NAMES",
        help="its first columns, as in ell,_,EE,BB, where _ skips one",
    )


def add_observed_template(parser: Group) -> None:
    """Add the options of a template that the user's pipeline has observed."""
    parser.add_argument(
        "--observed-template",
        type=Path,
        metavar="FILE",
        help="the map of `ebleak template`, after your pipeline",
    )
    parser.add_argument(
        "--template-units",
        **SPELLINGS["units"],
        help="its units (default: its header's, or else --map-units)",
    )
    parser.add_argument(
        "--satellite", type=Path, metavar="FILE", help="or the satellite's map, for --obsmat"
    )


def add_beam(parser: Group) -> None:
    """Add the ground map's beam and pixel window."""
    parser.add_argument(
        "--map-fwhm-arcmin", type=float, metavar="FWHM", help="the ground map's Gaussian beam"
    )
    parser.add_argument(
        "--pixel-window",
        action="store_true",
        help="the maps hold averages over pixels, as maps binned from the real sky do",
    )


def add_satellite_options(parser: argparse.ArgumentParser) -> None:
    """Add the options with which a template is made."""
    group = parser.add_argument_group("the template")
    noise = group.add_mutually_exclusive_group()
    noise.add_argument(
        "--satellite-noise",
        metavar="planck|litebird|FILE",
        help="a preset, or a table of l, TT and EE (default: planck, with a warning)",
    )
    noise.add_argument(
        "--satellite-halves",
        type=Path,
        nargs=2,
        metavar="FILE",
        help="estimate the noise from two half-mission maps",
    )
    noise.add_argument("--no-wiener", action="store_true", help="take the E modes as they are")
    add_mask(group, "--satellite-mask", text="weights from 0 to 1")
    group.add_argument(
        "--satellite-fwhm-arcmin", type=float, metavar="FWHM", help="its Gaussian beam"
    )
    add_beam(group)
    group.add_argument(
        "--lmax", type=int, help="default: that of the coarser map, as 3 Nside - 1, up to 4095"
    )
    add_header_options(parser, "satellite")
    add_table_options(parser, "--satellite-noise")


def add_obsmat(parser: Group) -> None:
    """Add the options with which an observation matrix is read."""
    parser.add_argument(
        "--obsmat",
        type=Path,
        metavar="FILE",
        help="an .npz, the root name of TOAST's slices, a file of factors, or a folder of parts",
    )
    parser.add_argument("--obsmat-order", **SPELLINGS["order"], help="default: NESTED")
    parser.add_argument("--obsmat-convention", **SPELLINGS["convention"], help="default: COSMO")
    parser.add_argument(
        "--obsmat-covariance",
        type=Path,
        metavar="FILE",
        help="for a noise-weighted matrix, FilterBin's map NAME_filtered_cov",
    )


def add_hits(parser: Group) -> None:
    """Add the hit map."""
    add_mask(parser, "--hits", "--weights", text="hits or inverse noise variances, on any scale")


def add_noise(parser: Group) -> None:
    """Add the hits and the depth."""
    add_hits(parser)
    parser.add_argument(
        "--depth-uk-arcmin",
        type=float,
        metavar="DEPTH",
        help="the white noise of Q or U where the hits are at their hit-weighted mean",
    )


def add_pass(parser: argparse.ArgumentParser, *, second: bool = False) -> None:
    """Add --pass, and that of a `second` map."""
    group = parser.add_argument_group(
        "if --obsmat is only a model of your pipeline, or if you have none"
    )
    files: dict[str, Any] = {"type": Path, "nargs": 2, "metavar": ("SKY", "SEEN")}
    group.add_argument(
        "--pass",
        **files,
        action="append",
        help="the latest sky from `ebleak refine`, and what your pipeline made of it",
    )
    one: dict[str, Any] = {"type": Path, "metavar": "FILE"}
    group.add_argument(
        "--empty-pass", **one, help="what your pipeline makes of an empty sky, if that is not zero"
    )
    if second:
        group.add_argument("--pass2", **files, action="append", help="those of the second map")
        group.add_argument("--empty-pass2", **one, help="that of the second map")
    for name in ("units", "convention"):
        group.add_argument(
            f"--seen-{name}",
            **SPELLINGS[name],
            help=f"default: SEEN's header, or else --map-{name}",
        )


def pass_files(arguments: argparse.Namespace) -> list[list[Path] | None]:
    """Return the files of --pass and those of --pass2, or None for one that is not given.

    They are SKY, SEEN and any --empty-pass.
    """
    lists = [vars(arguments).get(name) or [None] for name in ("pass", "pass2")]
    if max(map(len, lists)) > 1:
        raise EbleakError("--pass is given twice. Give only the latest, which replaces the others.")
    empties = [vars(arguments).get(name) for name in ("empty_pass", "empty_pass2")]
    return [
        files and [*files, *filter(None, [empty])]
        for (files,), empty in zip(lists, empties, strict=True)
    ]


def refuse_lone_seen_options(arguments: argparse.Namespace) -> None:
    """Refuse the options of SEEN if there is no pass."""
    if not any(pass_files(arguments)):
        refuse_unused(arguments, ("seen_", "empty_pass"), "without --pass")


def add_matrix_options(parser: argparse.ArgumentParser) -> None:
    """Add the options of the observation matrix, the window and the purification."""
    group = parser.add_argument_group("the observation matrix and the window")
    add_obsmat(group)
    add_mask(
        group,
        "--mask",
        text="zeros and ones, to be apodised, or a finished window (default: the observed pixels)",
    )
    group.add_argument(
        "--apodisation-deg",
        type=float,
        metavar="DEG",
        help="the C2 taper, 0 for none (default: 10, less on small patches)",
    )
    group = parser.add_argument_group(
        "the noise, for the methods that weight by it and not by a taper"
    )
    add_noise(group)
    group.add_argument(
        "--lensing", type=float, metavar="SHARE", help="of lensing BB left in the map (default: 1)"
    )
    group = parser.add_argument_group("the purification")
    add_overrides(group, "any key of the method's table in a config, as in optimal.solver=dense")
    group.add_argument(
        "--purification",
        type=Path,
        metavar="FILE",
        help="where the solve is stored and reused (default: purification-HASH.h5 beside --out)",
    )
    store = group.add_mutually_exclusive_group()
    store.add_argument(
        "--store",
        type=Path,
        metavar="DIR",
        help="where the resolvent's set-up is stored and reused (default: beside --out)",
    )
    store.add_argument("--no-store", action="store_true", help="set the resolvent up afresh")
    group.add_argument("--regulariser", type=float, metavar="SHARE", help="as in a study")
    group.add_argument("--eigenvalue-min", type=float, metavar="CUT", help="as in a study")
    group.add_argument("--resolvent-solver", choices=("auto", "dense", "iterative"))
    group.add_argument("--resolvent-tolerance", type=float, metavar="SHARE", help="as in a study")
    for name in ("max-iterations", "coarse-modes"):
        group.add_argument(f"--resolvent-{name}", type=int, metavar="N", help="as in a study")


def given(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the options that have a value."""
    return {
        name: value
        for name, value in vars(arguments).items()
        if name != "execute" and value is not None and value is not False and value != []
    }


def refuse_unused(arguments: argparse.Namespace, prefixes: tuple[str, ...], reason: str) -> None:
    """Refuse options whose names begin with one of `prefixes`, as they would have no effect."""
    if names := [name for name in given(arguments) if name.startswith(prefixes)]:
        flags = ", ".join(f"--{name.replace('_', '-')}" for name in names)
        raise EbleakError(f"{flags} would have no effect {reason}. Leave that out.")
