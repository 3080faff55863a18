"""The covariance of a sky of E modes, in single precision and many times faster than transforms.

For each m it is a matrix between the rings of a patch. A band of latitude holds only its share of
the sky's modes, so that matrix has a low rank, and is kept as F F^T. Each rank has its own m.
"""

import numba
import numpy as np
from scipy.linalg import lapack

from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.rings import RingSums, ring_functions
from ebleak.parallel.blocks import Comm, pools
from ebleak.parallel.lanes import LANES, aligned_zeros
from ebleak.parallel.thin import add_product, add_transposed_product

# What is left out of a matrix's diagonal, over the power of the faintest multipole.
TRUNCATION = 1e-5
MAPS_PER_TURN = 32


def compressed_gb(patch: Patch) -> float:
    """Return about the memory that a patch's takes on all ranks together, work arrays included."""
    rings, lmax = np.unique(patch.grid.ring_places(patch.pixels)[0]).size, patch.lmax
    rank = 25 + 0.6 * lmax * rings / patch.grid.whole.rings.theta.size
    return 8 * rings * lmax * (rank + 4 * MAPS_PER_TURN) / 1e9


def _factor(theta: Array, m: int, spectrum: Array) -> Array:
    """Return F for one m, by a Cholesky factorisation that stops where the rest is negligible."""
    waves = ring_functions(theta, m, spectrum.size - 1, 2).reshape(-1, 2 * theta.size)
    waves *= np.sqrt(spectrum[m:, None] / 2)
    floor = TRUNCATION * spectrum[spectrum > 0].min()
    seen = np.flatnonzero(np.einsum("ij,ij->j", waves, waves) > floor * 1e-8)
    if seen.size < waves.shape[1]:
        waves = waves.take(seen, axis=1)
    lower, pivots, rank = np.empty((0, 0)), np.empty(0, int), 0
    if seen.size:
        matrix = (waves.T @ waves).T
        lower, pivots, rank, _ = lapack.dpstrf(matrix, tol=floor, lower=1, overwrite_a=1)
    # A width in whole eights spares vectorised loops their slow last steps.
    factor = np.zeros((2 * theta.size, -(-rank // 8) * 8), np.float32)
    factor[seen[pivots - 1], :rank] = np.tril(lower[:, :rank].astype(np.float32))
    return factor


@numba.njit(cache=True, fastmath=True)
def _multiply_one(factor: Array, sums: Array) -> None:
    """Apply F F^T to one m of a lone map's sums, which would leave most lanes empty."""
    rows, rank = factor.shape
    real, imaginary = np.zeros(rank, np.float32), np.zeros(rank, np.float32)
    for row in range(rows):
        x, y = sums[2 * row], sums[2 * row + 1]
        for k in range(rank):
            real[k] += factor[row, k] * x
            imaginary[k] += factor[row, k] * y
    for row in range(rows):
        x = y = np.float32(0)
        for k in range(rank):
            x += factor[row, k] * real[k]
            y += factor[row, k] * imaginary[k]
        sums[2 * row], sums[2 * row + 1] = x, y


@numba.njit(cache=True)
def _multiply(factor: Array, slot: int, slots: int, widths: Array, pooled: Array) -> None:
    """Apply F F^T to one m of every rank's sums, in place. They have `widths` real columns."""
    rows, rank = factor.shape
    groups = -(-widths.sum() // LANES)
    columns = aligned_zeros(groups * rows * LANES, factor)
    amounts = aligned_zeros(groups * rank * LANES, factor)
    lanes = columns.reshape(groups, rows, LANES)
    for back in (False, True):
        if back:
            add_transposed_product(factor, groups, columns, amounts)
            columns[:] = 0
            add_product(factor, groups, amounts, columns)
        before = 0
        for width in widths:
            own = pooled[(before * slots + width * slot) * rows :][: rows * width]
            block, done = own.reshape(rows, width), 0
            while done < width:
                group, lane = divmod(before + done, LANES)
                count = min(width - done, LANES - lane)
                here, there = block[:, done : done + count], lanes[group, :, lane : lane + count]
                source, target = (there, here) if back else (here, there)
                for row in range(rows):
                    for k in range(count):
                        target[row, k] = source[row, k]
                done += count
            before += width


class CompressedCovariance:
    """C for a sky with the spectrum EE, whose length sets the band limit. All is collective."""

    def __init__(self, patch: Patch, ee: Array, comm: Comm) -> None:
        dealt = [range(rank, ee.size, comm.size) for rank in range(comm.size)]
        self._comm, self._counts = comm, np.array([len(own) for own in dealt])
        self._rings = RingSums(patch, ee.size - 1, np.argsort(np.concatenate(dealt)))
        self._factors = [_factor(self._rings.theta, m, ee) for m in dealt[comm.rank]]
        self._spaces = [np.empty(0, np.float32)] * 2

    @property
    def entries(self) -> int:
        """How many numbers this rank's factors hold."""
        return sum(factor.size for factor in self._factors)

    def _space(self, number: int, size: int) -> Array:
        """Return one of two work arrays. They are kept, since fresh memory is slow to touch."""
        if self._spaces[number].size < size:
            self._spaces[number] = np.empty(size, np.float32)
        return self._spaces[number][:size]

    def apply(self, maps: Array) -> Array:
        """Return C m for each of this rank's maps."""
        comm, rows, slots = self._comm, 2 * self._rings.theta.size, len(self._factors)
        fields = np.ascontiguousarray(maps, np.float32).view(np.complex64)
        result = np.empty_like(fields)
        for part, sizes in pools(len(maps), 1, comm, MAPS_PER_TURN):
            widths = 2 * np.array(sizes)
            sent, received = rows * widths[comm.rank] * self._counts, rows * slots * widths
            own = pooled = self._space(0, sent.sum())
            sums = own.view(np.complex64).reshape(self._rings.shape(sizes[comm.rank]))
            self._rings.fill(sums, fields[part])
            if comm.size > 1:
                pooled = self._space(1, received.sum())
                comm.Alltoallv([own, sent], [pooled, received])
            for slot, factor in enumerate(self._factors):
                if sum(sizes) == 1:
                    _multiply_one(factor, pooled[2 * rows * slot :])
                else:
                    _multiply(factor, slot, slots, widths, pooled)
            if comm.size > 1:
                comm.Alltoallv([pooled, received], [own, sent])
            result[part] = self._rings.fields(sums)
        return result.view(np.float32)
