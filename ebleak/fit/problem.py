"""What is fitted: which spectra, with which model, priors and likelihood.

Only the choice of the likelihood looks at the data's band powers. The others come from the bands,
the covariance and the fiducial sky.
"""

from dataclasses import dataclass, replace

import numpy as np

from ebleak.config.fit import Fit
from ebleak.errors import EbleakError
from ebleak.fit.likelihood import Gaussian, HamimecheLewis, is_positive, least_ratios, matrices_of
from ebleak.fit.model import Model, centre_ghz
from ebleak.fit.posterior import Posterior
from ebleak.fit.priors import Prior, choose_priors, default_foregrounds
from ebleak.formats.likelihood import LAST_MULTIPOLE, Cells
from ebleak.geometry.grid import Array
from ebleak.sky.theory import Theory

# The lensing amplitude is held if its error would be above this.
LARGEST_LENSING_ERROR = 0.5
# An amplitude is degenerate if the others raise its error by more than this factor.
DEGENERATE = 1e4
# Undoing the mode coupling and each pair's transfer function can leave a bin of few modes with next
# to no power, or less, in some combination of bands. The logarithm of Hamimeche and Lewis then has
# no value, or one that far overstates the misfit. So they need this share of the fiducial's power.
# Leaving such a bin out would bias r, since the bins that fail are the low ones.
LEAST_RATIO = 0.1


class NoFitError(EbleakError):
    """Says in full sentences why there can be no fit."""


@dataclass(frozen=True, eq=False)
class Selection:
    """The fitted bands' `cells` in all bins, which bins are `used`, and omitted `templates`."""

    cells: Cells
    used: Array
    templates: list[str]

    @property
    def bands(self) -> list[str]:
        """Their names."""
        return [tracer.name for tracer in self.cells.tracers]

    @property
    def ghz(self) -> list[float]:
        """Their mean frequencies."""
        return [centre_ghz(tracer.bandpass) for tracer in self.cells.tracers]

    @property
    def pairs(self) -> Array:
        """The numbers of the bands of each spectrum, shape (pairs, 2)."""
        return np.array([[self.bands.index(name) for name in pair] for pair in self.cells.pairs])

    @property
    def is_complete(self) -> bool:
        """Whether every pair of the bands has a spectrum."""
        return len(self.cells.pairs) == len(self.bands) * (len(self.bands) + 1) // 2

    @property
    def covariance(self) -> Array:
        """That of the used bins."""
        assert self.cells.covariance is not None
        rows = np.tile(self.used, len(self.cells.pairs))
        return self.cells.covariance[np.ix_(rows, rows)]

    def spectra(self, kind: str) -> Array:
        """Return the used bins of "coadded", "noise" or "fiducial"."""
        return getattr(self.cells, kind)[:, self.used]

    def model(self, theory: Theory, foregrounds: list[str], *, all_bins: bool = False) -> Model:
        """Return that of the used bins, or of all."""
        windows = self.cells.windows[:, self.used | all_bins, : LAST_MULTIPOLE + 1]
        bandpasses = [tracer.bandpass for tracer in self.cells.tracers]
        return Model(bandpasses, self.pairs, windows, theory, foregrounds)

    def named(self, chosen: Array) -> str:
        """Name those of the used bins that are `chosen`, as "l = 30 to 39 and l = 40 to 49"."""
        return " and ".join(f"l = {a:g} to {b:g}" for a, b in self.cells.bins[self.used][chosen])


def select(cells: Cells, settings: Fit) -> Selection:
    """Return the spectra that the settings ask for, or raise a NoFitError."""
    if cells.covariance is None:
        raise NoFitError("The band powers have no covariance, since there are no simulations.")
    names = [tracer.name for tracer in cells.tracers]
    if unknown := [name for name in settings.bands if name not in names]:
        raise NoFitError(f"`fit.bands` has {unknown[0]}, and the bands are {', '.join(names)}.")
    asked = [tracer for tracer in cells.tracers if tracer.name in (settings.bands or names)]
    templates = [tracer.name for tracer in asked if tracer.is_template]
    wanted = {tracer.name for tracer in asked if not tracer.is_template}
    kept = np.array([wanted.issuperset(pair) for pair in cells.pairs], bool)
    if not kept.any():
        raise NoFitError("A band of one map cannot be fitted by itself. Give another band too.")
    used = (settings.ell_min <= cells.bins[:, 0]) & (
        cells.bins[:, 1] <= min(settings.ell_max or LAST_MULTIPOLE, LAST_MULTIPOLE)
    )
    if not used.any():
        raise NoFitError(
            "No whole bin lies between `fit.ell_min` and `fit.ell_max`. The bins run from "
            f"l = {cells.bins[0, 0]:g} to {cells.bins[-1, 1]:g}."
        )
    rows = kept.repeat(used.size)
    arrays = [x[kept] for x in (cells.windows, cells.coadded, cells.noise, cells.fiducial)]
    tracers = [tracer for tracer in cells.tracers if tracer.name in wanted]
    pairs = [pair for pair in cells.pairs if wanted.issuperset(pair)]
    covariance = cells.covariance[np.ix_(rows, rows)]
    windows, coadded, noise, fiducial = arrays
    chosen = Cells(tracers, pairs, cells.bins, windows, coadded, noise, fiducial, covariance)
    if cells.simulated is not None:
        chosen = replace(chosen, simulated=cells.simulated[kept])
    if not all(np.isfinite(x[:, used]).all() for x in arrays) or not np.isfinite(covariance).all():
        raise NoFitError("Some band powers, windows or errors are not finite.")
    selection = Selection(chosen, used, templates)
    if not is_positive(selection.covariance):
        raise NoFitError(
            "The covariance is singular, as it is for maps with no noise or two bands with the "
            "same maps. Leave such a band out of `fit.bands`, or give more simulations."
        )
    return selection


