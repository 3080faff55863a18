"""The step that corrects a map for a model R' of the true filters R, with one pass of a sky e:

    m - (R e - R' e).

`methods.refinement` has the algebra. Here a pass is checked to be what it is said to be.
"""

from dataclasses import dataclass

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.passes import History, Loop
from ebleak.geometry.cover import OF_A_MODEL, check_cover
from ebleak.geometry.patch import Array, Patch, as_complex
from ebleak.geometry.stokes import as_qu, as_weights
from ebleak.geometry.table import grid_of
from ebleak.geometry.transforms import Transforms
from ebleak.ground.stand_ins import NoFilter
from ebleak.methods.refinement import corrected, model_error, overlaps, weighted_norm
from ebleak.pipeline.dataset import Band
from ebleak.pipeline.marks import is_missing, marks_on

# A filtered sky correlates better than this with the model's map of it, or with the sky.
ALIKE = 0.45
# Its amplitude over the model's is between these.
GAINS = (0.6, 1.6)
# Its power over its overlap with the sky is the share that the filters keep of its modes.
KEPT_SHARES = (0.45, 1.2)
# No filter amplifies a change of the sky so much, and a file's rounding is under the share next.
MOST_GAIN, ROUNDING = 3.0, 1e-5


class StaleError(EbleakError):
    """The pipeline's map is that of an earlier pass."""


def fingerprint(qu: Array) -> list[float]:
    """Return a few numbers by which a map is known again, also after rounding to 32 bits."""
    values = np.asarray(qu)[:, qu.any(axis=0)].ravel()
    directions = np.sin(np.arange(values.size) ** 1.5 * np.array([[1.0], [2.0], [3.0]]))
    return [float(f"{x:.9g}") for x in directions @ values / np.linalg.norm(values)]


def is_same(first: list[float], second: list[float]) -> bool:
    """Say whether two fingerprints are of one map."""
    return bool(np.allclose(first, second, rtol=0, atol=1e-6))


def _correlation(first: Array, second: Array) -> float:
    return float(np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second)))


def fault_of(sky: Array, seen: Array, modelled: Array | None, *, any_gain: bool = False) -> str:
    """Say why `seen` is not the filtered `sky`, if it is not. All have the shape (2, pixels)."""
    likenesses = [sky] if modelled is None else [sky, modelled]

    def likeness(signs: Array | float) -> float:
        return max(_correlation(signs * seen, other) for other in likenesses)

    alike, ratio = likeness(1.0), np.linalg.norm(seen) / np.linalg.norm(likenesses[-1])
    is_exact = modelled is not None and _correlation(seen, modelled) > 1 - 1e-6
    if _correlation(seen, sky) > 1 - 1e-9 and not is_exact:
        return "it has not been filtered. Send the sky through your pipeline, and give the result"
    if likeness(-1.0) > max(ALIKE, likeness(np.c_[[1, -1]]), likeness(np.c_[[-1, 1]])):
        return "it has the other sign. Give the filtered sky itself, and not the data less it"
    if likeness(np.c_[[1, -1]]) > max(ALIKE, alike):
        return (
            "its U has the other sign. Check the convention, COSMO or IAU, going in and coming out"
        )
    if likeness(np.c_[[-1, 1]]) > max(ALIKE, alike):
        return "its Q has the other sign. Check the convention of your polarisation angle"
    if alike < ALIKE:
        return (
            f"its correlation with that sky is only {alike:.2f}. Check that it is of this sky "
            "and pass, and in the map's frame and pixel order"
        )
    if not 1 / 30 < ratio < 30:
        return f"it is {ratio:.2g} times the sky. Check the units, going in and coming out"
    if not (any_gain or _has_amplitude(sky, seen, modelled)):
        return (
            f"no filter would leave it with {ratio:.2g} times the expected amplitude. Check that "
            "your pipeline adds no data and no noise to the sky, and applies no gain or beam. Mask "
            "any pixels whose polarisation it can hardly solve for"
        )
    return ""


def _has_amplitude(sky: Array, seen: Array, modelled: Array | None) -> bool:
    """Say whether a filtered sky is about as bright as the model's, or as a filter may leave it."""
    length = np.linalg.norm(seen)
    if modelled is not None and GAINS[0] < length / np.linalg.norm(modelled) < GAINS[1]:
        return True
    # A few pixels that are poorly cross-linked can swell the share, but not the median pixel.
    share = length**2 / np.vdot(seen, sky)
    of_seen, of_sky = (np.median(np.hypot(*qu)) for qu in (seen, sky))
    is_too_bright = share > KEPT_SHARES[1] and of_seen > KEPT_SHARES[1] * of_sky
    return bool(share > KEPT_SHARES[0] and not is_too_bright)


