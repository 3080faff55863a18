"""The detector-scans on which ebleak and TOAST are compared."""

import argparse
import contextlib
from collections.abc import Iterator

import numpy as np

from benchmarks.timing import add_repeats
from ebleak.config.schema import Config, Filters, Instrument, Schedule
from ebleak.geometry.healpix import Healpix
from ebleak.ground.operator import DetectorScan
from ebleak.ground.pointing import point
from ebleak.ground.scan import filter_orders, observation_basis
from ebleak.ground.schedule import GroundSchedule, parse_schedule, schedule_text
from ebleak.ground.timestream import simulate_all_scans
from ebleak.ground.toolkit import defaults, toast

NSIDE, PIXELS = 128, 8
FILTERS = Filters()


def options(description: str | None, scan_s: float) -> argparse.Namespace:
    """Return the command line's options. `scan_s` is the default length of a scan."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--scans", type=int, default=1, help="of 16 detectors each (default 1)")
    parser.add_argument(
        "--scan-s",
        type=float,
        default=scan_s,
        help=f"the longest scan (default {scan_s}). FilterBin's matrix costs its square or more",
    )
    add_repeats(parser)
    return parser.parse_args()


def paper_scans(count: int, scan_s: float) -> GroundSchedule:
    """Return the widest scans of the paper's patch."""
    config = Config(schedule=Schedule(max_scan_s=scan_s))
    schedule = parse_schedule(schedule_text(config), "the schedule")
    # On the narrowest scans FilterBin's normal equations lose 8 digits, too many to compare with.
    schedule.scans.sort(key=lambda scan: scan.az_min - scan.az_max)
    schedule.scans = schedule.scans[:count]
    return schedule


@contextlib.contextmanager
def observations(schedule: GroundSchedule) -> Iterator[toast.Data]:
    """Simulate scans of the paper's focal plane, with all but a few of its pixels switched off."""
    data = simulate_all_scans(schedule, Instrument())
    for observation in data.obs:
        observation.update_local_detector_flags(
            dict.fromkeys(observation.local_detectors[2 * PIXELS :], 1)
        )
    yield data
    data.clear()


def our_scans(data: toast.Data) -> Iterator[DetectorScan]:
    """Yield the pointing and filters of those observations, from their boresight on."""
    for observation in data.obs:
        basis = observation_basis(observation, *filter_orders(FILTERS))
        boresight = np.array(observation.shared[defaults.boresight_radec].data.T, order="C")
        for name in observation.select_local_detectors(flagmask=1)[::2]:
            detector = np.array(observation.telescope.focalplane[name]["quat"])
            yield DetectorScan(*point(boresight, detector, Healpix(NSIDE)), basis)
