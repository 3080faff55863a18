"""Masks and hit maps in CAR whose pixels are no part of a grid on the sphere.

pixell's `geometry`, `downgrade`, `upgrade` and `pad` can give steps that do not divide the sphere,
rows beyond a pole, or a column that comes twice. A mask needs no transform on its own pixels, so
it is looked up on a regular grid that is finer.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebleak.errors import EbleakError
from ebleak.geometry.car import plain_cards
from ebleak.geometry.grid import Array, Grid
from ebleak.geometry.table import grid_in

# A mask of more pixels than this is looked up on pixels of its own size, and not of half that.
LARGE = 10**7


@dataclass(frozen=True, eq=False)
class LooseCar:
    """A box of a regular `grid` that covers an image.

    Attributes
    ----------
    rows, columns
        For each of the box's, that of the image, which holds its centre.
    area
        Of one of its pixels, over that of one of the image's.
    """

    grid: Grid
    rows: Array
    columns: Array
    area: float

    @classmethod
    def around(cls, header: Mapping[str, Any], label: str) -> "LooseCar":
        """Return that of an upright CAR image."""
        cards = plain_cards(header, label)
        finer = 2 if cards["NAXIS1"] * cards["NAXIS2"] < LARGE else 1
        box, places, area = dict(cards), [], 1.0
        for axis, span in ((1, 360), (2, 180)):
            size, step, pixel, value = (
                cards[f"{x}{axis}"] for x in ("NAXIS", "CDELT", "CRPIX", "CRVAL")
            )
            if not (0.25 / 60 < abs(step) <= 90 and np.isfinite(pixel + value)):
                raise EbleakError(f"{label} has a step of {step:g} degrees. Correct its header.")
            count = int(np.ceil(finer * span / abs(step) - 1e-3))
            low, high = sorted(value + step * (edge - pixel) for edge in (0.5, size + 0.5))
            start = low if axis == 1 else -90
            centres = start + (np.arange(count) + 0.5) * span / count
            if axis == 1:  # Of columns that come twice, the outermost are padding.
                centres += abs(step) * (max(0, high - low - span) / abs(step) // 2)
            centres = centres[(centres > low) & (centres < high)]
            if not centres.size:
                raise EbleakError(f"{label} lies beyond a pole. Correct its header.")
            places.append(np.rint((centres - value) / step + pixel - 1).clip(0, size - 1))
            box |= {f"NAXIS{axis}": centres.size, f"CDELT{axis}": span / count}
            box |= {f"CRVAL{axis}": 0.0, f"CRPIX{axis}": 1 - centres[0] * count / span}
            area *= span / count / abs(step)
        grid = grid_in(box, label)
        assert grid is not None
        return cls(grid, places[1].astype(int), places[0].astype(int), area)

    def looked_up(self, image: Array) -> Array:
        """Return the image on the grid."""
        return image[self.rows[:, None], self.columns]
