"""Every form in which users' maps come gives the clean file's values, or a named flag."""

import gzip
import pickle

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from ebleak import EbleakError, EbleakWarning, SkyMap, read_map, read_mask, write_map
from ebleak.formats.conventions import parse_unit
from tests.users import WMAP, disc, save, shared

pytestmark = pytest.mark.filterwarnings("error::ebleak.EbleakWarning")

SEEN = disc(8, 60) > 0
IQU = np.random.default_rng(0).standard_normal((3, 768)) * SEEN
NESTED = hp.reorder(IQU, r2n=True)
HITS = 7.0 * SEEN
PLANCK = ["I_STOKES", "Q_STOKES", "U_STOKES", "HITS", "II_COV", "IQ_COV", "QQ_COV", "UU_COV"]


def blank(value):
    return np.where(SEEN, IQU, value)


FORMS = {
    "clean": (IQU, {}),
    "nested": (NESTED, {"nest": True}),
    "qu": (IQU[1:], {}),
    "planck": (
        [*IQU * 1e-6, *[HITS] * 5],
        {"column_names": PLANCK, "column_units": ["K_CMB"] * 3 + [""] + ["Kcmb^2"] * 4},
    ),
    "shuffled": (
        [HITS, IQU[2], HITS, IQU[1]],
        {"column_names": ["N_OBS", "u", "QU", "q_Polarization"]},
    ),
    "K": (IQU * 1e-6, {"column_units": "Kcmb"}),
    "mK": (IQU * 1e-3, {"column_units": "mK,thermodynamic"}),
    "multiple": (IQU, {"column_units": "1e-06 K"}),
    "muK": (IQU, {"column_units": "muK"}),
    "one-unit": (IQU * 1e-6, {"column_units": ["K", "", ""]}),
    "iau": (IQU * [[1], [1], [-1]], {"extra_header": [("POLCCONV", "IAU")]}),
    "cosmo": (IQU, {"extra_header": [("POLCCONV", "COSMO")]}),
    "unseen": (blank(hp.UNSEEN), {}),
    "unseen-float32": (blank(hp.UNSEEN), {"dtype": np.float32}),
    "unseen-rescaled": (blank(hp.UNSEEN) * 1e-6, {"column_units": "K"}),
    "nan": (blank(np.nan), {}),
    "infinite": (blank(np.inf), {}),
    "only-q-blank": ([IQU[0], blank(np.nan)[1], blank(5.0)[2]], {}),
    "partial": (blank(hp.UNSEEN), {"partial": True}),
    "partial-nested": (hp.reorder(blank(hp.UNSEEN), r2n=True), {"partial": True, "nest": True}),
}


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_values(tmp_path, form, suffix):
    values, options = FORMS[form]
    read = read_map(save(tmp_path / f"map{suffix}", values, **options))
    np.testing.assert_allclose(read.values, IQU[-len(read.values) :], rtol=1e-6, atol=0)
    assert len(read.values) == (2 if form in ("qu", "shuffled") else 3)


@pytest.mark.parametrize(
    ("text", "frame"),
    [*((text, "C") for text in ("C", "Q", "EQUATORIAL", "Celestial")), (None, None)]
    + [(text, text[0]) for text in ("G", "GALACTIC", "E", "ECLIPTIC")],
)
def test_frames(tmp_path, text, frame):
    assert read_map(save(tmp_path / "map.fits", IQU, coord=text)).coord == frame


