"""The observation operator R, which takes a sky map to its filtered and binned map.

With P the pointing matrix, W the detector weights, B = P^T W P, and T the orthonormal templates
of one detector and scan,

    R = B^-1 (B - A^T A),     A = the blocks T^T W^(1/2) P, stacked.

The rows of A belong to detectors, so each rank builds and keeps its own. A common-mode filter
takes one more term for each scan out of B - A^T A. A filter F that is no such fit, like a chain,
takes out P^T W (I - F) P, which is not symmetric. Its pointing is kept, and it is applied to
timestreams.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numba
import numpy as np
import scipy.sparse

from ebleak.geometry.grid import Grid
from ebleak.geometry.patch import Array, Patch
from ebleak.ground.common_mode import CommonMode
from ebleak.ground.coverage import Coverage, inverted
from ebleak.ground.filters.basis import FilterBasis, Segment
from ebleak.ground.filters.chain import Filter
from ebleak.ground.scanning import Removal
from ebleak.parallel.blocks import Comm, apply_summed
from ebleak.parallel.cores import on_every_rank


class Operator(Protocol):
    """A linear map on blocks of shape (maps, size).

    Both methods are collective: every rank calls them, each with its own maps or with none.
    """

    def apply(self, maps: Array) -> Array:
        """Return R m for each map m."""

    def apply_transpose(self, maps: Array) -> Array:
        """Return R^T m for each map m."""


@dataclass(frozen=True, eq=False)
class DetectorScan:
    """The timestreams of one scan that share a line of sight and a filter.

    Attributes
    ----------
    pixels
        The pixel of each sample. Those of flagged samples are never read.
    weights
        The Stokes weights, shape (streams, samples, Stokes parameters).
    basis
        The filter and the good samples.
    weight
        The inverse noise variance of a sample.
    group
        Detector-scans with the same number lose their common mode. They must be on one rank, have
        unit weight and share a basis.
    """

    pixels: Array
    weights: Array
    basis: Filter
    weight: float = 1.0
    group: int | None = None


@dataclass(frozen=True, eq=False)
class Block:
    """Rows of A, dense over the sorted `columns` on which they are not zero."""

    columns: Array
    rows: Array


@numba.njit(cache=True)
def _point(templates: Array, index: Array, weights: Array, pixels: int) -> Array:
    """Return T^T P, shape (streams, templates, pixels, Stokes); index -1 skips a sample."""
    streams, samples, stokes = weights.shape
    rows = np.zeros((streams, len(templates), pixels, stokes))
    for row in range(len(templates)):
        for sample in range(samples):
            value = templates[row, sample]
            if value != 0 and index[sample] >= 0:
                for stream in range(streams):
                    for k in range(stokes):
                        rows[stream, row, index[sample], k] += value * weights[stream, sample, k]
    return rows


@numba.njit(cache=True)
def _subtract_block(columns: Array, rows: Array, maps: Array, result: Array, work: Array) -> None:
    """Subtract a block's A^T A m from `result`. Here each map is a column."""
    picked = work[: columns.size]
    for i in range(columns.size):
        source, target = maps[columns[i]], picked[i]
        for k in range(source.size):
            target[k] = source[k]
    np.dot(rows.T, np.dot(rows, picked), picked)
    for i in range(columns.size):
        source, target = picked[i], result[columns[i]]
        for k in range(source.size):
            target[k] -= source[k]


def _block(scan: DetectorScan, segment: Segment) -> Block:
    """Return a segment's rows of A, with the columns of a map of the full sky."""
    pixels, good = scan.pixels[segment.span], scan.basis.good[segment.span]
    hit = np.unique(pixels[good])
    local = np.where(good, np.searchsorted(hit, pixels), -1)
    weights = np.sqrt(scan.weight) * np.ascontiguousarray(scan.weights[:, segment.span])
    rows = _point(np.ascontiguousarray(segment.rows), local, weights, hit.size)
    stokes = weights.shape[2]
    columns = (stokes * hit[:, None] + np.arange(stokes)).ravel()
    return Block(columns, rows.reshape(len(weights) * len(segment.rows), columns.size))


