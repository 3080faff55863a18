"""One MPI job: claim the folder, run the stages, and write the summary and the report."""

import contextlib
import json
import time
from pathlib import Path

from ebleak.config.load import dump_config
from ebleak.config.schema import Config
from ebleak.formats.atomic import write_text
from ebleak.formats.products import as_bytes, write_product
from ebleak.parallel.blocks import Comm
from ebleak.parallel.cores import on_root
from ebleak.parallel.failure import StopRequest
from ebleak.parallel.memory import peak_memory_gb
from ebleak.report.page import FIGURE_FILES, draw_figures, write_page
from ebleak.report.tables import text_table
from ebleak.study import folder as layout
from ebleak.study.experiment import Experiment
from ebleak.study.pipeline import run_stages
from ebleak.study.progress import Clock, log, logging_to
from ebleak.study.resources import Resources
from ebleak.study.store import Store
from ebleak.study.summary import summarise


def run_job(
    config: Config,
    folder: Path,
    comm: Comm,
    resources: Resources,
    stop: StopRequest,
    *,
    overwrite: bool,
    begun: float,
    shared: bool = False,
    earlier: Experiment | None = None,
) -> Experiment:
    """Run or resume a study. `begun` is the job's start on the monotonic clock.

    In a sweep the products are `shared`, and the `earlier` experiment hands on what it can.
    """
    with contextlib.ExitStack() as stack:

        def enter() -> None:
            stack.enter_context(
                layout.claim(folder, config, FIGURE_FILES, overwrite=overwrite, shared=shared)
            )
            stack.enter_context(logging_to(folder / layout.LOG))

        on_root(enter, comm)
        log.info("ebleak: %s, into %s", resources, folder)
        clock = Clock(speaks=comm.rank == 0)
        experiment = Experiment(
            config, Store(folder / layout.PRODUCTS, comm, clock, stop), resources
        )
        if earlier:
            experiment.inherit(earlier)
        schedule = experiment.schedule_text
        on_root(lambda: write_text(folder / layout.SCHEDULE, schedule), comm)
        patch = experiment.patch
        log.info("patch: %d pixels, %.2f%% of the sky", patch.pixels.size, 100 * patch.fsky)
        results = run_stages(experiment)
        stop.check()
        with clock.stage("report"):
            own = slice(comm.rank, None, comm.size) if config.output.figures else slice(0)
            drawn = draw_figures(folder, config, results, own)
            figures = [figure for part in comm.gather(drawn) or [] for figure in part]
        peaks = comm.allgather(peak_memory_gb())

        def finish() -> None:
            write_product(
                folder / layout.RESULTS, results | {"config": as_bytes(dump_config(config))}
            )
            summary = summarise(config, results) | {
                "ranks": comm.size,
                "seconds": clock.seconds | {"total": time.monotonic() - begun},
                "peak_memory_gb": sum(peaks),
                "peak_memory_per_rank_gb": peaks,
            }
            write_page(folder, config, summary, figures)
            write_text(folder / layout.SUMMARY, json.dumps(summary, indent=1, allow_nan=False))
            log.info("\n%s\n\nReport: %s", text_table(summary), folder / layout.REPORT)

        on_root(finish, comm)
    return experiment
