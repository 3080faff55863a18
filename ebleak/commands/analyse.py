"""Take an experiment's bands and splits to band powers and r, or resume that.

Writes SACC files for a likelihood, analysis.json, figures and report.html. Start it under mpirun or
srun to use several ranks.
"""

import argparse
from pathlib import Path

from ebleak.commands.options import add_job_options
from ebleak.errors import naming
from ebleak.parallel.cores import from_root
from ebleak.runs.job import started


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("manifest", type=Path, help="a TOML file; `ebleak init maps` prints one")
    add_job_options(parser, "manifest")


def execute(arguments: argparse.Namespace) -> None:
    """Run the command."""
    from ebleak.inputs.manifest import as_key, load_manifest

    with started() as job, naming(as_key("NAME")):
        manifest = from_root(lambda: load_manifest(arguments.manifest, arguments.set), job.comm)
        # numpy and the rest load only now, with the thread limits set and the keys known good.
        from ebleak.commands.analysis import AnalysisRun
        from ebleak.commands.analysis_folder import as_begun

        folder = arguments.out or Path("runs", arguments.manifest.stem)
        if not arguments.overwrite:
            manifest = from_root(lambda: as_begun(manifest, folder), job.comm)
        run = AnalysisRun(manifest, arguments.manifest, job)
        if arguments.dry_run:
            print(run.describe())
            return
        run.into(folder, overwrite=arguments.overwrite)
