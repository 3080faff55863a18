"""Tables of beams and of bandpasses."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from ebleak import EbleakError, EbleakWarning
from ebleak.formats.beam import BeamFile
from ebleak.formats.instrument import BandpassFile

BEAM, ELL = hp.gauss_beam(np.radians(2), 400), np.arange(401)
GHZ = np.linspace(100, 190, 31)
PASSED = np.exp(-(((GHZ - 143) / 23) ** 8))


def read_beam(path, lmax, **said):
    return BeamFile(path, **said).read(lmax)


def read_bandpass(path, **said):
    return BandpassFile(path, **said).read()


@pytest.fixture
def table(tmp_path):
    def write(*columns, heading="some title words"):
        np.savetxt(tmp_path / "table.txt", np.transpose(columns), header=heading)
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
        ((GHZ, PASSED), "or a bandpass"),
        ((ELL, -BEAM), "not positive"),
        ((ELL,), "near its peak"),
    ],
)
def test_a_table_that_is_no_beam_is_refused(table, columns, words):
    with pytest.raises(EbleakError, match=words):
        read_beam(table(*columns), 95)


def test_a_bandpass_is_sorted_and_loses_zero_frequency(table):
    bandpass = read_bandpass(
        table([100, 90, 80, 0], [0.2, 1, 0.5, 0], [9, 9, 9, 9], heading="nu T error")
    )
    assert bandpass.ghz.tolist() == [80, 90, 100]
    assert bandpass.transmission.tolist() == [0.5, 1, 0.2]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (([8e4, 9e4], [1, 1]), "in GHz"),
        ((GHZ / 29.98, PASSED), "in GHz or in cm"),
        ((ELL, BEAM), "as a beam is"),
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


@given(order=st.permutations(range(4)), mark=st.sampled_from(" ,;\t"), named=st.booleans())
def test_columns_may_be_in_any_order_beside_one_of_words(tmp_path_factory, order, mark, named):
    path = tmp_path_factory.mktemp("order") / "table.txt"

    def written(columns):
        rows = list(zip(*([*columns.values()][n] for n in order), strict=True))
        rows = [[list(columns)[n] for n in order]] * named + rows
        path.write_text("\n".join(mark.join(map(str, row)) for row in rows))
        return path

    words = {"band": ["f150"] * 401, "note": ['"good, flat"'] * 401}
    beam = read_beam(written({"ell": ELL, "b_l": BEAM, **words}), 95)
    np.testing.assert_allclose(beam[2:], BEAM[2:96])
    words = {name: column[:31] for name, column in words.items()}
    bandpass = read_bandpass(written({"freq": GHZ, "transmission": PASSED, **words}))
    np.testing.assert_allclose([bandpass.ghz, bandpass.transmission], [GHZ, PASSED])


@pytest.mark.parametrize(
    ("heading", "ghz"),
    [
        ("WAVENUMBER [cm-1]  TRANSMISSION", 29.9792458),
        ("The 143 GHz band\nk (1/cm), tau", 29.9792458),
        ("HFI 143GHz\nwavenumber transmission", 29.9792458),
        ("WAVENUMBER [GHz]  TRANSMISSION", 1),
        ("WAVENUMBER TRANSMISSION", 1),
        ("freq_MHz weight", 1e-3),
        ("", 1e-9),
    ],
)
def test_a_bandpass_is_brought_to_ghz(table, heading, ghz):
    np.testing.assert_allclose(read_bandpass(table(GHZ / ghz, PASSED, heading=heading)).ghz, GHZ)


def test_what_the_user_says_of_a_bandpass_settles_it(table, tmp_path):
    path = table(GHZ / 10, PASSED[::-1], PASSED * GHZ**2)
    found = read_bandpass(path, units="GHz", column="3", response="rayleigh-jeans")
    np.testing.assert_allclose(found.transmission / found.transmission[15], PASSED / PASSED[15])
    hdus = [fits.PrimaryHDU()]
    for name, factor in (("BANDPASS_F100", 0.7), ("BANDPASS_F143", 1)):
        columns = {
            "WAVENUMBER": factor * GHZ / 29.9792458,
            "UNCERTAINTY": GHZ,
            "TRANSMISSION": PASSED,
        }
        hdus.append(fits.table_to_hdu(Table(columns, units={"WAVENUMBER": "1/cm"})))
        hdus[-1].name = name
    fits.HDUList(hdus).writeto(tmp_path / "rimo.fits")
    with pytest.raises(EbleakError, match="BANDPASS_F100, BANDPASS_F143"):
        read_bandpass(tmp_path / "rimo.fits")
    found = read_bandpass(tmp_path / "rimo.fits", column="bandpass_f143")
    np.testing.assert_allclose([found.ghz, found.transmission], [GHZ, PASSED])


def test_the_beam_of_b_modes_is_taken_from_fits_and_from_text(table, tmp_path):
    beams = [BEAM**0.5, BEAM**0.8, BEAM]
    hp.write_cl(tmp_path / "healpy.fits", beams)
    columns = [fits.Column(x, "E15.7", array=b) for x, b in zip("TEB", beams, strict=True)]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "planck.fits.gz")
    hp.write_map(tmp_path / "smica.fits", np.ones(12), dtype=float)
    fits.append(tmp_path / "smica.fits", Table({"INT_BEAM": beams[0], "POL_BEAM": BEAM}).as_array())
    for path in [*tmp_path.glob("*.fits*"), table(ELL, *beams, heading="l T E B")]:
        np.testing.assert_allclose(read_beam(path, 95)[2:], BEAM[2:96], rtol=1e-6)
    with pytest.warns(EbleakWarning, match="several beams"):
        read_beam(path := table(ELL, *beams, heading="ell 90 150 220"), 95)
    np.testing.assert_allclose(read_beam(path, 95, column="220")[2:], BEAM[2:96])


@pytest.mark.parametrize("fwhm_arcmin", [6, 20])
def test_a_beam_that_is_normalised_at_800_keeps_its_scale(table, fwhm_arcmin):
    beam = hp.gauss_beam(np.radians(fwhm_arcmin / 60), 1000)
    path = table(np.arange(1001), beam / beam[800])
    np.testing.assert_allclose(read_beam(path, 900)[2:], beam[2:901] / beam[800])
    np.testing.assert_allclose(read_beam(path, 900, rescale=True)[2:], beam[2:901] / beam[2])
    path = table(np.arange(500), 1.3 * beam[:500])
    with pytest.warns(EbleakWarning, match="normalised as its maps are"):
        assert read_beam(path, 400)[100] == pytest.approx(1.3 * beam[100])
