"""Every command and method on CAR maps, which TOAST makes and pixell reads and writes."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from astropy.io import fits
from pixell import enmap, wcsutils

import ebleak
from ebleak.methods.table import METHODS
from ebleak.sky.theory import gaussian_beam, planck_theory
from ebleak.toast_ops import WriteObservationMatrix
from tests.support import HEADER, RISING, SETTING
from tests.users import (
    after_pass,
    car_box,
    car_sky,
    check_measures_b,
    draw_alm,
    flat,
    refused,
    rms,
    run,
    save,
    sky,
    spectra_table,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*leaks temperature")
CONFIG = """
schedule.file = "schedule.txt"
instrument = { pixels = 7, width_deg = 20, sample_rate_hz = 1 }
"""
BOX, LMAX = car_box(2.5, "fejer1", dec=(-75, -10)), 71
E_MODES, B_MODES = draw_alm(flat(LMAX), 1), 0.03 * draw_alm(flat(LMAX), 2)
BINS = ["--ell-min", 28, "--bin-width", 20, "--map-fwhm-arcmin", 0]


def write(path, qu):
    """Write Q and U as sotodlib would: with T, and in K."""
    values = enmap.enmap(np.array([0 * qu[0], *qu]), qu.wcs)
    enmap.write_map(str(path), 1e-6 * values, extra={"BUNIT": "K"})
    return path


def read(path):
    return 1e6 * enmap.read_map(str(path))[1:]


@pytest.fixture(scope="module")
def car(tmp_path_factory):
    """The `matrix` of two scans on BOX, a `map` of bright E and faint `b`, and a satellite."""
    folder = tmp_path_factory.mktemp("car")
    (folder / "schedule.txt").write_text(HEADER + SETTING + RISING)
    (folder / "study.toml").write_text(CONFIG)
    enmap.write_map_geometry(str(folder / "geometry.fits"), *BOX)
    own = SimpleNamespace(folder=folder, matrix=folder / "matrix.npz")
    own.obsmat = ["obsmat", folder / "study.toml", "--like", folder / "geometry.fits"]
    run(*own.obsmat, "--out", own.matrix)
    own.observe = ebleak.read_obsmat(own.matrix).observe
    own.map = write(folder / "map.fits", own.observe(car_sky(BOX, e=E_MODES, b=B_MODES)))
    own.b = write(folder / "b.fits", own.observe(car_sky(BOX, b=B_MODES)))
    own.hits = folder / "hits.fits"
    enmap.write_map(str(own.hits), enmap.pixsizemap(*BOX) * read(own.map).any(axis=0))
    noise = np.random.default_rng(0).standard_normal((2, 3, 12288)) * 0.002
    halves = sky(32, e=E_MODES) + noise
    own.halves = [save(folder / f"half{n}.fits", half) for n, half in enumerate(halves)]
    own.satellite = save(folder / "satellite.fits", halves.mean(axis=0))
    return own


def test_the_matrix_is_filterbins_with_toasts_own_car_pixels(workflow, tmp_path):
    scans = SETTING.replace("02:36:56", "01:54:00") + RISING.replace("19:54:40", "19:12:00")
    data, filterbin = workflow.simulate(scans), workflow.filterbin(tmp_path)
    workflow.toast.ops.SaveHDF5(volume=str(tmp_path / "volume")).apply(data)
    like = tmp_path / "like.fits"
    enmap.write_map(str(like), enmap.zeros(*BOX))
    filterbin.binning.pixel_pointing = workflow.toast.ops.PixelsWCS(
        detector_pointing=filterbin.binning.pixel_pointing.detector_pointing,
        fits_header=str(like),
        auto_bounds=False,
    )
    WriteObservationMatrix(filterbin=filterbin, path=str(tmp_path / "operator.npz")).apply(data)
    filters = ["--poly-order", 1, "--ground-order", 10]
    run("obsmat", tmp_path / "volume", "--like", like, *filters, "--out", tmp_path / "command.npz")
    filterbin.write_obs_matrix = True
    filterbin.apply(data)
    path = workflow.toast.ops.combine_observation_matrix(str(tmp_path / "fb_obs_matrix"))
    theirs, qu = scipy.sparse.load_npz(path), car_sky(BOX, e=E_MODES)
    for name in ("operator.npz", "command.npz"):
        assert (
            abs(scipy.sparse.load_npz(tmp_path / name) - theirs).max() < 1e-8 < 0.5 < theirs.max()
        )
    expected = (theirs @ np.ravel([0 * qu[0], *qu])).reshape(3, *BOX[0])[1:]
    np.testing.assert_allclose(ebleak.read_obsmat(path, like=qu).observe(qu), expected, atol=1e-12)


def test_factors_purify_iteratively_as_the_assembled_matrix_does_densely(car, tmp_path):
    run(*car.obsmat, "--factors", "--out", tmp_path / "matrix.h5")
    clean = ["clean", car.map, "--method", "resolvent", "--no-store", "--obsmat"]
    run(*clean, car.matrix, "--out", tmp_path / "dense.fits")
    iterate = [f"--set=resolvent.{x}" for x in ("solver=iterative", "tolerance=1e-7")]
    run(*clean, tmp_path / "matrix.h5", *iterate, "--out", tmp_path / "iterative.fits")
    dense, iterative = (read(tmp_path / f"{name}.fits") for name in ("dense", "iterative"))
    assert rms(iterative - dense) < 1e-4 * rms(dense)


def test_a_template_like_the_map_is_pixells_sky_and_cleans_it(car, tmp_path):
    satellite = save(tmp_path / "satellite.fits", sky(32, e=E_MODES))
    run("template", satellite, "--no-wiener", "--like", car.map, "--out", tmp_path / "t.fits")
    template = read(tmp_path / "t.fits")
    assert wcsutils.equal(template.wcs, BOX[1]) and fits.getval(tmp_path / "t.fits", "BUNIT") == "K"
    assert rms(template - car_sky(BOX, e=E_MODES)) < 1e-5 * rms(template)
    # The pipeline's map may be another box of the same grid, and run the other way.
    observed = write(tmp_path / "o.fits", enmap.pad(car.observe(template), 2)[:, ::-1, ::-1])
    run("clean", car.map, "--observed-template", observed, "--out", tmp_path / "clean.fits")
    assert rms(read(tmp_path / "clean.fits") - read(car.b)) < 1e-3 * rms(read(car.b))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_measures_a_car_map(car, tmp_path, method):
    satellite = ["--satellite-fwhm-arcmin", 0, "--satellite", car.satellite, "--no-wiener"]
    needs = {
        "template": satellite,
        "template_fit": satellite,
        "template_cross": [*satellite[:2], "--satellite-halves", *car.halves],
        "resolvent": ["--regulariser", 1e-5],
        "resolvent_weighted": ["--hits", car.hits, "--regulariser", 1e-5],
        "optimal": ["--hits", car.hits, "--depth-uk-arcmin", 0.3, "--lensing", 0.1],
    }
    common = ["--obsmat", car.matrix, "--transfer-count", 24, "--keep-mean-leakage", *BINS]
    check_measures_b(tmp_path, method, car.map, car.b, common, needs.get(method, []))


def test_a_smaller_box_of_the_map_is_purified_alike_from_parts_on_two_ranks(car, tmp_path):
    cut = enmap.autocrop(read(car.map), value=0)[:, ::-1]
    enmap.write_map_geometry(str(tmp_path / "tiny.fits"), *cut[0, :3, :3].geometry)
    tiny = [*car.obsmat[:3], tmp_path / "tiny.fits"]
    assert "on the whole sphere" in run(*tiny, "--out", tmp_path / "m.npz").err
    run(*tiny, "--parts", "--out", tmp_path / "parts")
    path, method = write(tmp_path / "cut.fits", cut), ["--method", "resolvent"]
    run("clean", car.map, "--obsmat", car.matrix, *method, "--out", tmp_path / "0.fits")
    run("clean", path, "--obsmat", tmp_path / "m.npz", *method, "--out", tmp_path / "1.fits")
    command = ["clean", path, "--obsmat", tmp_path / "parts", *method]
    run(*command, "--out", tmp_path / "2.fits", ranks=2)
    whole, *cuts = (read(tmp_path / f"{number}.fits") for number in range(3))
    for own in cuts:
        assert wcsutils.equal(own.wcs, cut.wcs)
        np.testing.assert_allclose(enmap.extract(own[:, ::-1], *BOX), whole, atol=1e-9)
    # The mean leakage follows a map's own E modes, which only the original still has.
    options = ["--obsmat", car.matrix, "--transfer-count", 8, "--keep-mean-leakage", *BINS]
    direct = spectra_table(tmp_path, path, *method, *options)[0]["BB_1x1"]
    np.testing.assert_allclose(
        spectra_table(tmp_path, tmp_path / "0.fits", *options)[0]["BB_1x1"], direct
    )


def test_passes_on_a_box_converge_as_on_the_whole_sphere(car, tmp_path):
    chain = 'filters.chain=[{kind="filterbin", poly_order=1, ground_order=8}]'
    run(*car.obsmat, "--set", chain, "--out", tmp_path / "model.npz")
    model = ebleak.read_obsmat(tmp_path / "model.npz")
    alm = draw_alm(planck_theory(LMAX).ee * gaussian_beam(300, LMAX) ** 2, 1)
    ground, ideal = (observe(car_sky(BOX, e=alm)) for observe in (car.observe, model.observe))
    known = {"depth_uk_arcmin": 0.05, "fwhm_arcmin": 300, "passes": 3}
    sphere = enmap.extract(ground, *enmap.fullsky_geometry(res=np.radians(2.5)))
    with warnings.catch_warnings(action="ignore"):
        on_box, on_sphere = (
            ebleak.refine_map(x, model, car.observe, **known) for x in (ground, sphere)
        )
    assert rms(on_box.map - ideal) < 0.2 * rms(ground - ideal)
    assert rms(enmap.extract(on_sphere.map, *BOX) - on_box.map) < 1e-4 * rms(ground - ideal)

    command = ["refine", write(tmp_path / "map.fits", ground), "--obsmat", tmp_path / "model.npz"]
    last = []
    for number in range(3):
        path = tmp_path / f"sky{number}.fits"
        run(*command, "--depth-uk-arcmin", 0.05, "--map-fwhm-arcmin", 300, *last, "--out", path)
        last = ["--pass", path, write(tmp_path / f"seen{number}.fits", car.observe(read(path)))]
    corrected = after_pass(command[1], model, *last[1:])
    assert rms(corrected - on_box.map) < 0.03 * rms(ground - ideal)
    run("clean", *command[1:], "--method", "resolvent", *last, "--out", tmp_path / "pure.fits")


def test_a_finer_map_is_coarsened_to_the_matrix(car, tmp_path):
    fine = write(tmp_path / "fine.fits", enmap.upgrade(read(car.map), 2))
    out, method = ["--out", tmp_path / "o.fits"], ["--obsmat", car.matrix, "--method", "resolvent"]
    refused(
        tmp_path, "but the observation matrix has CAR pixels of 150", "clean", fine, *method, *out
    )
    refused(tmp_path, "Give a factor that divides 144", "coarsen", fine, "--factor", 5, *out)
    run("coarsen", fine, "--like", car.map, "--hits", car.hits, *out)
    np.testing.assert_allclose(read(out[1]), read(car.map), atol=1e-12)


def test_maps_on_other_pixels_are_refused(car, tmp_path):
    out, shifted = ["--out", tmp_path / "o.fits"], read(car.map)
    shifted.wcs.wcs.crval[0] += 1.25
    shifted = write(tmp_path / "shifted.fits", shifted)
    refused(tmp_path, "shifted east by 0.5 of a pixel", "spectra", car.map, shifted, *out)
    refused(
        tmp_path, "has Nside 32, but", "clean", car.map, "--observed-template", car.satellite, *out
    )
    refused(tmp_path, "has Nside 32, but", "spectra", car.satellite, "--obsmat", car.matrix, *out)
    refused(tmp_path, "a geometry with no data", "spectra", car.folder / "geometry.fits", *out)
    galactic = save(tmp_path / "galactic.fits", np.ones(768), coord="G")
    refused(tmp_path, "one frame", *car.obsmat[:3], galactic, "--out", tmp_path / "m.npz")
