"""Checks across settings, which need no simulation and no heavy import."""

import math
from pathlib import Path

from ebleak.config.schema import F_MIN_HZ, Config, Target
from ebleak.errors import EbleakError
from ebleak.text import read_text

# Hartlap's factor needs 3 more simulations than bins, and its error to be finite needs 5.
SPARE_SIMULATIONS = 5
# A beam that leaves less of the power than this leaves nothing to measure.
LEAST_BEAM_POWER = 1e-4


def _extent_deg(box: Target) -> tuple[float, float]:
    return (box.ra_max_deg - box.ra_min_deg) % 360, box.dec_max_deg - box.dec_min_deg


def least_pixels(config: Config) -> int:
    """Return a lower bound on the pixels observed: those of the largest patch, if there is one."""
    if config.schedule.file:
        return 0
    shares = [
        _extent_deg(box)[0]
        / 720
        * (math.sin(math.radians(box.dec_max_deg)) - math.sin(math.radians(box.dec_min_deg)))
        for box in config.patches.values()
    ]
    return int(12 * config.sky.nside**2 * max(shares))


def _check_noise(config: Config) -> None:
    for name, level in config.noise.items():
        of_map = [key for key in ("depth_uk_arcmin", "ell_knee") if getattr(level, key)]
        of_stream = [
            k for k in ("net_uk_sqrt_s", "knee_hz", "atmosphere_leak") if getattr(level, k)
        ]
        if of_map and of_stream:
            raise EbleakError(
                f"noise.{name} gives both the map's noise ({of_map[0]}) and the detectors' "
                f"({of_stream[0]}). Set those of one kind to 0."
            )
        if not level.depth_uk_arcmin >= 1e-6 and not level.net_uk_sqrt_s >= 1e-6:
            raise EbleakError(
                f"noise.{name}.depth_uk_arcmin is missing. Give it or noise.{name}.net_uk_sqrt_s, "
                "at 1e-6 or more."
            )
        if 0 < level.knee_hz < F_MIN_HZ:
            raise EbleakError(
                f"noise.{name}.knee_hz is under {F_MIN_HZ:g}, where 1/f noise levels off. "
                "Raise it, or give 0 for white noise."
            )
    if config.atmosphere.share and not any(x.depth_uk_arcmin for x in config.noise.values()):
        raise EbleakError(
            "atmosphere.share is a share of a requested depth, and no noise level has one. Set it "
            "to 0, and give noise.NAME.atmosphere_leak."
        )
    for name, case in config.cases.items():
        if case.noise not in config.noise:
            raise EbleakError(
                f"cases.{name}.noise is {case.noise!r}, which is not defined. Choose from "
                f"{', '.join(config.noise)}, or define [noise.{case.noise}]."
            )


def check_schedule(config: Config) -> None:
    """Raise an EbleakError if the schedule cannot be read, or a patch cannot be observed."""
    plan = config.schedule
    if plan.file:
        read_text(Path(plan.file), "schedule")
        return
    if plan.el_min_deg >= plan.el_max_deg:
        raise EbleakError("schedule.el_min_deg must be below schedule.el_max_deg. Swap them.")
    for name, box in config.patches.items():
        width, height = _extent_deg(box)
        if height <= 0 or not 0 < width <= 180:
            raise EbleakError(
                f"patches.{name} is {width:g} degrees wide and {height:g} high. Put dec_min_deg "
                "below dec_max_deg, and ra_max_deg up to 180 degrees east of ra_min_deg."
            )
        latitude = config.site.latitude_deg
        top = 90 - max(abs(latitude - box.dec_min_deg), abs(latitude - box.dec_max_deg))
        if top <= plan.el_min_deg:
            raise EbleakError(
                f"patches.{name} never rises whole above schedule.el_min_deg = "
                f"{plan.el_min_deg:g}: from latitude {latitude:g}, its far edge peaks at "
                f"{top:.0f} degrees. Move the patch or the site, or lower that limit."
            )


