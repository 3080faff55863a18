"""The detector-scans on which ebleak and TOAST are compared."""

import argparse
from collections.abc import Iterator

import numpy as np

from ebleak.config.schema import Config, Filters, Instrument, Schedule
from ebleak.geometry.healpix import Healpix
from ebleak.ground.operator import DetectorScan
from ebleak.ground.pointing import point
from ebleak.ground.scan import filter_orders, observation_basis
from ebleak.ground.schedule import GroundSchedule, parse_schedule, schedule_text
from ebleak.ground.timestream import simulate_all_scans
from ebleak.ground.toolkit import defaults, toast

NSIDE = 128
FILTERS = Filters()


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


def our_scans(data: toast.Data) -> Iterator[DetectorScan]:
    """Yield the pointing and filters of those observations, from their boresight on."""
    for observation in data.obs:
        basis = observation_basis(observation, *filter_orders(FILTERS))
        boresight = np.array(observation.shared[defaults.boresight_radec].data.T, order="C")
        for name in observation.select_local_detectors(flagmask=1)[::2]:
            detector = np.array(observation.telescope.focalplane[name]["quat"])
            yield DetectorScan(*point(boresight, detector, Healpix(NSIDE)), basis)
