"""64 signal maps through our operator, against TOAST's scan, filter and bin, on one thread.

Each side's time runs from the schedule to the filtered maps, so both include TOAST's simulation of
the boresight and their own set-up. `toast_kept_templates` is FilterBin as the route `toast` runs
it, which builds a scan's filter templates once for all the maps.
"""

import json
from collections.abc import Callable
from functools import partial

import numpy as np
from mpi4py import MPI

from benchmarks.peers import FILTERS, NSIDE, observations, options, our_scans, paper_scans
from benchmarks.timing import comparison, in_turns, one_thread, spread
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.transforms import Transforms
from ebleak.ground.operator import FactoredOperator
from ebleak.ground.repeated_filterbin import RepeatedFilterBin
from ebleak.ground.schedule import GroundSchedule
from ebleak.ground.timestream import TimestreamPipeline
from ebleak.ground.toolkit import toast
from ebleak.sky.covariance import purification_spectrum
from ebleak.sky.realisations import gaussian_alm, stream

MAPS = 64


def our_operator(schedule: GroundSchedule) -> FactoredOperator:
    """Return R in factors."""
    with observations(schedule) as data:
        return FactoredOperator(our_scans(data), Healpix(NSIDE), MPI.COMM_SELF)


def by_toast(
    schedule: GroundSchedule, patch: Patch, maps: Array, kind: type[toast.ops.FilterBin]
) -> Array:
    """Return the maps as TOAST observes them, with one kind of FilterBin."""
    with observations(schedule) as data:
        return TimestreamPipeline(data, patch, FILTERS, kind=kind).apply(maps)


def main() -> None:
    """Print the comparison."""
    arguments = options(__doc__, scan_s=900)
    schedule = paper_scans(arguments.scans, arguments.scan_s)
    patch = our_operator(schedule).patch
    transforms, spectrum = Transforms(patch), purification_spectrum(patch.lmax)
    alms = (gaussian_alm(spectrum, stream(0, "benchmark", i)) for i in range(MAPS))
    maps = np.array([transforms.e_map(alm) for alm in alms])
    sides: dict[str, Callable[[], Array]] = {
        "ebleak": lambda: our_operator(schedule).apply(maps),
        "toast": partial(by_toast, schedule, patch, maps, toast.ops.FilterBin),
        "toast_kept_templates": partial(by_toast, schedule, patch, maps, RepeatedFilterBin),
    }
    with one_thread():
        ours, *others = (side() for side in sides.values())
        if not (apart := float(np.abs(np.array(others) - ours).max() / maps.std())) < 1e-8:
            raise SystemExit(f"the maps differ by {apart:.1e}")
        samples = in_turns(sides, arguments.repeats)
    plain = spread(samples["toast"] / samples["ebleak"])
    result = {**comparison(samples), "ratio_of_plain_filterbin": plain, "max_difference": apart}
    print(json.dumps(vars(arguments) | result))


if __name__ == "__main__":
    main()
