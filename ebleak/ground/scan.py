"""The focal plane and its scans, simulated by TOAST and reduced to detector-scans."""

import copy
import datetime
import gc
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

import astropy.units as u
import numpy as np

from ebleak.config.schema import Filters, Instrument, Subset
from ebleak.errors import EbleakError
from ebleak.formats.parts import Layout
from ebleak.geometry.grid import Grid
from ebleak.geometry.patch import Array
from ebleak.ground.filters.basis import FilterBasis
from ebleak.ground.filters.chain import Chain, Filter, Step, Track
from ebleak.ground.filters.legendre import filter_basis, order_or_none
from ebleak.ground.filters.table import is_one_projection, steps_of
from ebleak.ground.operator import DetectorScan
from ebleak.ground.plane import identity, pixel_count, plane_in
from ebleak.ground.pointing import point
from ebleak.ground.schedule import GroundSchedule
from ebleak.ground.stream import Work
from ebleak.ground.toolkit import defaults, private_data, toast
from ebleak.parallel.blocks import chunks
from ebleak.parallel.comm import Comm
from ebleak.runs.keys import make_key

# A scan's number in the schedule, and a pixel's in the focal plane.
Unit = tuple[int, int]
# A season that is walked again and again keeps its first scans, up to this many samples.
KEPT_SAMPLES = 400_000
PIXELS_PER_PIECE = 100


class _Site(toast.GroundSite):
    """A site that skips the Earth's orbit, which is half of TOAST's time and serves the dipole."""

    def position_velocity(self, times: Array) -> tuple[Array, Array]:
        return np.zeros((len(times), 3)), np.zeros((len(times), 3))


def filter_orders(filters: Filters) -> tuple[int | None, int | None]:
    """Return the polynomial and ground orders, with None for a filter that is off."""
    return order_or_none(filters.poly_order), order_or_none(filters.ground_order)


@lru_cache(maxsize=2)
def focal_plane(instrument: Instrument) -> toast.Focalplane:
    """Return a focal plane whose detectors 2k and 2k + 1 are the Q and U streams of pixel k.

    A demodulated U stream has the weights of a detector turned by 45 degrees.
    """
    with np.errstate(divide="ignore"):  # TOAST divides by zero for the spacing of a lone pixel.
        layout = toast.fake_hexagon_focalplane(
            n_pix=1 if instrument.file else instrument.pixels,
            width=instrument.width_deg * u.deg,
            sample_rate=instrument.sample_rate_hz * u.Hz,
        )
    table, view = layout.detector_data.copy(), layout.field_of_view
    if instrument.file:
        plane = plane_in(instrument.file)
        table = table[np.tile([0, 1], len(plane.quaternions))]
        table["name"] = [f"D{number:06}" for number in range(len(table))]
        table["uid"] = np.arange(len(table))
        table["quat"][0::2], view = plane.quaternions, (1.01 * plane.width_deg + 1) * u.deg
    turn = toast.qarray.rotation([0.0, 0.0, 1.0], np.pi / 4)
    table["quat"][1::2] = toast.qarray.mult(np.array(table["quat"][0::2]), turn)
    table["stream"] = np.arange(len(table)) % 2
    return toast.Focalplane(detector_data=table, sample_rate=layout.sample_rate, field_of_view=view)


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
    operator = toast.ops.SimGround(
        telescope=toast.Telescope("telescope", focalplane=focal_plane(instrument), site=site),
        schedule=GroundSchedule([scan]),
        scan_rate_az=instrument.scan_rate_deg_s * u.deg / u.s,
        weather="atacama",
        median_weather=True,
        det_data=None,
        det_flags=None,
    )
    gc.freeze()  # TOAST collects garbage, which would take as long as the rest.
    try:
        operator.apply(data)
    finally:
        gc.unfreeze()
    return data


def track_of(observation: toast.Observation) -> Track:
    """Return an observation's motion and flags, under FilterBin's default names."""
    low, high = (observation[key].to_value(u.rad) for key in ("scan_min_az", "scan_max_az"))
    azimuth = np.unwrap(observation.shared[defaults.azimuth].data)
    throws = observation.intervals[defaults.throw_interval]
    return Track(
        azimuth,
        phase=(azimuth - low) / (high - low) * 2 - 1,
        subscans=np.array([(throw.first, throw.last) for throw in throws], int).reshape(-1, 2),
        good=observation.shared[defaults.shared_flags].data & defaults.shared_mask_nonscience == 0,
        rate_hz=observation.telescope.focalplane.sample_rate.to_value(u.Hz),
        start=int(observation.shared[defaults.times].data[0]),
    )


def observation_basis(
    observation: toast.Observation,
    poly_order: int | None,
    ground_order: int | None,
    detector: str | None = None,
) -> FilterBasis:
    """Return FilterBin's default filter for an observation, with a detector's flags if named."""
    track = track_of(observation)
    flags = 0 if detector is None else observation.detdata[defaults.det_flags][detector]
    return filter_basis(
        azimuth_phase=track.phase,
        subscans=track.subscans,
        shared_good=track.good,
        detector_good=flags & defaults.det_mask_nonscience == 0,
        poly_order=poly_order,
        ground_order=ground_order,
    )