def _check_apodisation(config: Config) -> None:
    """The exact check follows the scan. This one knows only a bound on the patch's depth."""
    diagonals = sum(math.hypot(*_extent_deg(box)) for box in config.patches.values())
    reach = (config.instrument.width_deg + diagonals) / 2
    from_file = config.schedule.file or config.instrument.file
    if not from_file and config.spectra.apodisation_deg > 2 * reach:
        raise EbleakError(
            f"spectra.apodisation_deg = {config.spectra.apodisation_deg:g} erases the mask, no "
            f"point of which is {reach:.0f} degrees from its edge. Use a smaller apodisation or "
            "a larger patch."
        )


def beam_reach(fwhm_arcmin: float) -> float:
    """Return the multipole at which a beam leaves LEAST_BEAM_POWER."""
    arcmin = math.sqrt(-8 * math.log(2) * math.log(LEAST_BEAM_POWER)) * 180 * 60 / math.pi
    return arcmin / fwhm_arcmin if fwhm_arcmin else math.inf


def _check_bins(config: Config) -> None:
    spectra, sky = config.spectra, config.sky
    if spectra.ell_max > 2 * sky.nside:
        raise EbleakError(
            f"spectra.ell_max = {spectra.ell_max} is beyond what sky.nside = {sky.nside} "
            f"resolves. Lower it to {2 * sky.nside}, or raise Nside."
        )
    bins = config.used_bins.stop - config.used_bins.start
    if bins < 1:
        raise EbleakError(
            f"no bin of width {spectra.bin_width} fits between spectra.ell_min = "
            f"{spectra.ell_min} and spectra.ell_max = {spectra.ell_max}. Widen that range."
        )
    for key in ("count", "reference"):
        count = getattr(config.simulations, key)
        if 0 < count < bins + SPARE_SIMULATIONS:
            raise EbleakError(
                f"simulations.{key} = {count} is too few to invert the covariance of {bins} bins. "
                f"Use at least {bins + SPARE_SIMULATIONS}, or fewer bins."
            )
    if spectra.ell_max > beam_reach(sky.fwhm_arcmin):
        raise EbleakError(
            f"a beam of sky.fwhm_arcmin = {sky.fwhm_arcmin:g} leaves under 0.01% of the signal's "
            f"power at spectra.ell_max = {spectra.ell_max}. Lower one of them."
        )


def _check_extras(config: Config) -> None:
    appendix, atmosphere = config.appendix, config.atmosphere
    if appendix.covariance_nside > config.sky.nside:
        raise EbleakError("appendix.covariance_nside is above sky.nside. Lower it.")
    coarsest = appendix.covariance_nside or config.sky.nside
    pixel_deg = math.degrees(math.sqrt(math.pi / 3)) / coarsest
    if config.spectra.apodisation_deg < pixel_deg:
        raise EbleakError(
            f"spectra.apodisation_deg is less than a pixel at Nside {coarsest} ({pixel_deg:.2g} "
            "degrees). Use a scale of several pixels."
        )
    cloudy = atmosphere.share or any(level.atmosphere_leak for level in config.noise.values())
    if cloudy and not 2 <= atmosphere.height_m / atmosphere.cell_m <= 200:
        raise EbleakError("atmosphere.height_m should be 2 to 200 times atmosphere.cell_m.")


def _check_model(config: Config) -> None:
    few, count = config.model.transfer_passes, config.simulations.transfer
    if few == 1 or few > count:
        raise EbleakError(
            f"model.transfer_passes is {few}. Give 0, or from 2 to simulations.transfer = {count}."
        )


def _check_common_mode(config: Config) -> None:
    if not config.filters.common_mode:
        return
    if config.filters.route == "petsc":
        raise EbleakError(
            "filters.common_mode makes R dense, so it is not assembled. Set filters.route = "
            '"factors".'
        )


def check_consistency(config: Config) -> None:
    """Raise an EbleakError for the first settings that contradict each other."""
    _check_noise(config)
    check_schedule(config)
    _check_apodisation(config)
    _check_bins(config)
    _check_extras(config)
    _check_model(config)
    _check_common_mode(config)
