"""A user's own TOAST workflow, built from TOAST's operators alone."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest

from tests.support import HEADER, RISING, SETTING
from tests.users import random_sky, save


class Workflow:
    """Pairs of detectors with unequal weights, two scans and the paper's filters, at Nside 32."""

    def __init__(self, folder):
        from ebleak.ground.toolkit import toast

        self.folder, self.toast = folder, toast

    def simulate(self, scans=SETTING + RISING, pixels=7, **options):
        from ebleak.ground.schedule import parse_schedule
        from ebleak.ground.toolkit import private_data

        toast, data = self.toast, private_data()
        schedule = parse_schedule(HEADER + scans, "the test's schedule")
        with np.errstate(divide="ignore"):
            plane = toast.fake_hexagon_focalplane(pixels, 20 * u.deg, sample_rate=0.6 * u.Hz)
        plane.detector_data["psd_net"] *= 1 + np.arange(2 * pixels) // 2 / 3
        site = toast.GroundSite("site", schedule.site_lat, schedule.site_lon, schedule.site_alt)
        telescope = toast.Telescope("telescope", focalplane=plane, site=site)
        toast.ops.SimGround(
            telescope=telescope,
            schedule=schedule,
            weather="atacama",
            median_weather=True,
            **options,
        ).apply(data)
        toast.ops.DefaultNoiseModel().apply(data)
        return data

    def filterbin(self, folder, hwp_angle=None, **traits):
        ops = self.toast.ops
        pointing = ops.PointingDetectorSimple()
        binning = ops.BinMap(
            pixel_pointing=ops.PixelsHealpix(detector_pointing=pointing, nside=32),
            stokes_weights=ops.StokesWeights(
                detector_pointing=pointing, mode="IQU", hwp_angle=hwp_angle
            ),
        )
        traits = {"poly_filter_order": 1, "ground_filter_order": 10} | traits
        return ops.FilterBin(name="fb", binning=binning, output_dir=str(folder), **traits)

    def observe(self, data, path, name, **traits):
        """Scan a map file into timestreams, filter and bin them, and return TOAST's file."""
        filterbin = self.filterbin(self.folder / name, **traits)
        (self.folder / name).mkdir()
        self.toast.ops.ScanHealpixMap(
            file=str(path),
            zero=True,
            pixel_pointing=filterbin.binning.pixel_pointing,
            stokes_weights=filterbin.binning.stokes_weights,
        ).apply(data)
        filterbin.apply(data)
        return (
            self.folder / name / f"fb_filtered_map.{'h5' if traits.get('write_hdf5') else 'fits'}"
        )


@pytest.fixture(scope="session")
def workflow(tmp_path_factory):
    return Workflow(tmp_path_factory.mktemp("workflow"))


@pytest.fixture(scope="session")
def survey(workflow):
    """A pure-E `sky`, the `map` that FilterBin makes of it, and FilterBin's own `matrix`."""

    class Survey:
        data = workflow.simulate()
        values = random_sky(32, "e", 1)
        sky = save(workflow.folder / "sky.fits", values)
        map = workflow.observe(data, sky, "survey", write_obs_matrix=True)
        slices = map.with_name("fb_obs_matrix")
        matrix = workflow.toast.ops.combine_observation_matrix(str(slices))
        theirs = workflow.toast.ops.ObsMat(matrix)
        seen = hp.read_map(map, field=1) != 0

        @classmethod
        def observe(cls, values):
            return hp.reorder(cls.theirs.apply(hp.reorder(values, r2n=True)), n2r=True)

    return Survey
