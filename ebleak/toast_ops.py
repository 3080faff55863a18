"""A TOAST operator that writes the observation matrix of a workflow's FilterBin."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ebleak.analysis.export import on_every_rank
from ebleak.analysis.filterbin import MatrixBuilder
from ebleak.formats.outputs import check_output
from ebleak.ground.toolkit import toast

__all__ = ["WriteObservationMatrix"]


@toast.traits.trait_docs
class WriteObservationMatrix(toast.ops.Operator):
    """Write the observation matrix of a FilterBin, in a file that `toast.ops.ObsMat` loads.

    The filter, flags, detector weights, pointing and pixel order are those of `filterbin`, which
    is not run. Timestreams and flags are left alone. Each `exec` adds its observations, and
    `finalize` writes the file.
    """

    API = toast.traits.Int(0, help="Internal interface version for this operator")
    filterbin = toast.traits.Instance(
        klass=toast.ops.Operator, allow_none=True, help="The FilterBin operator to represent"
    )
    path = toast.traits.Unicode("obs_matrix.npz", help="The file to write")
    overwrite = toast.traits.Bool(False, help="If True, replace an existing file")

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._builder: MatrixBuilder | None = None

    def _started(self) -> MatrixBuilder:
        if self._builder is None:
            check_output(Path(self.path), overwrite=self.overwrite)
            self._builder = MatrixBuilder(self.filterbin)
        return self._builder

    def _exec(self, data: toast.Data, detectors: Sequence[str] | None = None, **_: Any) -> None:
        group = data.comm.comm_group or MPI.COMM_SELF
        try:
            on_every_rank(lambda: self._started().add(data, detectors), group)
        except BaseException:
            self._builder = None  # A second try must not count these observations twice.
            raise

    def _finalize(self, data: toast.Data, **_: Any) -> None:
        builder, self._builder = self._started(), None
        comm = data.comm.comm_world or MPI.COMM_SELF
        builder.write(Path(self.path), comm, overwrite=self.overwrite)

    def _requires(self) -> dict[str, list[str]]:
        return self.filterbin.requires()

    def _provides(self) -> dict[str, list[str]]:
        return {}