def check_unfiltered(sky: Array, seen: Array, observed: Array, what: str) -> None:
    """Refuse a sky that lacks `observed` pixels, or that was swapped with its map `seen`."""
    swapped = seen.any(axis=0).all() and not sky.any(axis=0).all()
    has_sky = grid_of(observed).take(sky.any(axis=0), grid_of(sky))
    if swapped or not has_sky[observed].all():
        raise EbleakError(
            f"the sky behind {what} is cut short, like a filtered map. Give the unfiltered sky "
            "first, and what your pipeline made of it second."
        )


def check_filtered(sky: Array, seen: Array, weights: Array, what: str) -> None:
    """Refuse a whole map that is not that of a `sky`, in the pixels that have some weight."""
    cure = "Filter the sky with the scans, flags, frame and pixel order of the map"
    check_cover(seen.any(axis=0)[weights > 0], what, cure=cure, otherwise="are left out")
    kept = (weights > 0) & seen.any(axis=0)
    roots = np.sqrt(np.asarray(weights[kept]))
    if fault := fault_of(roots * sky[:, kept], roots * seen[:, kept], None):
        raise EbleakError(f"{what} is not your pipeline's map of its sky: {fault}.")


def check_calibration(band: Band, sky: Array, seen: Array, modelled: Array, what: str) -> None:
    """Check a B-only sky that is to compare a band's pipeline with its model.

    `sky` is on the pixels of the band's filters. `seen` is the pipeline's map of it, which messages
    call `what`, and `modelled` the model's, both on the band's pixels.
    """
    assert band.filters is not None
    sky_patch, inside = band.filters.patch, band.weights > 0
    ee, bb = np.sum(np.abs(Transforms(sky_patch).spin_modes(as_complex(sky), 2, 2)) ** 2, axis=1)
    maps = (band.patch.take(sky[None], sky_patch), seen, modelled)
    sky, seen, modelled = (values.reshape(-1, 2)[inside].T for values in maps)
    if fault := fault_of(sky, seen, modelled, any_gain=True):
        raise EbleakError(f"{what} is not your pipeline's map of its sky: {fault}.")
    if ee > 2 * bb:
        raise EbleakError(
            f"the sky behind {what} has E modes, whose leakage would pass for signal. Give skies "
            "of B modes alone."
        )
    if not _has_amplitude(sky, seen, modelled):
        warn(
            "the transfer simulations are far from the model's in amplitude. Check that your "
            "pipeline adds no noise and applies no gain or beam, and that the model filters alike."
        )


@dataclass(frozen=True, eq=False)
class Pass:
    """A sky as the pipeline has `seen` it and as it is `modelled`, on the model's patch.

    Both are zero but in the pixels that are `kept`.
    """

    patch: Patch
    kept: Array
    seen: Array
    modelled: Array

    @classmethod
    def of(
        cls, model: ObservationMatrix, sky: Array, seen: Array, hits: Array, what: str
    ) -> "Pass":
        """Check a pass on the pixels that have `hits`. Messages call the pipeline's map `what`."""
        observed = hits > 0
        grid, like = grid_of(observed), "the map"
        sky = as_qu(sky, "the sky of a pass", grid=grid, like=like)
        seen, kept = (
            as_qu(seen, what, grid=grid, like=like),
            observed & model.footprint_for(observed),
        )
        check_unfiltered(sky, seen, kept, what)
        cure = "Filter the sky with the scans, flags, frame and pixel order of the map"
        check_cover(seen.any(axis=0)[kept], what, cure=cure, otherwise="are left out")
        kept &= seen.any(axis=0)
        modelled = model.observe(sky)
        roots = np.sqrt(np.asarray(hits[kept]))
        expected = None if isinstance(model, NoFilter) else roots * modelled[:, kept]
        if fault := fault_of(roots * sky[:, kept], roots * seen[:, kept], expected):
            raise EbleakError(f"{what} is not your pipeline's map of its sky: {fault}.")
        patch = model.patch
        return cls(
            patch, patch.cut_scalar(kept), patch.cut(seen * kept), patch.cut(modelled * kept)
        )

    def error(self, hits: Array) -> float:
        """Return the model's error. `hits` has a weight for each pixel of the patch."""
        return model_error(self.seen, self.modelled, hits)

    def correct(self, qu: Array) -> Array:
        """Return a whole map, corrected, and zero in the pixels that are not kept."""
        values = self.kept.repeat(2) * self.patch.cut(qu)
        return self.patch.expand(corrected(values, self.seen, self.modelled), grid_of(qu))


def covered(qu: Array, model: ObservationMatrix) -> Array:
    """Return the pixels of a map that the model has too, having checked that they are most."""
    observed, footprint = qu.any(axis=0), model.footprint_for(qu)
    if not observed.any():
        raise EbleakError("the map has no observed pixel. Give a polarisation map.")
    check_cover(
        footprint[observed],
        "the observation matrix",
        cure=(
            "Make the model from more of the detectors and scans, and check ",
            Setting("obsmat_order", "order"),
        ),
        otherwise="are left out",
        tolerated=OF_A_MODEL,
    )
    return observed & footprint