def own_units(
    schedule: GroundSchedule, instrument: Instrument, comm: Comm, *, whole_scans: bool = False
) -> list[Unit]:
    """Return this rank's detector-scans: neighbours in the schedule, with an even share of time."""
    seconds = [(scan.stop - scan.start).total_seconds() for scan in schedule.scans]
    pixels = pixel_count(instrument)
    cost = np.repeat(seconds, pixels)
    owner = (comm.size * (np.cumsum(cost) - cost / 2) / cost.sum()).astype(int)
    if whole_scans:
        owner = np.repeat(owner[pixels // 2 :: pixels], pixels)
    return [divmod(int(unit), pixels) for unit in np.flatnonzero(owner == comm.rank)]


@dataclass
class Season:
    """A focal plane on a schedule. Pointing is made when it is asked for, and is not kept.

    The detectors of a scan share its boresight, and its filter if that is one fit. Those of the
    latest scan are kept, and with `repeated` those of the first few too. `weights` has the inverse
    variance of all the data of each scan, which its samples share evenly. Without it, every sample
    has unit weight.
    """

    schedule: GroundSchedule
    instrument: Instrument
    filters: Filters
    grid: Grid
    repeated: bool = False
    weights: Sequence[float] | None = None
    _kept: dict[int, tuple[Array, Track, Filter | None]] = field(default_factory=dict)

    @cached_property
    def _steps(self) -> list[Step]:
        return steps_of(self.filters)

    def _scan(self, number: int) -> tuple[Array, Track, Filter | None]:
        if number not in self._kept:
            samples = sum(track.good.size for _, track, _ in self._kept.values())
            if samples > (KEPT_SAMPLES if self.repeated else 0):
                self._kept.popitem()
            # The boresight does not depend on the detectors, and TOAST is quicker with few.
            lone = self.instrument.model_copy(update={"pixels": 1, "file": ""})
            data = simulate_scan(self.schedule, number, lone)
            observation = data.obs[0]
            boresight = np.array(observation.shared[defaults.boresight_radec].data.T, order="C")
            track, shared = track_of(observation), None
            if is_one_projection(self.filters):
                shared = self._steps[0].make(track, track.good, 0)
            self._kept[number] = boresight, track, shared
            data.clear()
        return self._kept[number]

    def detector_scans(self, units: Iterable[Unit]) -> Iterator[DetectorScan]:
        """Yield the pointing and filter of each unit."""
        detectors = np.array(focal_plane(self.instrument).detector_data["quat"][::2])
        for number, pixel in units:
            boresight, track, shared = self._scan(number)
            filter_ = shared or Chain.of(self._steps, track, pixel)
            group = number if self.filters.common_mode else None
            weight = 1.0
            if self.weights is not None:
                weight = self.weights[number] / (len(detectors) * max(1, int(track.good.sum())))
            pointing = point(boresight, detectors[pixel], self.grid)
            yield DetectorScan(*pointing, filter_, weight, group)

    def with_filters(self, filters: Filters) -> "Season":
        """Return the same scans under other filters."""
        return Season(self.schedule, self.instrument, filters, self.grid, weights=self.weights)

    @property
    def layout(self) -> Layout:
        """That of its observation matrix."""
        paired = self.weights is None
        return Layout(self.grid, paired=paired, symmetric=is_one_projection(self.filters))

    def work(self, subset: Subset) -> Work:
        """Return the detector-scans of a subset in pieces, named alike in any schedule."""
        # A folder of parts knows its pieces by these names. Their words must never change.
        plane = make_key("plane", identity(self.instrument)).digest[:8]
        members = range(0, pixel_count(self.instrument), subset.pixel_step)
        pieces, work = -(-len(members) // PIXELS_PER_PIECE), dict[str, Any]()
        for number in range(0, len(self.schedule.scans), subset.scan_step):
            start = self.schedule.scans[number].start.astimezone(datetime.UTC)
            for part in chunks(len(members), -(-len(members) // pieces)):
                name = f"the scan of {start:%Y-%m-%d %H:%M:%S} by the focal plane {plane}"
                name += f", from pixel {members[part.start]}"
                if self.weights is not None:
                    scan = self.schedule.scans[number]
                    motion = (scan.stop, scan.az_min, scan.az_max, scan.el, scan.boresight_angle)
                    name += f", with the motion {make_key('motion', *map(str, motion)).digest[:8]}"
                    name += f" and the weight {self.weights[number]:.9g}"
                while name in work:  # A schedule may hold scans that start together.
                    name += " again"
                work[name] = partial(self._piece, number, members[part])
        return work

    def _piece(self, number: int, members: range) -> Iterator[DetectorScan]:
        return self.detector_scans((number, pixel) for pixel in members)
