"""The sources of `ebleak obsmat`. TOAST loads only once the arguments are known to be good."""

import argparse
import filecmp
import hashlib
import re
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

from ebleak.commands.matrix_estimate import Streaming
from ebleak.commands.options import refuse_unused
from ebleak.config.checks import check_schedule
from ebleak.config.load import parse_value
from ebleak.config.schema import HIGHEST_ORDER, Config, Filters, Subset
from ebleak.errors import EbleakError
from ebleak.filetypes import is_file
from ebleak.formats.faults import reading
from ebleak.formats.grids import read_geometry
from ebleak.formats.headers import check_frames
from ebleak.formats.outputs import record
from ebleak.formats.parts import Layout
from ebleak.geometry.grid import Grid
from ebleak.geometry.healpix import Healpix
from ebleak.ground.checks import check_ground
from ebleak.ground.cost import FACTOR_BYTES, chain_sums_seconds, pointing_seconds, sums_seconds
from ebleak.ground.export import check_file_memory, check_scan_memory
from ebleak.ground.factored import check_factors_memory
from ebleak.ground.filters.table import is_one_projection
from ebleak.ground.operator import DetectorScan
from ebleak.ground.sizes import Sizes, estimate_sizes
from ebleak.ground.stream import Work
from ebleak.methods.config import parse_config
from ebleak.parallel.comm import Comm
from ebleak.parallel.cores import from_root, on_root
from ebleak.runs.progress import log
from ebleak.runs.speed import scaled
from ebleak.text import read_text

if TYPE_CHECKING:
    from ebleak.ground.schedule import GroundSchedule

HDF5_SUFFIXES = (".h5", ".hdf5")
OF_OBSERVATIONS = ("nside", "poly_order", "ground_order")
OF_TABLES = ("weights", "where")


@dataclass(frozen=True)
class Source:
    """Data to stream. `record` is collective, and takes the files that it is to hash.

    `grid` is the box of the layout's that a file is to have. `streaming` is what the work takes,
    which for observations only a dry run finds out. A folder of parts is resumed only if the
    `defining` files are as they were. `frame` is that of the pointing.
    """

    work: Work
    layout: Layout
    record: Callable[[list[Path]], str]
    files: list[Path]
    grid: Grid
    streaming: Streaming | None
    defining: list[Path] = field(default_factory=list)
    frame: str = "C"


def chosen_scans(text: str | None, count: int) -> slice:
    if text is None:
        return slice(None)
    if match := re.fullmatch(r"([0-9]{0,9}):([0-9]{0,9})", text):
        first, stop = int(match[1] or 0), int(match[2] or count)
        if first < min(stop, count):
            return slice(first, stop)
    raise EbleakError(
        f"--scans {text} names none of the schedule's {count} scans. Write FIRST:STOP, as in "
        f"0:{count}."
    )


def _recorded(config: Config) -> dict[str, Any]:
    """Return the settings of the matrix. A folder is resumed only if its record is the same."""
    sections = {"sky", "site", "patches", "schedule", "instrument", "filters"}
    settings = config.model_dump(include=sections)
    # Folders that were begun before these keys existed lack them.
    for section, key in (("filters", "chain"), ("instrument", "file")):
        if not settings[section][key]:
            del settings[section][key]
    return settings


def grid_asked(arguments: argparse.Namespace, comm: Comm, frame: str | None) -> Grid | None:
    """Return the grid of --like, if that is given, having checked the frame of the pointing."""

    def read() -> Grid:
        geometry = read_geometry(arguments.like)
        if frame and geometry.coord:
            check_frames(geometry.coord, frame, (str(arguments.like), "the pointing"))
        return geometry.grid

    return from_root(read, comm) if arguments.like else None


def _compare_forms(arguments: argparse.Namespace, sizes: Sizes) -> None:
    """Say so if the form that was asked for is much the larger."""
    factors, file = FACTOR_BYTES * sizes.entries / 1e9, 15e-9 * sizes.fill * sizes.values**2
    if arguments.factors and factors > max(2 * file, 0.1):
        advice = f"leave out --factors, for a file of about {file:.2g} GB"
        log.warning("warning: the factors take about %.2g GB; %s.", factors, advice)
    if not arguments.factors and file > max(8 * factors, 1):
        log.info("with --factors this matrix would take about %.2g GB", factors)


