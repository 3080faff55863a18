"""Maps, weights and masks as pixell, healpy and astropy write them, judged by those libraries."""

from pathlib import Path

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from pixell import enmap

from ebleak import EbleakError, EbleakWarning, SkyMap, read_map, read_mask, write_map
from ebleak.formats.instrument import Bandpass
from ebleak.formats.numbering import paired, unmatched
from ebleak.formats.units import equivalent_ghz, microkelvin_of
from ebleak.geometry.table import grid_of
from tests.users import car_box, car_sky, draw_alm, flat, run, save

RNG = np.random.default_rng(3)
SHAPE, WCS = car_box(5, "fejer1")
CUBE = enmap.ndmap(RNG.standard_normal((3, *SHAPE)), WCS)
IQU = RNG.standard_normal((3, 192))
FLIP = np.array([1, 1, -1])[:, None, None]
AXIS = {"CTYPE3": "STOKES", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0}


def in_pixell(path, values, **cards):
    enmap.write_map(
        str(path), enmap.ndmap(np.asarray(values), getattr(values, "wcs", WCS)), extra=cards
    )
    return path


@pytest.mark.filterwarnings("ignore:.*no POLCCONV")
@pytest.mark.parametrize("convention", [{}, {"POLCCONV": "IAU"}, {"POLCCONV": "COSMO"}])
@pytest.mark.parametrize(("first", "axis"), [(0, {}), (0, AXIS), (1, AXIS | {"CRVAL3": 2.0})])
def test_pixell_reads_our_output_as_it_reads_the_input(tmp_path, convention, first, axis):
    path = in_pixell(tmp_path / "in.fits", CUBE[first:], BUNIT="uK", **axis, **convention)
    sky, theirs = read_map(path), enmap.read_map(str(path))
    if axis or convention != {"POLCCONV": "IAU"}:  # With no axis, pixell ignores the key.
        np.testing.assert_array_equal(sky.values, theirs)
    write_map(tmp_path / "out.fits", sky)
    np.testing.assert_array_equal(enmap.read_map(str(tmp_path / "out.fits")), theirs)
    np.testing.assert_array_equal(read_map(tmp_path / "out.fits").values, sky.values)


def test_an_implied_sign_draws_a_warning_and_a_new_iau_map_reads_back_in_pixell(tmp_path):
    path = in_pixell(tmp_path / "in.fits", CUBE, BUNIT="uK", **AXIS)
    with pytest.warns(EbleakWarning, match="taken to be IAU"):
        read_map(path)
    np.testing.assert_array_equal(read_map(path, convention="COSMO").values, CUBE)
    write_map(tmp_path / "out.fits", SkyMap(CUBE, convention="IAU"))
    np.testing.assert_array_equal(enmap.read_map(str(tmp_path / "out.fits")), CUBE)
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits"), CUBE * FLIP)


def cmb_in(unit, ghz):
    """Return astropy's 1 uK_CMB in a unit of flux, or of Rayleigh-Jeans temperature."""
    frequency = ghz * u.GHz
    flux = (1 * u.uK).to(u.Jy / u.sr, u.thermodynamic_temperature(frequency, 2.7255 * u.K))
    return flux.to_value(unit.removesuffix("_RJ"), u.brightness_temperature(frequency))


@pytest.mark.parametrize("unit", ["K_RJ", "uK_RJ", "MJy/sr", "Jy / sr"])
def test_rayleigh_jeans_and_flux_units_are_converted_and_written_back(tmp_path, unit):
    stored = IQU * cmb_in(unit, 353)
    path = save(tmp_path / "in.fits", stored, column_units=unit)
    np.testing.assert_allclose((sky := read_map(path, frequency_ghz=353)).values, IQU, rtol=1e-6)
    write_map(tmp_path / "out.fits", sky)
    np.testing.assert_allclose(hp.read_map(tmp_path / "out.fits", None), stored)
    np.testing.assert_allclose(read_map(tmp_path / "out.fits").values, IQU, rtol=1e-6)
    with pytest.warns(EbleakWarning, match="is for 353 GHz"):
        read_map(tmp_path / "out.fits", frequency_ghz=217)


