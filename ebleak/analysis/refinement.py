"""The loop of passes for a user's map: the next sky to filter, and what the last pass achieved."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ebleak.analysis.marks import marked
from ebleak.analysis.passes import covered, fingerprint, is_same, pass_of_map
from ebleak.analysis.survey import UserSurvey, deepest_variance
from ebleak.errors import EbleakError
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.passes import History
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.stokes import as_qu, as_weights
from ebleak.methods.refinement import EModeFilter, weighted_norm
from ebleak.sky.root import CovarianceRoot
from ebleak.sky.theory import map_response
from ebleak.spectra.estimator import Estimator
from ebleak.warning import warn

# Any sky corrects the map exactly for itself, so the solve need not be precise.
TOLERANCE = 1e-3
# Another pass is worth its cost if those to come could move r by this many sigma(r).
WORTH_SIGMAS = 0.2
MOST_PASSES = 8
# Up to this many values, a dense solve of one map is quicker than an iterative one.
MOST_DENSE = 4000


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
    contraction
        The next sky's change over this one's. Under 1, the passes converge.
    """

    number: int
    model_error: float
    bb_change: float
    sigmas: float
    contraction: float

    @property
    def sigmas_left(self) -> float:
        """An estimate of the bias that the next pass would remove."""
        # The first steps shrink faster than later ones, so no less than half is taken to be left.
        return self.sigmas * min(max(self.contraction, 0.5), 1.0) ** 2

    @property
    def worth_another(self) -> bool:
        """Whether another pass is worth its cost."""
        return self.sigmas_left > WORTH_SIGMAS

    def __str__(self) -> str:
        verdict = "another pass is worth it" if self.worth_another else "no further pass is needed"
        return (
            f"pass {self.number}: the model's error is {self.model_error:.1%}\n"
            f"it changed BB by {self.bb_change:+.1%}, and took out leakage like {self.sigmas:.2g} "
            f"sigma(r)\n{verdict}: about {self.sigmas_left:.1g} sigma(r) is left to gain"
        )


@dataclass(frozen=True, eq=False)
class Refined:
    """A `map`, shape (2, npix), to purify with the model, and the reports of its `passes`."""

    map: Array
    passes: list[PassReport]


