"""The observation operator R, which takes a sky map to its filtered and binned map.

With P the pointing matrix, W the detector weights, B = P^T W P, and T the orthonormal templates
of one detector and scan,

    R = B^-1 (B - A^T A),     A = the blocks T^T W^(1/2) P, stacked.

The rows of A belong to detectors, so each rank builds and keeps its own. A common-mode filter
takes one more term for each scan out of B - A^T A.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numba
import numpy as np
import scipy.sparse

from ebleak.errors import EbleakError
from ebleak.geometry.patch import Array, Patch
from ebleak.ground.common_mode import CommonMode
from ebleak.ground.filters import FilterBasis, Segment
from ebleak.parallel.blocks import Comm, apply_summed, total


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
        The RING pixel of each sample. Those of flagged samples are never read.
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
    basis: FilterBasis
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


def _block(scan: DetectorScan, index: Array, segment: Segment) -> Block:
    index = index[segment.span]
    hit = np.unique(index[index >= 0])
    local = np.where(index >= 0, np.searchsorted(hit, index), -1)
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
    """R in factors, for the pixels that any rank's good samples hit.

    Vectors hold `stokes` values per pixel, side by side. A pixel whose block of B has a
    reciprocal condition number under `rcond` comes out as zero, as it does from FilterBin. A
    `patch`, if given, must hold every pixel that is hit, and its other pixels are left unfiltered.

    Attributes
    ----------
    patch, hits
        The observed pixels, and how many samples of any stream fell in each.
    blocks
        This rank's rows of A.
    weight, covariance
        B and its inverse, as sparse matrices.
    common_modes
        This rank's, by group.
    """

    def __init__(
        self,
        scans: Sequence[DetectorScan],
        nside: int,
        comm: Comm,
        *,
        stokes: int = 2,
        rcond: float = 1e-3,
        patch: Patch | None = None,
    ) -> None:
        hits = np.zeros(12 * nside**2, dtype=np.int64)
        for scan in scans:
            np.add.at(hits, scan.pixels[scan.basis.good], len(scan.weights))
        hits = total(hits, comm)
        if not hits.any():
            raise EbleakError(
                "no sample survives the flags and filters. Lengthen the scans, raise the sample "
                "rate or lower the polynomial order."
            )
        self.comm, self.scans, self.stokes = comm, scans, stokes
        self.patch = patch or Patch(nside, np.flatnonzero(hits))
        self.hits = hits[self.patch.pixels]
        self.size = stokes * self.hits.size

        position = np.zeros(hits.size, np.int32)
        position[self.patch.pixels] = np.arange(self.hits.size)
        self._index = [
            np.where(scan.basis.good, position[np.where(scan.basis.good, scan.pixels, 0)], -1)
            for scan in scans
        ]
        self.blocks = [
            _block(scan, index, segment)
            for scan, index in zip(scans, self._index, strict=True)
            for segment in scan.basis.segments
        ]
        groups = dict.fromkeys(scan.group for scan in scans if scan.group is not None)
        self.common_modes = {group: self._common_mode(group) for group in groups}

        weight = np.zeros((self.size, stokes))
        for number, scan in enumerate(scans):
            for k in range(stokes):
                weight[:, k] += self._accumulate(number, scan.weights[:, :, k])
        weight = total(weight, comm).reshape(-1, stokes, stokes)
        weight[self.hits == 0] = np.eye(stokes)
        strengths = np.linalg.eigvalsh(weight)
        # A block that is zero, or singular to rounding, has no inverse whatever `rcond` says.
        solved = (strengths[:, -1] > 0) & (strengths[:, 0] >= max(rcond, 1e-14) * strengths[:, -1])
        covariance = np.zeros_like(weight)
        covariance[solved] = np.linalg.inv(weight[solved])
        self.weight, self.covariance = _block_diagonal(weight), _block_diagonal(covariance)

    def _common_mode(self, group: int) -> CommonMode:
        members = [number for number, scan in enumerate(self.scans) if scan.group == group]
        indices, weights = (
            [self._index[n] for n in members],
            [self.scans[n].weights for n in members],
        )
        return CommonMode(indices, weights, self.scans[members[0]].basis, self.size)

    def _accumulate(self, number: int, timestreams: Array) -> Array:
        """Return P^T W d of one detector-scan."""
        scan, bins = self.scans[number], self._index[number] + 1
        result = np.empty((self.hits.size, self.stokes))
        for k in range(self.stokes):
            values = np.einsum("st,st->t", scan.weights[:, :, k], timestreams)
            result[:, k] = np.bincount(bins, values, self.hits.size + 1)[1:]
        return scan.weight * result.ravel()

    def filter_and_bin(self, timestreams: Iterable[tuple[int, Array]]) -> Array:
        """Return what some of this rank's detector-scans add to the map.

        Each item is the number of one, and its timestreams.
        """
        result = np.zeros(self.size)
        sums: dict[int, Array] = {}
        for number, streams in timestreams:
            scan = self.scans[number]
            result += self._accumulate(number, scan.basis.filter(streams))
            if scan.group is not None:
                sums[scan.group] = sums.get(scan.group, 0) + streams
        for group, summed in sums.items():
            result -= self.common_modes[group].of_timestreams(summed)
        return self.covariance @ result

    def _filtered_weight(self, columns: Array) -> Array:
        """Return this rank's term of B R m, for maps that are columns."""
        columns = np.ascontiguousarray(columns)
        result = self.weight @ columns if self.comm.rank == 0 else np.zeros_like(columns)
        work = np.empty_like(columns)
        for block in self.blocks:
            _subtract_block(block.columns, block.rows, columns, result, work)
        for common_mode in self.common_modes.values():
            result -= common_mode.of_maps(columns)
        return result

    def weighted(self, maps: Array) -> Array:
        """Return B R m for each of this rank's maps. B R is symmetric."""
        return apply_summed(lambda block: self._filtered_weight(block.T).T, maps, self.comm)

    def apply(self, maps: Array) -> Array:
        """Return R m for each of this rank's maps."""
        return np.ascontiguousarray((self.covariance @ self.weighted(maps).T).T)

    def apply_transpose(self, maps: Array) -> Array:
        """Return R^T m for each of this rank's maps."""
        return self.weighted((self.covariance @ maps.T).T)
