"""The commands' loop of passes, with sotodlib's filters as the pipeline, on the demo's scan.

sotodlib needs another NumPy than Debian's PETSc, so give it an environment of its own:

    python3 -m venv ENV && ENV/bin/pip install sotodlib
    python -m benchmarks.passes_sotodlib --python ENV/bin/python

The model is the demo's matrix, of polynomials and a Legendre ground template.
"""

import argparse
import contextlib
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

import ebleak
from benchmarks.jobs import CONFIGS
from ebleak import cli
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Array
from ebleak.ground.pointing import point
from ebleak.ground.scan import focal_plane, simulate_scan, track_of
from ebleak.ground.schedule import parse_schedule, schedule_text
from ebleak.ground.toolkit import defaults
from ebleak.methods.config import load_config
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.sky.theory import ARCMIN, gaussian_beam, planck_theory

CONFIG = load_config(CONFIGS / "demo.toml")
NSIDE, FWHM, DEPTH = CONFIG.sky.nside, CONFIG.sky.fwhm_arcmin, 1.0
PASSES, TRANSFER_SKIES = 3, 10


def save_pointing(path: Path) -> Array:
    """Write what the pipeline needs of each scan, and return the samples in each pixel."""
    schedule = parse_schedule(schedule_text(CONFIG), "the schedule")
    detectors = np.array(focal_plane(CONFIG.instrument).detector_data["quat"][::2])
    arrays, hits = dict[str, Any](scans=len(schedule.scans)), np.zeros(12 * NSIDE**2)
    for number in range(len(schedule.scans)):
        data = simulate_scan(schedule, number, CONFIG.instrument)
        boresight = np.array(data.obs[0].shared[defaults.boresight_radec].data.T, order="C")
        track = track_of(data.obs[0])
        pixels, weights = map(
            np.array, zip(*(point(boresight, x, Healpix(NSIDE)) for x in detectors), strict=True)
        )
        scan = {"pixels": pixels, "turn": weights[:, 0] @ [1, 1j], "azimuth": track.azimuth}
        scan |= {"good": track.good, "rate_hz": np.array(track.rate_hz)}
        arrays |= {f"{name}{number}": values for name, values in scan.items()}
        np.add.at(hits, pixels[:, track.good], 1)
    np.savez(path, **arrays)
    return hits


def save_sky(path: str, ee: Array, bb: Array) -> None:
    """Write a sky with these spectra, which its name seeds."""
    rng = stream(1, path, 0)
    alms = [gaussian_alm(spectrum, rng) for spectrum in (0 * ee, ee, bb)]
    ebleak.write_map(path, ebleak.SkyMap(hp.alm2map(alms, NSIDE), "C"), overwrite=True)


def command(*arguments: object) -> None:
    """Run one of ebleak's commands, and exit if it fails."""
    with contextlib.redirect_stdout(sys.stderr):
        if cli.main([*map(str, arguments), "--overwrite"]):
            sys.exit(f"ebleak {arguments[0]} failed")


def recorded(path: str, key: str) -> Any:
    """Return a setting from the record in a map's header."""
    return json.loads(ebleak.read_map(path).notes["EBRECORD"])["settings"][key]