@given(
    st.sampled_from([("", "K"), ("m", "mK"), ("u", "uK"), ("mu", "uK"), ("\N{MICRO SIGN}", "uK")]),
    st.sampled_from(["", "_CMB", "cmb", " CMB", ",thermodynamic", "_{CMB}", " (CMB)"]),
)
def test_unit_spellings(prefix, suffix):
    assert parse_unit(f"{prefix[0]}K{suffix}") == f"{prefix[1]}_CMB"
    assert parse_unit(f"{prefix[0]}K{suffix}^2") is None


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (IQU, {"column_units": None}, "`units`"),
        (IQU, {"column_units": "unknown"}, "`units`"),
        (IQU, {"column_units": "uK_RJ"}, "uK_RJ.*`frequency_ghz`"),
        (IQU, {"column_units": "MJy/sr"}, "MJy/sr"),
        (IQU, {"column_units": ["K", "uK", "uK"]}, "`units`"),
        (IQU, {"coord": "HORIZON"}, "`coord`"),
        (IQU, {"extra_header": [("POLCCONV", "other")]}, "`convention`"),
        (IQU[0], {}, "temperature-only"),
        (IQU * [[1], [0], [0]], {}, "temperature-only"),
        (IQU, {"column_names": ["I_STOKES", "HITS", "II_COV"]}, "temperature-only"),
        (IQU, {"column_names": ["A", "B", "C"]}, "`columns`"),
        (IQU, {"extra_header": [("EBFORMAT", 99)]}, "newer ebleak"),
        (IQU, {"extra_header": [("EBMETHOD", "matrix")]}, "window of the purified map"),
    ],
)
def test_ambiguous_or_wrong_maps_are_refused(tmp_path, values, options, words):
    with pytest.raises(EbleakError, match=words):
        read_map(save(tmp_path / "map.fits", values, **options))


def test_options_stand_in_for_the_header(tmp_path):
    values = NESTED[[2, 1]] * [[-1e-3], [1e-3]]
    path = save(tmp_path / "m.fits", values, column_names=["B", "A"], column_units=None, coord=None)
    fits.delval(path, "ORDERING", ext=1)
    options = {"units": "mK", "coord": "galactic", "convention": "iau", "columns": ["a", "b"]}
    with pytest.raises(EbleakError, match="`order`"):
        read_map(path, **options)
    read = read_map(path, order="nest", **options)
    np.testing.assert_allclose(read.values, IQU[1:])
    assert (read.coord, read.units, read.order) == ("G", "mK_CMB", "NESTED")


def test_an_option_beats_the_header_with_a_warning(tmp_path):
    with pytest.warns(EbleakWarning, match="TUNIT2 = 'K'"):
        read = read_map(save(tmp_path / "map.fits", IQU, column_units="K"), units="uK")
    np.testing.assert_array_equal(read.values, IQU)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_units_wrong_by_a_thousand_are_warned_of(tmp_path, factor):
    with pytest.warns(EbleakWarning, match="factor of 1000.*`units`"):
        read_map(save(tmp_path / "map.fits", IQU * factor))


@pytest.mark.parametrize("share", [0, 0.05, 0.2, 0.5, 0.85])
@pytest.mark.parametrize("kind", ["fits", "gz", "hdf5"])
def test_truncated_files_are_refused(tmp_path, kind, share):
    path = save(tmp_path / "map", IQU + 1)
    if kind == "hdf5":
        with h5py.File(path, "w") as file:
            file["map"] = IQU
    raw = gzip.compress(path.read_bytes()) if kind == "gz" else path.read_bytes()
    path.write_bytes(raw[: int(share * len(raw))])
    with pytest.raises(EbleakError, match="truncated"):
        read_map(path)


@pytest.mark.parametrize(
    ("partial", "nside", "words"),
    [(False, 16, "no whole sky"), (True, 4, "PIXEL column"), (True, 2**20, "at most 8192")],
)
def test_a_wrong_nside_is_refused_before_allocating(tmp_path, partial, nside, words):
    path = save(tmp_path / "map.fits", blank(hp.UNSEEN), partial=partial)
    fits.setval(path, "NSIDE", value=nside, ext=1)
    with pytest.raises(EbleakError, match=words):
        read_map(path)


