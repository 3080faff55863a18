"""Our eigensolve against the paper's `eigsh` and LAPACK's `sygvd`, on an observed pencil."""

import json
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from mpi4py import MPI

from benchmarks.peers import FILTERS, timed
from ebleak.config.schema import Config, Instrument
from ebleak.ground.operator import FactoredOperator
from ebleak.ground.scan import detector_scans, own_units
from ebleak.ground.schedule import parse_schedule, schedule_text
from ebleak.methods.algebra.covariance import observed_covariance, purification_sky
from ebleak.methods.matrix import MatrixSettings
from ebleak.solvers.eigenmodes import Covariances, find_modes
from ebleak.spectra.windows import apodise

NSIDE = 64
# The paper's day of scans with a narrower focal plane, which gives just over 3000 values.
INSTRUMENT = Instrument(pixels=7, width_deg=4.5, sample_rate_hz=2.5)


def main() -> None:
    """Print the comparison. Our times include forming the pencil and checking the residuals."""
    config, comm = Config(), MPI.COMM_SELF
    schedule = parse_schedule(schedule_text(config), "the schedule")
    units = own_units(schedule, INSTRUMENT, comm)
    scans = detector_scans(schedule, units, INSTRUMENT, FILTERS, NSIDE)
    operator = FactoredOperator(scans, NSIDE, comm)
    window = apodise(operator.patch, config.spectra.apodisation_deg)
    skies = [purification_sky(operator.patch, mode) for mode in "EB"]
    both = Covariances(*(observed_covariance(sky, operator, window, comm) for sky in skies))
    assert both.b is not None
    regulariser = MatrixSettings().regulariser
    shift = regulariser * np.mean(np.diag(both.e)) * np.eye(operator.size)
    left, right = both.b + shift, both.e + shift

    solve = partial(find_modes, comm=comm, regulariser=regulariser)
    modes, ours = timed(partial(solve, Covariances(both.e.copy()), solver="paired"))
    unpaired = Covariances(both.e.copy(), both.b.copy())
    others, general = timed(partial(solve, unpaired, solver="tridiagonal"))
    (dense, _), lapack = timed(lambda: scipy.linalg.eigh(left, right, driver="gvd"))
    (krylov, _), eigsh = timed(
        lambda: scipy.sparse.linalg.eigsh(left, modes.kept, right, which="LA")
    )

    expected = dense[::-1][: modes.kept]
    found = (modes.eigenvalues[: modes.kept], others.eigenvalues[: modes.kept], krylov[::-1])
    difference = float(np.abs(np.array(found) / expected - 1).max())
    result = {
        "n": operator.size,
        "modes": modes.kept,
        "max_difference": difference,
        "seconds": {"paired": ours, "tridiagonal": general, "sygvd": lapack, "eigsh": eigsh},
        "ratio": eigsh / ours,
        "versus_lapack": ours / lapack,
        "tridiagonal_versus_lapack": general / lapack,
    }
    if not difference < 1e-6:
        raise SystemExit(f"the eigenvalues differ: {result}")
    print(json.dumps(result))


if __name__ == "__main__":
    main()
