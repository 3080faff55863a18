"""What a source of maps hands to the road: its bands, and the options of the analysis."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ebleak.errors import EbleakError, Setting
from ebleak.geometry.patch import Array, Patch
from ebleak.methods.base import Method
from ebleak.pipeline.holes import Holes
from ebleak.pipeline.survey import Filters, check_lensing
from ebleak.runs.keys import Key

# The most skies, probes or simulations of one kind. A season's analysis has a few hundred.
MOST_REALISATIONS = 65535


@dataclass(frozen=True, eq=False)
class Maps:
    """Filtered maps on a patch, and whether each has been purified already.

    `values` has the shape (..., size), in uK, and `purified` has all of its axes but the last.
    If a template has been subtracted from them, `raw` may hold them as they were.
    """

    values: Array
    purified: Array
    raw: Array | None = None

    @classmethod
    def of(cls, values: Array, *, purified: bool = False) -> "Maps":
        """Return maps that are all purified, or all not."""
        return cls(values, np.full(values.shape[:-1], purified))


@dataclass(frozen=True)
class Series:
    """A user's simulations of one kind, for one band.

    Attributes
    ----------
    count, width
        How many realisations there are, and how many maps each has.
    read
        Returns the maps of one realisation. It does not communicate.
    contents
        What stands for them all in the name of a stored product.
    unfiltered
        Whether the maps that are read have yet to go through the band's filters.
    """

    count: int
    width: int
    read: Callable[[int], Maps]
    contents: object = None
    unfiltered: bool = False


@dataclass(frozen=True, eq=False)
class Passes:
    """What passes have taken from a band's splits.

    Attributes
    ----------
    taken
        R e - R' e after each pass that is on record, shape (passes, splits, size), in uK.
    count, model_errors
        How many passes there were, and the model's error in each that is on record.
    contraction
        The factor by which their steps shrink, or None if the skies' files do not tell.
    model
        Whether R' was "given" by the user or "fitted" to the pipeline, or is "none".
    is_finished
        Whether `ebleak refine` found that they have converged.
    """

    taken: Array
    count: int
    model_errors: list[float]
    contraction: float | None
    model: str
    is_finished: bool = False


@dataclass(frozen=True)
class Corrections:
    """What a user asks to be taken out of a band's maps.

    Attributes
    ----------
    angle_deg, gains
        The maps are (Q + iU) exp(2 i angle) times a gain, of which each split may have its own.
    fits_angle, fits_gain
        Whether the band's are to be fitted to the data instead.
    """

    angle_deg: float = 0.0
    gains: tuple[float, ...] = ()
    fits_angle: bool = False
    fits_gain: bool = False


@dataclass(frozen=True, eq=False)
class Band:
    """One frequency band's splits, and all that is known of them. Maps are in uK_CMB and COSMO.

    If the splits have their own matrices or hits, each comes as a `Band` of its own, under the
    band's name. Those follow each other, and have weights in the same pixels.

    Attributes
    ----------
    patch, weights
        The pixels, and the taper or the relative hits of each.
    beam
        B_l, with any pixel window, shape (lmax + 1,).
    splits
        Maps with independent noise, shape (splits, size), after any passes.
    templates
        The observed templates that the method takes, shape (templates, size).
    new_method
        Makes the method. The road lets one go to free its set-up, and later makes another.
    filters
        R, or a model of it. Without it the road sends skies through no filter.
    variance
        The white noise of Q or U in each pixel of one split, in uK^2, if the splits show it.
    series
        The user's simulations, under these names:
        "simulations", like the splits, with any templates after them; "noise_simulations";
        "refined_simulations", the first few of the former after their passes;
        "transfer_simulations" and "leakage_simulations", which are filtered skies of B and of E
        alone; and "transfer_skies", the former before the filters, on the filters' pixels.
    input_spectra
        The C_l, beam included, from which the user's skies of "B" and of "E" were drawn.
    origin
        What the names of its products hold of the matrix and the weights.
    split_number
        For one split that comes by itself, its number in the band, from 0.
    fine_beam
        B_l with no pixel window, to beyond the band limit, if the pixels are averages of a sky
        that has E modes there.
    holes
        What takes the sky of masked pixels out of every map, before the method.
    passes
        What was taken from the splits, if the matrix is only a model.
    hits, depth_uk_arcmin
        Each pixel's hits and the depth of the coadded map, as the user gave them, if at all.
    """

    name: str
    patch: Patch
    weights: Array
    beam: Array
    splits: Maps
    templates: Array
    new_method: Callable[[], Method]
    filters: Filters | None = None
    variance: Array | None = None
    series: Mapping[str, Series] = field(default_factory=dict)
    input_spectra: Mapping[str, Array] = field(default_factory=dict)
    origin: tuple[Key, ...] = ()
    split_number: int | None = None
    fine_beam: Array | None = None
    holes: Holes | None = None
    passes: Passes | None = None
    corrections: Corrections = Corrections()
    hits: Array | None = None
    depth_uk_arcmin: float | None = None

    @property
    def split_count(self) -> int:
        """How many splits it has."""
        return len(self.splits.values)

    @property
    def has_passes(self) -> bool:
        """Whether the splits were corrected for a matrix that is only a model."""
        return self.passes is not None

    @property
    def has_unlike_passes(self) -> bool:
        """Whether it has passes, and the band's other splits may have lost other E modes."""
        return self.has_passes and self.split_number is not None

    @property
    def is_lone(self) -> bool:
        """Whether its band has only one map."""
        return self.split_count == 1 and self.split_number is None

    @property
    def label(self) -> str:
        """Its name in the log, with the number of a split that comes by itself."""
        if self.split_number is None:
            return self.name
        return f"{self.name}, split {self.split_number + 1}"

    @property
    def fsky(self) -> float:
        """The share of the sky that has some weight."""
        return self.patch.fsky * float(np.mean((self.weights > 0) * self.patch.relative_areas))

    @property
    def effective_fsky(self) -> float:
        """The share of the modes that uneven weights leave (Hivon et al. 2002)."""
        squares = self.weights**2
        return self.patch.fsky * float(squares.mean() ** 2 / np.mean(squares**2))