def test_written_maps_hold_their_conventions_and_replace_nothing(tmp_path):
    path = tmp_path / "out.fits"
    write_map(path, SkyMap(IQU, "G", "mK_CMB", "NESTED", "IAU", hp.UNSEEN))
    values, header = hp.read_map(path, field=None, nest=None, h=True)
    expected = np.where(SEEN, IQU * [[1e-3], [1e-3], [-1e-3]], hp.UNSEEN)
    np.testing.assert_allclose(values, hp.reorder(expected, r2n=True))
    wanted = {"ORDERING": "NESTED", "TUNIT3": "mK_CMB", "POLCCONV": "IAU", "COORDSYS": "G"}
    assert wanted.items() <= dict(header).items()
    with pytest.raises(EbleakError, match="`overwrite`"):
        write_map(path, SkyMap(2 * IQU))
    np.testing.assert_allclose(read_map(path).values, IQU)
    assert list(tmp_path.iterdir()) == [path]


def test_public_wmap_files():
    with pytest.raises(EbleakError, match="`units`"):
        read_map(shared(f"{WMAP}.fits"))
    whole = read_map(shared(f"{WMAP}.fits"), units="mK")
    expected = hp.read_map(shared(f"{WMAP}.fits"), field=None, dtype=float)
    np.testing.assert_allclose(whole.values, 1e3 * expected)
    mask = read_mask(shared("wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"))
    assert 0.5 < mask.mean() < 0.9
    masked = read_map(shared(f"{WMAP}_masked.fits"), units="mK")
    np.testing.assert_allclose(masked.values, whole.values * mask)


def table(columns, name=None, unit="uK_CMB", **keys):
    described = [
        fits.Column(key, "J" if values.dtype.kind == "i" else "D", unit, array=values)
        for key, values in columns.items()
    ]
    hdu = fits.BinTableHDU.from_columns(described, name=name)
    hdu.header.update({"PIXTYPE": "HEALPIX", "NSIDE": 8, "ORDERING": "RING", **keys})
    return hdu


def cut_sky(row, name=None):
    """One extension of the files that HEALPix's write_fits_cut4 makes."""
    pixels = np.flatnonzero(SEEN)[::-1]
    columns = {"PIXEL": hp.ring2nest(8, pixels), "SIGNAL": row[pixels], "N_OBS": HITS[pixels]}
    return table(columns | {"SERROR": 0 * row[pixels]}, name, ORDERING="NESTED", GRAIN=1)


FIRST, LAST = np.flatnonzero(SEEN)[[0, -1]]
LISTED = dict(zip("TQU", IQU[:, SEEN], strict=True))
PARTIAL = {
    "cut4": [cut_sky(row, "CUT SKY MAP") for row in IQU],
    "cut4-named": [cut_sky(IQU[2], "U_POLARISATION"), cut_sky(IQU[1], "Q_POLARISATION")],
    "extensions": [table({name: row}) for name, row in zip("IQU", IQU, strict=True)],
    "pix": [table({**LISTED, "pix": np.flatnonzero(SEEN)})],
    "explicit": [table({"N": np.flatnonzero(SEEN), **LISTED}, INDXSCHM="EXPLICIT")],
    "run": [
        table(dict(zip("IQU", IQU[:, FIRST : LAST + 1], strict=True)), FIRSTPIX=FIRST, LASTPIX=LAST)
    ],
    "bad-data": [table(dict(zip("IQU", blank(-999.0), strict=True)), BAD_DATA=-999.0)],
}


@pytest.mark.parametrize("layout", PARTIAL)
def test_partial_layouts(tmp_path, layout):
    fits.HDUList([fits.PrimaryHDU(), *PARTIAL[layout]]).writeto(tmp_path / "map.fits")
    values = read_map(tmp_path / "map.fits").values
    np.testing.assert_array_equal(values, IQU[1:] if layout == "cut4-named" else IQU)


def sotodlib_hdf5(path, values):
    with h5py.File(path, "w") as file:
        nested = values[..., hp.nest2ring(8, np.arange(768))]
        file.create_dataset("data", data=nested).attrs.update(nside=8, ordering="NEST")
    return path


