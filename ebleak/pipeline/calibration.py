"""The step that reports the angle and the gain of each band and split, and warns of any fault."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebleak.errors import warn
from ebleak.geometry.grid import Array
from ebleak.pipeline.angles_and_gains import AnglesAndGains
from ebleak.pipeline.band_powers import windows_of
from ebleak.pipeline.conditioning import sample_covariance
from ebleak.pipeline.covariance import reported_spectra
from ebleak.pipeline.road import Road

# Good data draw one of these warnings this seldom.
FALSE_ALARMS = 0.005
# Smaller faults than these draw none, however well they are measured.
LEAST_ANGLE_DEG, LEAST_GAIN = 0.05, 0.02


def _threshold(road: Road) -> float:
    """Return the number of errors beyond which an angle or a gain is off."""
    from scipy.special import stdtrit

    tests = 2 * (len(road.pairing.bands) + road.pairing.parts.size)
    count = len(road.simulated["BB"].cross) if road.simulated else 30
    return float(-stdtrit(count - 1, FALSE_ALARMS / 2 / tests))


def _of_splits(road: Road, estimators: AnglesAndGains, band: int) -> list[dict[str, float]]:
    """Return each split's weight, and with simulations its gain and angle beside the others'."""
    rows = [{"weight": weight} for weight in road.pairing.weights_of(band).tolist()]
    if not road.simulated or len(rows) < 2:
        return rows
    (gains, angles), (of_gains, of_angles) = (
        estimators.of_splits(x, band) for x in (road.data, road.simulated)
    )
    more = np.sqrt(1 + 1 / len(of_gains))
    columns = {
        "gain": gains - of_gains.mean(axis=0) + 1,
        "gain_error": np.hypot(
            more * of_gains.std(axis=0, ddof=1), estimators.error_of_passes(band)
        ),
        "angle_deg": np.degrees(angles - of_angles.mean(axis=0)),
        "angle_error_deg": more * np.degrees(of_angles.std(axis=0, ddof=1)),
    }
    return [row | {key: float(x[n]) for key, x in columns.items()} for n, row in enumerate(rows)]


def _faults(angle_deg: float, gain: float, entry: dict[str, Any], threshold: float) -> list[str]:
    """Return the keys, "angle_deg" or "gain", that are off by more than an entry's errors allow."""
    is_off = {
        "angle_deg": abs(angle_deg) > max(threshold * entry["angle_error_deg"], LEAST_ANGLE_DEG),
        "gain": abs(gain - 1) > max(threshold * entry["gain_error"], LEAST_GAIN),
    }
    return [key for key in is_off if is_off[key]]


def _warn_of_band(
    road: Road, band: int, reference: int, entry: dict[str, Any], angle_deg: float, gain: float
) -> None:
    """Warn of an angle or a gain that is still in a band's maps, and of its worst split."""
    name, threshold = road.pairing.names[band], _threshold(road)
    faults = _faults(angle_deg, gain, entry, threshold)
    if "angle_deg" in faults:
        warn(
            f"the EB of the band {name} shows an angle of {angle_deg:.2f} +- "
            f"{entry['angle_error_deg']:.2f} degrees, which turns E into BB. Give "
            f'bands.{name}.angle_deg = "fit", or check the convention of its maps.'
        )
    if "gain" in faults:
        warn(
            f"the E modes of the band {name} have {gain:.3f} +- {entry['gain_error']:.3f} times "
            f"the gain of {road.pairing.names[reference]}. Check its units and its beam, or give "
            f'bands.{name}.gain = "fit".'
        )
    splits = [split for split in entry["splits"] if "gain" in split]
    for key, error, origin, what in (
        ("gain", "gain_error", 1, "{:.3f} +- {:.3f} times the gain of"),
        ("angle_deg", "angle_error_deg", 0, "an angle of {:.2f} +- {:.2f} degrees from"),
    ):
        off = [x for x in splits if key in _faults(x["angle_deg"], x["gain"], x, threshold)]
        if worst := max(off, key=lambda split: abs(split[key] - origin), default=None):
            warn(
                f"map {splits.index(worst) + 1} of the band {name} has "
                f"{what.format(worst[key], worst[error])} its other splits. Check its calibration, "
                "and whether it needs a matrix of its own."
            )


