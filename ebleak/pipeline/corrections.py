"""The step that takes fitted angles and gains out of the maps, and measures those again.

A band's own are taken out only if the user asks. A split whose gain is plainly not that of its
band's other splits is always brought to theirs, with a warning.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebleak.errors import warn
from ebleak.geometry.patch import Array, as_complex, as_real
from ebleak.pipeline.angles_and_gains import AnglesAndGains
from ebleak.pipeline.band_powers import measure_splits
from ebleak.pipeline.cross_spectra import crossed
from ebleak.pipeline.dataset import Band, Maps
from ebleak.pipeline.method import stack_splits
from ebleak.pipeline.road import Road
from ebleak.pipeline.treatment import Treatment

MOST_ROUNDS = 4
# A further round is taken while one would change an angle or a gain by this share of its error.
SETTLED = 0.1
# A split is rescaled if its gain is off by this much, and by so many errors.
GROSS, SIGMAS = 0.1, 6.0
# A band's gain is not taken out if it is known no better than this. Nor is its angle, unless that
# is SIGMAS from zero.
WORST_GAIN_ERROR, WORST_ANGLE_ERROR_DEG = 0.2, 3.0


@dataclass(frozen=True, eq=False)
class Removed:
    """What was taken out of a band's maps: an angle, its gain, and each split's whole gain.

    The last two attributes say whether the band's angle and gain were fitted to the data.
    """

    angle_deg: float
    gain: float
    gains: Array
    angle_is_fitted: bool = False
    gain_is_fitted: bool = False

    def then(self, change: "Removed") -> "Removed":
        """Return all that has been taken out, once a further change has."""
        return Removed(
            self.angle_deg + change.angle_deg,
            self.gain * change.gain,
            self.gains * change.gains,
            self.angle_is_fitted or change.angle_is_fitted,
            self.gain_is_fitted or change.gain_is_fitted,
        )


def corrected(splits: Array, angle_deg: float, gains: Array) -> Array:
    """Return maps, shape (splits, size), times exp(-2 i angle) and over each one's gain."""
    return as_real(as_complex(splits) * np.exp(-2j * np.radians(angle_deg))) / gains[:, None]


def without(band: Band, angle_deg: float, gains: Array) -> Band:
    """Return a band with an angle and each split's gain taken out.

    Passes have taken out the leakage of E modes, which the angle does not change. So only the maps
    that the pipeline made are turned.
    """
    if band.passes is None:
        return replace(band, splits=Maps.of(corrected(band.splits.values, angle_deg, gains)))
    taken = band.passes.taken / gains[:, None]
    original = corrected(band.splits.values + band.passes.taken[-1], angle_deg, gains)
    passes = replace(band.passes, taken=taken)
    return replace(band, splits=Maps.of(original - taken[-1]), passes=passes)


def _as_given(road: Road, band: int) -> Removed:
    parts = [road.bands[part] for part in road.pairing.parts_of(band)]
    gains = np.concatenate([x.corrections.gains or np.ones(x.split_count) for x in parts])
    return Removed(parts[0].corrections.angle_deg, float(np.median(gains)), gains)


def _faulty_split(road: Road, estimators: AnglesAndGains, band: int) -> Array:
    """Return ones, but for the gain of the split that is furthest off, if that is gross."""
    factors = np.ones(road.pairing.layout.counts[band])
    if factors.size < 3:
        return factors
    gains, errors = estimators.of_splits(road.data, band)[0], estimators.split_gain_errors(band)
    offsets = np.abs(gains - 1) * (np.abs(gains - 1) > SIGMAS * errors)
    worst = int(np.argmax(offsets))
    # Unless most of the splits agree, nothing says which are right.
    agree = np.abs(gains - np.median(gains)) < np.maximum(GROSS, 3 * errors)
    # A split with next to no sky, or with the wrong sign, has another fault than its gain.
    if offsets[worst] > GROSS and gains[worst] > 0.2 and agree.mean() > 0.5:
        factors[worst] = gains[worst]
    return factors