@pytest.mark.parametrize("centre", [30, 217, 353])
def test_units_are_converted_over_a_bandpass(centre):
    ghz = centre * np.linspace(0.85, 1.15, 41)
    band, flux = Bandpass(ghz, np.linspace(1, 2, 41)), cmb_in("MJy/sr", ghz)
    seen = flux @ band.transmission
    of_one_kelvin = (1 * u.K).to_value(u.MJy / u.sr, u.brightness_temperature(ghz * u.GHz))
    for unit, reference in (("MJy/sr", 1 + 0 * ghz), ("K_RJ", of_one_kelvin)):
        factor = microkelvin_of(unit, equivalent_ghz(unit, band))
        assert factor * seen / (reference @ band.transmission) == pytest.approx(1, rel=1e-6)


def test_a_template_takes_the_units_and_the_axis_of_its_map(tmp_path):
    e = draw_alm(flat(8), 1)
    satellite = save(tmp_path / "satellite.fits", hp.alm2map([0 * e, e, 0 * e], 8))
    like = in_pixell(tmp_path / "map.fits", CUBE, BUNIT="uK_RJ", FREQ=150, **AXIS)
    run("template", satellite, "--no-wiener", "--like", like, "--out", tmp_path / "out.fits")
    expected = car_sky((SHAPE, WCS), e=e) * cmb_in("uK_RJ", 150)
    found = enmap.read_map(str(tmp_path / "out.fits"))[1:]
    np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.parametrize("layout", ["QU", "IQU", "3x3", "TOAST's IQU", "TOAST's QU"])
@pytest.mark.parametrize("car", [False, True])
def test_inverse_variances_serve_as_hits_and_as_weights_in_each_layout(tmp_path, layout, car):
    sky = np.asarray(CUBE) if car else IQU
    hits = RNG.uniform(1, 2, sky.shape[1:])
    matrix = np.array([[2, 0.1, -0.2], [0.1, 0.9, -0.05], [-0.2, -0.05, 1.1]])
    stokes = slice("IQU" not in layout and layout != "3x3", None)
    block = (
        np.diag(np.diag(matrix))[stokes, stokes] if "U" in layout[:3] else matrix[stokes, stokes]
    )
    entries = {
        "Q": np.diag(block),
        "I": np.diag(block),
        "3": block,
        "T": block[np.triu_indices(len(block))],
    }
    weights = np.multiply.outer(entries[layout[0]], hits)
    weighted = np.tensordot(block, sky[stokes], 1) * hits
    for name, values, unit in (("weights", weights, "uK^-2"), ("wmap", weighted, "uK^-1")):
        if car:
            in_pixell(tmp_path / f"a_{name}.fits", values, BUNIT=unit)
        else:
            save(tmp_path / f"a_{name}.fits", values.reshape(-1, 192), column_units=unit)
    np.testing.assert_allclose(read_mask(tmp_path / "a_weights.fits", counts=True), hits)
    np.testing.assert_allclose(read_map(tmp_path / "a_wmap.fits").values, sky[stokes])


def test_variances_are_inverted_and_a_sky_is_no_hit_map(tmp_path):
    hits = RNG.uniform(1, 2, 192)
    with pytest.warns(EbleakWarning, match="holds variances"):
        found = read_mask(save(tmp_path / "a.fits", 1 / hits, column_units="K^2"), counts=True)
    np.testing.assert_allclose(found, hits)
    inverse = save(tmp_path / "b.fits", hits, column_units="1 / K2")
    np.testing.assert_allclose(read_mask(inverse, counts=True), hits)
    for unit in ("uK^-2", "1 / K2", "K^2"):
        with pytest.raises(EbleakError, match="holds weights or variances"):
            read_map(save(tmp_path / "c.fits", [hits] * 3, column_units=unit))
    for counts in (False, True):
        with pytest.raises(EbleakError, match="as a map of the sky has"):
            read_mask(save(tmp_path / "sky.fits", IQU), counts=counts)


