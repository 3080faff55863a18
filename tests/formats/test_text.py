import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebleak.methods.config import load_config
from ebleak.text import decode

LINES = st.lists(st.text(st.characters(exclude_categories=["Cc", "Cs"])), max_size=4)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@given(LINES, st.sampled_from(ENCODINGS), st.sampled_from(["\n", "\r\n", "\r"]))
def test_text_survives_any_editor(lines, encoding, end):
    assert decode(end.join(["#", *lines]).encode(encoding)) == "\n".join(["#", *lines])


@pytest.mark.parametrize("encoding", ["cp1252", "cp1251", "cp932", "utf-8"])
def test_a_config_survives_code_pages_and_no_break_spaces(tmp_path, encoding):
    title, space = "a\xa0\xb5K" if encoding in ("cp1252", "utf-8") else "a", "\xa0"
    text = f'# 5\xb0, "it\'s\n[study]\ntitle = "{title}"\n[sky]\nnside{space}={space}256\n'
    raw = text.replace(space, " ") if encoding == "cp932" else text
    (tmp_path / "a.toml").write_bytes(raw.encode(encoding))
    with warnings.catch_warnings(record=True, action="always") as caught:
        config = load_config(tmp_path / "a.toml")
    assert (config.sky.nside, config.study.title) == (256, title)
    assert len(caught) == (encoding != "utf-8")