def _changes(road: Road) -> list[Removed]:
    """Return what is still to be taken out of each band. It is rounded, since it enters keys."""
    estimators, changes = AnglesAndGains(road), []
    angles, gains = np.degrees(estimators.angles(road.data)), estimators.gains(road.data)
    angle_errors = np.degrees(estimators.angle_errors)
    gain_errors = np.hypot(estimators.gain_errors, estimators.foreground_errors)
    faulty = [_faulty_split(road, estimators, band) for band in road.pairing.bands]
    # A faulty split moves the gains of the bands, which wait until it is mended.
    are_sound = all(np.all(factors == 1) for factors in faulty)
    for band in road.pairing.bands:
        asked, angle, gain = road.first_part(band).corrections, 0.0, 1.0
        worst_error = max(WORST_ANGLE_ERROR_DEG, abs(angles[band]) / SIGMAS)
        fits_angle = asked.fits_angle and angle_errors[band] < worst_error
        if fits_angle and abs(angles[band]) > SETTLED * angle_errors[band]:
            angle = round(float(angles[band]), 3)
        is_known = gain_errors[band] < WORST_GAIN_ERROR * gains[band]
        fits_gain = asked.fits_gain and are_sound and is_known
        if fits_gain and abs(gains[band] - 1) > SETTLED * gain_errors[band]:
            gain = round(float(gains[band]), 4)
        changes.append(Removed(angle, gain, gain * faulty[band].round(3), fits_angle, fits_gain))
    return changes


def _apply(road: Road, changes: list[Removed]) -> None:
    """Take changes out of the maps, and measure those again."""
    gains = np.concatenate([change.gains for change in changes])

    def again(part: int, treatment: Treatment) -> None:
        angle, band = changes[road.pairing.band_of(part)].angle_deg, treatment.band
        of_part = gains[road.pairing.parts == part]
        if angle or np.any(of_part != 1):
            treatment.band = without(band, angle, of_part)
            road.stacks["splits"][part] = stack_splits(treatment)

    road.band_by_band(again)
    road.powers["splits"] = crossed(road, "splits", road.stacks["splits"])
    measure_splits(road)


def _warn_of(road: Road, band: int, given: Removed) -> None:
    """Warn of a fit that was asked for and not made, and of any split that was rescaled."""
    name, asked, removed = (
        road.pairing.names[band],
        road.first_part(band).corrections,
        road.removed[band],
    )
    for key, is_missing in (
        ("angle_deg", asked.fits_angle and not removed.angle_is_fitted),
        ("gain", asked.fits_gain and not removed.gain_is_fitted),
    ):
        if is_missing:
            warn(
                f'bands.{name}.{key} is "fit", but the data give it too roughly, and it has not '
                "been taken out. Give a number."
            )
    factors = removed.gains / given.gains * given.gain / removed.gain
    for split in np.flatnonzero(np.abs(factors - 1) > 1e-6):
        warn(
            f"the E modes of map {split + 1} of the band {name} have {factors[split]:.2f} times "
            "the gain of its other splits, and it has been rescaled to theirs. Check its "
            f"calibration and its matrix, or state its gain in bands.{name}.gain."
        )


def take_out_angles_and_gains(road: Road) -> None:
    """Set `road.removed`, and for a result `of_splits` correct the maps and `road.data`.

    A map becomes (Q + iU) exp(-2ia) / g. `angles_and_gains` has the estimates of a and g.
    """
    given = road.removed = [_as_given(road, band) for band in road.pairing.bands]
    if not road.options.of_splits or max(road.pairing.layout.counts) < 2:
        return
    for _ in range(MOST_ROUNDS):
        changes = road.job.comm.bcast(_changes(road))
        road.removed = [old.then(new) for old, new in zip(road.removed, changes, strict=True)]
        if not any(change.angle_deg or np.any(change.gains != 1) for change in changes):
            break
        _apply(road, changes)
    for band in road.pairing.bands:
        _warn_of(road, band, given[band])