def _add_to_covariance(road: Road, of_angles: Array, of_gains: Array) -> None:
    """Add what fitted angles and gains, with these covariances, do to the band powers.

    An angle's error in EB is there already. The fit takes one combination out of the data's EB, and
    the error of the angle is that combination's scatter, which the simulations keep.
    """
    assert road.covariance is not None and road.sky is not None and road.sky.raw_e is not None
    fits, bands = {"BB": road.sky.b, "EE": road.sky.raw_e}, np.eye(len(road.pairing.bands))
    spectra = reported_spectra(road)
    by_gain = np.zeros((len(spectra), road.used.size, len(bands)))
    turned = np.zeros(by_gain.shape[:2])
    for number, (name, pair) in enumerate(spectra):
        windows = windows_of(road, name, pair)
        if name in fits:
            powers = windows @ fits[name].spectrum(pair)
            by_gain[number] = np.outer(powers, bands[pair[0]] + bands[pair[1]])
        if name == "BB":  # An angle that is off by d, either way, turns 4 d^2 of EE into BB.
            turned[number] = 4 * of_angles[pair] * windows @ fits["EE"].spectrum(pair)
    slopes = by_gain.reshape(-1, len(bands))
    added = slopes @ of_gains @ slopes.T + 2 * np.outer(turned, turned)
    road.covariance = replace(road.covariance, matrix=road.covariance.matrix + added)


def report_calibration(road: Road) -> None:
    """Set `road.findings["calibration"]` on rank 0, for a result `of_splits`.

    For each band with E modes it has the angle in degrees and the gain over the first one's, as the
    maps came, with their errors, and how much of each was taken out. The errors are the scatter of
    the same estimates over the simulations. Those of fitted ones are added to the covariance.
    """
    if not road.options.of_splits or max(road.pairing.layout.counts) < 2 or road.job.comm.rank:
        return
    estimators, found = AnglesAndGains(road), {}
    angles, gains = np.degrees(estimators.angles(road.data)), estimators.gains(road.data)
    of_angles, of_gains = np.diag(estimators.angle_errors**2), np.diag(estimators.gain_errors**2)
    if road.simulated:
        # The mean leakage into EB has the error of the mean of the skies that measured it.
        skies = road.powers["E"].count if "E" in road.powers else np.inf
        of_angles = (1 + 1 / skies) * sample_covariance(estimators.angles(road.simulated))
        of_gains = sample_covariance(estimators.gains(road.simulated))
    of_gains = of_gains + np.diag(estimators.foreground_errors**2)
    for band, (name, removed) in enumerate(zip(road.pairing.names, road.removed, strict=True)):
        if band in road.pairing.templates:
            continue
        relative = removed.gain / road.removed[estimators.reference].gain
        found[name] = {
            "angle_deg": float(angles[band] + removed.angle_deg),
            "angle_error_deg": float(np.degrees(of_angles[band, band] ** 0.5)),
            "gain": float(gains[band] * relative),
            "gain_error": float(of_gains[band, band] ** 0.5 * relative),
            "angle_removed_deg": removed.angle_deg,
            "gains_removed": removed.gains.tolist(),
            "splits": _of_splits(road, estimators, band),
        }
        _warn_of_band(road, band, estimators.reference, found[name], angles[band], gains[band])
    road.findings["calibration"] = found
    angle, gain = np.array([(x.angle_is_fitted, x.gain_is_fitted) for x in road.removed]).T
    if road.covariance is not None and (angle.any() or gain.any()):
        _add_to_covariance(
            road, of_angles * np.outer(angle, angle), of_gains * np.outer(gain, gain)
        )