class Refiner:
    """Makes the skies for one map. The arguments are those of `refine_map`."""

    def __init__(
        self,
        ground: Array,
        model: ObservationMatrix,
        *,
        depth_uk_arcmin: float,
        hits: Array | None,
        fwhm_arcmin: float,
        pixel_window: bool,
    ) -> None:
        patch, like = model.patch, "the observation matrix"
        self._qu, self._model = as_qu(ground, "the map", nside=model.nside, like=like), model
        self._hits = 1.0 * covered(self._qu, model)
        if hits is not None:
            self._hits *= as_weights(hits, "the hit map", nside=model.nside, like=like)
        if not self._hits.any():
            raise EbleakError("the hit map has no pixel of the map. Check its frame.")
        own = self._hits[patch.pixels] / self._hits.max()
        beam = map_response(fwhm_arcmin, patch.nside, patch.lmax, pixel_window=pixel_window)
        self._survey = UserSurvey(patch, own, beam, model)
        self._depth, self._variance = depth_uk_arcmin, deepest_variance(patch, own, depth_uk_arcmin)
        # A matrix that is spread over ranks is reached only through its products.
        dense = patch.size <= MOST_DENSE and type(model) is ObservationMatrix
        solver = "dense" if dense else "iterative"
        self._wiener = EModeFilter(self._survey, self._variance, solver, tolerance=TOLERANCE)

    def _solve(self, maps: Array) -> tuple[Array, Array, Array]:
        """Return the `rest` and the E modes of some maps, and the first one's on the full sky."""
        survey, wiener = self._survey, self._wiener
        rest = wiener.rest(maps)
        self._check_depth(maps[0], rest[0])
        whole = Patch.full_sky(survey.patch.nside)
        sky = CovarianceRoot(whole, survey.theory.ee).apply(wiener.amplitudes(rest[:1]))
        return rest, wiener.sky(rest), whole.expand(sky[0])

    def _check_depth(self, values: Array, rest: Array) -> None:
        chi_square = np.vdot(values, rest) / self._variance / (2 * np.count_nonzero(self._hits))
        # Filters take out some noise, and lensing and leakage add to it.
        if not 0.2 < chi_square < 1000:
            warn(
                f"beside its E modes the map has noise of about "
                f"{self._depth * chi_square**0.5:.2g} uK-arcmin, not {self._depth:g}. Check the "
                "depth, the beam and the units: with too large a depth no number of passes "
                "removes the bias."
            )

    def first(self) -> tuple[Array, History]:
        """Return the first sky, shape (2, npix), and its history."""
        _, _, sky = self._solve(self._survey.patch.cut(self._qu)[None])
        return sky, History(fingerprint(self._qu), [], np.zeros_like(sky), step=1.0)

    def marked(self, sky: Array, history: History) -> tuple[Array, History]:
        """Return a sky that is to leave as a file, with a mark that is its own."""
        seed = zlib.crc32(repr((history.source, history.earlier)).encode())
        sky, mark = marked(sky, self._model.nside, self._variance**0.5, seed)
        return sky, replace(history, mark=mark)

    def _bb_changes(self, after: Array, change: Array) -> tuple[float, float]:
        """Return `bb_change` and `sigmas`. A map's `rest` is that map, weighted and purified."""
        survey = self._survey
        nside, hits = survey.patch.nside, survey.hits
        edges = np.arange(min(32, nside), 2 * nside + 1, min(16, max(nside // 2, 1)))
        estimator = Estimator(survey.patch, edges)
        before, now, of_change = estimator.pseudo_autos(np.array([after - change, after, change]))
        fsky = hits.sum() ** 2 / np.sum(hits**2) / (12 * nside**2)
        variance = 2 * now**2 / (np.diff(edges**2) * fsky)
        weights = estimator.average @ survey.theory.bb_tensor / variance
        sigmas = weights @ of_change / np.sqrt(weights**2 @ variance)
        return float(weights @ now / (weights @ before) - 1), float(sigmas)

    def next(
        self, sky: Array, seen: Array, history: History | None, what: str = "the filtered sky"
    ) -> tuple[Array, PassReport, Array, History]:
        """Take a pass. Return the corrected map, the report, and the next sky with its history."""
        qu, patch, hits = self._qu, self._survey.patch, self._survey.hits
        own = pass_of_map(qu, self._model, sky, seen, history=history, hits=self._hits, what=what)
        source = fingerprint(qu)
        if history is None or not is_same(history.source, source):
            history = History(source, [], np.zeros_like(qu), step=1.0)
        correction, result = own.seen - own.modelled, own.correct(qu)
        change = own.kept.repeat(2) * patch.cut(history.correction) - correction
        # A pixel that the pass lacks stays uncorrected here, since zero would pass for data.
        rest, modes, sky = self._solve(np.array([patch.cut(qu) - correction, change]))
        step = weighted_norm(modes[1], hits) / weighted_norm(modes[0], hits)
        contraction = step / history.step if history.step else 0.0
        report = PassReport(history.number, own.error(hits), *self._bb_changes(*rest), contraction)
        if contraction >= 1 and report.sigmas > 1:
            raise EbleakError(
                f"the passes do not converge: pass {report.number} changes the sky "
                f"{contraction:.2g} times as much as the one before. The model, which is "
                f"{report.model_error:.0%} off, is too far from your pipeline. Give it filters "
                "that are more like yours, and none that remove what yours leave."
            )
        earlier = [*history.earlier, fingerprint(as_qu(seen, what))]
        return result, report, sky, History(source, earlier, patch.expand(correction), step)


def refine_map(
    ground: Array,
    model: ObservationMatrix,
    pipeline: Callable[[Array], Array],
    *,
    depth_uk_arcmin: float,
    passes: int | None = None,
    hits: Array | None = None,
    fwhm_arcmin: float = 0.0,
    pixel_window: bool = False,
) -> Refined:
    """Correct a map for a model that is not its exact matrix. This starts MPI, on one rank.

    Parameters
    ----------
    pipeline
        Takes a sky's Q and U, shape (2, npix), and returns its noiseless map, filtered as the
        data were. Each pass calls it once.
    depth_uk_arcmin
        The white noise of Q or U in this map, where the hits are at their hit-weighted mean.
    passes
        How many to make. The default goes on while another is worth it, up to 8.
    hits
        Hits or inverse noise variances, on any scale. The default is even noise.
    fwhm_arcmin, pixel_window
        The map's beam, as `SpectrumEstimator` takes it.
    """
    if not callable(pipeline) or (passes is not None and passes < 1):
        raise EbleakError("give the pipeline as a function of a sky, and 1 or more passes.")
    refiner = Refiner(
        ground,
        model,
        depth_uk_arcmin=depth_uk_arcmin,
        hits=hits,
        fwhm_arcmin=fwhm_arcmin,
        pixel_window=pixel_window,
    )
    (sky, history), reports = refiner.first(), []
    for _ in range(passes or MOST_PASSES):
        result, report, sky, history = refiner.next(sky, pipeline(sky.copy()), history)
        reports.append(report)
        if passes is None and not report.worth_another:
            break
    if report.worth_another:
        warn(f"pass {report.number} leaves about {report.sigmas_left:.1g} sigma(r) of bias on r.")
    return Refined(result, reports)
