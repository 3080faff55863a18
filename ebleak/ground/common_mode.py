"""The common-mode filter's term of the observation operator.

Subtracting the mean of D detectors commutes with the filter F that they share in a scan. So with
S the sum of their pointing matrices, it takes S^T F S / D more out of B R. That couples every pair
of pixels that were ever seen at the same moment, but S has only D pixels a sample.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ebleak.geometry.patch import Array
from ebleak.ground.filters.chain import Filter


class CommonMode:
    """One scan's detectors, of unit weight. Each stream has its own mean.

    Parameters
    ----------
    indices, weights
        Per detector: each sample's pixel in the map, or -1, and its Stokes weights, shape
        (streams, samples, Stokes parameters).
    size
        The length of a map.
    """

    def __init__(
        self, indices: Sequence[Array], weights: Sequence[Array], basis: Filter, size: int
    ) -> None:
        streams, samples, stokes = weights[0].shape
        # Rows run over samples and then streams, and hold each detector's Stokes weights in turn.
        values = np.stack(weights, axis=2).swapaxes(0, 1) * basis.good[:, None, None, None]
        columns = stokes * np.maximum(np.transpose(indices), 0)[:, None, :, None]
        columns = np.broadcast_to(columns + np.arange(stokes), values.shape).astype(np.int32)
        pointers = len(weights) * stokes * np.arange(streams * samples + 1)
        parts = (values.ravel(), columns.ravel(), pointers)
        self._sum = scipy.sparse.csr_array(parts, shape=(streams * samples, size))
        self._sum.sum_duplicates()
        self._basis, self._detectors = basis, len(weights)

    def of_maps(self, columns: Array) -> Array:
        """Return S^T F S m / D for maps that are columns."""
        summed = self._sum @ columns
        filtered = self._basis.filter(summed.reshape(self._basis.good.size, -1).T).T
        return self._sum.T @ filtered.reshape(summed.shape) / self._detectors
