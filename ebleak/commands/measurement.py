"""The options of `ebleak spectra`, as a data set of one band on the road."""

import argparse
import time
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np

from ebleak.api.one_band import PurifiedMaps, band_under, filters_for
from ebleak.api.purification import Purifier, method_of
from ebleak.commands.estimate import load_theory
from ebleak.commands.inputs import Inputs
from ebleak.commands.methods import STORED, lensing_left
from ebleak.commands.options import given
from ebleak.commands.prepared import Preparation
from ebleak.commands.templates import Templates
from ebleak.errors import EbleakError, warn
from ebleak.formats.binning import read_binning
from ebleak.formats.maps import SkyMap
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.stokes import as_qu
from ebleak.inputs.splits import Cut, checked_spectrum, common_pixels, on_patch, series_of
from ebleak.inputs.tables import input_spectrum
from ebleak.parallel.cores import on_every_rank
from ebleak.pipeline.checks import check_splits
from ebleak.pipeline.costs import MethodCost
from ebleak.pipeline.dataset import Band, Maps, Options, Series
from ebleak.pipeline.holes import warn_of_bright_pixels
from ebleak.pipeline.passes import check_unfiltered
from ebleak.pipeline.plan import check_room_for_spectra, make_plan
from ebleak.pipeline.response import calibration_factors
from ebleak.pipeline.road import Road
from ebleak.pipeline.treatment import check_estimator
from ebleak.runs.progress import task
from ebleak.spectra.bins import LOWEST, WIDTH, Bins, even_bins


def options_of(arguments: argparse.Namespace) -> Options:
    """Return what the command's options say of the skies and probes that go through --obsmat."""
    stated, defaults = given(arguments), Options()
    return Options(
        seed=stated.get("seed", defaults.seed),
        skies=stated.get("transfer_count", defaults.skies),
        probes=arguments.window_probes,
        keep_leakage=arguments.keep_mean_leakage,
        estimator=stated.get("estimator", defaults.estimator),
    )


class _Simulations:
    """The files of a band's simulations, each read as the band's own maps were."""

    def __init__(self, inputs: Inputs, maps: Preparation, band: Band) -> None:
        self._inputs, self._arguments, self._maps, self._band = inputs, inputs.arguments, maps, band

    def _on_patch(self, qu: Array, what: str) -> Array:
        return on_patch(qu, what, self._band.patch, self._band.weights)

    def cut(self, sky: SkyMap, path: Path, what: str) -> tuple[Array, bool]:
        """Return a map on the band's pixels, and whether it is purified."""
        return self._on_patch(
            self._maps.checked(sky, path), f"{what} {path}"
        ), sky.window is not None

    def _simulation(self, path: Path, like: SkyMap | None = None) -> tuple[Array, bool]:
        sky = self._inputs.read(path, "simulation", check=False)
        if like and len({item.notes.get("EBMETHOD") == "template" for item in (sky, like)}) > 1:
            warn(
                "of a map and its simulations, only one has had a template subtracted by ebleak. "
                "The error bars hold only if both are cleaned alike."
            )
        if like and "EBPASS" in like.notes and "EBPASS" not in sky.notes:
            warn(
                "the maps have had a pass and --sims have not. They must be made with the model: "
                "your pipeline's own would leak, and swell the error bars. Or give --noise-sims."
            )
        return self.cut(sky, path, "the simulation")

    def _leakage_simulation(self, path: Path) -> tuple[Array, bool]:
        sky = self._inputs.read(path, "simulation", check=False)
        if self._maps.had_passes and "EBPASS" not in sky.notes:
            raise EbleakError(
                f"the maps have had a pass and {path} has not, so it leaks far more than they do. "
                "Leave --leakage-sims out: the model gives the mean leakage."
            )
        return self.cut(sky, path, "the simulation")

    def _template(self, path: Path) -> tuple[Array, bool]:
        qu = Templates(self._inputs).read_observed(path, self._maps.maps[0])
        return self._on_patch(qu, f"the template {path}"), False

    def _calibration(self) -> dict[str, Series]:
        """Return the B-only skies that went through the pipeline, before and after it."""
        band, ground, arguments = self._band, self._maps.maps[0], self._arguments
        assert band.filters is not None
        sky_patch, observed = band.filters.patch, band.patch.expand_scalar(band.weights) > 0
        pairs = list(zip(arguments.transfer_skies, arguments.transfer_sims, strict=True))

        empty = [arguments.empty_pass] if arguments.empty_pass else []

        def read(number: int) -> tuple[Array, Array]:
            files = self._inputs.read_pass([*pairs[number], *empty], ground)
            sky = as_qu(files.sky, "the sky of a pass", grid=sky_patch.grid, like="the map")
            check_unfiltered(files.sky, files.seen, observed, files.what)
            return sky_patch.cut(sky), self._on_patch(files.seen, files.what)

        return {
            "transfer_skies": Series(len(pairs), 1, lambda n: Maps.of(read(n)[0][None])),
            "transfer_simulations": Series(len(pairs), 1, lambda n: Maps.of(read(n)[1][None])),
        }

    def _with_signal(self) -> Series:
        arguments, count = self._arguments, self._maps.method.templates
        templates = [arguments.sim_templates, arguments.sim_templates2][:count]
        if any(len(paths) != len(arguments.sims) for paths in templates):
            raise EbleakError(
                f"with --method {self._maps.name} each simulation needs its own observed template. "
                "Give as many --sim-templates as --sims, and for two halves --sim-templates2 too."
            )
        columns: list[tuple[list[Path], Cut]] = [
            (paths, partial(self._simulation, like=sky))
            for paths, sky in zip((arguments.sims, arguments.sims2), self._maps.maps, strict=False)
        ]
        return series_of(columns + [(paths, self._template) for paths in templates])

    def series(self) -> dict[str, Series]:
        """Return all that the options name."""
        arguments, series = self._arguments, {}
        if arguments.sims or arguments.sim_templates:
            series["simulations"] = self._with_signal()
        if arguments.noise_sims:
            if self._maps.method.templates:
                raise EbleakError(
                    f"--noise-sims has no templates for --method {self._maps.name}. Give --sims."
                )
            lists = filter(None, (arguments.noise_sims, arguments.noise_sims2))
            series["noise_simulations"] = series_of([(paths, self._simulation) for paths in lists])
        if arguments.transfer_skies:
            series |= self._calibration()
        elif arguments.transfer_sims:
            series["transfer_simulations"] = series_of(
                [(arguments.transfer_sims, self._simulation)]
            )
        if arguments.leakage_sims:
            column = (arguments.leakage_sims, self._leakage_simulation)
            series["leakage_simulations"] = series_of([column])
        return series

    def input_spectra(self) -> dict[str, Array]:
        """Return the spectra from which the user's skies were drawn, where tables give them."""
        spectra = {}
        for mode, kind in (("B", "transfer"), ("E", "leakage")):
            if vars(self._arguments)[f"{kind}_spectrum"]:
                path = vars(self._arguments)[f"{kind}_sims"][0]
                first = self._inputs.read(path, "simulation", check=False)
                read = partial(input_spectrum, name=2 * mode, simulation=first)
                table = self._inputs.table(f"{kind}_spectrum", read)
                spectra[mode] = checked_spectrum(table, self._band.patch.grid)
        return spectra


