"""The scan and the skies of the benchmarks of passes, on one rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py import MPI

from benchmarks.jobs import CONFIGS
from ebleak.geometry.patch import Array, precision, quarter_turn
from ebleak.geometry.transforms import Transforms
from ebleak.ground.operator import Operator
from ebleak.methods.base import Assumptions
from ebleak.methods.config import load_config
from ebleak.methods.table import find_method
from ebleak.parallel.blocks import chunks
from ebleak.parallel.failure import StopRequest
from ebleak.parallel.resources import Resources
from ebleak.pipeline.survey import BandSurvey, Constant, Filters, deepest_variance
from ebleak.runs.progress import Clock
from ebleak.runs.store import Store
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.sky.theory import gaussian_beam, planck_theory
from ebleak.study.observatory import Observatory

DEPTH_UK_ARCMIN, LENSING = 1.0, 0.01
# A matrix of up to so many values is applied as a dense one, which is faster here.
DENSE_UP_TO = 10000


class Dense:
    """The entries of a matrix that treats Q and U alike. Maps keep their precision."""

    def __init__(self, operator: Operator, size: int) -> None:
        rows = np.empty((size, size))
        for part in chunks(size, 512):
            rows[part][::2] = operator.apply(np.eye(len(rows[part]), size, part.start)[::2].copy())
        rows[1::2] = quarter_turn(rows[::2])
        self._rows: dict[type, Array] = {np.float64: rows, np.float32: rows.astype(np.float32)}

    def apply(self, maps: Array) -> Array:
        """Return R m."""
        return maps @ self._rows[precision(maps)]

    def apply_transpose(self, maps: Array) -> Array:
        """Return R^T m."""
        return maps @ self._rows[precision(maps)].T


@dataclass(frozen=True, eq=False)
class Skies:
    """Filtered `maps` of sky and noise, the unfiltered E modes of the first few, and tensor B."""

    maps: Array
    e_modes: Array
    tensor: Array


class Scan:
    """The experiment of configs/passes.toml with some settings: its `true` filters and `model`."""

    def __init__(self, folder: Path, settings: Sequence[str]) -> None:
        comm = MPI.COMM_SELF
        self.config = config = load_config(CONFIGS / "passes.toml", settings)
        (folder / "products").mkdir(parents=True, exist_ok=True)
        store = Store(folder / "products", comm, Clock(speaks=False), StopRequest(comm))
        self._observatory = Observatory(config, store, Resources.of_job(comm))
        self.patch, hits = self._observatory.patch, self._observatory.coverage["hits"]
        self.hits = hits / hits.max()
        self.variance = deepest_variance(self.patch, self.hits, DEPTH_UK_ARCMIN)
        self.sky = planck_theory(self.patch.lmax)
        self.beam = gaussian_beam(config.sky.fwhm_arcmin, self.patch.lmax)
        self.theory = self.sky.smoothed(self.beam)
        self.edges = np.array(config.edges)[config.used_bins.start : config.used_bins.stop + 1]

    def _fastest(self, operator: Operator) -> Operator:
        return Dense(operator, self.patch.size) if self.patch.size <= DENSE_UP_TO else operator

    @cached_property
    def true(self) -> Operator:
        """R."""
        return self._fastest(self._observatory.operator)

    @cached_property
    def model(self) -> Operator:
        """R'."""
        return self._fastest(self._observatory.model)

    def draw(self, mode: str, spectrum: Array, purpose: str, count: int) -> Array:
        """Return unfiltered skies of "E" or of "B" modes."""
        transforms = Transforms(self.patch)
        maps = np.array(
            [transforms.e_map(gaussian_alm(spectrum, stream(1, purpose, n))) for n in range(count)]
        )
        return maps if mode == "E" else quarter_turn(maps)

    def dust(self, d_80: float) -> Array:
        """Return the spectrum of dust with this D_l at l = 80, through the beam."""
        ell = np.arange(self.patch.lmax + 1)
        return d_80 * 2 * np.pi / 6480 * (ell >= 2) * (ell.clip(10) / 80) ** -2.4 * self.beam**2

    def noise(self, purpose: str, count: int) -> Array:
        """Return white noise that follows the hits, before the filters."""
        white = [stream(1, purpose, n).standard_normal(self.patch.size) for n in range(count)]
        return np.sqrt(self.variance / self.hits).repeat(2) * white

    def skies(self, count: int, d_80: tuple[float, float]) -> Skies:
        """Return so many maps at r = 0, with dust of this D_l in EE and in BB."""
        theory, (ee, bb) = self.theory, map(self.dust, d_80)
        e_modes = self.draw("E", theory.ee + ee, "E", count)
        b_modes = self.draw("B", LENSING * theory.bb_lensing + bb, "B", count)
        maps = self.true.apply(e_modes + b_modes + self.noise("noise", count))
        tensor = self.draw("B", theory.bb_tensor, "tensor", count // 6)
        return Skies(maps, e_modes[: count // 3], tensor)

    def band_powers(self, matrix: Operator, name: str) -> Callable[[Array], Array]:
        """Return what purifies maps with a matrix, and takes the power of their B modes."""
        filters = Filters(self.patch, Constant(matrix), paired=True)
        survey, kind = BandSurvey(self.patch, self.hits, self.beam, filters), find_method(name)
        method = kind(survey, kind.Settings(), Assumptions(self.variance, LENSING))
        estimator = method.estimator(np.array(self.config.edges))
        return lambda maps: estimator.pseudo_autos(method.apply(maps))[:, self.config.used_bins]
