"""The two sources of `ebleak obsmat`. TOAST loads only once the arguments are known to be good."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import h5py

from ebleak.analysis.export import check_scan_memory, export_matrix, on_every_rank, with_intensity
from ebleak.commands.options import refuse_unused
from ebleak.config.checks import check_schedule
from ebleak.errors import EbleakError
from ebleak.formats.outputs import check_output, record
from ebleak.limits import check_nside
from ebleak.methods.config import parse_config
from ebleak.parallel.blocks import Comm
from ebleak.parallel.cores import from_root
from ebleak.text import read_text

HDF5_SUFFIXES = (".h5", ".hdf5")


def _from_config(arguments: argparse.Namespace, comm: Comm) -> None:
    reason = "on a config, whose settings --set changes"
    refuse_unused(arguments, ("nside", "poly_order", "ground_order"), reason)
    path = arguments.sources[0]
    config = from_root(lambda: parse_config(read_text(path, "config"), path, arguments.set), comm)
    check_schedule(config)
    if config.filters.common_mode:
        raise EbleakError(
            "a common-mode filter makes the observation matrix dense, so it is not written. Set "
            "filters.common_mode = false, or apply it in a study."
        )

    from ebleak.ground.scan import detector_scans, filter_orders, own_units
    from ebleak.ground.schedule import parse_schedule, schedule_text
    from ebleak.ground.sizes import estimate_sizes

    schedule = parse_schedule(from_root(lambda: schedule_text(config), comm), "the schedule")
    samples = estimate_sizes(config, schedule).samples / 2 / comm.size
    check_scan_memory(samples, *filter_orders(config.filters))
    units, nside = own_units(schedule, config.instrument, comm), config.sky.nside
    scans = on_every_rank(
        lambda: detector_scans(schedule, units, config.instrument, config.filters, nside), comm
    )
    sections = {"sky", "site", "patches", "schedule", "instrument", "filters"}
    settings = {"command": "obsmat", **config.model_dump(include=sections)}
    export_matrix(
        arguments.out,
        list(map(with_intensity, scans)),
        nside,
        comm,
        record=record(settings, [path, Path(config.schedule.file)]),
        overwrite=arguments.overwrite,
    )


def _set_trait(operators: dict[str, Any], assignment: str) -> None:
    from traitlets import TraitError

    from ebleak.analysis.filterbin import UNSUPPORTED, refusal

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
    if section == "filterbin" and name in UNSUPPORTED and value["value"]:
        raise refusal([name])
    try:
        setattr(operators[section], name, value["value"])
    except (TraitError, TypeError, ValueError, RuntimeError) as error:
        raise EbleakError(f"TOAST refuses --set {assignment}: {error}") from None


def _from_observations(arguments: argparse.Namespace, paths: list[Path], comm: Comm) -> None:
    orders = (arguments.poly_order, arguments.ground_order)
    if arguments.nside is None or None in orders or min(orders) < -1:
        raise EbleakError(
            "observations do not record how they are mapped. Give --nside, --poly-order and "
            "--ground-order, with -1 for a filter that is off."
        )
    check_nside(arguments.nside, "the observation matrix")
    if len({path.resolve() for path in paths}) < len(paths):
        raise EbleakError("an observation is given twice, which would double its weight.")

    from ebleak.analysis.filterbin import MatrixBuilder
    from ebleak.config.schema import Filters
    from ebleak.ground.observations import read_observation
    from ebleak.ground.timestream import filterbin_operator
    from ebleak.ground.toolkit import defaults

    filters = Filters(poly_order=orders[0], ground_order=orders[1])
    filterbin = filterbin_operator(arguments.nside, filters, ".", "IQU")
    pixels, weights = filterbin.binning.pixel_pointing, filterbin.binning.stokes_weights
    operators = {"filterbin": filterbin, "binning": filterbin.binning, "pixels": pixels}
    operators |= {"weights": weights, "pointing": pixels.detector_pointing}
    for assignment in arguments.set:
        _set_trait(operators, assignment)
    chosen = any(item.replace(" ", "").startswith("weights.hwp_angle=") for item in arguments.set)
    builder = MatrixBuilder(filterbin)

    def collect() -> None:
        for path in paths[comm.rank :: comm.size]:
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
            builder.add(data)
            data.clear()

    on_every_rank(collect, comm)
    builder.write(arguments.out, comm, overwrite=arguments.overwrite, inputs=paths)


def _is_observation(path: Path) -> bool:
    return path.suffix.lower() in HDF5_SUFFIXES or (path.is_file() and h5py.is_hdf5(path))


def write_matrix(arguments: argparse.Namespace, comm: Comm) -> None:
    """Write the matrix of a config or of observations. Collective."""
    paths = [
        path
        for source in arguments.sources
        for path in (
            filter(_is_observation, sorted(source.rglob("*"))) if source.is_dir() else [source]
        )
    ]
    check_output(arguments.out, overwrite=arguments.overwrite, inputs=paths)
    if paths and all(map(_is_observation, paths)):
        _from_observations(arguments, paths, comm)
    elif len(paths) == 1:
        _from_config(arguments, comm)
    else:
        raise EbleakError("give one config, or observations that TOAST saved as HDF5.")
