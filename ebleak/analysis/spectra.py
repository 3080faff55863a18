"""Auto and cross band powers of users' maps, with the transfer function and error bars."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import ArrayLike

from ebleak.analysis.bins import LOWEST, WIDTH, complete_edges, even_bins, usable_bins
from ebleak.analysis.harmonics import response
from ebleak.analysis.purification import purify_map
from ebleak.analysis.resolvent import Resolvent
from ebleak.analysis.windows import NEGLIGIBLE, has_sharp_edge
from ebleak.errors import EbleakError
from ebleak.formats.band_powers import BandPowers, Pair
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.purification import Purification
from ebleak.limits import require_memory
from ebleak.patch import Array, Patch, quarter_turn
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.sky.theory import planck_theory
from ebleak.spectra.estimator import Estimator, Kind, band_average
from ebleak.spectra.transfer import debiased_windows, transfer_function
from ebleak.stokes import as_qu, as_weights, nside_of
from ebleak.transforms import Transforms
from ebleak.warning import warn

KINDS: dict[str, Kind] = {"ks": "ks", "plain": "plain", "matrix": "purified"}
# A bin that keeps less of the sky's power than this holds no measurement.
LEAST_RESPONSE = 1e-3


class SpectrumEstimator:
    """Measures band powers under one window. The mode coupling is computed once.

    Parameters
    ----------
    window
        As from `make_window`, or `Purification.window` for the method "matrix".
    bins
        The first and last multipole of each bin, shape (bins, 2). The default is 16 a bin from
        l = 8 to 2 Nside.
    method
        For BB: "ks", Smith's pure estimator; "plain", the standard one; or "matrix", for maps
        from `purify_map`, by modes or by the resolvent, which carry the window already.
    ee
        Whether to measure EE too, by the standard estimator. Not for "matrix".
    fwhm_arcmin, pixel_window
        The maps' Gaussian beam, and whether they are averages over pixels. Both are divided out.
    """

    def __init__(
        self,
        window: Array,
        *,
        bins: ArrayLike | None = None,
        method: str = "ks",
        ee: bool = False,
        fwhm_arcmin: float = 0.0,
        pixel_window: bool = False,
    ) -> None:
        if method not in KINDS or (ee and method == "matrix"):
            raise EbleakError(
                f"the method is {method!r}. Use ks, plain or matrix; EE needs ks or plain."
            )
        self._window, self._method = as_weights(window, "the window"), method
        nside = nside_of(self._window)
        self._patch = patch = Patch(nside, np.flatnonzero(self._window))
        self._bins = usable_bins(
            even_bins(LOWEST, 2 * nside, WIDTH) if bins is None else bins, patch.lmax
        )
        self._edges = complete_edges(self._bins, patch.lmax)
        self._beam = response(fwhm_arcmin, nside, patch.lmax, pixel_window=pixel_window)
        self._transfer: dict[str, Array] = {}
        require_memory(5000 * nside**2, f"mode coupling at Nside {nside}", "Lower Nside")
        # A patch couples multipoles over about the inverse of its angular size.
        if np.median(np.ptp(self._bins, axis=1)) + 1 < (reach := 0.7 / np.sqrt(patch.fsky)):
            warn(
                f"this patch cannot resolve bins of under {reach:.1f} multipoles, so the band "
                "powers will swing wildly. Widen the bins."
            )
        if method == "ks" and has_sharp_edge(self._window):
            warn("the window has a sharp edge, so KS purification leaks. Give --apodisation-deg.")
        # A uniform sky has no ambiguous mode, and KS would only add its derivatives' rounding.
        kind: Kind = "plain" if method == "ks" and not np.ptp(self._window) else KINDS[method]
        self._estimators = {"BB": self._estimator(kind)}
        if ee:
            plain = self._estimators["BB"] if kind == "plain" else self._estimator("plain")
            self._estimators["EE"] = plain

    def _estimator(self, kind: Kind) -> Estimator:
        try:
            return Estimator(self._patch, self._window[self._patch.pixels], self._edges, kind)
        except np.linalg.LinAlgError:
            raise EbleakError("the bins cannot be told apart on this patch. Widen them.") from None

    def _powers(self, name: str, maps: Sequence[Array], what: str) -> Array:
        """Return one spectrum of every pair of maps in all bins, shape (maps, maps, bins)."""
        estimator, harmonics = self._estimators[name], []
        for sky in maps:
            values = self._patch.cut(as_qu(sky, what, nside=self._patch.nside, like="the window"))
            empty = ~values.reshape(-1, 2).any(axis=1)
            if count := np.count_nonzero(estimator.window[empty] > NEGLIGIBLE * self._window.max()):
                raise EbleakError(
                    f"{what} is unobserved in {count} pixels of the window. Give a smaller mask, "
                    "and the same pixels in every map."
                )
            # A turn by 45 degrees sends E to B.
            harmonics.append(estimator.harmonics(quarter_turn(values) if name == "EE" else values))
        return estimator.cross_powers(harmonics)

    def _fit_transfer(self, name: str, simulations: Iterable[Array], spectrum: Array) -> Array:
        powers = [self._powers(name, [sky], "a transfer simulation")[0, 0] for sky in simulations]
        if not powers:
            raise EbleakError("there is no simulation for the transfer function. Give some.")
        windows = self._estimators[name].windows
        return transfer_function(np.mean(powers, axis=0), spectrum, windows, self._edges)

    def transfer_from_maps(self, simulations: Iterable[Array], spectrum: ArrayLike) -> None:
        """Find the BB transfer function from noiseless B-only skies, treated as the data were.

        `spectrum` is their C_l in uK^2 by l before the filters, with any beam in it. It must
        reach 3 Nside - 1. EE, which such skies cannot calibrate, is no longer measured.
        """
        power = np.asarray(spectrum, dtype=float)[: self._patch.lmax + 1]
        if power.shape != self._beam.shape or not np.all((power[2:] > 0) & (power[2:] < np.inf)):
            raise EbleakError(
                "the simulations' input spectrum must be positive from l = 2 to "
                f"{self._patch.lmax}, which is 3 Nside - 1. Extend it, and the simulations."
            )
        self._transfer = {"BB": self._fit_transfer("BB", simulations, power)}
        self._estimators.pop("EE", None)

    def transfer_from_matrix(
        self,
        matrix: ObservationMatrix,
        purification: Purification | Resolvent | None = None,
        *,
        simulations: int = 256,
        seed: int = 1,
    ) -> None:
        """Find the transfer functions by observing simulated lensing-B skies, and E skies for EE.

        The method "matrix" needs its `purification`, which counts as part of the filtering.
        """
        if (purification is None) == (self._method == "matrix"):
            raise EbleakError('give a purification for the method "matrix", and only for it.')
        as_weights(self._window, "the window", nside=matrix.nside, like="the observation matrix")
        theory = planck_theory(self._patch.lmax).smoothed(self._beam)
        transforms = Transforms(matrix.patch)
        skies = {"BB": (theory.bb_lensing, transforms.b_map), "EE": (theory.ee, transforms.e_map)}

        def observed(name: str) -> Iterator[Array]:
            spectrum, draw = skies[name]
            for number in range(simulations):
                sky = draw(gaussian_alm(spectrum, stream(seed, f"transfer {name}", number)))
                qu = matrix.patch.expand(matrix.apply(sky[None])[0])
                yield purify_map(qu, purification) if purification else qu

        self._transfer = {
            name: self._fit_transfer(name, observed(name), skies[name][0])
            for name in self._estimators
        }

    def _reported_bins(self, beam: Array) -> Array:
        """Return the numbers, among all bins, of those asked for that hold some signal."""
        asked = np.searchsorted(self._edges, self._bins[:, 0])
        alive = np.min([beam, *self._transfer.values()], axis=0)[asked] > LEAST_RESPONSE
        if not alive.any():
            raise EbleakError(
                f"the transfer function or the beam is under {LEAST_RESPONSE:g} in every bin. "
                "Check the beam, and the units of the simulations and of their spectrum."
            )
        if not alive.all():
            spans = ", ".join(f"{low}-{high}" for low, high in self._bins[~alive])
            warn(f"next to no signal survives filters and beam at l = {spans}; they are left out.")
        for name, transfer in self._transfer.items():
            if (typical := np.median(transfer[asked])) > 30:
                warn(
                    f"the {name} transfer function is {typical:.2g}. Check the simulations' units."
                )
        return asked[alive]

    def measure(
        self, maps: Sequence[Array], *, simulations: Iterable[Sequence[Array]] = ()
    ) -> BandPowers:
        """Return every auto and cross spectrum of a list of maps. No noise bias is subtracted.

        Each item of `simulations` is a list like `maps`, with signal and noise, and cleaned the
        same way. Their scatter gives the covariance.
        """
        beam = band_average(self._edges, self._patch.lmax) @ self._beam**2
        used = self._reported_bins(beam)
        transfer = {name: self._transfer.get(name, np.ones(beam.size)) for name in self._estimators}

        def spectra(skies: Sequence[Array], what: str) -> dict[Pair, Array]:
            if len(skies) != len(maps) or not len(maps):
                raise EbleakError("give a list of maps, and as many maps in each simulation.")
            powers = {name: self._powers(name, skies, what)[..., used] for name in transfer}
            return {
                (name, i, j): powers[name][i, j] / (beam * transfer[name])[used]
                for name in transfer
                for i, j in combinations_with_replacement(range(len(maps)), 2)
            }

        measured = spectra(maps, "the map")
        samples = [np.ravel([*spectra(skies, "a simulation").values()]) for skies in simulations]
        if len(samples) == 1:
            raise EbleakError("one simulation has no scatter. Give at least two.")
        if samples and len(samples) <= samples[0].size + 2:
            warn(
                f"{len(samples)} simulations are too few to invert the covariance of "
                f"{samples[0].size} band powers. The error bars hold, roughly."
            )
        windows = {
            name: debiased_windows(estimator.windows, transfer[name], self._edges)[used]
            * (self._beam**2 / beam[used, None])
            for name, estimator in self._estimators.items()
        }
        return BandPowers(
            np.stack([self._edges[used], self._edges[used + 1] - 1], axis=1),
            measured,
            windows,
            {name: values[used] for name, values in self._transfer.items()},
            np.atleast_2d(np.cov(samples, rowvar=False)) if samples else None,
        )
