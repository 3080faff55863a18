import pytest
from hypothesis import settings

from tests.support import HEADER, RISING, SETTING

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def small_ground():
    """The operator of two scans by seven pixels at Nside 32, with its schedule and units."""
    from mpi4py import MPI

    from ebleak.config.schema import Filters, Instrument
    from ebleak.ground.noise import NoiseSimulator
    from ebleak.ground.operator import FactoredOperator
    from ebleak.ground.scan import detector_scans, own_units
    from ebleak.ground.schedule import parse_schedule

    schedule = parse_schedule(HEADER + SETTING + RISING, "the test's schedule")
    instrument = Instrument(pixels=7, width_deg=20, sample_rate_hz=1)
    units = own_units(schedule, instrument, MPI.COMM_SELF)
    scans = detector_scans(schedule, units, instrument, Filters(), 32)
    operator = FactoredOperator(scans, 32, MPI.COMM_SELF)
    return NoiseSimulator(operator, units, schedule, instrument, seed=1)
