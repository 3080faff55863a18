"""The observing schedule: made by TOAST's scheduler, or read from the user's file."""

import datetime
import re
import tempfile
from pathlib import Path
from typing import TypeAlias

import astropy.units as u

from ebleak.config.schema import Config
from ebleak.errors import EbleakError
from ebleak.ground.toolkit import toast
from ebleak.text import read_text

GroundSchedule: TypeAlias = toast.schedule.GroundSchedule


def _run_scheduler(config: Config) -> str:
    from toast.schedule_sim_ground import run_scheduler

    site, plan = config.site, config.schedule
    stop = plan.start + datetime.timedelta(hours=plan.hours)
    options = [
        f"--site-lon={site.longitude_deg:.8f}",
        f"--site-lat={site.latitude_deg:.8f}",
        f"--site-alt={site.altitude_m}",
        f"--start={plan.start:%Y-%m-%d %H:%M:%S}",
        f"--stop={stop:%Y-%m-%d %H:%M:%S}",
        f"--el-min-deg={plan.el_min_deg}",
        f"--el-max-deg={plan.el_max_deg}",
        f"--ces-max-time-s={plan.max_scan_s}",
        "--patch-coord=C",
    ]
    # TOAST gives some patch names a meaning, such as SPECIAL, so it gets them in lower case.
    for name, box in config.patches.items():
        corners = (box.ra_min_deg, box.dec_max_deg, box.ra_max_deg, box.dec_min_deg)
        options.append(f"--patch={name.lower()},1,{','.join(map(str, corners))}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "schedule.txt")
        run_scheduler([*options, f"--out={path}"])
        return path.read_text()


def _read(text: str) -> GroundSchedule | None:
    """Return what TOAST makes of a text, or None if it cannot read it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "schedule.txt")
        path.write_text(text.encode("ascii", "replace").decode())
        schedule = GroundSchedule()
        try:
            schedule.read(str(path))
        except (RuntimeError, ValueError, KeyError):
            return None
    return schedule


def _read_columns(text: str, source: str) -> GroundSchedule | None:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line and line[0] != "#" and "SPECIAL" not in line]
    schedule = _read("".join(f"{line}\n" for _, line in lines))
    if not lines:
        return GroundSchedule()
    if _read(lines[0][1]) is None:
        raise EbleakError(
            f"line {lines[0][0]} of {source} should give the site: its name, the telescope's, the "
            "latitude, the longitude and the altitude."
        )
    for number, line in lines[1:]:
        # TOAST would guess at the order of day and month, so only ISO dates pass.
        dated = len(re.findall(r"\b\d{4}-\d\d-\d\d\b", line)) >= 2
        if not dated or (schedule is None and _read(f"{lines[0][1]}\n{line}") is None):
            raise EbleakError(
                f"line {number} of {source} is not a scan. Give the start and stop as "
                "YYYY-MM-DD HH:MM:SS, then rotation, patch, lowest and highest azimuth, "
                "elevation, pass and sub-pass, as toast_ground_schedule does."
            )
    return schedule


def parse_schedule(text: str, source: str) -> GroundSchedule:
    """Return the schedule in a text of any of TOAST's formats. `source` names it in errors."""
    schedule = _read(text) if text.startswith("# %ECSV") else _read_columns(text, source)
    if schedule is None:
        raise EbleakError(f"{source} is in no format of TOAST's. Use toast_ground_schedule.")
    if not schedule.scans:
        raise EbleakError(f"{source} holds no scans. Make one with toast_ground_schedule.")
    for name, unit in (("site_lat", u.deg), ("site_lon", u.deg), ("site_alt", u.m)):
        setattr(schedule, name, u.Quantity(getattr(schedule, name), unit))
    if not abs(schedule.site_lat.value) <= 90:
        raise EbleakError(f"{source} puts the site at latitude {schedule.site_lat}. Correct it.")
    for number, scan in enumerate(schedule.scans, 1):
        for name in ("boresight_angle", "az_min", "az_max", "el"):  # ECSV loses the units.
            setattr(scan, name, u.Quantity(getattr(scan, name), u.deg))
        for name in ("start", "stop"):
            time = getattr(scan, name)
            setattr(scan, name, time.replace(tzinfo=time.tzinfo or datetime.UTC))
        throw = (scan.az_max - scan.az_min).value % 360
        sound = 0 < scan.el.value < 90 and throw > 0 and abs(scan.boresight_angle.value) <= 360
        if not (sound and scan.stop > scan.start):
            raise EbleakError(
                f"scan {number} of {source} is impossible. It must stop after it starts, sweep a "
                "range of azimuth and have an elevation between 0 and 90 degrees."
            )
    return schedule


def schedule_text(config: Config) -> str:
    """Return the text of the study's schedule, checked."""
    if config.schedule.file:
        text = read_text(Path(config.schedule.file), "schedule")
        parse_schedule(text, f"the schedule {config.schedule.file}")
        return text
    text = _run_scheduler(config)
    planned = _read(text)
    seen = {scan.name for scan in planned.scans} if planned else set()
    for name in config.patches:
        if name.lower() not in seen:
            raise EbleakError(
                f"the scheduler found no scan of patches.{name}: within schedule.hours it never "
                "crosses the elevation range whole, 30 degrees clear of the Sun and 20 of the "
                "Moon. Change schedule.start, schedule.hours, the elevation range or the patch."
            )
    return text
