import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebleak import EbleakError
from ebleak.formats.binning import read_binning
from tests.users import shared

FORMS = {
    "column.txt": lambda path, edges: np.savetxt(path, edges, "%d", header="edges"),
    "row.csv": lambda path, edges: path.write_text(", ".join(map(str, edges))),
    "floats.txt": lambda path, edges: np.savetxt(path, [edges]),
    "limits.txt": lambda path, edges: np.savetxt(path, np.c_[edges[:-1], edges[1:] - 1]),
    "touching.txt": lambda path, edges: np.savetxt(path, np.c_[edges[:-1], edges[1:]]),
    "centres.txt": lambda path, edges: np.savetxt(
        path, np.c_[edges[:-1], edges[1:] - 1, (edges[:-1] + edges[1:] - 1) / 2]
    ),
    "edges.npy": np.save,
    "edges.npz": lambda path, edges: np.savez(path, bpw_edges=edges, other=1),
    "unnamed.npz": np.savez,
    "limits.npz": lambda path, edges: np.savez(path, bin_low=edges[:-1], bin_high=edges[1:] - 1),
}


@given(st.lists(st.integers(1, 90), min_size=3, max_size=9), st.sampled_from(list(FORMS)))
def test_every_form_gives_the_same_bins(tmp_path_factory, widths, name):
    edges, path = np.cumsum(widths), tmp_path_factory.getbasetemp() / name
    FORMS[name](path, edges)
    np.testing.assert_array_equal(read_binning(path), np.c_[edges[:-1], edges[1:] - 1])


def test_bbpowers_edges():
    bins = read_binning(shared("bpw_edges.txt"))
    assert bins[[0, -1]].tolist() == [[2, 11], [292, 301]]


@pytest.mark.parametrize(
    "text", ["", "30\n", "1 2 3 4\n5 6 7 8\n", "30\nforty\n", "a,b\nn/a,29\n30,59"]
)
def test_other_text_is_refused(tmp_path, text):
    (tmp_path / "bins.txt").write_text(text)
    with pytest.raises(EbleakError, match=r"holds no bins|line 2"):
        read_binning(tmp_path / "bins.txt")
