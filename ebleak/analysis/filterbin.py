"""The observation matrix of a user's own FilterBin and observations."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np

from ebleak.analysis.export import check_scan_memory
from ebleak.errors import EbleakError
from ebleak.formats.outputs import record
from ebleak.formats.parts import Layout
from ebleak.geometry.patch import Array
from ebleak.ground.filters import SINGULAR, filter_basis
from ebleak.ground.operator import DetectorScan
from ebleak.ground.toolkit import toast
from ebleak.limits import check_nside
from ebleak.parallel.blocks import Comm

# FilterBin's traits that the factored matrix has no term for, when they are set.
UNSUPPORTED = (
    "hwp_filter_order",
    "ground_filter_bin_width",
    "split_ground_template",
    "ground_template_expansion_order",
    "ground_template_time_step",
    "deproject_map",
    "precomputed_templates",
    "filter_config_file",
    "maskfile",
    "noiseweight_obs_matrix",
)


def refusal(names: Sequence[str]) -> EbleakError:
    """Return the error for settings that cannot be represented."""
    return EbleakError(
        f"ebleak cannot represent FilterBin's {', '.join(names)}: it knows subscan polynomials and "
        "one Legendre ground template a scan. Turn that off, use FilterBin's write_obs_matrix, or "
        "clean with --observed-template, which needs no matrix."
    )


def _check_filterbin(filterbin: toast.ops.FilterBin) -> None:
    """Refuse, by name, every setting under which our matrix would not be FilterBin's."""
    binning = filterbin.binning if isinstance(filterbin, toast.ops.FilterBin) else None
    if binning is None or binning.pixel_pointing is None or binning.stokes_weights is None:
        raise EbleakError("give a FilterBin whose binning has pixel_pointing and stokes_weights.")
    pixels, weights = binning.pixel_pointing, binning.stokes_weights
    values = {name: getattr(filterbin, name) for name in UNSUPPORTED}
    faults = {name: isinstance(value, u.Quantity) or bool(value) for name, value in values.items()}
    faults |= {
        "nskip": filterbin.nskip != 1,
        "template_rcond_limit": filterbin.template_rcond_limit < SINGULAR,
        "shared_flags = None": filterbin.shared_flags is None,
        "det_flags = None": filterbin.det_flags is None,
        "binning.pre_process": getattr(binning, "pre_process", None) is not None,
        "binning.pixel_pointing, which is not PixelsHealpix": not isinstance(
            pixels, toast.ops.PixelsHealpix
        ),
        "binning.pixel_pointing.view": (pixels.view or pixels.detector_pointing.view) is not None,
        f"binning.stokes_weights.mode = {weights.mode}": weights.mode not in ("IQU", "QU"),
    }
    if any(faults.values()):
        raise refusal([name for name, fault in faults.items() if fault])
    check_nside(pixels.nside, "the observation matrix")
    if min(filterbin.poly_filter_order or 0, filterbin.ground_filter_order or 0) < 0:
        raise EbleakError("a filter's order is negative. Give None to turn the filter off.")


def _azimuth_phase(observation: toast.Observation, filterbin: toast.ops.FilterBin) -> Array:
    if filterbin.ground_filter_order is None:
        return np.zeros(observation.n_local_samples)
    low, high = (observation[f"scan_{end}_az"].to_value(u.rad) for end in ("min", "max"))
    return 2 * (np.unwrap(observation.shared[filterbin.azimuth].data) - low) / (high - low) - 1


def _subscans(observation: toast.Observation, filterbin: toast.ops.FilterBin) -> Array:
    if filterbin.poly_filter_order is None:
        return np.empty((0, 2), int)
    rate = observation.telescope.focalplane.sample_rate.to_value(u.Hz)
    start = int(filterbin.poly_filter_view_crop_start * rate)
    end = int(filterbin.poly_filter_view_crop_end * rate)
    views = observation.intervals[filterbin.poly_filter_view]
    return np.array([(view.first + start, max(view.last - end, 0)) for view in views], dtype=int)


def _check_contents(observation: toast.Observation, filterbin: toast.ops.FilterBin) -> None:
    binning = filterbin.binning
    needed = [
        (observation, binning.noise_model, "binning.noise_model"),
        (observation.shared, filterbin.shared_flags, "filterbin.shared_flags"),
        (observation.detdata, filterbin.det_flags, "filterbin.det_flags"),
        (
            observation.shared,
            binning.pixel_pointing.detector_pointing.boresight,
            "pointing.boresight",
        ),
    ]
    if filterbin.poly_filter_order is not None and filterbin.poly_filter_view is not None:
        view = filterbin.poly_filter_view
        needed.append((observation.intervals, view, "filterbin.poly_filter_view"))
    if filterbin.ground_filter_order is not None:
        needed.append((observation.shared, filterbin.azimuth, "filterbin.azimuth"))
        needed += [(observation, f"scan_{end}_az", "the ground filter") for end in ("min", "max")]
    for holder, key, setting in needed:
        if key not in holder:
            raise EbleakError(
                f"the observation {observation.name} has no {key!r}, which {setting} asks for. "
                f"Add it, or change that setting; it has {', '.join(map(str, holder.keys()))}."
            )
    if observation.n_local_samples != observation.n_all_samples:
        raise EbleakError(
            f"the observation {observation.name} is split among ranks in time. Distribute it by "
            "detector, as FilterBin needs."
        )


