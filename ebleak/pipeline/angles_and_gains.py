"""What the E modes say of each band's polarisation angle and gain, and of each split's.

A map with the angle a and the gain g is g (Q + iU) exp(2ia), in the COSMO convention. For two maps

    EB_12 = 2 a_2 EE_12 - 2 a_1 BB_12     and     EE_12 = g_1 g_2 EE,

to first order in the angles (Keating et al. 2013), once the filters' own EB is taken off. Every
band is crossed with the deepest. Each estimate is a ratio of band powers with the same weights, so
the sky's sample variance cancels. The sky itself is taken to have no EB in the mean.
"""

import numpy as np

from ebleak.geometry.grid import Array
from ebleak.pipeline.band_powers import Measured, windows_of
from ebleak.pipeline.layout import Pair, split_noise
from ebleak.pipeline.road import Road
from ebleak.pipeline.sky_model import deepest_first, fit_channel, fitted_powers
from ebleak.pipeline.split_weights import noise_and_unlike_sky
from ebleak.spectra.response import ratio_or_zero

Spectra = dict[str, Measured]
# The foregrounds' EE may be this many times their BB, and its slope may differ by about so much.
EE_OVER_BB, SLOPE_ERROR = 3.0, 0.4
# No band power is taken to be known to better than this share of the CMB's.
FLOOR = 1e-3
# Passes restore the E modes that each pipeline keeps, and a few B-only skies calibrate those. That
# leaves about these errors in the gain of a band, and in that of a split with filters of its own.
OF_PASSES, OF_UNLIKE_PASSES = 0.01, 0.05