@dataclass(frozen=True, eq=False)
class Problem:
    """The `posterior` of a `selection`.

    Attributes
    ----------
    reference
        A point near the fiducial sky.
    why_gaussian
        The reason why the likelihood is not Hamimeche and Lewis's, if that was asked for.
    """

    selection: Selection
    posterior: Posterior
    reference: Array
    why_gaussian: str


def _obstacle(selection: Selection, model: Array) -> str:
    """Say why the likelihood of Hamimeche and Lewis cannot be used, if it cannot."""
    if not selection.is_complete:
        return "a band of one map has no auto spectrum"
    skies = np.array([selection.spectra("coadded"), selection.spectra("fiducial"), model])
    observed, *smooth = matrices_of(skies + selection.spectra("noise"), selection.pairs)
    if not (positive := is_positive(np.array(smooth)).all(axis=0)).all():
        where = selection.named(~positive)
        return f"a smooth sky plus the noise is not positive definite at {where}"
    if (low := least_ratios(observed, smooth[0]) < LEAST_RATIO).any():
        where = selection.named(low)
        return f"the data plus the noise are not safely positive definite at {where}"
    return ""


def _with_lensing_decided(posterior: Posterior, fiducial: Array, settings: Fit) -> Posterior:
    """Hold the lensing amplitude if the spectra cannot measure it."""
    if "A_lens" in settings.priors:
        return posterior
    error = posterior.errors(posterior.rough_fit(fiducial))[posterior.names.index("A_lens")]
    if error <= LARGEST_LENSING_ERROR:
        return posterior
    why = f"these spectra would leave it an error above {LARGEST_LENSING_ERROR:g}"
    held = Prior(posterior.priors["A_lens"].centre, 0, why)
    return Posterior(posterior.model, posterior.likelihood, {**posterior.priors, "A_lens": held})


def set_up(cells: Cells, settings: Fit, theory: Theory, lensing: float) -> Problem:
    """Return the problem of some BB spectra, or raise a NoFitError."""
    selection = select(cells, settings)
    data, noise, fiducial = map(selection.spectra, ("coadded", "noise", "fiducial"))
    foregrounds = settings.foregrounds
    if foregrounds is None:
        foregrounds = default_foregrounds(selection.ghz)
    model = selection.model(theory, foregrounds)
    priors = choose_priors(settings, foregrounds, selection.ghz, data.shape[1], lensing)
    posterior = Posterior(model, Gaussian(data, selection.covariance), priors)
    with np.errstate(divide="ignore"):
        if not np.isfinite(posterior.scales).all():
            raise NoFitError("The windows or the bandpasses pass none of a part of the sky.")
    posterior = _with_lensing_decided(posterior, fiducial, settings)
    reference = posterior.rough_fit(fiducial)
    lost = posterior.errors(reference) > DEGENERATE * posterior.scales
    if lost.any():
        raise NoFitError(
            f"These spectra cannot tell {' from '.join(np.array(posterior.names)[lost])}. Give "
            "fewer `fit.foregrounds`, or `fit.priors` for their amplitudes."
        )
    problem = Problem(selection, posterior, reference, "")
    if settings.likelihood == "gaussian":
        return problem
    if why := _obstacle(selection, posterior.band_powers(reference[None])[0]):
        return replace(problem, why_gaussian=why)
    likelihood = HamimecheLewis(data, selection.covariance, noise, fiducial, selection.pairs)
    return replace(problem, posterior=Posterior(model, likelihood, posterior.priors))
