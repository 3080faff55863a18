"""What an analysis takes from a band's finished rounds in the folder of `ebleak refine`."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.obsmat import ObservationMatrix
from ebleak.formats.rounds import Progress, RoundsFolder, Track
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.transforms import Transforms
from ebleak.ground.stand_ins import HarmonicFilter
from ebleak.inputs.manifest import Band
from ebleak.pipeline.passes import fingerprint
from ebleak.pipeline.refinement import Taken
from ebleak.runs.job import Job

# The name in a band's state of the model that was fitted for it.
FITTED_MODEL = "model"


def source_of(qu: Array) -> list[float]:
    """Return the few numbers by which a map is known again: its `fingerprint`, and its length."""
    return [*fingerprint(qu), float(f"{np.log(np.linalg.norm(qu)):.9g}")]


def has_sources(track: Track, sources: list[list[float]], first: int = 0) -> bool:
    """Say whether some maps are those of a track, from the `first` on."""
    stored = track.sources[first : first + len(sources)]
    return len(stored) == len(sources) and bool(np.allclose(stored, sources, rtol=0, atol=1e-6))


def loop_name(split: int, simulation: int | None = None) -> str:
    """Return the name of a split's skies, or of those of the same split of a simulation."""
    return str(split) if simulation is None else f"{split}_simulation{simulation}"


def transfer_name(split: int, number: int) -> str:
    """Return the name of a B-only sky, counted from 0, that goes through a split's filters."""
    return f"{split}_transfer{number}"


@dataclass(frozen=True)
class FittedModel:
    """The harmonic filter that `ebleak refine` has fitted to a band's pipeline."""

    folder: RoundsFolder

    @property
    def files(self) -> list[Path]:
        """What it is read from."""
        return [self.folder.state(FITTED_MODEL)]

    def read(self, job: Job) -> ObservationMatrix:
        """Return it whole on every rank."""
        patch, arrays = self.folder.read_on_patch(FITTED_MODEL)
        return HarmonicFilter.on(patch, arrays["removed"])


@dataclass(frozen=True)
class StoredPasses:
    """A band's folder and its progress, which has been found fit for an analysis."""

    folder: RoundsFolder
    progress: Progress

    @classmethod
    def of(cls, folder: RoundsFolder, keys: Band) -> "StoredPasses":
        """Read a band's progress, and refuse one that is unfinished or is of other settings."""
        progress = folder.read_progress()
        if progress is None or not progress.splits.count or not progress.is_calibrated:
            raise _unfinished(folder, "lacks the first rounds of this band")
        if (progress.angle_deg, progress.empty_pass) != (keys.given_angle_deg, keys.empty_pass):
            raise _unfinished(folder, "was made with another angle_deg or empty_pass")
        if len(progress.splits.sources) != len(keys.maps):
            raise _unfinished(folder, "was made for other splits")
        if not (keys.obsmat or folder.state(FITTED_MODEL).exists()):
            raise _unfinished(folder, "was made with an obsmat, and has no model of its own")
        return cls(folder, progress)

    @property
    def splits_differ(self) -> bool:
        """Whether the pipeline filters the splits differently."""
        return len(set(self.progress.filters)) > 1

    def taken(
        self, qu: Array, model: ObservationMatrix, split: int, simulation: int | None = None
    ) -> Taken:
        """Return what the passes take from a split, or from that of a simulation. Collective."""
        progress, place = self.progress, split
        track, what = progress.splits, "maps"
        if simulation is not None:
            track, what = progress.simulations, "simulations"
            place += simulation * len(progress.splits.sources)
            if track.count != progress.splits.count:
                raise _unfinished(
                    self.folder, "has fewer passes of the simulations than of the data"
                )
        if not has_sources(track, [source_of(qu)], place):
            raise _unfinished(self.folder, f"was made for other {what}")
        loop = self.folder.read_history(loop_name(split, simulation), track.count).loop
        assert loop is not None
        return Taken.of(loop, model)

    def transfer_sky(self, split: int, number: int, patch: Patch) -> tuple[Array, Array]:
        """Return a B-only sky on some pixels, and what a split's filters made of it."""
        name = transfer_name(self.progress.filters[split], number)
        stored, arrays = self.folder.read_on_patch(name)
        sky = Transforms(patch).b_map(arrays["modes"].astype(complex))
        return sky, patch.take(arrays["seen"][None], stored)[0]

    def filtered_like(self, name: str, model: ObservationMatrix) -> Array:
        """Return an unfiltered map as this band's would be after its passes, on the model's patch.

        Its B modes have been through the pipeline, and its E modes go through the fitted model.
        """
        if not self.folder.state(name).exists():
            raise _unfinished(self.folder, "lacks a map that is to be filtered like this band")
        stored, arrays = self.folder.read_on_patch(name)
        e_modes = Transforms(model.patch).e_map(arrays["modes"].astype(complex))
        return (model.apply(e_modes[None]) + model.patch.take(arrays["seen"][None], stored))[0]


def _unfinished(folder: RoundsFolder, fault: str) -> EbleakError:
    return EbleakError(
        f"the folder of passes {folder.path} {fault}. Call `ebleak refine` with this manifest "
        "until its next.json is empty."
    )