def read_config(arguments: argparse.Namespace, comm: Comm) -> Config:
    """Return the config that is the one source, with its overrides. Collective."""
    refuse_unused(arguments, OF_OBSERVATIONS, "on a config, whose settings --set changes")
    path = arguments.sources[0]
    return from_root(lambda: parse_config(read_text(path, "config"), path, arguments.set), comm)


def check_writable(config: Config, comm: Comm) -> None:
    """Refuse filters or a focal plane whose matrix cannot be written. Collective."""
    on_root(lambda: check_ground(config), comm)
    if config.filters.common_mode:
        raise EbleakError(
            "a common-mode filter makes the observation matrix dense, so it is not written. Set "
            "filters.common_mode = false, or apply it in a study."
        )


def from_schedule(
    arguments: argparse.Namespace,
    config: Config,
    schedule: "GroundSchedule",
    settings: dict[str, Any],
    comm: Comm,
    *,
    weights: list[float] | None = None,
) -> Source:
    """Return the scans of a config's focal plane on a schedule, with no files. Collective.

    `settings` are for the record, and `weights` are those of a `Season`.
    """
    from ebleak.ground.scan import Season, filter_orders

    grid = grid_asked(arguments, comm, "C") or Healpix(config.sky.nside)
    config = _as_fine_as(grid, config)
    sizes = from_root(lambda: estimate_sizes(config, schedule), comm)
    check_scan_memory(sizes.longest, *filter_orders(config.filters))
    if is_one_projection(config.filters):
        on_root(lambda: _compare_forms(arguments, sizes), comm)
    if arguments.factors:
        check_factors_memory(sizes.entries)
    elif not arguments.parts:
        check_file_memory(sizes.fill * sizes.values**2, grid)
    if "sky" in settings:
        settings = settings | {"sky": config.sky.model_dump()}
    season = Season(schedule, config.instrument, config.filters, grid.whole, weights=weights)
    sums = sums_seconds(sizes) + chain_sums_seconds(config.filters, config.instrument, sizes)
    (pointing,) = scaled({"pointing": pointing_seconds(sizes, comm.size)}).values()
    work, streaming = season.work(Subset()), Streaming(sizes, pointing, sums)
    recorded = partial(record, {"command": "obsmat", **settings})
    return Source(work, season.layout, recorded, [], grid, streaming)


