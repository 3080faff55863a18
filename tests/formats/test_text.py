from hypothesis import given
from hypothesis import strategies as st

from ebleak.text import decode

LINES = st.lists(st.text(st.characters(exclude_categories=["Cc", "Cs"])), max_size=4)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@given(LINES, st.sampled_from(ENCODINGS), st.sampled_from(["\n", "\r\n", "\r"]))
def test_text_survives_any_editor(lines, encoding, end):
    assert decode(end.join(["#", *lines]).encode(encoding)) == "\n".join(["#", *lines])