@pytest.mark.parametrize("compressed", [False, True])
def test_spt3gs_weighted_images_are_read_in_its_own_unit(tmp_path, compressed):
    matrix = np.array([[2, 0.1, -0.2], [0.1, 1.1, 0.05], [-0.2, 0.05, 0.9]])
    images = dict(zip("TQU", np.tensordot(matrix, CUBE * FLIP / 1000, 1), strict=True))
    for i, j in zip(*np.triu_indices(3), strict=True):
        images["TQU"[i] + "TQU"[j]] = np.full(SHAPE, matrix[i, j])
    header, hdus = WCS.to_header(), fits.HDUList()
    header.update(
        MAPTYPE="FLAT", COORDREF="Equatorial", POLCCONV="IAU", UNITS="Tcmb", WEIGHTED=True
    )
    for name, values in images.items():
        lossless = {"compression_type": "GZIP_2", "quantize_level": 0.0}
        hdu = (
            fits.CompImageHDU(values, header, **lossless)
            if compressed
            else fits.ImageHDU(values, header)
        )
        hdu.header.update(
            {"ISWEIGHT": len(name) > 1, "WTYPE" if len(name) > 1 else "POLTYPE": name}
        )
        hdus.append(hdu)
    hdus.writeto(tmp_path / "spt.fits")
    np.testing.assert_allclose(read_map(tmp_path / "spt.fits").values, CUBE)
    np.testing.assert_allclose(read_mask(tmp_path / "spt.fits", counts=True), 1)


@pytest.mark.parametrize("factor", [2, 4])
def test_a_downgraded_clenshaw_curtis_map_has_pixells_positions(tmp_path, factor):
    box = enmap.downgrade(enmap.zeros(*car_box(6 / factor, "cc")), factor)
    e, b = draw_alm(flat(20), 1), draw_alm(flat(20), 2)
    theirs = car_sky(box.geometry, e=e)
    grid = grid_of(read_map(in_pixell(tmp_path / "map.fits", theirs, BUNIT="uK")).values)
    assert grid.shift
    np.testing.assert_allclose(grid.field(e, 2), theirs, atol=1e-7)
    whole = grid.whole
    assert whole.areas(np.arange(whole.npix)).sum() == pytest.approx(4 * np.pi)
    sphere = car_sky(whole.wrap(np.zeros(whole.shape)).geometry, e=e, b=b)
    np.testing.assert_allclose(whole.analyse(sphere, 20), [e, b], atol=1e-7)


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: enmap.downgrade(x, 2),
        lambda x: enmap.downgrade(x, 7),
        lambda x: enmap.upgrade(x, 2),
        lambda x: enmap.pad(x, 3),
        lambda x: enmap.resample(x, (100, 170), method="spline", order=1)[5:-5],
        lambda x: enmap.zeros(*enmap.geometry(np.radians([[-80, 130], [5, -50]]), shape=(77, 131))),
    ],
)
def test_a_mask_from_pixells_operations_lands_where_pixell_has_it(tmp_path, operation):
    def weights(geometry):
        dec, ra = enmap.posmap(*geometry)
        return enmap.ndmap(2 + np.sin(dec) + np.cos(dec) * np.sin(ra), geometry[1])

    sphere = enmap.zeros(*enmap.fullsky_geometry(res=np.radians(0.5), variant="cc"))
    path = in_pixell(tmp_path / "mask.fits", weights(operation(sphere).geometry))
    # The slope is under 0.025 a degree, and the mask's largest pixels are 3.5 degrees wide.
    np.testing.assert_allclose(read_mask(path, like=CUBE), weights((SHAPE, WCS)), atol=0.025 * 1.75)


@given(numbers=st.sets(st.integers(0, 1200), min_size=2, max_size=20))
def test_simulations_are_paired_by_number_wherever_it_stands(numbers):
    forms = ["run2/sim{}_f090_0.fits", "f150_1_sim{}.fits", "{:04}/f220.fits", "s{}1.fits"]
    lists = [{Path(form.format(n)): n for n in numbers} for form in forms]
    for chosen in (lists[:3], [lists[3], {Path(f"s{n}0.fits"): n for n in numbers}]):
        ordered = paired([sorted(files, key=str) for files in chosen])
        found = [[files[path] for path in own] for files, own in zip(chosen, ordered, strict=True)]
        assert all(own == found[0] for own in found)


def test_lists_that_are_paired_keep_their_order_and_a_stray_is_named():
    lists = [sorted(Path(f"{band}_sim{n}.fits") for n in range(1, 13)) for band in "ab"]
    assert paired(lists) == lists
    assert unmatched([*lists[0][1:], Path("a_sim13.fits")], lists[1]) == [Path("a_sim13.fits")]
