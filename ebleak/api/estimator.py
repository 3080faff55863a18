"""Auto and cross band powers of maps in memory: a handle on the steps of the road."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from ebleak.api.one_band import PurifiedMaps, band_under, filters_for
from ebleak.api.purification import Purifier, method_of
from ebleak.errors import EbleakError
from ebleak.formats.band_powers import BandPowers
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.purification import Purification
from ebleak.geometry.patch import Array
from ebleak.geometry.stokes import as_qu
from ebleak.geometry.transforms import multipoles
from ebleak.inputs.splits import checked_spectrum, on_patch
from ebleak.parallel.blocks import chunks
from ebleak.pipeline import method as method_step
from ebleak.pipeline.checks import check_splits
from ebleak.pipeline.counts import default_probes
from ebleak.pipeline.cross_spectra import ARRAYS, channels_of, crossed
from ebleak.pipeline.dataset import MOST_REALISATIONS, Maps, Options, Series
from ebleak.pipeline.drawing import through_model
from ebleak.pipeline.passes import check_unfiltered
from ebleak.pipeline.plan import check_room_for_spectra
from ebleak.pipeline.probes import mean_responses, stored_probes
from ebleak.pipeline.response import calibration_factors, find_responses
from ebleak.pipeline.results import band_powers_of
from ebleak.pipeline.road import Road
from ebleak.pipeline.survey import Constant, check_lensing
from ebleak.runs.job import Job
from ebleak.runs.keys import make_key
from ebleak.runs.store import BATCH_BYTES, REALISATIONS_PER_RANK, HeldRows
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.spectra.bins import LOWEST, WIDTH, Bins, even_bins


def _held(realisations: Sequence[Maps]) -> Series:
    return Series(len(realisations), len(realisations[0].values), realisations.__getitem__)


class SpectrumEstimator:
    """Measures band powers under one window. The mode coupling is computed once.

    It takes the steps of `ebleak spectra` and `ebleak analyse`, and gives their results. A band
    power of the maps i and j is

        C_b = sum over b' of (K^-1)_bb' P_b' / (F_b <B_l^2>_b)  -  the mean leakage,

    where P is the binned cross power of their B modes, K the mode coupling of the window and F the
    transfer function (Hivon et al. 2002), and B_l the beam. It stores nothing, and starts no MPI.

    Parameters
    ----------
    window
        One weight for each pixel, as from `make_window`, or the `window` of a purification.
    bins
        The first and last multipole of each bin, shape (bins, 2). The default is 16 a bin from
        l = 8 to 2 Nside, or in CAR two thirds of 180 degrees over the pixel's side. Bins that end
        above that are left out, with a warning.
    method
        For BB: "ks", the pure estimator of Smith (2006); "plain", the standard one; "template",
        "template_fit" or "template_cross", for maps that are not yet cleaned; or a `Purifier`, for
        the maps that `purify_map` makes with it. "matrix" takes those of a `Purification` or of a
        resolvent.
    templates
        The observed template of a method that takes one, as Q and U in uK. "template_cross" takes
        one from each half of the mission, made with no Wiener filter.
    ee
        Whether to measure EE too, by the standard estimator. Only for "ks" and "plain".
    fwhm_arcmin, pixel_window
        The maps' Gaussian beam, and whether they are averages over pixels. Both are divided out.
    estimator
        "namaster" has NaMaster make each map's harmonics and the mode coupling, for any method but
        `optimal`. The results agree with the default's, which is faster.
    """

    def __init__(
        self,
        window: Array,
        *,
        bins: ArrayLike | None = None,
        method: str | Purifier = "ks",
        templates: Sequence[Array] = (),
        ee: bool = False,
        fwhm_arcmin: float = 0.0,
        pixel_window: bool = False,
        estimator: str = "ebleak",
    ) -> None:
        band = band_under(
            window, method, templates, ee=ee, fwhm_arcmin=fwhm_arcmin, pixel_window=pixel_window
        )
        grid = band.patch.grid
        requested = even_bins(LOWEST, grid.resolved, WIDTH) if bins is None else bins
        options = Options(ee=ee, estimator=estimator)
        self._road = Road([band], Bins.around(requested, grid, band.fsky), options, Job())
        self._treatment = self._road.treatments[0]
        # The roles whose skies are the user's own, and did not go through a matrix.
        self._from_user: set[str] = set()
        self._road.check_taper(0)
        find_responses(self._road)

    def _change_band(self, **changes: object) -> None:
        self._treatment.band = replace(self._treatment.band, **changes)  # type: ignore[arg-type]

    def _on_patch(self, maps: Sequence[Array], what: str, *, purify: bool = False) -> Maps:
        band = self._treatment.band
        values = np.array([on_patch(qu, what, band.patch, band.weights) for qu in maps])
        return Maps.of(values, purified=self._treatment.purifies and not purify)

    def _use(self, matrix: ObservationMatrix, purification: Purification | Purifier | None) -> None:
        """Let skies go through this matrix, and then through this purification."""
        method = self._treatment.method
        if purification is not None and not self._treatment.purifies:
            raise EbleakError('give a purification for the method "matrix", and only for it.')
        if isinstance(method, PurifiedMaps):
            if purification is None:
                raise EbleakError('give a purification for the method "matrix", and only for it.')
            method.purifier = Constant(method_of(purification))
        self._change_band(filters=filters_for(self._treatment.band, matrix))

    def _cross(self, role: str, name: str, realisations: Iterator[Maps]) -> int:
        """Set the powers of a role from the user's simulations, a few at a time. Count them."""
        road, treatment = self._road, self._treatment
        parts: defaultdict[str, list[Array]] = defaultdict(list)
        most = min(REALISATIONS_PER_RANK, 1 + BATCH_BYTES // (32 * treatment.band.patch.size))
        count = 0
        while block := list(islice(realisations, most)):
            self._change_band(series={name: _held(block)})
            if role == "simulations":
                stacks = method_step.stack_simulations(treatment)
            else:
                stacks = method_step.stack_filtered_skies(treatment, name)
            rows = crossed(road, role, [stacks])
            for array in map(ARRAYS.__getitem__, channels_of(road, role)):
                parts[array].append(rows.read(array, range(rows.count)))
            count += len(block)
        self._change_band(series={})
        if count:
            powers = {array: np.concatenate(blocks) for array, blocks in parts.items()}
            road.powers[role] = HeldRows(make_key(role), count, powers)
        return count

    def _take_skies(
        self, mode: str, name: str, simulations: Iterable[Array], spectrum: ArrayLike | None
    ) -> None:
        """Find the response to "E" or "B" from the user's noiseless skies."""
        band = self._treatment.band
        spectra = {key: values for key, values in band.input_spectra.items() if key != mode}
        if spectrum is not None:
            spectra[mode] = checked_spectrum(np.asarray(spectrum), band.patch.grid)
        what = f"a {name} simulation"
        skies = (self._on_patch([qu], what) for qu in simulations)
        earlier = self._road.powers.get(mode)
        if not self._cross(mode, f"{name}_simulations", skies):
            raise EbleakError("there is no simulation for the transfer function or the leakage.")
        if earlier is not None and mode not in self._from_user:
            self._road.powers[f"model {mode}"] = earlier
        self._from_user.add(mode)
        if mode == "E":
            self._road.powers.pop("averaged", None)
        self._change_band(input_spectra=spectra)

    def _cross_drawn(self, role: str) -> None:
        road = self._road
        skies = method_step.draw_skies(road, self._treatment, role, road.options.skies)
        road.powers[role] = crossed(road, role, [skies])

    def _draw_skies(self, role: str) -> None:
        """Find the response to the skies of a role by sending some through the matrix."""
        road, band = self._road, self._treatment.band
        self._cross_drawn(role)
        self._from_user.discard(role)
        road.powers.pop(f"model {role}", None)
        spectra = {key: values for key, values in band.input_spectra.items() if key != role}
        self._change_band(input_spectra=spectra)

    def _probe(self, name: str) -> None:
        road, channel = self._road, self._road.channels[name]
        count = road.options.probes or default_probes(road.options.skies)
        probes = stored_probes(road, self._treatment, channel.harmonics[0], count)
        channel.probes = mean_responses(road, channel, [probes])

    def _forget_calibration(self) -> None:
        for role in ("seen", "modelled"):
            self._road.powers.pop(role, None)

    def transfer_from_maps(self, simulations: Iterable[Array], spectrum: ArrayLike) -> None:
        """Find the BB transfer function from your own noiseless B-only skies.

        EE, which such skies cannot calibrate, is no longer measured.

        Parameters
        ----------
        simulations
            Q and U of each in uK, filtered and purified as the data were.
        spectrum
            Their C_l in uK^2 by l before the filters, with any beam in it. It must reach the band
            limit, such as 3 Nside - 1.
        """
        self._take_skies("B", "transfer", simulations, spectrum)
        self._forget_calibration()
        self._road.channels.pop("EE", None)
        find_responses(self._road)

    def transfer_from_matrix(
        self,
        matrix: ObservationMatrix,
        purification: Purification | Purifier | None = None,
        *,
        simulations: int = 256,
        seed: int = 1,
        probes: int | None = None,
    ) -> None:
        """Find the transfer functions and the windows, by sending skies and probes through R.

        Parameters
        ----------
        matrix
            The observation matrix R.
        purification
            For the method "matrix", its purification, which counts as part of the filtering.
        simulations, seed
            The number of skies, which have the CMB's spectra, and the seed of their draw.
        probes
            Their number for each bin: by default a quarter of the skies, from 2 to 32.
        """
        road = self._road
        road.options = replace(road.options, skies=simulations, seed=seed, probes=probes)
        self._use(matrix, purification)
        self._forget_calibration()
        for name in road.channels:
            self._draw_skies("B" if name == "BB" else "EE")
            self._probe(name)
        find_responses(road)

    def calibrate_transfer(
        self,
        passes: Iterable[tuple[Array, Array]],
        matrix: ObservationMatrix,
        purification: Purification | Purifier | None = None,
    ) -> tuple[Array, Array]:
        """Scale the transfer function and the windows of a model to those of the true pipeline.

        Call `transfer_from_matrix` first. EE is no longer measured.

        Parameters
        ----------
        passes
            About ten pairs of Q and U in uK: a sky of B modes alone, with any spectrum, and the
            pipeline's noiseless map of it, not purified.
        matrix, purification
            The model, as for `transfer_from_matrix`.

        Returns
        -------
        tuple
            The pipeline's transfer function over the model's in each bin, and its standard error.
        """
        road, treatment = self._road, self._treatment
        self._use(matrix, purification)
        if "B" not in road.powers or "B" in self._from_user or "seen" in road.powers:
            raise EbleakError("call transfer_from_matrix before each calibrate_transfer.")
        skies, seen = [], []
        for sky, filtered in passes:
            qu = as_qu(sky, "the sky of a pass", grid=matrix.patch.grid, like="the matrix")
            observed = treatment.band.patch.expand_scalar(treatment.band.weights) > 0
            whole = as_qu(filtered, "a transfer simulation")
            check_unfiltered(as_qu(sky, "the sky of a pass"), whole, observed, "a simulation")
            skies.append(Maps.of(matrix.patch.cut(qu)[None]))
            seen.append(self._on_patch([filtered], "a transfer simulation", purify=True))
        if not skies:
            raise EbleakError("a calibration needs at least two skies. Give about ten.")
        self._change_band(
            series={"transfer_skies": _held(skies), "transfer_simulations": _held(seen)}
        )
        try:
            for role, stacks in method_step.stack_calibration(treatment).items():
                road.powers[role] = crossed(road, role, [stacks])
            find_responses(road)
        except EbleakError:
            self._forget_calibration()
            raise
        finally:
            self._change_band(series={})
        road.channels.pop("EE", None)
        (factors,), (errors,) = calibration_factors(road)
        return factors, errors

    def simulated_skies(
        self,
        matrix: ObservationMatrix,
        purification: Purification | Purifier | None = None,
        *,
        count: int,
        lensing: float = 1.0,
        seed: int = 1,
    ) -> Iterator[Array]:
        """Yield noiseless skies of the CMB with r = 0, filtered and purified as the maps are.

        Add one to each set of purified noise maps, to make the `simulations` of `measure`. They
        hold no foregrounds, so for the real sky give `measure` its `noise_simulations` instead.

        Parameters
        ----------
        matrix, purification
            As for `transfer_from_matrix`.
        count, seed
            Their number, and the seed of their draw.
        lensing
            The share of lensing BB in them, as `calibrate_transfer` found the pipeline to pass it.

        Yields
        ------
        Array
            Q and U in uK, on the window's grid.
        """
        if count > MOST_REALISATIONS:
            raise EbleakError(
                f"`count` is {count}, and the limit is {MOST_REALISATIONS}. Give fewer."
            )
        self._use(matrix, purification)
        road, treatment, band = self._road, self._treatment, self._treatment.band
        theory = road.theory.smoothed(band.beam)
        spectra = {"E": theory.ee, "B": check_lensing(lensing) * theory.bb_lensing}
        factor = through_model(road, "B")[0, multipoles(band.patch.lmax)]

        def drawn(mode: str, numbers: range) -> Array:
            streams = (stream(seed, f"simulated {mode}", number) for number in numbers)
            alms = (gaussian_alm(spectra[mode], rng) for rng in streams)
            return treatment.synthesised(mode, (factor * a if mode == "B" else a for a in alms))

        def skies() -> Iterator[Array]:
            for part in chunks(count, REALISATIONS_PER_RANK):
                numbers = range(count)[part]
                self._use(matrix, purification)  # Another call may have come between two skies.
                observed = treatment.observe(drawn("E", numbers) + drawn("B", numbers))
                *_, treated = treatment.stack(Maps.of(observed)).values()
                yield from map(band.patch.expand, treated)

        return skies()

    def leakage_from_maps(
        self, simulations: Iterable[Array], spectrum: ArrayLike | None = None
    ) -> None:
        """Find the mean leakage from your own noiseless E-only skies. `measure` then takes it off.

        Parameters
        ----------
        simulations
            Q and U of each in uK, filtered and purified as the data were. Purified skies must have
            the real sky's EE.
        spectrum
            As for `transfer_from_maps`. The default is the Planck 2018 EE through the beam.
        """
        self._take_skies("E", "leakage", simulations, spectrum)
        find_responses(self._road)

    def leakage_from_matrix(
        self,
        matrix: ObservationMatrix,
        purification: Purification | Purifier | None = None,
        *,
        simulations: int = 256,
        seed: int = 1,
        probes: int | None = None,
    ) -> None:
        """Find the mean leakage by sending E-only skies through R. `measure` then takes it off.

        With `pixel_window`, that includes what E modes finer than the pixels add to BB.

        Parameters
        ----------
        matrix, purification, simulations, seed, probes
            As for `transfer_from_matrix`, whose probes serve if it was called.
        """
        road = self._road
        road.options = replace(road.options, skies=simulations, seed=seed, probes=probes)
        self._use(matrix, purification)
        self._draw_skies("E")
        if self._treatment.band.fine_beam is not None:
            self._cross_drawn("averaged")
        if road.bb.probes is None:
            self._probe("BB")
        find_responses(road)

    def measure(
        self,
        maps: Sequence[Array],
        *,
        simulations: Iterable[Sequence[Array]] = (),
        keep_leakage: bool = False,
        purify: bool = False,
        noise_simulations: Iterable[Sequence[Array]] = (),
        lensing: float = 1.0,
    ) -> BandPowers:
        """Return every auto and cross spectrum of a list of maps. No noise bias is subtracted.

        Parameters
        ----------
        maps
            Each is Q, U or I, Q, U in uK_CMB and the COSMO convention, on the window's grid.
        simulations
            Each item is a list like `maps`, with signal and noise, and cleaned the same way. For a
            method that takes templates, its own follow. Their scatter gives the covariance.
        keep_leakage
            Whether to leave in a mean leakage that has been found.
        purify
            Whether the maps and the simulations are still to be purified, by the estimator's own
            purification. Their E modes are then measured first, and the mean leakage follows those,
            as in the commands. Maps that come purified are given the CMB's mean leakage.
        noise_simulations
            In place of `simulations`, lists of noise alone. To each the estimator adds a sky
            through the matrix of `transfer_from_matrix`, with smooth spectra fitted to the maps.
        lensing
            The share of lensing BB in that sky.

        Returns
        -------
        BandPowers
            C_l in uK^2, with the beam and any transfer function divided out.
        """
        road, templates = self._road, self._treatment.method.templates
        if not len(maps):
            raise EbleakError("give a list of maps.")

        def checked(realisation: Sequence[Array], beside: int) -> Maps:
            if len(realisation) != len(maps) + beside:
                raise EbleakError(
                    "give a list of maps, and in each simulation as many maps and any templates."
                )
            return self._on_patch(realisation, "a simulation", purify=purify)

        road.options = replace(road.options, keep_leakage=keep_leakage, lensing=lensing)
        self._change_band(splits=self._on_patch(maps, "the map", purify=purify))
        check_room_for_spectra(self._treatment.band, road.bins, road.options, 0, road.job.resources)
        check_splits(self._treatment.band.splits.values, refuse=False)
        road.powers.pop("simulations", None)
        road.powers["splits"] = crossed(road, "splits", [method_step.stack_splits(self._treatment)])
        count = self._cross(
            "simulations", "simulations", (checked(x, templates) for x in simulations)
        )
        series = {}
        if noise := [checked(realisation, 0) for realisation in noise_simulations]:
            if count or self._treatment.band.filters is None:
                raise EbleakError(
                    "noise_simulations take the place of simulations, and need the matrix of "
                    "transfer_from_matrix. Call that first, and give only one of the two."
                )
            series = {"noise_simulations": _held(noise)}
            for role in {f"model {mode}" for mode in self._from_user} - set(road.powers):
                self._cross_drawn(role)
        self._change_band(series=series)
        sizes = (self._treatment.band, road.bins, road.options, count + len(noise))
        check_room_for_spectra(*sizes, road.job.resources)
        road.run("band powers")
        return band_powers_of(road)
