"""Stages that calibrate the ground noise and simulate its maps."""

from dataclasses import dataclass

import numpy as np

from ebleak.config.schema import Noise
from ebleak.formats.products import Product
from ebleak.ground.calibration import TRIALS, Calibration, calibrate
from ebleak.patch import Array, quarter_turn
from ebleak.sky.theory import noise_spectrum
from ebleak.spectra.estimator import band_average
from ebleak.study.experiment import Experiment
from ebleak.study.progress import log
from ebleak.study.store import Key, Rows, make_key

# A fitted spectrum further than this from the requested one, in any bin, is worth a warning.
TOLERANCE = 0.15

Shape = tuple[float, float]


def shape_of(noise: Noise) -> Shape:
    """Return the knee and slope. Levels that share them are one simulation, scaled."""
    return (noise.ell_knee, noise.slope) if noise.ell_knee else (0.0, -1.0)


@dataclass(frozen=True)
class GroundNoise:
    """Filtered noise "maps" of one shape at a depth of 1 uK-arcmin, and what makes them.

    White timestreams of `white_net_uk_sqrt_s` would leave as much power, in the mean over bins
    weighted by what each tells of r.
    """

    calibration: Calibration
    maps: Rows
    white_net_uk_sqrt_s: float


def _trial_powers(experiment: Experiment) -> Rows:
    config, atmosphere = experiment.config, experiment.config.atmosphere

    def compute(batch: range) -> Product:
        measure, ground = experiment.estimator("ks").auto_powers, experiment.ground
        trials = []
        for trial in TRIALS:
            maps = ground.detector_maps(trial, "calibration", batch)
            # Detector noise is as likely turned as not, so each map gives two samples of BB.
            trials.append((measure(maps) + measure(quarter_turn(maps))) / 2)
        product = {"trials": np.stack(trials, axis=1)}
        if atmosphere.share:
            product["atmosphere"] = measure(
                ground.atmosphere_maps(atmosphere, "calibration", batch)
            )
        return product

    air = (atmosphere.cell_m, atmosphere.height_m) if atmosphere.share else None
    key = make_key("calibration", experiment.window_key, config.edges, experiment.seed, air)
    return experiment.store.series(key, config.simulations.calibration, compute)


def _noise_maps(experiment: Experiment, key: Key, calibration: Calibration) -> Rows:
    def compute(batch: range) -> Product:
        ground = experiment.ground
        maps = ground.detector_maps(calibration.detector, "noise", batch)
        if calibration.atmosphere_leak:
            air = ground.atmosphere_maps(experiment.config.atmosphere, "noise", batch)
            maps += calibration.atmosphere_leak * air
        return {"maps": maps}

    return experiment.store.series(key, experiment.config.simulations.count, compute)


def ground_noise(experiment: Experiment, transfer: Array, origin: Key) -> dict[Shape, GroundNoise]:
    """Return the noise of each shape, fitted with the KS `transfer` function, made by `origin`."""
    config, used, lmax = experiment.config, experiment.config.used_bins, experiment.patch.lmax
    measured = _trial_powers(experiment)

    def mean(name: str) -> Array:
        return (measured.read(name).mean(axis=0) / transfer)[..., used]

    atmosphere = mean("atmosphere") if config.atmosphere.share else None
    average, result = band_average(experiment.edges, lmax)[used], {}
    modes, tensor = np.diff(experiment.edges**2)[used], average @ experiment.theory.bb_tensor
    for shape in dict.fromkeys(map(shape_of, config.noise.values())):
        names = ", ".join(name for name, level in config.noise.items() if shape_of(level) == shape)
        target = average @ noise_spectrum(1.0, *shape, lmax)
        calibration = calibrate(target, mean("trials"), atmosphere, config.atmosphere.share)
        misfit = np.abs(calibration.band_powers / target - 1).max()
        if misfit > TOLERANCE:
            log.warning(
                "warning: the best fit to the noise of %s is %.0f%% off in one bin. The filters "
                "give even white timestreams a knee, and no lower one can be had; or "
                "simulations.calibration is too small. The forecast uses the noise as simulated.",
                names,
                100 * misfit,
            )
        fit = (measured.key, measured.count, origin, config.simulations.transfer, config.spectra)
        key = make_key("noise", fit, shape, config.atmosphere.share, label=names)
        information = modes * (tensor / calibration.band_powers) ** 2
        white = np.average(calibration.band_powers / mean("trials")[0], weights=information)
        maps = _noise_maps(experiment, key, calibration)
        result[shape] = GroundNoise(calibration, maps, float(white) ** 0.5)
    return result