def _check_history(qu: Array, seen: Array, history: History, what: str) -> None:
    # Once the skies have stopped changing, their maps cannot be told apart, and need not be.
    latest = fingerprint(seen)
    for number, earlier in enumerate(history.earlier, 1):
        if is_same(latest, earlier) and history.step > 1e-4:
            raise StaleError(
                f"{what} is of pass {number}, but its sky is that of pass {history.number}. Send "
                "this sky through your pipeline, and give the result."
            )
    if not is_same(fingerprint(qu), history.source):
        warn(
            "the sky of the pass was made from another map, and brings a little of that map's "
            "noise into this one. For cross spectra with no noise bias, refine each split itself."
        )


def _unexplained(
    model: ObservationMatrix, sky: Array, checked: Pass, loop: Loop, weights: Array, what: str
) -> Array:
    """Return what the earlier passes and the model do not predict of a pass, if it is linear.

    Most of its `sky`, on the patch, is a combination of theirs, whose map is known.
    """
    patch = model.patch
    weights = (weights > 0) * patch.cut_scalar(loop.patch.expand_scalar(loop.hits))
    skies = Transforms(patch).e_map(loop.modes) + marks_on(patch, loop.marks)
    products = overlaps(np.vstack([skies, sky]), weights)
    shares = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-12)[0]
    new, of_new = sky - shares @ skies, checked.seen - shares @ patch.take(loop.seen, loop.patch)
    rounding = ROUNDING * (1 + np.abs(shares).sum()) * weighted_norm(sky, weights)
    if weighted_norm(of_new, weights) > MOST_GAIN * weighted_norm(new, weights) + rounding:
        raise EbleakError(
            f"{what} differs from the earlier passes by far more than its sky does. It is of "
            "another split, or your pipeline has changed or is not linear. Check that it adds no "
            "noise, and that it keeps the flags and the fitted settings of the data. If it makes "
            "something of an empty sky, give ",
            Setting("empty_pass"),
            " in every call.",
        )
    return (weights > 0).repeat(2) * (of_new - model.apply(new[None])[0])


def pass_of_map(
    qu: Array,
    model: ObservationMatrix,
    sky: Array,
    seen: Array,
    *,
    history: History | None = None,
    hits: Array | None = None,
    what: str = "the filtered sky",
) -> Pass:
    """Return a pass, having checked that it can correct this map. `hits` is a whole map."""
    observed = covered(qu, model)
    if hits is not None:
        observed &= hits > 0
    if not observed.any():
        raise EbleakError("the hit map has no pixel of the map. Check its frame.")
    checked = Pass.of(model, sky, seen, observed * (1.0 if hits is None else hits), what)
    values = checked.kept.repeat(2) * model.patch.cut(qu)
    if _correlation(values, checked.seen) > 1 - 1e-12:
        raise EbleakError(f"{what} is the map itself. Give what your pipeline made of the sky.")
    # An estimate of the map's own E modes is in the map in full, however noisy that is.
    if (held := np.vdot(values, checked.seen) / np.vdot(checked.seen, checked.seen)) < 0.5:
        raise EbleakError(
            f"the sky behind {what} is not this map's: the map holds {held:.2g} times that file, "
            "where 1 is expected. Give a sky that `ebleak refine` made from this map, in the same "
            "units, and add nothing to it."
        )
    weights = checked.kept * (1.0 if hits is None else model.patch.cut_scalar(hits))
    if history:
        _check_history(qu, as_qu(seen, what, grid=grid_of(qu)), history, what)
        difference, loop = checked.seen - checked.modelled, history.loop
        if loop and len(loop.seen) and is_same(fingerprint(qu), history.source):
            on_patch = model.patch.cut(as_qu(sky, "the sky of a pass", grid=grid_of(qu)))
            difference = _unexplained(model, on_patch, checked, loop, weights, what)
        if history.mark and is_missing(history.mark, model, difference, weights):
            raise EbleakError(
                f"{what} lacks the mark of its sky, so it is of another pass or another split, or "
                "your pipeline smoothed the sky. Scan this sky pixel by pixel, with no beam."
            )
    return checked


def apply_pass(
    ground: Array, model: ObservationMatrix, sky: Array, seen: Array, *, hits: Array | None = None
) -> Array:
    """Return m - (R e - R' e): a map as the model R' would have made it. Purify it with the model.

    Parameters
    ----------
    ground
        The map m: Q, U or I, Q, U in uK_CMB and the COSMO convention, HEALPix or CAR.
    model
        R', a model of the true filters R.
    sky, seen
        e, an estimate of the map's E modes as `refine_map` makes it, and R e, the pipeline's
        noiseless map of that. Both are in the form of `ground`.
    hits
        One whole map, which weights the pixels in the check of the model's error.

    Returns
    -------
    Array
        Q and U in uK on the map's grid, with zero in the pixels that the model lacks.
    """
    qu = as_qu(ground, "the map")
    if hits is not None:
        hits = as_weights(hits, "the hit map", grid=grid_of(qu), like="the map")
    return pass_of_map(qu, model, sky, seen, hits=hits).correct(qu)