def _detector_scans(
    data: toast.Data, filterbin: toast.ops.FilterBin, detectors: Sequence[str] | None = None
) -> Iterator[DetectorScan]:
    """Yield this rank's detector-scans as FilterBin would filter, flag and weight them."""
    binning = filterbin.binning
    pixels, weights = binning.pixel_pointing, binning.stokes_weights
    for observation in data.obs:
        _check_contents(observation, filterbin)
        names = observation.select_local_detectors(detectors, flagmask=filterbin.det_mask)
        if names != observation.select_local_detectors(detectors, flagmask=binning.det_mask):
            raise refusal(["det_mask, which keeps other detectors than binning.det_mask"])
        shared = observation.shared[filterbin.shared_flags].data
        phase, subscans = _azimuth_phase(observation, filterbin), _subscans(observation, filterbin)
        alone, present = data.select(obs_uid=observation.uid), set(observation.detdata.keys())
        for name in names:
            own = observation.detdata[filterbin.det_flags][name]
            fitted, binned = (
                (shared & masks.shared_flag_mask == 0, own & masks.det_flag_mask == 0)
                for masks in (filterbin, binning)
            )
            if np.any((fitted[0] & fitted[1]) != (binned[0] & binned[1])):
                raise refusal(["shared_flag_mask or det_flag_mask, which is not the binning's"])
            basis = filter_basis(
                azimuth_phase=phase,
                subscans=subscans,
                shared_good=fitted[0],
                detector_good=fitted[1],
                poly_order=filterbin.poly_filter_order,
                ground_order=filterbin.ground_filter_order,
            )
            weight = observation[binning.noise_model].detector_weight(name).to_value(u.K**-2)
            if not basis.good.any() or weight == 0:
                continue
            for operator in (pixels, weights):
                operator.apply(alone, detectors=[name])
            hit = np.array(observation.detdata[pixels.pixels][name], dtype=np.int64)
            if np.any(hit[basis.good] < 0) or not 0 < weight < np.inf:
                raise EbleakError(
                    f"the detector {name} of {observation.name} has unflagged samples with no "
                    "pointing, or a weight that is negative or infinite. Flag it."
                )
            hit = np.maximum(hit, 0)
            hit = hp.nest2ring(pixels.nside, hit) if pixels.nest else hit
            streams = np.array(observation.detdata[weights.weights][name], dtype=float)[None]
            yield DetectorScan(hit.astype(np.int32), streams, basis, weight)
        for key in set(observation.detdata.keys()) - present:
            del observation.detdata[key]


def _settings(operator: toast.ops.Operator) -> dict[str, object]:
    """Return the traits of an operator, and of those inside it, that are not at their defaults."""
    changed = {}
    for name, trait in operator.traits().items():
        value = getattr(operator, name)
        if isinstance(value, toast.ops.Operator):
            changed[name] = _settings(value)
        elif name != "name" and str(value) != str(trait.default()):
            changed[name] = value
    return {"class": type(operator).__name__, **changed}


class FilterBinModel:
    """A FilterBin that ebleak can represent, and the `layout` of its matrix."""

    def __init__(self, filterbin: toast.ops.FilterBin) -> None:
        _check_filterbin(filterbin)
        self._filterbin = filterbin
        pixels, weights = filterbin.binning.pixel_pointing, filterbin.binning.stokes_weights
        self.layout = Layout(
            pixels.nside,
            stokes=len(weights.mode),
            order="NESTED" if pixels.nest else "RING",
            convention="IAU" if getattr(weights, "IAU", False) else "COSMO",
            rcond=filterbin.rcond_threshold,
        )
        self._observations: set[str] = set()

    def scans(
        self, data: toast.Data, detectors: Sequence[str] | None = None
    ) -> Iterator[DetectorScan]:
        """Yield this rank's detector-scans of some observations."""
        filterbin = self._filterbin
        samples = max((item.n_local_samples for item in data.obs), default=0)
        check_scan_memory(samples, filterbin.poly_filter_order, filterbin.ground_filter_order)
        yield from _detector_scans(data, filterbin, detectors)
        self._observations.update(observation.name for observation in data.obs)

    def record(self, comm: Comm, inputs: Sequence[Path] = ()) -> str:
        """Return a record of the settings, the observations so far and any `inputs`. Collective."""
        names = sorted(set().union(*comm.allgather(self._observations)))
        settings = {"filterbin": _settings(self._filterbin), "observations": names}
        return comm.bcast(record(settings, inputs if comm.rank == 0 else ()))
