"""The steps that report a band's passes, and that allow for the leakage which they leave.

The simulations go through the model, and know nothing of that leakage. It is the sum of the changes
that further passes would make. If each is c times the one before, that sum is c / (1 - c) times the
last change, and the method measures its BB as it does the data's. That power is taken off with the
mean leakage. It is known to about a factor of 2, so all of it enters the covariance too.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ebleak.errors import warn
from ebleak.geometry.patch import Array
from ebleak.pipeline.band_powers import measure
from ebleak.pipeline.convergence import CONVERGED, next_change
from ebleak.pipeline.cross_spectra import ARRAYS, crossed
from ebleak.pipeline.dataset import Band, Maps, Passes
from ebleak.pipeline.refinement import still_to_come
from ebleak.pipeline.response import calibration_factors
from ebleak.pipeline.road import Road
from ebleak.pipeline.treatment import Treatment
from ebleak.runs.keys import digest
from ebleak.runs.store import Deferred, Rows

# The contraction of passes whose skies do not record theirs, from the second pass on.
USUAL_CONTRACTION = 0.5
# `ebleak refine` has no true error bars. If it found convergence, these may show so much more.
LEEWAY = 2.0
# A fitted angle of more than this, in degrees, has changed what the passes should have taken.
NOTABLE_ANGLE = 0.5
# A mean leakage draws a warning if the model's error on it is this share of an error bar.
NOTABLE_BIAS = 0.2


def _contraction(passes: Passes) -> float:
    if passes.contraction is not None:
        return passes.contraction
    return USUAL_CONTRACTION if passes.count > 1 else min(passes.model_errors[-1], 0.5)


def _maps_of(band: Band, rows: int) -> Array:
    """Return what the passes leave of a part's splits, and then those after ever fewer passes."""
    values, passes = band.splits.values, band.passes
    if passes is None:
        return np.array([0 * values, *[values] * (rows - 1)])
    taken = np.pad(passes.taken, ((1, 0), (0, 0), (0, 0)))[::-1]
    left = still_to_come(_contraction(passes)) * (taken[0] - taken[1])
    earlier = [values + taken[0] - taken[min(row, len(taken) - 1)] for row in range(1, rows)]
    return np.array([left, *earlier])


def measure_passes(road: Road) -> None:
    """Set `road.leftover` and `road.earlier`, and take the former off the data's BB."""
    records = [band.passes for band in road.bands if band.passes]
    if not records or not road.options.of_splits:
        return
    rows, stacks = 1 + max(len(passes.taken) for passes in records), list[Rows | Deferred]()

    def stack(_: int, treatment: Treatment) -> None:
        maps = _maps_of(treatment.band, rows)
        key = treatment.key("maps", "passes", digest(maps.astype(np.float32)))
        stacks.append(treatment.stacks(key, rows, maps.shape[1], lambda x: Maps.of(maps[list(x)])))

    road.band_by_band(stack)
    powers = road.job.store.whole(crossed(road, "passes", stacks), ARRAYS["BB"])
    shares, calibration = np.ones(sum(road.layout.counts)), road.bb.calibration
    left, data = calibration.band_powers(powers[0], road.layout, shares), road.data["BB"]
    road.leftover = np.array([road.pairing.cross(left, pair) for pair in road.pairing.pairs])
    earlier = (measure(road, {"BB": values})["BB"].cross for values in powers[1:])
    road.earlier = np.array([data.cross, *earlier])
    # The passes of the first release keep the band powers that they gave.
    if all(passes.contraction is not None for passes in records):
        road.data["BB"] = replace(
            data, cross=data.cross - road.leftover, leakage=data.leakage + road.leftover
        )


def _add_to_covariance(road: Road) -> None:
    """Add the error of the leftover, and the scatter of its chance correlation with the maps."""
    assert road.covariance is not None and road.leftover is not None
    pairing, kept = road.pairing, road.pairing.noise_free()
    autos = [pairing.pairs.index((band, band)) for band in pairing.bands]
    growth = 1 + np.abs(road.leftover[autos] / road.simulated["BB"].total.mean(axis=0)[autos])
    factors = np.array([growth[a] * growth[b] for a, b in pairing.pairs])[kept].ravel()
    left, matrix = road.leftover[kept].ravel(), road.covariance.matrix.copy()
    of_bb = matrix[: left.size, : left.size]
    of_bb += np.diag((factors - 1) * of_bb.diagonal()) + np.outer(left, left)
    road.covariance = replace(road.covariance, matrix=matrix)


def _changes(road: Road, band: int, count: int) -> list[float]:
    """Return how far each of the last passes moved the worst of a band's powers, in error bars.

    The error bars are those without what the passes leave.
    """
    assert road.earlier is not None
    kept, own = road.pairing.noise_free(), road.pairing.pairs.index((band, band))
    if road.covariance is None or not road.simulated:
        return []
    errors = np.sqrt(road.covariance.matrix.diagonal()).reshape(-1, road.used.size)
    # A lone map with no known noise has only its cross spectra.
    rows = [own] if own in kept else [n for n in kept if band in road.pairing.pairs[n]]
    moves = np.abs(np.diff(road.earlier[: count + 1, rows], axis=0))
    return np.max(moves / errors[[kept.index(n) for n in rows]], axis=(1, 2))[::-1].tolist()