class AnglesAndGains:
    """The estimators, with weights from smooth fits to the data. Some band needs several splits.

    Each takes the band powers of the data, or those of the simulations with their first axis.

    Attributes
    ----------
    reference
        The band by which the gains are measured: the first that has E modes.
    angle_errors, gain_errors
        What Gaussian fields would give for each band, in radians and as a share.
    foreground_errors
        What the foregrounds' unknown EE, and any passes, add to the error of a gain.
    """

    def __init__(self, road: Road) -> None:
        self._road, self._pairing = road, road.pairing
        self._deepest = deepest = deepest_first(road)[0]
        self.reference = first = min(set(road.pairing.bands) - road.pairing.templates)
        self._fits = {
            x: fit_channel(road, x, fitted_powers(road, x, road.data[x])) for x in ("EE", "BB")
        }
        of_bands = [self._angle_weights(band) for band in self._pairing.bands]
        self._of_angles, self._eb_over_ee, self.angle_errors = map(
            np.array, zip(*of_bands, strict=True)
        )
        of_gains = [self._gain_weights(band) for band in self._pairing.bands]
        self._of_gains, errors, unknown = map(np.array, zip(*of_gains, strict=True))
        errors[deepest] = unknown[deepest] = 0
        self.gain_errors, self.foreground_errors = (
            np.hypot(x, x[first]) * (np.arange(x.size) != first) for x in (errors, unknown)
        )
        if any(part.passes for part in road.bands):
            others = np.arange(errors.size) != first
            self.foreground_errors = np.hypot(self.foreground_errors, OF_PASSES * others)

    def _row(self, spectra: Spectra, channel: str, pair: Pair) -> Array:
        pair = pair if channel == "EB" else (min(pair), max(pair))
        return spectra[channel].cross[..., self._pairing.pairs_of(channel).index(pair), :]

    def _smooth(self, channel: str, pair: Pair, spectrum: Array | None = None) -> Array:
        """Return the band powers of the fit, or of another spectrum."""
        spectrum = self._fits[channel].spectrum(pair) if spectrum is None else spectrum
        return windows_of(self._road, channel, pair) @ spectrum

    def _noise(self, channel: str, band: int) -> Array:
        """Return all of a band's power that is not the sky's own."""
        data, number = self._road.data[channel], self._pairing.pairs.index((band, band))
        return np.abs(data.noise[number]) + np.abs(data.leakage[number])

    def _total(self, channel: str, band: int) -> Array:
        cmb = self._smooth("EE", (band, band), self._road.theory.ee)
        return (
            np.abs(self._smooth(channel, (band, band)))
            + self._noise(channel, band)
            + FLOOR**2 * cmb
        )

    def _angle_weights(self, band: int) -> tuple[Array, Array, float]:
        pair = (self._deepest, band)
        ee = self._smooth("EE", pair, self._road.theory.ee)
        response = self._smooth("EB", pair, self._road.theory.ee)
        slopes = (
            2 * np.abs(self._smooth("EB", pair, self._fits["EE"].spectrum(pair))) + FLOOR * response
        )
        weights = slopes * self._road.modes / (self._total("EE", pair[0]) * self._total("BB", band))
        return weights, ratio_or_zero(response, ee), float(np.abs(weights @ slopes) ** -0.5)

    def _gain_weights(self, band: int) -> tuple[Array, float, float]:
        pair, ell = (self._deepest, band), self._road.ell
        cmb = np.abs(self._smooth("EE", pair, self._road.theory.ee))
        first, second = (
            np.abs(self._smooth("EE", pair, np.sum(self._fits["BB"].own[x] ** 2, axis=0)))
            for x in pair
        )
        foreground = EE_OVER_BB * (first + np.sqrt(first * second)) / cmb
        shapes = np.array([foreground, SLOPE_ERROR * foreground * np.log(ell / ell[0])])
        difference = sum(self._noise("EE", x) for x in pair) + 2 * (first + second)
        if self._pairing.layout.counts[band] == 1:
            difference = difference + self._total("EE", band)
        variances = self._total("EE", pair[0]) * difference / self._road.modes / cmb**2 + FLOOR**2
        weights = np.linalg.solve(np.diag(variances) + shapes.T @ shapes, np.ones(ell.size))
        weights /= weights.sum()
        return (
            weights,
            float(np.sqrt(weights**2 @ variances)),
            float(np.linalg.norm(shapes @ weights)),
        )

    def angles(self, spectra: Spectra) -> Array:
        """Return each band's angle in radians, shape (..., bands)."""

        def sums(band: int) -> list[Array]:
            weights, pair = self._of_angles[band], (self._deepest, band)
            of_autos = weights * self._eb_over_ee[band]
            ee, bb = (self._row(spectra, name, pair) @ of_autos for name in ("EE", "BB"))
            return [self._row(spectra, "EB", pair) @ weights, ee, bb]

        eb, ee, bb = sums(self._deepest)
        of_deepest, result = np.arctan2(2 * eb, ee - bb) / 4, []
        for band in self._pairing.bands:
            eb, ee, bb = sums(band)
            angle = np.arctan2(eb + np.tan(2 * of_deepest) * bb, ee) / 2
            result.append(of_deepest if band == self._deepest else angle)
        return np.stack(result, axis=-1)

    def gains(self, spectra: Spectra) -> Array:
        """Return each band's gain over that of the `reference`, shape (..., bands)."""
        result, cmb, angles = [], self._road.theory.ee, self.angles(spectra)
        for band, weights in enumerate(self._of_gains):
            across, auto = (
                self._row(spectra, "EE", pair) / self._smooth("EE", pair, cmb) @ weights
                for pair in ((self._deepest, band), (self._deepest, self._deepest))
            )
            # An angle turns some of a band's E into B.
            turned = np.cos(2 * angles[..., band]) / np.cos(2 * angles[..., self._deepest])
            result.append(across / auto / np.maximum(turned, 0.5))
        return np.stack(result, axis=-1) / result[self.reference][..., None]

    def of_splits(self, spectra: Spectra, band: int) -> tuple[Array, Array]:
        """Return each split's gain over that of the band's others, and its angle less theirs.

        Both have the shape (..., splits). Of two splits the gains come from the auto spectra, where
        BB stands for the noise in EE.
        """
        counts, pair = self._pairing.layout.counts, (band, band)
        count, signal = (
            counts[band],
            np.abs(self._smooth("EE", pair)) + FLOOR * self._total("EE", band),
        )
        ee, bb, eb = (spectra[name].within(band, counts) for name in ("EE", "BB", "EB"))
        weights = signal * self._road.modes / self._total("EE", band)
        of_gain = weights / (self._noise("EE", band) + FLOOR * signal)
        of_angle = weights / (self._noise("BB", band) + FLOOR**2 * signal)
        powers = (ee - bb * (count == 2)) @ of_gain
        turns = eb @ of_angle / (2 * (self._eb_over_ee[band] * signal) @ of_angle)
        others = 1 - np.eye(count)
        if count == 2:
            autos = np.einsum("...ii->...i", powers)
            gains = 1 + (autos - autos[..., ::-1]) / (2 * signal @ of_gain)
            return gains, np.sum(others * (turns - turns.swapaxes(-1, -2)), axis=-2)

        def with_others(values: Array) -> tuple[Array, Array]:
            """Return the mean of each split as the second map, and that of the pairs without it."""
            second, first = (np.sum(others * values, axis=axis) for axis in (-2, -1))
            rest = second.sum(axis=-1, keepdims=True) - second - first
            return second / (count - 1), rest / ((count - 1) * (count - 2))

        own, rest = with_others(powers)
        # A mean that noise could bring near zero is no measure of the others.
        gains = 1 + (own - rest) / np.maximum(rest, 0.5 * signal @ of_gain)
        return gains, np.subtract(*with_others(turns))

    def split_gain_errors(self, band: int) -> Array:
        """Return the Gaussian errors of the gains of three splits or more. Collective."""
        counts, pair = self._pairing.layout.counts, (band, band)
        noise = np.abs(split_noise(self._road.data["EE"].within(band, counts)))
        if len(self._pairing.parts_of(band)) > 1:
            noise = np.maximum(noise, noise_and_unlike_sky(self._road, "EE", band))
        of_others = (noise.sum(axis=0) - noise) / (counts[band] - 1) ** 2
        signal = np.abs(self._smooth("EE", pair)) + FLOOR * self._total("EE", band)
        variances = (signal + of_others) * (noise + of_others + FLOOR * signal) / self._road.modes
        return np.hypot(np.sum(signal**2 / variances, axis=1) ** -0.5, self.error_of_passes(band))

    def error_of_passes(self, band: int) -> float:
        """Return what passes add to the error of each split's gain."""
        return OF_UNLIKE_PASSES * self._road.first_part(band).has_unlike_passes
