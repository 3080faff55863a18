"""The shipped driver, with TOAST's own filters as the pipeline."""

import json
import runpy

import numpy as np
import pytest
import tomli_w

import ebleak
from tests.passes.conftest import Experiment
from tests.support import HEADER, RISING, ROOT, SETTING
from tests.users import save

pytestmark = pytest.mark.long


def save_observations(folder):
    """Write a season of two scans, as a user of TOAST keeps it."""
    import astropy.units as u

    from ebleak.ground.schedule import parse_schedule
    from ebleak.ground.toolkit import private_data, toast

    data, schedule = private_data(), parse_schedule(HEADER + SETTING + RISING, "the schedule")
    with np.errstate(divide="ignore"):
        plane = toast.fake_hexagon_focalplane(7, 20 * u.deg, sample_rate=0.6 * u.Hz)
    site = toast.GroundSite("site", schedule.site_lat, schedule.site_lon, schedule.site_alt)
    telescope = toast.Telescope("telescope", focalplane=plane, site=site)
    toast.ops.SimGround(telescope=telescope, schedule=schedule, weather="atacama").apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    toast.ops.SaveHDF5(volume=str(folder)).apply(data)


def test_the_driver_takes_the_leakage_out_of_toasts_maps(field, tmp_path):
    save_observations(tmp_path / "data/a/0")
    (tmp_path / "data/a/1").symlink_to("0")
    driver = runpy.run_path(str(ROOT / "jobs/toast_passes.py"))
    e_modes, b_modes = field.modes(1)
    for split in range(2):
        qu = field.synthesis(e_modes, 0 * b_modes) + field.noise(0, split)
        sky = save(tmp_path / "sky.fits", 1e-6 * np.pad(qu, ((1, 0), (0, 0))), column_units="K")
        data = driver["observations_of"]({"band": "a", "split": split}, tmp_path / "data")
        driver["filter_and_bin"](data, sky, tmp_path / f"split{split}.fits")
        sky.unlink()
    band = {"maps": ["split0.fits", "split1.fits"], "frequency_ghz": 90, "fwhm_arcmin": 150}
    manifest = {"method": "resolvent", "passes": "passes", "figures": False, "bands": {"a": band}}
    manifest["spectra"] = {"ell_min": 24, "bin_width": 20, "apodisation_deg": 8}
    manifest["simulations"] = {"count": 32, "transfer": 16, "probes": 2, "transfer_passes": 2}
    (tmp_path / "maps.toml").write_text(tomli_w.dumps(manifest | {"fit": {"enabled": False}}))

    experiment = Experiment(field, tmp_path, None)
    for _ in range(4):
        outcome = experiment.call()
        assert outcome.status == 0 and "listed again" not in outcome.err, outcome.err
        for task in "01":
            arguments = [experiment.passes, tmp_path / "data", "--task", task, "--tasks", 2]
            driver["main"](list(map(str, arguments)))
    experiment.call()
    result = experiment.analyse()
    changes = result["passes"]["a"]["changes"]
    assert changes[0] > 5 and np.abs(result.spectrum() / result.spectrum("error")).max() < 3, (
        changes
    )
    assert ebleak.read_map(experiment.passes / "a_0_seen1.fits").units == "K_CMB"
    assert len(json.loads((experiment.passes / "next.json").read_text())) <= 2
