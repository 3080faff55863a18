import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebleak import EbleakError
from ebleak.formats.spectrum import read_spectra


def read(folder, text, encoding="utf-8"):
    (folder / "noise.txt").write_bytes(text.encode(encoding))
    return read_spectra(folder / "noise.txt", "noise spectrum", {1: ["EE"], 2: ["TT", "EE"]})


@given(
    st.lists(st.floats(1e-12, 1e3), min_size=3, max_size=6),
    st.sampled_from([" ", "   ", "\t", ",", ", ", ";"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "# ell TT EE\n", "Noise of my satellite\nl,N_TT [uK^2],N_EE [uK^2]\n"]),
)
def test_any_layout_gives_the_same_numbers(tmp_path_factory, values, mark, end, encoding, heading):
    rows = [mark.join([str(ell), repr(2 * x), repr(x)]) for ell, x in enumerate(values)]
    spectra = read(tmp_path_factory.getbasetemp(), heading + end.join(rows), encoding)
    np.testing.assert_array_equal(spectra["EE"], values)
    np.testing.assert_array_equal(spectra["TT"], 2 * np.array(values))


def test_names_decimal_commas_and_interpolation(tmp_path):
    spectra = read(tmp_path, "ell;EE;TE;TT\n2;0,5;-1;1,0D-1\n4;1,5;-1;3e-1\n")
    np.testing.assert_allclose(spectra["EE"], [0.5, 0.5, 0.5, 1.0, 1.5])
    np.testing.assert_allclose(spectra["TT"], [0.1, 0.1, 0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "holds no table"),
        ("1e-4\n1e-4\n", "holds no table"),
        ("2 1 1\n3 1\n", "line 2"),
        ("2 1 1\n3 nan 1\n", "line 2"),
        ("2 1 1\n3 1 1\ntotal 2 2\n", "line 3"),
        ("2;1;1\n1,000;1;1\n", "thousands"),
        ("1e-4 1e-4\n1e-4 1e-4\n", "rising list"),
        ("2 1 -1\n3 1 1\n", "negative"),
        ("2 1 1 1 1\n3 1 1 1 1\n", "5 columns"),
        ("ell,TT,EE\n2,1,\n3,1,\n", "names TT, EE"),
        ("2,1,#N/A\n3,1,1\n", "line 1"),
        ("# ell Dl_TT Dl_EE\n2 1 1\n3 1 1\n", "D_l"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, text, words):
    with pytest.raises(EbleakError, match=words):
        read(tmp_path, text)
