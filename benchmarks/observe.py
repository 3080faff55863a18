"""64 signal maps through our operator, against TOAST's scan, filter and bin."""

import json

import numpy as np
from mpi4py import MPI

from benchmarks.jobs import timed
from benchmarks.peers import FILTERS, NSIDE, observations, our_scans, paper_scans
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.transforms import Transforms
from ebleak.ground.operator import FactoredOperator
from ebleak.ground.timestream import TimestreamPipeline
from ebleak.ground.toolkit import toast
from ebleak.sky.covariance import purification_spectrum
from ebleak.sky.realisations import gaussian_alm, stream

MAPS = 64


def our_operator(data: toast.Data) -> FactoredOperator:
    """Return R in factors."""
    return FactoredOperator(our_scans(data), Healpix(NSIDE), MPI.COMM_SELF)


def main() -> None:
    """Print the comparison. Each side starts from the boresight, so set-up counts on both."""
    schedule = paper_scans(__doc__)
    warm = our_operator(observations(schedule, pixels=1))  # Loads the compiled kernels.
    warm.apply(np.ones((1, warm.size)))
    data = observations(schedule)
    operator, building = timed(lambda: our_operator(data))
    transforms, spectrum = Transforms(operator.patch), purification_spectrum(operator.patch.lmax)
    alms = (gaussian_alm(spectrum, stream(0, "benchmark", i)) for i in range(MAPS))
    maps = np.array([transforms.e_map(alm) for alm in alms])

    observed, ours = timed(lambda: operator.apply(maps))
    data = observations(schedule)
    pipeline, pointing = timed(lambda: TimestreamPipeline(data, operator.patch, FILTERS))
    expected, theirs = timed(lambda: pipeline.apply(maps))
    difference = float(np.abs(observed - expected).max() / maps.std())
    result = {
        "detector_scans": 16 * len(schedule.scans),
        "max_difference": difference,
        "ebleak_seconds": {"set_up": building, "maps": ours},
        "toast_seconds": {"set_up": pointing, "maps": theirs},
        "ratio": (pointing + theirs) / (building + ours),
    }
    if not difference < 1e-8:
        raise SystemExit(f"the maps differ: {result}")
    print(json.dumps(result))


if __name__ == "__main__":
    main()
