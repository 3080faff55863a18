"""64 signal maps through our operator, against TOAST's scan, filter and bin."""

import json

import numpy as np

from benchmarks.peers import FILTERS, observations, our_operator, paper_scans, timed
from ebleak.ground.timestream import TimestreamPipeline
from ebleak.separation.covariance import purification_spectrum
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.transforms import Transforms

MAPS = 64


def main() -> None:
    """Print the comparison. Both sides have their pointing before the clock starts."""
    schedule = paper_scans(__doc__)
    warm = our_operator(observations(schedule, pixels=1))  # Loads the compiled kernels.
    warm.apply(np.ones((1, warm.size)))
    data = observations(schedule)
    operator, building = timed(lambda: our_operator(data))
    transforms, spectrum = Transforms(operator.patch), purification_spectrum(operator.patch.lmax)
    alms = (gaussian_alm(spectrum, stream(0, "benchmark", i)) for i in range(MAPS))
    maps = np.array([transforms.e_map(alm) for alm in alms])

    observed, ours = timed(lambda: operator.apply(maps))
    pipeline = TimestreamPipeline(observations(schedule), operator.patch, FILTERS)
    expected, theirs = timed(lambda: pipeline.apply(maps))
    result = {
        "detector_scans": 16 * len(schedule.scans),
        "max_difference": float(np.abs(observed - expected).max() / maps.std()),
        "ebleak_seconds": ours,
        "toast_seconds": theirs,
        "ratio": theirs / ours,
        "ratio_with_building": theirs / (ours + building),
    }
    if not result["max_difference"] < 1e-8:
        raise SystemExit(f"the maps differ: {result}")
    print(json.dumps(result))


if __name__ == "__main__":
    main()