@dataclass(frozen=True)
class Options:
    """What is asked of the road. Each front end has its own defaults.

    Attributes
    ----------
    skies, probes
        How many skies of each kind go through a band's filters, and how many probes of each bin.
        With None for `probes` they are a quarter of the skies, from 2 to 32.
    leakage_skies
        How many skies of E modes, if they are not as many as the others.
    simulations, lensing
        How many simulations ebleak makes if the bands bring none, and the share of lensing BB in
        the skies that it draws.
    ee
        Whether EE is measured too, by the standard estimator.
    keep_leakage
        Whether the mean leakage is left in BB.
    of_splits
        Whether the result is for a likelihood: the cross spectra of splits, with a conditioned
        covariance, null tests and the calibration. Those need `ee`, and EB is then measured too.
        Otherwise it is every auto and cross spectrum of one band's maps, with their sample
        covariance.
    reports_e
        Whether a result `of_splits` has EE and EB beside BB.
    estimator
        Whose transforms, purification and mode coupling make band powers: "ebleak" or "namaster".
    """

    seed: int = 1
    skies: int = 256
    probes: int | None = None
    leakage_skies: int | None = None
    simulations: int = 0
    lensing: float = 1.0
    ee: bool = False
    keep_leakage: bool = False
    of_splits: bool = False
    reports_e: bool = False
    estimator: str = "ebleak"

    def __post_init__(self) -> None:
        check_lensing(self.lensing)
        counts = {
            Setting("transfer_count", "simulations"): self.skies,
            Setting("window_probes", "probes"): 1 if self.probes is None else self.probes,
        }
        for setting, count in counts.items():
            if not 1 <= count <= MOST_REALISATIONS:
                advice = "Give more" if count < 1 else "Give fewer"
                limits = f" is {count}, and must be from 1 to {MOST_REALISATIONS}. {advice}."
                raise EbleakError(setting, limits)
