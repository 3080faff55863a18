"""Assemble a schedule's PETSc matrix in this process, by today's code or by a release's.

`benchmarks.season` runs this file with one or the other on the path, as
`assemblers.py today|release SCHEDULE PIXELS RESULT`. It stores the time, the memory, and what the
matrix makes of one map.
"""

import importlib
import resource
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ebleak.config import schema
from ebleak.ground.schedule import parse_schedule

NSIDE, SELF = 128, MPI.COMM_SELF


def today(schedule: Any, instrument: schema.Instrument) -> tuple[Any, int]:
    """Return the operator and the length of its maps."""
    from ebleak.formats.parts import Layout
    from ebleak.geometry.healpix import Healpix
    from ebleak.ground.assemble import AssembledOperator
    from ebleak.ground.rows import matrix_rows
    from ebleak.ground.scan import Season
    from ebleak.ground.stream import stream_season

    work = Season(schedule, instrument, schema.Filters(), Healpix(NSIDE)).work(schema.Subset())
    own = matrix_rows(stream_season(work, Layout(Healpix(NSIDE), paired=True), SELF))
    return AssembledOperator(own.rows, own.order, SELF, memory_gb=0), own.patch.size


def release(schedule: Any, instrument: schema.Instrument) -> tuple[Any, int]:
    """Do the same by the modules of commit 9517b41."""
    names = ("scan", "operator", "assemble")
    scan, operator, assemble = (importlib.import_module(f"ebleak.ground.{name}") for name in names)
    units = scan.own_units(schedule, instrument, SELF)
    scans = scan.detector_scans(schedule, units, instrument, schema.Filters(), NSIDE)
    factored = operator.FactoredOperator(scans, NSIDE, SELF)
    return assemble.AssembledOperator(assemble.assemble_rows(factored), SELF), factored.size


def main(name: str, path: str, pixels: str, result: str) -> None:
    """Time one assembly, after a small one that loads PETSc and the compiled kernels."""
    assemble, text = {"today": today, "release": release}[name], Path(path).read_text()
    small = parse_schedule("\n".join(text.splitlines()[:2]), path)
    assemble(small, schema.Instrument(pixels=1, sample_rate_hz=1))
    instrument = schema.Instrument(pixels=int(pixels), width_deg=35, sample_rate_hz=20)
    begun = time.perf_counter()
    operator, size = assemble(parse_schedule(text, path), instrument)
    seconds = time.perf_counter() - begun
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    seen = operator.apply(np.random.default_rng(0).standard_normal((1, size)))
    np.savez(
        result, seconds=seconds, gb=peak, entries=operator.matrix.getInfo()["nz_used"], seen=seen
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
