import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebleak.spectra.combination import Powers
from ebleak.spectra.forecast import fit_weights


def pairs_of(modes):
    """Band powers of modes of shape (simulations, components, bins, modes)."""
    return np.einsum("sibm,sjbm->sijb", modes, modes) / modes.shape[-1]


@given(st.integers(0, 99), st.floats(-3, 3))
def test_each_use_equals_its_estimator_on_the_modes(seed, amplitude):
    modes = np.random.default_rng(seed).standard_normal((1, 3, 1, 9))
    first, second, last = modes[0, :, 0]
    data = first + amplitude * second
    fitted = data - np.linalg.lstsq(last[:, None], data, rcond=None)[0] * last
    expected = {"subtract": data**2, "fit": fitted**2, "cross": (data + last) * (data - last)}
    for use, products in expected.items():
        ours = Powers(pairs_of(modes), use).of(np.array([1, amplitude]))
        assert ours.item() == pytest.approx(products.mean())


def test_the_effective_power_gives_the_scatter_of_a_cross_spectrum():
    modes = np.random.default_rng(1).standard_normal((3000, 2, 1, 200)) * [[[1.2]], [[1.0]]]
    powers, one = Powers(pairs_of(modes), "cross"), np.ones(1)
    expected = np.sqrt(2 / 200) * powers.effective(one).mean()
    assert powers.of(one).std() == pytest.approx(expected, rel=0.05)


@given(st.integers(1, 5), st.integers(5, 20), st.integers(0, 99))
def test_each_simulations_weights_come_from_the_others(bins, spare, seed):
    rng = np.random.default_rng(seed)
    band_powers = rng.standard_normal((bins + spare, bins)) * np.logspace(-9, -3, bins)
    response = rng.random(bins) * np.logspace(-9, -3, bins)
    for number, weights in enumerate(fit_weights(band_powers, response)):
        others = np.atleast_2d(np.cov(np.delete(band_powers, number, axis=0), rowvar=False))
        expected = np.linalg.solve(others, response)
        np.testing.assert_allclose(weights, expected / (expected @ response), rtol=1e-6)
