"""What `ebleak check` prints and draws."""

import argparse
from pathlib import Path

import matplotlib
import numpy as np

from ebleak.errors import EbleakError
from ebleak.filetypes import is_file
from ebleak.formats.atomic import make_folder
from ebleak.formats.outputs import new_file
from ebleak.geometry.patch import Array
from ebleak.inputs.inspection.band import BandInspection
from ebleak.inputs.inspection.manifest import Inspection
from ebleak.inputs.inspection.problems import Problems
from ebleak.inputs.manifest import Manifest
from ebleak.report.input_sheet import Sheet

# A sheet holds this comment, by which the next check knows that it may replace it.
MARK = "A sheet of ebleak check"


def _print(title: str, lines: list[tuple[str, str]]) -> None:
    width = max((len(label) for label, _ in lines), default=0)
    print(title[0].upper() + title[1:])
    for label, text in lines:
        print(f"  {label:{width}}  {text}")
    print(flush=True)


def _weights(band: BandInspection, pixels: int) -> tuple[str, Array]:
    """Return the hits under the mask, or as much of those as there is, with a name."""
    name, weights = "footprint", np.ones(pixels)
    if band.hits is not None:
        name, weights = "hits", band.hits.mean(axis=0)
    if band.mask is not None:
        name, weights = f"{name} times mask", weights * band.mask
    return name, weights


def _is_sheet(path: Path) -> bool:
    if not is_file(path):
        return False
    with path.open("rb") as stream:
        return MARK.encode() in stream.read(1024)


def _write(arguments: argparse.Namespace, sheet: Sheet) -> None:
    path = arguments.out or Path(f"{arguments.manifest.stem}-check.png")
    if path.suffix.lower() != ".png":
        if is_file(path) or path.suffix.lower() in (".pdf", ".jpg", ".svg"):
            raise EbleakError("the sheet is a PNG. End --out with .png, or name a folder.")
        make_folder(path)
        path /= "check.png"
    with new_file(path, overwrite=arguments.overwrite or _is_sheet(path)) as partial:
        partial.write_bytes(sheet.as_png(MARK))
    print(f"wrote {path}")


def show_inputs(arguments: argparse.Namespace, manifest: Manifest, problems: Problems) -> None:
    """Read the inputs, print how each was read, and draw the sheet."""
    inspection = Inspection(manifest, problems)
    rows = sum(1 + len(band.nulls) for band in manifest.bands.values())
    title = arguments.manifest.name.encode(errors="replace").decode()
    with matplotlib.rc_context({"text.usetex": False, "figure.constrained_layout.use": False}):
        sheet = Sheet(f"The inputs of {title}", rows, blind=manifest.blind)
        for band in inspection.bands():
            _print(band.title, band.lines)
            if splits := band.splits:
                weights = _weights(band, splits.patch.pixels.size)
                sheet.add_maps(band.title, splits.patch, splits.coord, splits.values, weights)
            else:
                sheet.add_unread(band.title)
            if band.beam is not None or band.bandpass:
                sheet.add_instrument(band.title, band.beam, band.bandpass)
        inspection.read_the_rest()
        if inspection.lines:
            _print("all bands", inspection.lines)
        with problems.kept():
            _write(arguments, sheet)