def _requested_bins(inputs: Inputs, resolved: int) -> Array:
    if inputs.arguments.bins:
        return read_binning(inputs.arguments.bins)
    limits = {"ell_min": LOWEST, "ell_max": resolved, "bin_width": WIDTH}
    limits = {name: given(inputs.arguments).get(name, value) for name, value in limits.items()}
    inputs.resolved |= limits
    return even_bins(*limits.values())


def _band(inputs: Inputs, maps: Preparation) -> Band:
    """Return the maps as a band, with their method, their matrix and their simulations."""
    arguments, window = inputs.arguments, maps.window
    method: str | Purifier = "matrix" if maps.purifies else maps.name
    # Maps that are all purified already need no set-up.
    if maps.purifies and any(sky.window is None for sky in maps.maps):
        window = maps.purifying.window
        if maps.name != STORED and isinstance(maps.purifying.source, Purifier):
            method = maps.purifying.source
    beam = {"fwhm_arcmin": arguments.map_fwhm_arcmin or 0.0, "pixel_window": arguments.pixel_window}
    band = band_under(window, method, maps.templates, ee=False, **beam)
    if isinstance(stand_in := band.new_method(), PurifiedMaps):
        stand_in.purifier = cache(lambda: method_of(maps.purifying.ready()))
    # Purified transfer simulations are enough if nothing else can be purified.
    alone = maps.purifies and arguments.transfer_spectrum and not arguments.noise_sims
    if maps.matrix is not None and not (alone and not maps.can_purify):
        band = replace(band, filters=filters_for(band, maps.matrix))
    files = _Simulations(inputs, maps, band)
    cut = (files.cut(sky, path, "the map") for sky, path in zip(maps.maps, maps.paths, strict=True))
    splits = Maps(*map(np.array, zip(*cut, strict=True)))
    check_splits(splits.values, refuse=False)
    if arguments.mask and (band.filters or arguments.transfer_sims) and not splits.purified.any():
        seen = Patch.of(common_pixels([sky.qu for sky in maps.maps], maps.matrix))
        whole = np.array([seen.cut(sky.qu) for sky in maps.maps])
        warn_of_bright_pixels(
            seen, seen.cut_scalar(window), whole, "`ebleak analyse` takes that out."
        )
    return replace(band, splits=splits, series=files.series(), input_spectra=files.input_spectra())


