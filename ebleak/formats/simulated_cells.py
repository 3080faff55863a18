"""A SACC file for each simulation, which a likelihood reads in place of the data's.

sacc takes up to seconds to write a file. So it writes one, with a mark in place of each band power,
and the others are copies of its bytes with their own values at the marks.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ebleak.formats.atomic import atomic_path, make_folder
from ebleak.formats.likelihood import LAST_MULTIPOLE, Analysis, Cells, write_cells
from ebleak.geometry.grid import Array

# If whole files would take more than this together, all but the first are slim.
MOST_BYTES = 1e9
# The first four bytes of a mark, which make a number near 1e300. The other four count the marks.
_MARK = b"\x7e\x57\xab\x1e"


def bytes_of_files(count: int, band_powers: int, multipoles: int) -> tuple[float, bool]:
    """Return about how much room so many files take, and whether they are slim.

    A slim file has no covariance, and its windows in single precision.
    """
    windows = band_powers * min(multipoles, LAST_MULTIPOLE + 1)
    whole = 8 * (windows + band_powers**2)
    if count * whole <= MOST_BYTES:
        return count * whole, False
    return whole + (count - 1) * 4 * windows, True


def _pattern(
    path: Path, channels: Sequence[Cells], covariance: Array | None, metadata: Mapping[str, object]
) -> tuple[Array, Array]:
    """Return a file's bytes, and the places of the eight of each band power. `path` is borrowed."""
    sizes = [cells.coadded.size for cells in channels]
    marks = (int.from_bytes(_MARK) << 32) + np.arange(sum(sizes), dtype=np.uint64)
    marked = [
        replace(cells, coadded=values.view(float).reshape(cells.coadded.shape))
        for cells, values in zip(channels, np.split(marks, np.cumsum(sizes)[:-1]), strict=True)
    ]
    write_cells(path, marked, covariance, "coadded", metadata)
    content = path.read_bytes()
    path.unlink()
    starts = {
        content[x.start() : x.start() + 8]: x.start()
        for x in re.finditer(re.escape(_MARK), content)
    }
    places = np.array([starts[int(mark).to_bytes(8)] for mark in marks])
    return np.frombuffer(content, np.uint8).copy(), places[:, None] + np.arange(8)


def write_simulations(folder: Path, analysis: Analysis, metadata: Mapping[str, object]) -> bool:
    """Write cells_0000.fits and so on into a folder, and say whether the later ones are slim."""
    channels = analysis.channels
    spectra = np.concatenate([x.simulated for x in channels if x.simulated is not None])
    values = spectra.swapaxes(0, 1).reshape(spectra.shape[1], -1).astype(">f8", order="C")
    _, is_slim = bytes_of_files(len(values), values.shape[1], channels[0].windows.shape[2])
    make_folder(folder)
    for number, row in enumerate(values):
        with atomic_path(folder / f"cells_{number:04}.fits") as unfinished:
            if number == 0:
                content, places = _pattern(unfinished, channels, analysis.covariance, metadata)
            elif number == 1 and is_slim:
                slim = [replace(x, windows=x.windows.astype(np.float32)) for x in channels]
                content, places = _pattern(unfinished, slim, None, metadata)
            content[places] = row.view(np.uint8).reshape(-1, 8)
            unfinished.write_bytes(content.data)
    return is_slim