def _entry(road: Road, band: int, factors: tuple[Array, Array] | None) -> dict[str, Any]:
    assert road.leftover is not None
    parts = road.pairing.parts_of(band)
    records = [x for part in parts if (x := road.bands[part].passes)]
    worst = max(records, key=lambda passes: passes.model_errors[-1])
    changes, expected, converged = _changes(road, band, len(worst.taken)), None, None
    if changes:
        expected = next_change(changes[-1], float(np.mean(list(map(_contraction, records)))))
        converged = expected <= CONVERGED * (LEEWAY if worst.is_finished else 1)
    elif worst.is_finished:
        converged = True
    refined = road.bands[parts[0]].series.get("refined_simulations")
    return {
        "count": min(passes.count for passes in records),
        "model_error": worst.model_errors[-1],
        "model_errors": worst.model_errors,
        "has_model": worst.model == "given",
        "model_is_fitted": worst.model == "fitted",
        "converged": converged,
        "changes": changes,
        "expected_change": expected,
        "transfer_factors": factors and factors[0].tolist(),
        "transfer_factor_errors": factors and factors[1].tolist(),
        "left": road.leftover[road.pairing.pairs.index((band, band))].tolist(),
        "left_is_subtracted": all(x.passes.contraction is not None for x in road.bands if x.passes),
        "refined_simulations": refined.count if refined else 0,
    }


def _warn_of_mean_leakage(road: Road, band: int, model_error: float) -> None:
    """Warn of a method that leaves the model's leakage in, of which only the mean is taken off."""
    assert road.covariance is not None
    kept, own = road.pairing.noise_free(), road.pairing.pairs.index((band, band))
    if own not in kept:
        return
    errors = np.sqrt(road.covariance.matrix.diagonal()).reshape(-1, road.used.size)[kept.index(own)]
    if np.any(model_error * np.abs(road.data["BB"].leakage[own]) > NOTABLE_BIAS * errors):
        warn(
            f"the mean leakage of the band {road.pairing.names[band]} is the model's, and passes "
            "do not make that exact for a method that does not purify with the matrix. Its BB may "
            "be biased. Use it to compare error bars, and take r from `resolvent` or `optimal`."
        )


def _warn_of(road: Road, band: int, entry: dict[str, Any]) -> None:
    name, removed = road.pairing.names[band], road.removed[band]
    if entry["converged"] is False:
        warn(
            f"the passes of the band {name} have not converged: after {entry['count']}, another "
            f"would move a band power by {entry['expected_change']:.2g} error bars. What they "
            "leave is known only roughly, and swells the error bars. Go on with `ebleak refine`, "
            f"if need be with --passes {entry['count'] + 1}."
        )
    if entry["transfer_factors"] is None and entry["has_model"]:
        warn(
            f"the transfer function of {name} is the model's, and may be off by twice the model's "
            "error. Give about ten B-only `transfer_skies`, filtered as `transfer_simulations`."
        )
    if not entry["has_model"] and "transfer_simulations" not in road.first_part(band).series:
        warn(
            f"the band {name} has no transfer function, so its BB comes out low. Make its passes "
            "with `ebleak refine MAPS.toml`, which measures that."
        )
    elif not entry["has_model"] and not entry["model_is_fitted"]:
        warn(
            f"the band {name} has no model, so its windows and simulations know nothing of the "
            "modes that the filters remove, and its error bars come out low. Make its passes with "
            "`ebleak refine MAPS.toml`, which fits one."
        )
    if not road.treatments[0].purifies and road.covariance is not None:
        _warn_of_mean_leakage(road, band, entry["model_error"])
    turned = removed.angle_deg - road.first_part(band).corrections.angle_deg
    if abs(turned) > NOTABLE_ANGLE:
        warn(
            f"the band {name} had its passes before its angle was fitted, and they leave more "
            f"leakage than is allowed for. Give bands.{name}.angle_deg = {removed.angle_deg:.2f}, "
            "and call `ebleak refine` again."
        )


def report_passes(road: Road) -> None:
    """Set `road.findings["passes"]` on rank 0, and add what they leave to the covariance."""
    if road.leftover is None:
        return
    bands = [band for band in road.pairing.bands if road.first_part(band).passes]
    factors = calibration_factors(road) if "seen" in road.powers else None
    if road.job.comm.rank:
        return
    found = road.findings["passes"] = {}
    for band in bands:
        parts, used = road.pairing.parts_of(band), np.isin(road.bins.asked, road.used)
        own = factors and (factors[0][parts][:, used].mean(0), factors[1][parts][:, used].mean(0))
        found[road.pairing.names[band]] = entry = _entry(road, band, own)
        _warn_of(road, band, entry)
    unrefined = road.has("simulations") and not road.has("refined_simulations")
    if unrefined or road.has("leakage_simulations"):
        warn(
            "the maps have passes and the simulations have none, so they must be made with the "
            "model: your pipeline's own would leak. Give simulations.refined, or "
            "`noise_simulations`."
        )
    if road.covariance is not None:
        _add_to_covariance(road)
