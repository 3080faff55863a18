"""jobs/passes.sbatch and jobs/toast_passes.py under a real Slurm, as in `benchmarks.requeue`.

The example is a small season in TOAST, whose sky has E modes and noise but no B modes.
"""

import json
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import astropy.units as u
import healpy as hp
import numpy as np
import tomli_w

from benchmarks.jobs import CONFIGS, wait_until
from benchmarks.requeue import cluster
from ebleak.ground.schedule import parse_schedule, schedule_text
from ebleak.ground.toolkit import private_data, toast
from ebleak.methods.config import load_config
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.sky.theory import gaussian_beam, planck_theory

ROOT, NSIDE, FWHM_ARCMIN = CONFIGS.parent, 32, 150.0


def _save_observations(folder: Path) -> None:
    """Write the first and the last scan of the demo, as a user of TOAST keeps them."""
    schedule = parse_schedule(schedule_text(load_config(CONFIGS / "demo.toml", [])), "the demo's")
    schedule.scans, data = [schedule.scans[0], schedule.scans[-1]], private_data()
    with np.errstate(divide="ignore"):
        plane = toast.fake_hexagon_focalplane(19, 12 * u.deg, sample_rate=0.6 * u.Hz)
    site = toast.GroundSite("site", schedule.site_lat, schedule.site_lon, schedule.site_alt)
    telescope = toast.Telescope("telescope", focalplane=plane, site=site)
    toast.ops.SimGround(telescope=telescope, schedule=schedule, weather="atacama").apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    toast.ops.SaveHDF5(volume=str(folder)).apply(data)


def write_example(folder: Path) -> dict[str, Any]:
    """Write `data/`, two splits that the driver has filtered, and maps.toml. Return the driver."""
    _save_observations(folder / "data/a/0")
    (folder / "data/a/1").symlink_to("0")
    driver, lmax = runpy.run_path(str(ROOT / "jobs/toast_passes.py")), 3 * NSIDE - 1
    modes = gaussian_alm(
        planck_theory(lmax).ee * gaussian_beam(FWHM_ARCMIN, lmax) ** 2, stream(1, "E", 0)
    )
    for split in range(2):
        stokes = hp.alm2map([0 * modes, modes, 0 * modes], NSIDE)
        stokes[1:] += 0.01 * stream(1, "noise", split).standard_normal(stokes[1:].shape)
        hp.write_map(folder / "sky.fits", 1e-6 * stokes, column_units="K", overwrite=True)
        data = driver["observations_of"]({"band": "a", "split": split}, folder / "data")
        driver["filter_and_bin"](data, folder / "sky.fits", folder / f"split{split}.fits")
    band = {"maps": ["split0.fits", "split1.fits"], "frequency_ghz": 90, "fwhm_arcmin": FWHM_ARCMIN}
    manifest = {
        "method": "resolvent",
        "passes": "passes",
        "figures": False,
        "spectra": {"ell_min": 24, "bin_width": 20, "apodisation_deg": 8},
        "simulations": {"count": 32, "transfer": 16, "probes": 2, "transfer_passes": 2},
        "fit": {"enabled": False},
        "bands": {"a": band},
    }
    (folder / "maps.toml").write_text(tomli_w.dumps(manifest))
    return driver


def main() -> None:
    """Submit the script once, and print how far the chain of jobs has taken the passes."""
    with tempfile.TemporaryDirectory() as name, cluster(folder := Path(name)):
        write_example(folder)
        log = f"--output={folder}/%j.out"
        os.environ |= {"EBLEAK_TASKS": "2", "EBLEAK_ARRAY_OPTIONS": f"--ntasks=1 {log}"}
        os.environ["EBLEAK_REFINE_OPTIONS"] = log
        arguments = [folder / "maps.toml", folder / "passes", folder / "data"]
        subprocess.run(["sbatch", log, "jobs/passes.sbatch", *arguments], cwd=ROOT, check=True)
        wait_until(lambda: not subprocess.check_output(["squeue", "--noheader"]), 3600)
        logs = [path.read_text() for path in sorted(folder.glob("*.out"))]
        if not any("The passes are finished" in text for text in logs):
            sys.exit("\n".join([*logs, "the chain ended before the passes did"]))
        progress = json.loads((folder / "passes/state/a/progress.json").read_text())
    print(json.dumps({"jobs": len(logs), "changes": progress["changes"]}))


if __name__ == "__main__":
    main()