def _warn_of_gaps(arguments: argparse.Namespace, band: Band, *, had_passes: bool) -> None:
    """Say what the results will lack."""
    if arguments.map_fwhm_arcmin is None:
        warn("no beam is divided out. Give --map-fwhm-arcmin; 0 is no beam.")
    if not arguments.sims and not arguments.noise_sims:
        warn("the spectra have no error bars and SACC has no covariance. Give --sims.")
    if not arguments.transfer_sims and not band.filters:
        warn(
            "no transfer function is divided out, so filtered or purified power comes out low. "
            "Give --obsmat, or --transfer-sims."
        )
    elif had_passes and not arguments.obsmat:
        if not arguments.transfer_sims:
            warn(
                "no transfer function is divided out, so BB comes out low. Give about ten B-only "
                "skies as --transfer-skies, filtered as --transfer-sims."
            )
        warn(
            "with no model, the windows and any simulated sky know nothing of the modes that your "
            "filters remove, and error bars from --noise-sims come out low. `ebleak refine "
            "MAPS.toml` and `ebleak analyse` fit a model to the passes."
        )
    elif not arguments.transfer_sims and had_passes:
        warn(
            "the transfer function is the model's, and may be off by twice the model's error. "
            "Give about ten B-only skies as --transfer-skies, filtered as --transfer-sims."
        )
    if not (arguments.leakage_sims or band.filters or arguments.keep_mean_leakage):
        warn(
            "the mean leakage of E into B is left in BB, where it can pass for r = 0.01 or "
            "more, and crossing splits does not remove it. Give --obsmat or --leakage-sims."
        )


def _sample(band: Band) -> tuple[float, bool]:
    """Read the first simulation of each kind.

    Returns the seconds that all will take to read, and whether any is still to be purified.
    """
    seconds, unpurified = 0.0, False
    for series in band.series.values():
        begun = time.monotonic()
        unpurified |= not series.read(0).purified.all()
        seconds += series.count * (time.monotonic() - begun)
    return seconds, unpurified


def _plan(inputs: Inputs, maps: Preparation, band: Band, bins: Bins, options: Options) -> bool:
    """Add the road to the command's estimate, and say whether any map is purified. Collective."""
    estimate, job = inputs.estimate, inputs.job
    reading, unpurified = on_every_rank(lambda: _sample(band), job.comm)
    unpurified |= bool(band.filters) or not band.splits.purified.all()
    purifies = maps.purifies and unpurified
    cost = maps.purifying.cost if purifies else MethodCost()
    plan = make_plan([band], bins, options, estimate.resources, [cost])
    seconds = dict(plan.seconds)
    # With no folder, maps and probes are made as they are measured.
    made = sum(seconds.pop(stage, 0.0) for stage in ("maps", "skies", "noise", "simulations"))
    seconds["crossing"] += made + reading / job.comm.size
    if "probes" in seconds:
        seconds["windows"] += seconds.pop("probes")
    del seconds["theory"]
    if band.filters or band.split_count > 1 or "leakage_simulations" in band.series:
        estimate.add_theory()
    estimate.add_scaled(seconds, plan.items, *plan.working_gb)
    estimate.lines += [f"Method: {maps.name}", *plan.lines]
    return purifies


def road_of(inputs: Inputs) -> Road | None:
    """Take the command's maps down the road and return that, unless it is a dry run. Collective."""
    arguments, maps = inputs.arguments, Preparation(inputs)
    requested, band = _requested_bins(inputs, maps.grid.resolved), _band(inputs, maps)
    # EE is left out for cleaned maps, which have lost it, and B-only skies cannot calibrate it.
    subtracted = any(sky.notes.get("EBMETHOD") == "template" for sky in maps.maps)
    ee = not (subtracted or maps.purifies or maps.templates or arguments.transfer_sims)
    lensing = lensing_left(arguments) if arguments.noise_sims else 1.0
    options = replace(options_of(arguments), ee=ee, lensing=lensing)
    if band.filters:
        inputs.resolved |= {"transfer_count": options.skies, "seed": options.seed}
    bins = Bins.around(requested, maps.grid, band.fsky)
    simulations = len(arguments.sims or arguments.noise_sims)
    check_room_for_spectra(band, bins, options, simulations, inputs.job.resources)
    check_estimator(type(band.new_method()), options.estimator)
    purifies = _plan(inputs, maps, band, bins, options)
    _warn_of_gaps(arguments, band, had_passes=maps.had_passes)
    if inputs.estimate.dry_run:
        return None
    if "depth" in maps.method.needs:
        load_theory(band.patch.lmax)
    if purifies:
        maps.purifying.ready()
    with task("coupling"):
        road = Road([band], bins, options, inputs.job)
    road.check_taper(0)
    road.run()
    if arguments.transfer_skies:
        (factors,), (errors,) = calibration_factors(road)
        inputs.resolved["calibration"] = {"factor": factors.tolist(), "error": errors.tolist()}
        cells = (f"{x:.3f} +- {error:.3f}" for x, error in zip(factors, errors, strict=True))
        print(f"the pipeline's transfer function over the model's, by bin: {', '.join(cells)}")
    return road