def _block_diagonal(blocks: Array) -> scipy.sparse.csr_array:
    """Return a matrix that stores every entry of the blocks, in their order, zeros too."""
    count, stokes, _ = blocks.shape
    columns = np.repeat(np.arange(count * stokes).reshape(count, 1, stokes), stokes, axis=1)
    pointers = stokes * np.arange(count * stokes + 1)
    return scipy.sparse.csr_array((blocks.ravel(), columns.ravel(), pointers))


class FactoredOperator:
    """R in factors, for maps of Q and U in the pixels that any rank's good samples hit.

    If a `patch` is given, its pixels that are not hit are left unfiltered, and the sky outside it
    counts as zero. The pointing of a `FilterBasis` is not kept, but for the sums that a common
    mode needs.

    Attributes
    ----------
    patch, hits
        The observed pixels, and how many samples of any stream fell in each.
    """

    def __init__(
        self, scans: Iterable[DetectorScan], grid: Grid, comm: Comm, *, patch: Patch | None = None
    ) -> None:
        coverage = Coverage(grid, stokes=2)
        self._blocks: list[Block] = []
        self._removals: list[Removal] = []
        groups: dict[int, list[DetectorScan]] = {}

        def build() -> None:
            for scan in scans:
                coverage.add(scan.pixels, scan.weights, scan.basis.good, scan.weight)
                if isinstance(scan.basis, FilterBasis):
                    self._blocks += [_block(scan, segment) for segment in scan.basis.segments]
                else:
                    removal = Removal(scan.pixels, scan.weights, scan.basis, scan.weight)
                    self._removals.append(removal)
                if scan.group is not None:
                    groups.setdefault(scan.group, []).append(scan)

        on_every_rank(build, comm)
        self.patch, self.hits, weight = coverage.summed(comm, patch)
        self.comm, self.size = comm, self.patch.size
        self._weight, self._covariance = _block_diagonal(weight), _block_diagonal(inverted(weight))

        self._positions = position = self.patch.positions()
        for block in self._blocks:
            places = position[block.columns // 2]
            block.rows[:, places < 0] = 0
            block.columns[:] = 2 * np.maximum(places, 0) + block.columns % 2
        self._common_modes = [
            CommonMode(
                [position[np.where(scan.basis.good, scan.pixels, 0)] for scan in members],
                [scan.weights for scan in members],
                members[0].basis,
                self.size,
            )
            for members in groups.values()
        ]

    def _filtered_weight(self, columns: Array, transposed: bool) -> Array:
        """Return this rank's term of B R m, or of its transpose, for maps that are columns."""
        columns = np.ascontiguousarray(columns)
        result = self._weight @ columns if self.comm.rank == 0 else np.zeros_like(columns)
        work = np.empty_like(columns)
        for block in self._blocks:
            _subtract_block(block.columns, block.rows, columns, result, work)
        for common_mode in self._common_modes:
            result -= common_mode.of_maps(columns)
        for removal in self._removals:
            places = (2 * self._positions[removal.pixels, None] + np.arange(2)).ravel()
            inside = places >= 0
            removed = removal.apply(columns[places].T * inside, transposed=transposed)
            result[places[inside]] -= removed.T[inside]
        return result

    def _weighted(self, maps: Array, *, transposed: bool) -> Array:
        """Return B R m, or (B R)^T m, for each of this rank's maps."""
        return apply_summed(
            lambda block: self._filtered_weight(block.T, transposed).T, maps, self.comm
        )

    def apply(self, maps: Array) -> Array:
        """Return R m for each of this rank's maps."""
        return np.ascontiguousarray((self._covariance @ self._weighted(maps, transposed=False).T).T)

    def apply_transpose(self, maps: Array) -> Array:
        """Return R^T m for each of this rank's maps."""
        return self._weighted((self._covariance @ maps.T).T, transposed=True)