def _as_fine_as(grid: Grid, config: Config) -> Config:
    """The sizes are estimated for HEALPix pixels that are as fine as the grid's."""
    sky = config.sky.model_copy(update={"nside": (grid.lmax + 1) // 3})
    return config.model_copy(update={"sky": sky})


def from_config(arguments: argparse.Namespace, config: Config, comm: Comm) -> Source:
    """Return the scans of a config's focal plane on its schedule. Collective."""
    check_schedule(config)
    check_writable(config, comm)

    from ebleak.ground.schedule import parse_schedule, schedule_text

    text = from_root(lambda: schedule_text(config), comm)
    schedule = parse_schedule(text, "the schedule")
    schedule.scans = schedule.scans[chosen_scans(arguments.scans, len(schedule.scans))]
    settings = _recorded(config)
    if arguments.scans:
        settings["scans"] = arguments.scans
    source = from_schedule(arguments, config, schedule, settings, comm)
    files = [arguments.sources[0], Path(config.schedule.file), Path(config.instrument.file)]
    # The settings say all of the config itself.
    return replace(source, files=files, defining=files[1:])


def files_in_traits(assignments: list[str]) -> list[Path]:
    """Return each value of --set as a path, since traits such as `maskfile` name files."""
    return [Path(str(parse_value(text.partition("=")[2].strip()))) for text in assignments]


def _refuse_repeated(paths: list[Path]) -> None:
    """Refuse two names, links or copies of one observation. Only look-alikes are read in full."""
    alike: dict[tuple[int, bytes], list[Path]] = {}
    for path in paths:
        with reading(path, "observation", "an observation saved by TOAST"), path.open("rb") as file:
            start = hashlib.sha256(file.read(2**16)).digest()
        earlier = alike.setdefault((path.stat().st_size, start), [])
        for other in earlier:
            if path.samefile(other) or filecmp.cmp(path, other, shallow=False):
                raise EbleakError(
                    f"an observation is given twice, as {other} and as {path}, which would double "
                    "its weight. Give it once."
                )
        earlier.append(path)


def _set_trait(operators: dict[str, Any], assignment: str) -> None:
    from astropy.units import Quantity
    from traitlets import TraitError

    from ebleak.ground.toolkit import toast

    key, _, text = (part.strip() for part in assignment.partition("="))
    section, _, name = key.partition(".")
    if not text or section not in operators or not operators[section].has_trait(name):
        raise EbleakError(
            f"--set {assignment} names no trait. Write OPERATOR.TRAIT=VALUE, with the operator "
            f"one of {', '.join(operators)}."
        )
    try:
        value = tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")
    except tomllib.TOMLDecodeError:
        value = {"value": None if text == "None" else text}
    try:
        if isinstance(operators[section].traits()[name], toast.traits.Quantity) and text != "None":
            value = {"value": Quantity(text)}
        setattr(operators[section], name, value["value"])
    except (TraitError, TypeError, ValueError, RuntimeError) as error:
        raise EbleakError(f"TOAST refuses --set {assignment}: {error}") from None


def from_observations(arguments: argparse.Namespace, paths: list[Path], comm: Comm) -> Source:
    """Return the scans of observations that TOAST saved, as FilterBin takes them. Collective."""
    refuse_unused(arguments, ("scans",), "on observations")
    orders = (arguments.poly_order, arguments.ground_order)
    if (arguments.nside is None) == (arguments.like is None) or None in orders or min(orders) < -1:
        raise EbleakError(
            "observations do not record how they are mapped. Give --nside or else --like, and "
            "--poly-order and --ground-order, with -1 for a filter that is off."
        )
    if max(orders) > HIGHEST_ORDER:
        raise EbleakError(
            f"a filter of order {max(orders)} is beyond the limit of {HIGHEST_ORDER}. Lower "
            "--poly-order or --ground-order."
        )
    nside = (
        1 if arguments.like else Healpix.checked(arguments.nside, "the observation matrix").nside
    )
    on_root(lambda: _refuse_repeated(paths), comm)

    from ebleak.ground.filterbin import FilterBinModel
    from ebleak.ground.observations import read_observation
    from ebleak.ground.pilot import pilot_sizes
    from ebleak.ground.timestream import filterbin_operator
    from ebleak.ground.toolkit import defaults

    filters = Filters(poly_order=orders[0], ground_order=orders[1])
    filterbin = filterbin_operator(nside, filters, ".", "IQU")
    pixels, weights = filterbin.binning.pixel_pointing, filterbin.binning.stokes_weights
    operators = {"filterbin": filterbin, "binning": filterbin.binning, "pixels": pixels}
    operators |= {"weights": weights, "pointing": pixels.detector_pointing}
    for assignment in arguments.set:
        _set_trait(operators, assignment)
    chosen = any(item.replace(" ", "").startswith("weights.hwp_angle=") for item in arguments.set)
    frame = operators["pointing"].coord_out or "C"
    model = FilterBinModel(filterbin, grid_asked(arguments, comm, frame))

    def load(path: Path) -> Any:
        data = read_observation(path, filterbin.det_flags)
        observation = data.obs[0]
        if any(name.startswith("demod") for name in observation.local_detectors):
            raise EbleakError(
                f"{path} is demodulated, and does not record in which frame. Use "
                "ebleak.toast_ops in the workflow that holds your StokesWeightsDemod."
            )
        if not chosen:
            spinning = defaults.hwp_angle in observation.shared
            weights.hwp_angle = defaults.hwp_angle if spinning else None
        if weights.hwp_angle and weights.hwp_angle not in observation.shared:
            raise EbleakError(f"{path} has no {weights.hwp_angle!r}. Change weights.hwp_angle.")
        return data

    def scans(path: Path) -> Iterator[DetectorScan]:
        yield from model.scans(data := load(path))
        data.clear()

    def pilot() -> Streaming:
        sizes, pointing = pilot_sizes(paths, load, model, operators["pointing"].boresight)
        return Streaming(sizes, pointing / min(comm.size, len(paths)), sums_seconds(sizes))

    streaming = from_root(pilot, comm) if arguments.dry_run else None
    work = {f"the observation {path.resolve()}": partial(scans, path) for path in paths}
    recorded = partial(model.record, comm)
    return Source(work, model.layout, recorded, paths, model.grid, streaming, frame=frame)


def is_observation(path: Path) -> bool:
    return path.suffix.lower() in HDF5_SUFFIXES or (is_file(path) and h5py.is_hdf5(path))
