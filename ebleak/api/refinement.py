"""The passes of a single map, for `refine_map` and for `ebleak refine MAP`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ebleak.errors import EbleakError, warn
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.passes import History
from ebleak.geometry.patch import Array
from ebleak.geometry.stokes import as_qu, as_weights
from ebleak.geometry.table import grid_of
from ebleak.ground.cost import LONE
from ebleak.ground.stand_ins import NoFilter
from ebleak.methods.refinement import DEGREE
from ebleak.pipeline.costs import product_cost, whole_map_seconds, work_of
from ebleak.pipeline.marks import mark_map
from ebleak.pipeline.passes import fingerprint, is_same
from ebleak.pipeline.refinement import Mixture, Refiner, contraction, sky_of, still_to_come
from ebleak.pipeline.survey import Filters, deepest_variance, job_of
from ebleak.pipeline.wiener_inputs import hits_of, spectrum_of, variance_of
from ebleak.sky.theory import map_response, planck_theory
from ebleak.spectra.estimator import Estimator

# Another pass is worth its cost if those to come could move r by this many sigma(r).
WORTH_SIGMAS = 0.2
MOST_PASSES = 8
# The most that may be asked for, as in a study.
PASS_LIMIT = 100


def _roughly(value: float) -> str:
    """Return a number to one digit, as 20 and not as 2e+01."""
    return f"{float(f'{value:.1g}'):g}"


@dataclass(frozen=True)
class PassReport:
    """What one pass measured.

    Attributes
    ----------
    number
        Counted from 1.
    model_error
        The rms of the pipeline's map of the sky less the model's, over that of the pipeline's.
    bb_change
        The relative change of the purified map's BB, with bins weighted as in a fit of r.
    sigmas
        The power of that change, as a bias on r in this map's own sigma(r).
    contraction, persistence
        The factor by which the sky's steps shrink in a pass, and the share of the sky's last change
        that the next step repeats.
    """

    number: int
    model_error: float
    bb_change: float
    sigmas: float
    contraction: float
    persistence: float

    @property
    def sigmas_left(self) -> float:
        """An estimate of the bias that further passes would remove."""
        return self.sigmas * still_to_come(min(self.contraction, 0.99)) ** 2

    @property
    def worth_another(self) -> bool:
        """Whether another pass is worth its cost."""
        return self.sigmas_left > WORTH_SIGMAS

    def __str__(self) -> str:
        verdict = "another pass is worth it" if self.worth_another else "no further pass is needed"
        return (
            f"pass {self.number}: the model's error is {self.model_error:.1%}\n"
            f"it changed BB by {self.bb_change:+.1%}, and took out leakage like {self.sigmas:.2g} "
            f"sigma(r)\n{verdict}: about {_roughly(self.sigmas_left)} sigma(r) is left to gain"
        )


@dataclass(frozen=True, eq=False)
class Refined:
    """A map after its passes.

    Attributes
    ----------
    map
        Q and U in uK, on the grid of the original. Purify it with the model.
    passes
        What each pass measured, in their order.
    model
        That model. If none was given it is R' = I, on the map's pixels.
    """

    map: Array
    passes: list[PassReport]
    model: ObservationMatrix | None = None


class SingleMap:
    """Makes the skies for one map. The arguments are those of `refine_map`, and a binary mask."""

    def __init__(
        self,
        ground: Array,
        model: ObservationMatrix | None,
        *,
        depth_uk_arcmin: float,
        hits: Array | None,
        fwhm_arcmin: float,
        pixel_window: bool,
        mask: Array | None = None,
    ) -> None:
        qu = as_qu(ground, "the map")
        self._grid = grid = grid_of(qu)
        if hits is not None:
            hits = as_weights(hits, "the hit map", grid=grid, like="the map")
        elif model:
            hits = model.patch.expand_scalar(hits_of(model), grid)
        if mask is not None:
            hits = mask if hits is None else hits * mask
        self.refiner = Refiner(qu, model or NoFilter.on(qu.any(axis=0)), hits)
        patch, hits = self.refiner.patch, self.refiner.hits
        window = patch.expand_scalar(hits, grid)
        self._beam = map_response(
            fwhm_arcmin, grid, patch.lmax, pixel_window=pixel_window, window=window
        )
        self._depth, self._variance = (
            depth_uk_arcmin,
            deepest_variance(patch, hits, depth_uk_arcmin),
        )

    @cached_property
    def _spectrum(self) -> Array:
        refiner, cmb = self.refiner, planck_theory(self.refiner.patch.lmax).ee
        known = (self._beam, cmb, self._variance)
        return spectrum_of(refiner.patch, refiner.hits, refiner.values[None], *known)

    def seconds(self, passes: int) -> float:
        """Return the time of a call after so many passes, on the dry run's reference machine."""
        model, patch = self.refiner.model, self.refiner.patch
        ranks = job_of(model).comm.size
        observe = LONE * product_cost(Filters.of(model)).in_block / ranks
        transform = work_of(patch, observe).transform
        steps = (DEGREE + 2) * (-(-(passes + 1) // ranks) * transform + observe)
        whole = whole_map_seconds(self._grid, patch.lmax)
        return steps + 2 * DEGREE * (transform + observe) + 4 * whole

    def memory_gb(self, passes: int) -> float:
        """Return about what such a call takes beside the map and the model."""
        return (150 * self._grid.npix + (200 + 100 * passes) * self.refiner.patch.lmax**2) / 1e9

    def _check_depth(self, mixture: Mixture) -> None:
        """Warn if the map's B modes are far from the noise that it is said to have."""
        loop = mixture.loop
        ratio = variance_of(loop.patch, loop.hits, mixture.residual[None]) / self._variance
        # Filters take out some noise, and lensing and leakage add to it.
        if not 0.15 < ratio < 1e4:
            warn(
                f"the map's B modes are like noise of {self._depth * ratio**0.5:.2g} uK-arcmin, "
                f"not {self._depth:g}. Check the depth and the units: with too large a depth no "
                "number of passes removes the bias."
            )

    def first(self) -> History:
        """Return the history of the first sky."""
        mixture = self.refiner.mixed(self.refiner.begun(self._spectrum, self._variance))
        self._check_depth(mixture)
        return self.refiner.following(mixture, [])

    def _report(self, mixture: Mixture, number: int) -> PassReport:
        patch, hits, resolved = mixture.loop.patch, mixture.loop.hits, self._grid.resolved
        edges = np.arange(min(32, resolved // 2), resolved + 1, min(16, max(resolved // 4, 1)))
        estimator, change = Estimator(patch, edges, quadrature=False), mixture.purified_change
        maps = hits.repeat(2) * np.array([mixture.residual - change, mixture.residual, change])
        before, now, of_change = estimator.pseudo_autos(maps)
        fsky = hits.sum() ** 2 / np.sum(hits**2) * patch.pixel_area / (4 * np.pi)
        variance = 2 * now**2 / (np.diff(edges**2) * fsky)
        tensor = planck_theory(patch.lmax).bb_tensor * self._beam**2
        weights = estimator.average @ tensor / variance
        return PassReport(
            number,
            float(mixture.loop.model_errors[-1]),
            float(weights @ now / (weights @ before) - 1),
            float(weights @ of_change / np.sqrt(weights**2 @ variance)),
            contraction(mixture.loop),
            mixture.persistence,
        )

    def next(
        self, sky: Array, seen: Array, history: History | None, what: str = "the filtered sky"
    ) -> tuple[PassReport, History]:
        """Take a pass. Return its report, and the history of the next sky."""
        refiner, grid = self.refiner, self._grid
        checked, source = refiner.checked(sky, seen, history, what), fingerprint(refiner.qu)
        history = history or History(source, [], 1.0)
        if not is_same(history.source, source):  # Its earlier passes were filtered for another map.
            history = replace(history, earlier=[], loop=None)
        if history.modes is None:
            unmarked = as_qu(sky, "the sky of a pass", grid=grid) - mark_map(history.mark, grid)
            history = replace(history, modes=grid.analyse(unmarked, refiner.patch.lmax)[0])
        loop = refiner.begun(self._spectrum, self._variance, history)
        mixture = refiner.mixed(refiner.with_pass(loop, history, checked))
        self._check_depth(mixture)
        earlier = [*history.earlier, fingerprint(as_qu(seen, what, grid=grid))]
        return self._report(mixture, history.number), refiner.following(mixture, earlier)


def refine_map(
    ground: Array,
    model: ObservationMatrix | None,
    pipeline: Callable[[Array], Array],
    *,
    depth_uk_arcmin: float,
    passes: int | None = None,
    hits: Array | None = None,
    fwhm_arcmin: float = 0.0,
    pixel_window: bool = False,
) -> Refined:
    """Correct a map for a model that is not its exact matrix, or for having none.

    Each pass estimates the map's E modes e by a Wiener filter, sends them through the true filters
    R and the model R', and takes m - (R e - R' e). What still leaks is (R - R')(E - e).

    Parameters
    ----------
    ground
        The map m: Q, U or I, Q, U in uK_CMB and the COSMO convention, HEALPix or CAR.
    model
        R', or None. Any model converges, and a good one needs fewer passes.
    pipeline
        Takes a sky's Q and U on the map's grid, and returns its noiseless map, filtered as the
        data were. Each pass calls it once. It must be linear.
    depth_uk_arcmin
        The white noise of Q or U in this map, where the hits are at their hit-weighted mean.
    passes
        How many to make, at most 100. The default goes on while another is worth it, up to 8.
    hits
        Hits or inverse noise variances, on any scale. By default the model's own are estimated,
        and with no model the noise is taken to be even.
    fwhm_arcmin, pixel_window
        The map's beam, as `SpectrumEstimator` takes it.

    Returns
    -------
    Refined
        The corrected map, as Q and U in uK, a report of each pass, and the model to purify it with.
    """
    if not callable(pipeline) or (passes is not None and passes < 1):
        raise EbleakError("give the pipeline as a function of a sky, and 1 or more passes.")
    if passes is not None and passes > PASS_LIMIT:
        raise EbleakError(f"`passes` is {passes}, and the limit is {PASS_LIMIT}. Give fewer.")
    single = SingleMap(
        ground,
        model,
        depth_uk_arcmin=depth_uk_arcmin,
        hits=hits,
        fwhm_arcmin=fwhm_arcmin,
        pixel_window=pixel_window,
    )
    refiner, history, reports = single.refiner, single.first(), []
    for _ in range(passes or MOST_PASSES):
        history = replace(history, mark=None)  # No file can be mistaken for another here.
        sky = sky_of(history, refiner.grid)
        report, history = single.next(sky, pipeline(sky.copy()), history)
        reports.append(report)
        if passes is None and not report.worth_another:
            break
    if report.worth_another:
        left = _roughly(report.sigmas_left)
        warn(f"pass {report.number} leaves about {left} sigma(r) of bias on r.")
    assert history.loop is not None
    return Refined(refiner.corrected(history.loop), reports, refiner.model)
