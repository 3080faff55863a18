"""What is settled about a job before anything heavy is imported."""

from mpi4py import MPI

from ebleak.config.checks import least_pixels
from ebleak.methods.config import StudyConfig
from ebleak.parallel.resources import Resources


def admit(config: StudyConfig, comm: MPI.Intracomm) -> Resources:
    """Return the job's resources, with its threads limited, and refuse a solve that cannot fit."""
    job = Resources.of_job(comm, config.study.memory_gb)
    config.solvers(2 * least_pixels(config), job)
    return job