def measure(python: str) -> dict[str, Any]:
    """Return the passes' reports, the leakage that each leaves, and the calibration."""

    def pipeline(*arguments: object) -> None:
        script = Path(__file__).with_name("sotodlib_pipeline.py")
        subprocess.run([python, script, "pointing.npz", *map(str, arguments)], check=True)

    hits = save_pointing(Path("pointing.npz"))
    hp.write_map("hits.fits", hits, coord="C", dtype=float, overwrite=True)
    theory = planck_theory(3 * NSIDE - 1).smoothed(gaussian_beam(FWHM, 3 * NSIDE - 1))
    variance = (DEPTH * ARCMIN) ** 2 / hp.nside2pixarea(NSIDE) * np.average(hits, weights=hits)
    save_sky("e.fits", theory.ee, 0 * theory.ee)
    pipeline("e.fits", "map.fits", variance**0.5)
    pipeline("e.fits", "noiseless.fits")
    command("obsmat", CONFIGS / "demo.toml", "--out", "model.npz")

    common = ["--obsmat", "model.npz", "--hits", "hits.fits", "--map-fwhm-arcmin", FWHM]

    def loop(name: str) -> list[list[str]]:
        """Return the option --pass after each number of passes."""
        passes = [list[str]()]
        for number in range(1, PASSES + 2):
            sky, seen = f"{name}_sky{number}.fits", f"{name}_seen{number}.fits"
            options = ["--depth-uk-arcmin", DEPTH, *passes[-1], "--out", sky]
            command("refine", f"{name}.fits", *common, *options)
            if number <= PASSES:
                pipeline(sky, seen)
                passes.append(["--pass", sky, seen])
        return passes

    passes = loop("map")
    reports = [recorded(f"map_sky{n + 2}.fits", "last_pass") for n in range(PASSES)]
    inputs, outputs = (
        [f"{name}{n}.fits" for n in range(TRANSFER_SKIES)] for name in ("b", "b_seen")
    )
    for sky, seen in zip(inputs, outputs, strict=True):
        save_sky(sky, 0 * theory.ee, theory.bb_lensing)
        pipeline(sky, seen)
    options = ["--method", "resolvent_weighted", "--ell-min", 40, *passes[2], "--out", "cl.fits"]
    calibration = ["--transfer-skies", *inputs, "--transfer-sims", *outputs]
    command("spectra", "map.fits", *common, *options, *calibration)
    mixed = [
        "refine",
        "map.fits",
        *common,
        "--depth-uk-arcmin",
        DEPTH,
        *passes[1][:2],
        passes[2][2],
    ]
    record = json.loads(str(np.load("cl.windows.npz")["ebleak_record"]))
    return {
        "reports": reports,
        "a_later_map_is_refused": bool(cli.main([*map(str, mixed), "--out", "mixed.fits"])),
        "leakage_over_noise": leakage(hits, {"map": passes, "noiseless": loop("noiseless")}),
        "calibration": record["settings"]["calibration"],
    }


def leakage(hits: Array, loops: dict[str, list[list[str]]]) -> dict[str, list[list[float]]]:
    """Return, for each number of passes and each bin, the BB of what leaks over that of the noise.

    What leaks is all that differs from the map that the model would have made, with its noise.
    The part that splits have in common, and that biases r, is that of the noiseless map.
    """
    model = ebleak.read_obsmat("model.npz")
    ground, noiseless, sky = (ebleak.read_map(f"{x}.fits").qu for x in ("map", "noiseless", "e"))
    purifier = ebleak.Purifier("resolvent_weighted", model, hits)
    bins = [(low, low + 15) for low in range(40, 120, 16)]
    estimator = ebleak.SpectrumEstimator(purifier.window, bins=bins, method=purifier)

    def power(qu: Array) -> Array:
        return estimator.measure([ebleak.purify_map(qu, purifier)]).spectra["BB", 0, 0]

    result = {}
    for (name, passes), start in zip(loops.items(), (ground, noiseless), strict=True):
        pairs = ([ebleak.read_map(path).qu for path in files] for _, *files in passes[1:])
        maps = [start, *(ebleak.apply_pass(start, model, *pair, hits=hits) for pair in pairs)]
        ideal: Array = model.observe(sky) + start - noiseless
        result[name] = [(power(qu - ideal) / power(ground - noiseless)).tolist() for qu in maps]
    return result


def main() -> None:
    """Run the loop, and print its figures."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--python", type=Path, required=True, help="one that imports sotodlib")
    parser.add_argument("--out", type=Path, default=Path("runs/passes_sotodlib"))
    arguments = parser.parse_args()
    python = str(arguments.python.absolute())
    arguments.out.mkdir(parents=True, exist_ok=True)
    with contextlib.chdir(arguments.out):
        print(json.dumps(measure(python)))


if __name__ == "__main__":
    main()
