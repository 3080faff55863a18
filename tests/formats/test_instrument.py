"""Tables of beams and of bandpasses."""

import healpy as hp
import numpy as np
import pytest

from ebleak import EbleakError, EbleakWarning
from ebleak.formats.instrument import read_bandpass, read_beam

BEAM, ELL = hp.gauss_beam(np.radians(2), 400), np.arange(401)


@pytest.fixture
def table(tmp_path):
    def write(*columns):
        np.savetxt(tmp_path / "table.txt", np.transpose(columns), header="a heading")
        return tmp_path / "table.txt"

    return write


@pytest.mark.parametrize(
    "columns", [(BEAM,), (ELL, BEAM), (ELL[2:], BEAM[2:], 0 * BEAM[2:]), (ELL, BEAM * (ELL > 1))]
)
def test_a_beam_is_read_in_each_layout(table, columns):
    np.testing.assert_allclose(read_beam(table(*columns), 95)[2:], BEAM[2:96])


def test_a_beam_in_steradians_is_scaled_and_one_that_has_ended_is_extended(table):
    with pytest.warns(EbleakWarning, match="scaled to begin at 1"):
        beam = read_beam(table(ELL, 3e-4 * BEAM), 500)
    np.testing.assert_allclose(beam[2:401], BEAM[2:], rtol=1e-3)
    assert beam.size == 501


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ((ELL[:50], BEAM[:50]), "ends at l = 49"),
        ((ELL / 7, BEAM), "not its profile"),
        ((BEAM, ELL), "not its profile"),
        ((ELL, -BEAM), "not positive"),
        ((ELL,), "near its peak"),
    ],
)
def test_a_table_that_is_no_beam_is_refused(table, columns, words):
    with pytest.raises(EbleakError, match=words):
        read_beam(table(*columns), 95)


def test_a_bandpass_is_sorted_and_loses_zero_frequency(table):
    bandpass = read_bandpass(table([100, 90, 80, 0], [0.2, 1, 0.5, 0], [9, 9, 9, 9]))
    assert bandpass.ghz.tolist() == [80, 90, 100]
    assert bandpass.transmission.tolist() == [0.5, 1, 0.2]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (([8e10, 9e10], [1, 1]), "in GHz"),
        (([0.2, 1, 0.5], [80, 90, 100]), "in GHz"),
        (([80, 90], [-3, -1]), "dB"),
        (([80, 80], [1, 1]), "repeats"),
        (([80], [1]), "holds no table"),
    ],
)
def test_a_table_that_is_no_bandpass_is_refused(table, columns, words):
    with pytest.raises(EbleakError, match=words):
        read_bandpass(table(*columns))


@pytest.mark.parametrize("row", [0, 1])
def test_a_spreadsheets_error_is_no_comment(tmp_path, row):
    rows = ["80,0.5", "90,1", "100,0.5"]
    rows[row] = "#DIV/0!,1"
    (tmp_path / "table.csv").write_text("\n".join(["# GHz,transmission", *rows]))
    with pytest.raises(EbleakError, match=f"line {row + 2} "):
        read_bandpass(tmp_path / "table.csv")
