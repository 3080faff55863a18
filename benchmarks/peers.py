"""The detector-scans on which ebleak and TOAST are compared, and a stopwatch."""

import argparse
import time
from collections.abc import Callable
from typing import TypeVar

from mpi4py import MPI

from ebleak.config.schema import Config, Filters, Instrument, Schedule
from ebleak.ground.operator import FactoredOperator
from ebleak.ground.scan import observation_scans
from ebleak.ground.schedule import GroundSchedule, parse_schedule, schedule_text
from ebleak.ground.timestream import simulate_all_scans
from ebleak.ground.toolkit import toast

T = TypeVar("T")
NSIDE = 128
FILTERS = Filters()


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """Return the result of `work` and its seconds."""
    begun = time.perf_counter()
    result = work()
    return result, time.perf_counter() - begun


def paper_scans(description: str | None) -> GroundSchedule:
    """Return the widest scans of the paper's patch, as the command line asks for them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scans", type=int, default=1, help="of 16 detectors each (default 1)")
    parser.add_argument(
        "--scan-s",
        type=float,
        default=900.0,
        help="the longest scan (default: TOAST's 900). FilterBin's matrix costs its square or more",
    )
    arguments = parser.parse_args()
    config = Config(schedule=Schedule(max_scan_s=arguments.scan_s))
    schedule = parse_schedule(schedule_text(config), "the schedule")
    # On the narrowest scans FilterBin's normal equations lose 8 digits, too many to compare with.
    schedule.scans.sort(key=lambda scan: scan.az_min - scan.az_max)
    schedule.scans = schedule.scans[: arguments.scans]
    return schedule


def observations(schedule: GroundSchedule, pixels: int = 8) -> toast.Data:
    """Return scans of the paper's focal plane, with all but a few of its pixels switched off."""
    data = simulate_all_scans(schedule, Instrument())
    for observation in data.obs:
        observation.update_local_detector_flags(
            dict.fromkeys(observation.local_detectors[2 * pixels :], 1)
        )
    return data


def our_operator(data: toast.Data) -> FactoredOperator:
    """Return R in factors for those observations, computing their pointing as FilterBin does."""
    scans = []
    for number, observation in enumerate(data.obs):
        pixels = range(len(observation.select_local_detectors(flagmask=1)) // 2)
        scans += observation_scans(data.select(obs_index=number), pixels, FILTERS, NSIDE)
    return FactoredOperator(scans, NSIDE, MPI.COMM_SELF)
