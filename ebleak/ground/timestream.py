"""Observation by TOAST alone: scan a map into timestreams, then filter and bin with FilterBin."""

import tempfile

import astropy.units as u
import numpy as np

from ebleak.config.schema import Filters, Instrument
from ebleak.geometry.healpix import nside_of
from ebleak.geometry.patch import Array, Patch
from ebleak.ground.scan import filter_orders, simulate_scan
from ebleak.ground.schedule import GroundSchedule
from ebleak.ground.toolkit import defaults, pointing_operators, private_data, toast


def simulate_all_scans(schedule: GroundSchedule, instrument: Instrument) -> toast.Data:
    """Return every scan on this rank alone, with empty timestreams and equal detector weights."""
    data = private_data()
    for number in range(len(schedule.scans)):
        simulate_scan(schedule, number, instrument, data)
    for observation in data.obs:
        observation.detdata.ensure(defaults.det_data, create_units=u.K)
        observation.detdata.ensure(defaults.det_flags, dtype=np.uint8)
    toast.ops.DefaultNoiseModel().apply(data)
    return data


def filterbin_operator(
    nside: int, filters: Filters, output_dir: str, stokes: str = "QU"
) -> toast.ops.FilterBin:
    """Return FilterBin for these filters. It keeps its NESTED map in the data, and writes none."""
    pixels, weights = pointing_operators(nside, stokes, nest=True)
    poly_order, ground_order = filter_orders(filters)
    binning = toast.ops.BinMap(
        pixel_pointing=pixels,
        stokes_weights=weights,
        shared_flag_mask=defaults.shared_mask_nonscience,
        det_flag_mask=defaults.det_mask_nonscience,
        full_pointing=True,
    )
    return toast.ops.FilterBin(
        name="filterbin",
        binning=binning,
        poly_filter_order=poly_order,
        ground_filter_order=ground_order,
        output_dir=output_dir,
        keep_final_products=True,
        **dict.fromkeys(("write_map", "write_hits", "write_cov", "write_rcond"), False),
    )


class TimestreamPipeline:
    """Sends maps through TOAST, which here holds all the timestreams on every rank."""

    def __init__(self, data: toast.Data, patch: Patch, filters: Filters) -> None:
        self.data = data
        self._filterbin = filterbin_operator(nside_of(patch.grid), filters, tempfile.gettempdir())
        self._common_mode = toast.ops.CommonModeFilter(
            focalplane_key="stream", enabled=filters.common_mode
        )
        binning = self._filterbin.binning
        toast.ops.BuildPixelDistribution(
            pixel_dist=binning.pixel_dist, pixel_pointing=binning.pixel_pointing, save_pointing=True
        ).apply(data)
        binning.stokes_weights.apply(data)
        layout = data[binning.pixel_dist]
        self._place = layout.global_pixel_to_submap(patch.grid.reordered(patch.pixels, "NESTED"))
        data["sky"] = toast.pixels.PixelData(layout, np.float64, n_value=2, units=u.K)

    def apply(self, maps: Array) -> Array:
        """Return the filtered and binned version of each map of a block."""
        result = np.empty_like(maps)
        for sky, observed in zip(maps, result, strict=True):
            self.data["sky"].data[self._place] = sky.reshape(-1, 2)
            toast.ops.ScanMap(map_key="sky", zero=True).apply(self.data)
            self._common_mode.apply(self.data)
            self._filterbin.apply(self.data)
            observed[:] = self.data["filterbin_filtered_map"].data[self._place].ravel()
            for product in [key for key in self.data if key.startswith("filterbin_")]:
                del self.data[product]
        return result
