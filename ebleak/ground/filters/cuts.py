"""Random cuts, which stand for glitches and bad weather."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from ebleak.geometry.patch import Array
from ebleak.ground.filters.chain import Filter, Step, Symmetric, Track
from ebleak.sky.realisations import stream


class Cuts(Step):
    """Cuts random subscans of each detector. Later filters and the map leave them out."""

    seconds_per_sample: ClassVar[float] = 3e-9

    share: float = Field(0.1, ge=0, le=0.9, description="The probability that a subscan is cut.")
    seed: int = Field(1, ge=0, description="Two steps with one seed cut the same subscans.")

    def make(self, track: Track, good: Array, detector: int) -> Filter:
        # The stream's name seeds it, and must never change.
        draws = stream(self.seed, f"cuts {track.start}", detector).random(len(track.subscans))
        kept = np.array(good)
        for first, stop in track.subscans[draws < self.share]:
            kept[first:stop] = False
        return Symmetric(kept)
