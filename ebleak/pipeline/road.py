"""The state of one analysis, which each step of `table.STEPS` takes and adds to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import numpy as np

from ebleak.pipeline.counts import Counts
from ebleak.pipeline.dataset import Band, Options
from ebleak.pipeline.layout import Layout, Pair, Pairing
from ebleak.pipeline.table import STEPS
from ebleak.pipeline.treatment import Treatment
from ebleak.pipeline.window import warn_of_taper
from ebleak.sky.stored import stored_planck_theory

if TYPE_CHECKING:
    from ebleak.formats.nulls import NullTest
    from ebleak.geometry.patch import Array
    from ebleak.pipeline.band_powers import Calibration, Measured
    from ebleak.pipeline.corrections import Removed
    from ebleak.pipeline.covariance import Covariance
    from ebleak.pipeline.eb import MixedCalibration
    from ebleak.pipeline.harmonics import Harmonics
    from ebleak.pipeline.noise_shape import NoiseShape
    from ebleak.pipeline.sky_model import SkyModel
    from ebleak.runs.job import Job
    from ebleak.runs.store import Deferred, HeldRows, Rows
    from ebleak.sky.theory import Theory
    from ebleak.spectra.bins import Bins
    from ebleak.spectra.response import Response


@dataclass
class Channel:
    """How one spectrum, "BB" or "EE", is measured. BB is taken after the method, and EE before it.

    Attributes
    ----------
    harmonics
        How each part's maps become harmonics.
    probes
        Shape (pairs of parts, 2, pseudo powers, lmax + 1): their response to EE and to BB.
    responses, calibration
        Each pair of parts' transfer function and windows, and what makes band powers with them.
    """

    name: str
    harmonics: list[Harmonics]
    probes: Array | None = None
    responses: dict[Pair, Response] = field(init=False)
    calibration: Calibration = field(init=False)


class Road:
    """The analysis of some bands, whose maps are all on one grid.

    A band whose splits have their own matrices or hits comes as one `Band`, or *part*, for each
    split. The steps up to the response treat every part alike. `pairing` then joins them.

    Attributes
    ----------
    treatments, pairs
        Each part's method, and the pairs of parts of which the first is not the later.
    channels
        "BB", and "EE" if that is measured.
    eb_probes, eb
        For a result `of_splits`: the response to EB, and what makes its band powers.
    stacks
        Each part's maps before and after its method, by role: "splits"; "simulations", of which a
        few may be "refined" by passes; noiseless skies of "B", "E" and "EE" that measure the
        response; those of E "averaged" over the pixels; and those that compare the pipeline with
        its model, "seen", "modelled", "model B" and "model E".
    powers
        The pseudo powers of every pair of maps, by role.
    probed
        Each part's probes, for each channel.
    used
        The numbers of the bins that are reported: those asked for in which some signal survives.
    data, simulated
        The band powers of "BB", and of any "EE" and "EB". Those of the simulations have a first
        axis of them, and are on rank 0.
    removed, unresolved
        For each band: the angle and the gains that were taken out of its maps, and the power of
        its unresolved E modes over that expected.
    leftover, earlier
        With passes, the BB that they leave, shape (pairs of bands, bins), and the data's BB after
        all of them, after one fewer, and so on.
    sky, noise_shapes
        What was fitted to the data, for ebleak to draw maps like them.
    covariance, nulls
        These are on rank 0 alone.
    findings
        Any further results of a step, as JSON takes them. Rank 0's go into analysis.json.
    """

    def __init__(self, bands: Sequence[Band], bins: Bins, options: Options, job: Job) -> None:
        self.bins, self.options, self.job = bins, options, job
        self.treatments = [Treatment(band, job, keeps_raw=options.ee) for band in bands]
        self.pairs: list[Pair] = list(combinations_with_replacement(range(len(bands)), 2))
        self.channels = {
            name: Channel(
                name, [band.harmonics(name, bins, options.estimator) for band in self.treatments]
            )
            for name in (("BB", "EE") if options.ee else ("BB",))
        }
        self.eb_probes: Array | None = None
        self.eb: MixedCalibration | None = None
        self.stacks: dict[str, list[Rows | Deferred]] = {}
        self.powers: dict[str, Rows | HeldRows] = {}
        self.probed: dict[str, list[Rows | Deferred]] = {}
        self.used = bins.asked
        self.pairing: Pairing
        self.data: dict[str, Measured] = {}
        self.simulated: dict[str, Measured] = {}
        self.removed: list[Removed] = []
        self.unresolved = np.zeros(0)
        self.leftover: Array | None = None
        self.earlier: Array | None = None
        self.sky: SkyModel | None = None
        self.noise_shapes: dict[int, NoiseShape] = {}
        self.covariance: Covariance | None = None
        self.nulls: list[NullTest] = []
        self.findings: dict[str, Any] = {}

    @property
    def bands(self) -> list[Band]:
        """The parts, of which most bands have one."""
        return [treatment.band for treatment in self.treatments]

    def first_part(self, band: int) -> Band:
        """Return the first part of one of `pairing.bands`. Its beam and its window are all's."""
        return self.treatments[self.pairing.parts_of(band)[0]].band

    @property
    def bb(self) -> Channel:
        """The channel that every analysis has."""
        return self.channels["BB"]

    @property
    def layout(self) -> Layout:
        """Where each part's splits lie among the maps of a realisation."""
        return Layout([band.split_count for band in self.bands], len(self.treatments[0].extras))

    def layout_of(self, channel: str) -> Layout:
        """Return the layout of a channel's pseudo powers. Only BB has any extra maps."""
        return self.layout if channel == "BB" else self.layout.without_extras

    @property
    def counts(self) -> Counts:
        """How many skies, probes and simulations ebleak draws."""
        return Counts.of(self.bands, self.options)

    @property
    def modes(self) -> Array:
        """About how many modes each of the `used` bins has."""
        return self.modes_of_bins[self.used]

    @property
    def modes_of_bins(self) -> Array:
        """The same for all bins."""
        return np.diff(self.bins.edges**2) * self.bands[0].effective_fsky

    @property
    def ell(self) -> Array:
        """The centre of each of the `used` bins."""
        return self.bins.limits(self.used).mean(axis=1)

    @cached_property
    def theory(self) -> Theory:
        """The sky's spectra, with no beam. All ranks must first ask for it together."""
        return stored_planck_theory(self.job.store, self.bands[0].patch.lmax)[0]

    @cached_property
    def fine_ee(self) -> Array:
        """The CMB's EE as far as any band has unresolved E modes. All ranks ask together."""
        lmax = max(band.fine_beam.size for band in self.bands if band.fine_beam is not None) - 1
        return stored_planck_theory(self.job.store, lmax)[0].ee

    def check_taper(self, band: int) -> None:
        """Warn, on rank 0, if a part's taper is too rough for KS."""
        if self.treatments[band].method.kind == "ks" and self.job.comm.rank == 0:
            warn_of_taper(self.bb.harmonics[band].estimator, self.bands[band].beam, self.bins)

    def has(self, series: str) -> bool:
        """Say whether all bands bring this kind of simulation."""
        return all(series in band.series for band in self.bands)

    @property
    def has_own_transfer(self) -> bool:
        """Whether the user's skies give the transfer function by themselves, with no model."""
        return self.has("transfer_simulations") and not self.has("transfer_skies")

    def band_by_band(
        self, work: Callable[[int, Treatment], None], parts: Sequence[int] | None = None
    ) -> None:
        """Do some work on each part in turn, so that only one set-up is in memory at a time."""
        for number in range(len(self.treatments)) if parts is None else parts:
            work(number, self.treatments[number])
            if len(self.treatments) > 1:
                self.treatments[number].release()

    def run(self, first: str = "", last: str = "") -> None:
        """Take every step, or those from the `first` on and up to the `last`. Collective."""
        names = list(STEPS)
        for name in names[names.index(first or names[0]) : names.index(last or names[-1]) + 1]:
            resolve_name(STEPS[name])(self)
