"""Assemble a schedule's PETSc matrix in a process of its own, which has its own peak memory.

`benchmarks.season` runs it as `python -m benchmarks.assemblers SCHEDULE PIXELS REPEATS`.
"""

import json
import resource
import sys
from pathlib import Path

from mpi4py import MPI

from benchmarks.timing import one_thread, sample, spread
from ebleak.config.schema import Filters, Instrument, Subset
from ebleak.formats.parts import Layout
from ebleak.geometry.healpix import Healpix
from ebleak.ground.assemble import AssembledOperator
from ebleak.ground.rows import matrix_rows
from ebleak.ground.scan import Season
from ebleak.ground.schedule import parse_schedule
from ebleak.ground.stream import stream_season

NSIDE, SELF = 128, MPI.COMM_SELF


def assemble(text: str, instrument: Instrument) -> dict[str, float]:
    """Go from a schedule's text to the matrix. Return its size, and the peak memory so far."""
    season = Season(parse_schedule(text, "the schedule"), instrument, Filters(), Healpix(NSIDE))
    layout = Layout(Healpix(NSIDE), paired=True)
    rows = matrix_rows(stream_season(season.work(Subset()), layout, SELF))
    matrix = AssembledOperator(rows.rows, rows.order, SELF, memory_gb=0).matrix
    entries = matrix.getInfo()["nz_used"]
    matrix.destroy()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"values": rows.patch.size, "entries": entries, "gb": round(peak, 3)}


def main(path: Path, pixels: int, repeats: int) -> None:
    """Time the assembly, after a small one that loads PETSc and the compiled kernels."""
    text, found = path.read_text(), list[dict[str, float]]()
    assemble("\n".join(text.splitlines()[:2]), Instrument(pixels=1, sample_rate_hz=1))
    instrument = Instrument(pixels=pixels, width_deg=35, sample_rate_hz=20)
    with one_thread():
        seconds = [sample(lambda: found.append(assemble(text, instrument))) for _ in range(repeats)]
    print(json.dumps({**found[0], "repeats": repeats, "seconds": spread(seconds)}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
