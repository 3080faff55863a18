import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebleak.spectra import forecast
from ebleak.spectra.transfer import subtract_mean_leakage

EDGES = np.arange(40, 249, 16)


def test_flat_spectra_give_the_mode_counting_forecast():
    powers, tensor = np.full((3, 13), 2.0), np.full(384, 100.0)
    expected = 0.02 * np.sqrt(2 / (0.04 * (248**2 - 40**2)))
    assert forecast.knox(powers, tensor, EDGES, 0.04) == pytest.approx(expected)
    np.testing.assert_allclose(forecast.per_bin_fisher(powers, tensor, EDGES, 0.04), 4 * expected)


def test_empirical_forecast_is_unbiased_and_scatters_as_stated():
    rng = np.random.default_rng(0)
    mixing, response = rng.standard_normal((13, 13)) * 1e-7, rng.random(13) * 1e-5
    truth = np.linalg.norm(np.linalg.solve(mixing, response)) ** -1
    found = np.array(
        [
            forecast.empirical(rng.standard_normal((60, 13)) @ mixing.T, response)
            for _ in range(1500)
        ]
    )
    assert np.mean((truth / found) ** 2) == pytest.approx(1, abs=0.02)
    assert np.std(found) / truth == pytest.approx(forecast.empirical_error(60, 13), rel=0.1)


@given(st.floats(1e-6, 1), st.floats(0.1, 10))
def test_mean_leakage_scales_with_the_datas_ee(ratio, brightness):
    ee = np.random.default_rng(0).random((20, 4)) + 1
    data_ee = brightness * ee[0]
    assert subtract_mean_leakage(3 + ratio * data_ee, data_ee, ratio * ee, ee) == pytest.approx(3)