@pytest.mark.parametrize("writer", ["sotodlib", "upper", "hdf5", "spt3g"])
def test_a_weighted_map_is_divided_by_its_weights(tmp_path, writer):
    root = np.random.default_rng(1).standard_normal((3, 9, 768))
    weights = 1e12 * SEEN * np.einsum("akp,bkp->abp", root, root)
    weighted, options = np.einsum("abp,bp->ap", weights, 1e-6 * IQU), {}
    if writer == "hdf5":
        path, options = sotodlib_hdf5(tmp_path / "full_wmap.h5", weighted), {"units": "K"}
        sotodlib_hdf5(tmp_path / "full_weights.h5", weights)
    elif writer == "spt3g":
        columns = dict(zip("TQU", weighted, strict=True))
        columns |= {"TQU"[a] + "TQU"[b]: weights[a, b] for a in range(3) for b in range(a, 3)}
        table(columns, unit="K", WEIGHTED=True).writeto(path := tmp_path / "map.fits")
    else:
        stored = weights * np.triu(np.ones((3, 3)))[:, :, None] if writer == "upper" else weights
        path = save(tmp_path / "full_wmap.fits", weighted, column_units="K^-1")
        with pytest.raises(EbleakError, match=r"multiplied by its weights.*`weights`"):
            read_map(path, units="K")
        other = save(tmp_path / "w.fits", stored.reshape(9, -1), column_units="K^-2")
        np.testing.assert_allclose(read_map(path, weights=other).values, IQU)
        hits = read_mask(other.rename(tmp_path / "full_weights.fits"), counts=True)
        np.testing.assert_allclose(hits, (weights[1, 1] + weights[2, 2]) / 2)
    sky = read_map(path, **options)
    np.testing.assert_allclose(sky.values, IQU)
    assert sky.units == "K_CMB"


def test_weights_that_are_not_the_maps_are_refused(tmp_path):
    plain = save(tmp_path / "full_wmap.fits", IQU)
    weights = save(tmp_path / "full_weights.fits", 4.0 * (disc(8, 30) > 0))
    np.testing.assert_array_equal(read_map(plain).values, IQU)
    with pytest.raises(EbleakError, match="not multiplied by its weights"):
        read_map(plain, weights=weights)
    with pytest.raises(EbleakError, match="no weight in pixels"):
        read_map(save(plain, IQU, column_units="1/uK"))


def _other_hdf5(path):
    with h5py.File(path, "w") as file:
        file["timestreams"] = IQU


def _numpy(write, path, **arrays):
    with path.open("wb") as stream:
        write(stream, **arrays)


def _tangent(path):
    keys = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
    fits.writeto(path, np.ones((3, 4, 4)), fits.Header(keys))


OTHER_KINDS = {
    "a NumPy .npy array": lambda path: _numpy(np.save, path, arr=IQU),
    "a NumPy .npz with the arrays 'q', 'u'": lambda path: _numpy(np.savez, path, q=1, u=2),
    "a Python pickle": lambda path: path.write_bytes(pickle.dumps(IQU)),
    "text": lambda path: np.savetxt(path, IQU),
    "a file compressed with gzip": lambda path: path.write_bytes(gzip.compress(b"1 2 3")),
    "an HDF5 file that holds 'timestreams'": _other_hdf5,
    "a FITS table with the columns 'TEMPERATURE'": lambda path: hp.write_cl(path, np.ones(20)),
    "a FITS image with no coordinates": lambda path: fits.writeto(path, IQU),
    "an image in the projection TAN": _tangent,
    "a HealSparse map": lambda path: fits.writeto(
        path, IQU, fits.Header({"PIXTYPE": "HEALSPARSE"})
    ),
}


@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_a_file_in_another_format_is_named_and_not_called_damaged(tmp_path, kind):
    OTHER_KINDS[kind](tmp_path / "file")
    with pytest.raises(EbleakError) as caught:
        read_map(tmp_path / "file")
    message = str(caught.value).replace(str(tmp_path), "")
    assert f" is {kind}" in message and "damaged" not in message
