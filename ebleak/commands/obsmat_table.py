"""A table of the Simons Observatory's observations as the source of `ebleak obsmat`."""

import argparse
import datetime
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ebleak.commands.obsmat_sources import Source, check_writable, chosen_scans, from_schedule
from ebleak.config.schema import Config, Site
from ebleak.errors import EbleakError
from ebleak.formats.observation_table import Observation, Table, read_observations
from ebleak.methods.config import parse_config
from ebleak.parallel.comm import Comm
from ebleak.parallel.cores import from_root
from ebleak.text import read_text

if TYPE_CHECKING:
    from ebleak.ground.schedule import GroundSchedule

# What a config does not set: sotodlib's site, and a small-aperture telescope's field of view.
NOMINAL = {
    "site": {"longitude_deg": -67.78769, "latitude_deg": -22.96096, "altitude_m": 5188.0},
    "instrument": {"pixels": 37, "width_deg": 35.0},
}
_KEYS = {
    "nside": "sky.nside",
    "poly_order": "filters.poly_order",
    "ground_order": "filters.ground_order",
}


def table_config(arguments: argparse.Namespace, path: Path | None, comm: Comm) -> Config:
    """Return the settings of any config and of the options, with nominal ones for the rest."""
    if arguments.nside is not None and arguments.like:
        raise EbleakError("--nside and --like both set the pixels. Give one of them.")
    if any(x.lstrip().startswith(("schedule.", "patches.")) for x in arguments.set):
        raise EbleakError("the table gives the schedule and the patches. Do not --set them.")
    options = {key: getattr(arguments, name) for name, key in _KEYS.items()}
    overrides = [f"{key}={value}" for key, value in options.items() if value is not None]
    text = from_root(lambda: read_text(path, "config"), comm) if path else "[sky]"
    config = parse_config(text, path or Path("the options"), [*overrides, *arguments.set])
    for name, nominal in NOMINAL.items():
        section = getattr(config, name)
        unset = {key: x for key, x in nominal.items() if key not in section.model_fields_set}
        config = config.model_copy(update={name: section.model_copy(update=unset)})
    return config


def _schedule(observations: list[Observation], site: Site) -> "GroundSchedule":
    """TOAST's boresight angle is sotodlib's roll, with the same sign."""
    import astropy.units as u

    from ebleak.ground.schedule import GroundSchedule
    from ebleak.ground.toolkit import toast

    scans = []
    for x in observations:
        start = datetime.datetime.fromtimestamp(x.timestamp, datetime.UTC)
        stop = start + datetime.timedelta(seconds=x.duration)
        azimuths = ((x.az_center + side * x.az_throw) % 360 for side in (-1, 1))
        angles = (angle * u.deg for angle in (x.roll_center, *azimuths, x.el_center))
        scans.append(toast.schedule.GroundScan("scan", start, stop, *angles))
    place = (site.latitude_deg * u.deg, site.longitude_deg * u.deg, site.altitude_m * u.m)
    return GroundSchedule(scans, "site", "telescope", *place)


def from_table(arguments: argparse.Namespace, path: Path, config: Config, comm: Comm) -> Source:
    """Return the scans of a table by the config's focal plane, with their weights. Collective."""
    if arguments.weights_where and not arguments.weights:
        raise EbleakError("--weights-where chooses rows of --weights. Give that table too.")
    check_writable(config, comm)
    weights = Table(arguments.weights, arguments.weights_where) if arguments.weights else None
    observations = from_root(lambda: read_observations(Table(path, arguments.where), weights), comm)
    observations = observations[chosen_scans(arguments.scans, len(observations))]
    instrument, hours = config.instrument, sum(x.duration for x in observations) / 3600
    plane = instrument.file or f"{instrument.pixels} pixels over {instrument.width_deg:g} degrees"
    print(
        f"{len(observations)} observation(s) of {hours:.4g} h in all, by a focal plane of {plane}"
    )
    settings = config.model_dump(include={"site", "instrument", "filters"})
    settings["table"] = {x: getattr(arguments, x) for x in ("where", "weights_where", "scans")}
    schedule = _schedule(observations, config.site)
    source = from_schedule(
        arguments, config, schedule, settings, comm, weights=[x.weight for x in observations]
    )
    # The names of a folder's pieces hold each observation, so a table that has grown extends it.
    files = [*arguments.sources, *filter(None, [arguments.weights]), Path(instrument.file)]
    return replace(source, files=files, defining=files[-1:])
