"""The public names, and what they accept."""

from pathlib import Path

import numpy as np
import pytest

import ebleak
from tests.support import ROOT
from tests.users import disc, random_sky


def test_every_public_name_exists_is_typed_and_is_documented():
    page, source = (ROOT / "docs/api.md").read_text(), Path(ebleak.__file__).read_text()
    for name in ebleak.__all__:
        assert getattr(ebleak, name).__doc__
        assert f"`{name}" in page
        assert f"import {name} as {name}" in source
    assert Path(ebleak.__file__).with_name("py.typed").exists()


def test_arguments_are_left_alone_and_masked_arrays_are_understood():
    sky, seen = random_sky(16, "e", 0), disc(16, 50) > 0
    ground, mask = np.where(seen, sky, np.nan), np.ones(3072)
    for array in (sky, ground, mask):
        array.flags.writeable = False
    template = ebleak.make_template(sky, 16, noise=None, mask=mask)
    cleaned = ebleak.subtract_template(ground, np.ma.masked_array(template, [~seen] * 2))
    np.testing.assert_array_equal(cleaned, (sky[1:] - template) * seen)


def test_pixels_that_cancel_exactly_stay_observed():
    ground = random_sky(16, "e", 0) * disc(16, 50)
    cleaned = ebleak.subtract_template(ground, ground)
    np.testing.assert_array_equal(cleaned.any(axis=0), disc(16, 50))
    assert np.abs(cleaned).max() < 1e-20


@pytest.mark.parametrize("shape", [(3072,), (4, 3072), (3072, 2), (2, 100), (2, 0)])
def test_arrays_of_the_wrong_shape_are_refused(shape):
    with pytest.raises(ebleak.EbleakError, match="has the shape"):
        ebleak.make_template(np.ones(shape), 16, noise=None)
