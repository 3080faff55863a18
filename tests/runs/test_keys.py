"""What makes a product's name change, and what must not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ebleak.methods.config import load_config
from ebleak.runs import keys
from ebleak.runs.keys import digest, make_key
from ebleak.study.observatory import Observatory
from ebleak.study.survey import stored_theory
from tests.support import ROOT


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put the record of another version of a library ahead of the real one's."""

    def record(library, version):
        folder = tmp_path / f"{library}-{version}.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text(f"Name: {library}\nVersion: {version}\n")
        monkeypatch.syspath_prepend(tmp_path)
        keys.installed_version.cache_clear()

    yield record
    keys.installed_version.cache_clear()


def test_a_recipe_renames_its_stage_and_what_follows_alone(monkeypatch):
    def chain():
        scan = make_key("scan", 1)
        window = make_key("window", scan)
        return scan, window, make_key("covariance", window), make_key("noise", scan)

    before = chain()
    monkeypatch.setitem(keys.RECIPES, "window", 7)
    same = [old == new for old, new in zip(before, chain(), strict=True)]
    assert same == [True, False, False, True]


def test_another_toast_renames_the_scan(install):
    config = load_config(ROOT / "configs/demo.toml")
    before = Observatory(config, None, print).key
    install("toast", "9.0")
    assert Observatory(config, None, print).key != before


def test_another_camb_renames_the_theory(install):
    class Names:
        def product(self, key, compute):
            raise LookupError(str(key))

    def name():
        with pytest.raises(LookupError) as raised:
            stored_theory(Names(), load_config(ROOT / "configs/demo.toml").sky)
        return str(raised.value)

    before = name()
    assert name() == before
    install("camb", "9.0")
    assert name() != before


@given(arrays(float, st.integers(2, 8), elements=st.floats(-1e6, 1e6)))
def test_a_digest_tells_values_and_shapes_but_not_layouts(values):
    assert digest(values) == digest(values.astype(">f8")) == digest(values.repeat(2)[::2])
    assert digest(values) != digest(np.nextafter(values, np.inf))
    assert digest(values) != digest(values[:1], values[1:])
