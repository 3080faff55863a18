import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.physical_models import BlackBody

from ebleak.config.schema import Foregrounds
from ebleak.sky.foregrounds import amplitudes, unit_spectrum


@pytest.mark.parametrize("ghz", [23.0, 93.0, 150.0, 353.0])
def test_frequency_scaling_is_astropys(ghz):
    def in_cmb_units(intensity, ghz):
        same = u.thermodynamic_temperature(ghz * u.GHz, 2.7255 * u.K)
        return intensity.to_value(u.K, equivalencies=same)

    def dust(ghz):
        return in_cmb_units(ghz**1.54 * BlackBody(19.6 * u.K)(ghz * u.GHz), ghz)

    def synchrotron(ghz):
        return in_cmb_units(ghz ** (2 - 3.1) * u.Jy / u.sr, ghz)

    expected = [0.2 * 4.4**0.5 * dust(ghz) / dust(353), 0.2 * synchrotron(ghz) / synchrotron(23)]
    ours = amplitudes(Foregrounds(residual=0.04, frequency_ghz=ghz))
    np.testing.assert_allclose(ours, expected, rtol=1e-6)


def test_the_spectrum_is_a_power_law_in_d_l_pivoted_at_80():
    ell = np.array([80, 160])
    d_l = unit_spectrum(-1, 200)[ell] * ell * (ell + 1) / (2 * np.pi)
    np.testing.assert_allclose(d_l, [1, 0.5])
