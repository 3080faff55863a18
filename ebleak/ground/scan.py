"""The focal plane and its scans, simulated by TOAST and reduced to detector-scans."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby

import astropy.units as u
import numpy as np

from ebleak.config.schema import Filters, Instrument
from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array
from ebleak.ground.filters import FilterBasis, filter_basis
from ebleak.ground.operator import DetectorScan
from ebleak.ground.schedule import GroundSchedule
from ebleak.ground.toolkit import defaults, pointing_operators, private_data, toast
from ebleak.parallel.blocks import Comm

# A scan's number in the schedule, and a pixel's in the focal plane.
Unit = tuple[int, int]


class _Site(toast.GroundSite):
    """A site that skips the Earth's orbit, which is half of TOAST's time and serves the dipole."""

    def position_velocity(self, times: Array) -> tuple[Array, Array]:
        return np.zeros((len(times), 3)), np.zeros((len(times), 3))


def filter_orders(filters: Filters) -> tuple[int | None, int | None]:
    """Return the polynomial and ground orders, with None for a filter that is off."""
    poly, ground = filters.poly_order, filters.ground_order
    return (poly if poly >= 0 else None), (ground if ground >= 0 else None)


def focal_plane(instrument: Instrument) -> toast.Focalplane:
    """Return a focal plane whose detectors 2k and 2k + 1 are the Q and U streams of pixel k.

    A demodulated U stream has the weights of a detector turned by 45 degrees.
    """
    with np.errstate(divide="ignore"):  # TOAST divides by zero for the spacing of a lone pixel.
        layout = toast.fake_hexagon_focalplane(
            n_pix=instrument.pixels,
            width=instrument.width_deg * u.deg,
            sample_rate=instrument.sample_rate_hz * u.Hz,
        )
    table = layout.detector_data.copy()
    turn = toast.qarray.rotation([0.0, 0.0, 1.0], np.pi / 4)
    table["quat"][1::2] = toast.qarray.mult(np.array(table["quat"][0::2]), turn)
    table["stream"] = np.arange(len(table)) % 2
    return toast.Focalplane(
        detector_data=table, sample_rate=layout.sample_rate, field_of_view=layout.field_of_view
    )


def simulate_scan(
    schedule: GroundSchedule, number: int, instrument: Instrument, data: toast.Data | None = None
) -> toast.Data:
    """Add one scan, with its flags and boresight but no timestreams, to `data` or to a new set."""
    data = private_data() if data is None else data
    scan = copy.copy(schedule.scans[number])
    scan.name, scan.scan_indx, scan.subscan_indx = "scan", number, 0  # TOAST keys streams by name.
    site = _Site("site", schedule.site_lat, schedule.site_lon, schedule.site_alt)
    seconds = (scan.stop - scan.start).total_seconds()
    if seconds * instrument.sample_rate_hz < 4:
        raise EbleakError(
            f"scan {number + 1} of the schedule lasts {seconds:g} s, which is under four samples. "
            "Remove it or raise instrument.sample_rate_hz."
        )
    toast.ops.SimGround(
        telescope=toast.Telescope("telescope", focalplane=focal_plane(instrument), site=site),
        schedule=GroundSchedule([scan]),
        scan_rate_az=instrument.scan_rate_deg_s * u.deg / u.s,
        weather="atacama",
        median_weather=True,
        det_data=None,
        det_flags=None,
    ).apply(data)
    return data


def observation_basis(
    observation: toast.Observation,
    poly_order: int | None,
    ground_order: int | None,
    detector: str | None = None,
) -> FilterBasis:
    """Return FilterBin's default filter for an observation, with a detector's flags if named."""
    low, high = (observation[key].to_value(u.rad) for key in ("scan_min_az", "scan_max_az"))
    azimuth = np.unwrap(observation.shared[defaults.azimuth].data)
    flags = observation.shared[defaults.shared_flags].data
    own = 0 if detector is None else observation.detdata[defaults.det_flags][detector]
    throws = observation.intervals[defaults.throw_interval]
    return filter_basis(
        azimuth_phase=(azimuth - low) / (high - low) * 2 - 1,
        subscans=np.array([(throw.first, throw.last) for throw in throws], dtype=int),
        shared_good=flags & defaults.shared_mask_nonscience == 0,
        detector_good=own & defaults.det_mask_nonscience == 0,
        poly_order=poly_order,
        ground_order=ground_order,
    )


def own_units(
    schedule: GroundSchedule, instrument: Instrument, comm: Comm, *, whole_scans: bool = False
) -> list[Unit]:
    """Return this rank's detector-scans: neighbours in the schedule, with an even share of time."""
    seconds = [(scan.stop - scan.start).total_seconds() for scan in schedule.scans]
    cost = np.repeat(seconds, instrument.pixels)
    owner = (comm.size * (np.cumsum(cost) - cost / 2) / cost.sum()).astype(int)
    if whole_scans:
        owner = np.repeat(owner[instrument.pixels // 2 :: instrument.pixels], instrument.pixels)
    return [divmod(int(unit), instrument.pixels) for unit in np.flatnonzero(owner == comm.rank)]


def observation_scans(
    data: toast.Data, members: Iterable[int], filters: Filters, nside: int
) -> list[DetectorScan]:
    """Return the pointing and filter of some focal-plane pixels, in data of one observation."""
    pixels, weights = pointing_operators(nside)
    observation = data.obs[0]
    basis = observation_basis(observation, *filter_orders(filters))
    result = []
    for pixel in members:
        name = observation.local_detectors[2 * pixel]
        toast.ops.Pipeline(operators=[pixels, weights]).apply(data, detectors=[name])
        q_stream = observation.detdata[weights.weights][name]
        streams = np.array([q_stream, q_stream[:, ::-1] * [-1, 1]])
        hit = np.array(observation.detdata[pixels.pixels][name], dtype=np.int32)
        result.append(DetectorScan(hit, streams, basis))
    return result


def detector_scans(
    schedule: GroundSchedule,
    units: Sequence[Unit],
    instrument: Instrument,
    filters: Filters,
    nside: int,
) -> list[DetectorScan]:
    """Simulate the pointing and filter of each unit."""
    result = []
    for number, members in groupby(units, key=lambda unit: unit[0]):
        data = simulate_scan(schedule, number, instrument)
        scans = observation_scans(data, (pixel for _, pixel in members), filters, nside)
        result += [replace(scan, group=number) for scan in scans] if filters.common_mode else scans
        data.clear()
    return result
