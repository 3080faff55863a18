"""Passes through TOAST's operators in sequence, with FilterBin's joint fit as their model."""

import json
import re
import warnings
from dataclasses import replace
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest
import scipy.sparse
from astropy.io import fits

import ebleak
from ebleak.sky.theory import gaussian_beam, planck_theory
from tests.support import ROOT
from tests.users import after_pass, draw_alm, random_sky, refused, rms, run, save, sky

pytestmark = pytest.mark.filterwarnings("ignore:.*leaks temperature")
STORED = ROOT / "tests/commands/stored"
DEPTH, FWHM = 0.3, 240
KNOWN = {"depth_uk_arcmin": DEPTH, "fwhm_arcmin": FWHM}
NOISE = ["--depth-uk-arcmin", DEPTH, "--map-fwhm-arcmin", FWHM]


def through_toast(workflow, data, source, target):
    """Scan a file, fit the ground in each direction, then a line to each subscan, and bin."""
    ops = workflow.toast.ops
    binner = workflow.filterbin(target.parent, poly_filter_order=None, ground_filter_order=None)
    pointing = {key: getattr(binner.binning, key) for key in ("pixel_pointing", "stokes_weights")}
    ops.ScanHealpixMap(file=str(source), zero=True, **pointing).apply(data)
    ground = {"filter_order": 10, "trend_order": 1, "detrend": True, "split_template": True}
    ops.GroundFilter(shared_flag_mask=binner.shared_flag_mask, **ground).apply(data)
    ops.PolyFilter(order=1, view="throw").apply(data)
    binner.apply(data)
    return (target.parent / "fb_filtered_map.fits").rename(target)


@pytest.fixture(scope="module")
def loop(workflow, survey, tmp_path_factory):
    """A map of E modes and noise, and two passes made by the command: `skies` and `seen`."""
    folder = tmp_path_factory.mktemp("loop")
    e_modes = sky(32, e=draw_alm(planck_theory(95).ee * gaussian_beam(FWHM, 95) ** 2, 1))
    source = save(folder / "true.fits", 1e-6 * e_modes, column_units="K")
    filtered = ebleak.read_map(through_toast(workflow, survey.data, source, folder / "e.fits"))
    noise = np.random.default_rng(0).standard_normal((2, survey.seen.size)) * survey.seen
    noise *= DEPTH / hp.nside2resol(32, arcmin=True)
    ebleak.write_map(folder / "map.fits", replace(filtered, values=filtered.qu + noise))
    own = SimpleNamespace(map=folder / "map.fits", skies=[], seen=[], said=[], folder=folder)
    own.model, own.noise, own.e_modes = ebleak.read_obsmat(survey.matrix), noise, e_modes
    own.refine = ["refine", own.map, "--obsmat", survey.matrix, *NOISE]
    own.clean = ["clean", own.map, "--obsmat", survey.matrix, "--method", "resolvent"]
    for number in (1, 2):
        last = ["--pass", own.skies[-1], own.seen[-1]] if own.skies else []
        own.skies.append(folder / f"sky{number}.fits")
        own.said.append(run(*own.refine, *last, "--out", own.skies[-1]).out)
        target = folder / f"seen{number}.fits"
        own.seen.append(through_toast(workflow, survey.data, own.skies[-1], target))
    own.first, own.last = (["--pass", own.skies[n], own.seen[n]] for n in (0, 1))
    return own


def test_each_pass_takes_leakage_out_of_the_purified_map(loop, tmp_path):
    ideal = loop.model.observe(loop.e_modes) + loop.noise
    left = []
    for number, passes in enumerate(([], loop.first, loop.last)):
        run(*loop.clean, *passes, "--out", tmp_path / f"{number}.fits")
        cleaned = ebleak.read_map(tmp_path / f"{number}.fits")
        assert cleaned.notes.get("EBPASS", "0") == str(number)
        purifier = ebleak.Resolvent(loop.model, cleaned.window)
        left.append(rms(cleaned.qu - ebleak.purify_map(ideal, purifier)))
    assert left[1] < left[0] / 3 and left[2] < 0.9 * left[1]


def test_a_step_reports_the_error_the_change_and_a_verdict(loop, tmp_path):
    seen, first = (ebleak.read_map(path).qu for path in (loop.seen[0], loop.skies[0]))
    error = rms(seen - loop.model.observe(first)) / rms(seen)
    cleaned = run(*loop.clean, *loop.first, "--out", tmp_path / "pure.fits").out
    assert f"pass 1: the model's error is {error:.1%}" in cleaned and 0.05 < error < 0.15
    later = run(*loop.refine, *loop.last, "--out", tmp_path / "sky3.fits").out
    changes = [float(re.search(r"BB by (\S+)%", text)[1]) for text in (loop.said[1], later)]
    assert changes[0] < -3 * abs(changes[1]) and "sky of pass 3" in later
    assert "no further pass is needed" in later


def test_the_api_runs_the_same_loop(loop, workflow, survey, tmp_path):
    def pipeline(qu):
        source = save(tmp_path / "sky.fits", 1e-6 * np.pad(qu, ((1, 0), (0, 0))), column_units="K")
        return ebleak.read_map(
            through_toast(workflow, survey.data, source, tmp_path / "seen.fits")
        ).qu

    ground = ebleak.read_map(loop.map).qu
    with pytest.warns(ebleak.EbleakWarning, match="pass 1 leaves about"):
        ebleak.refine_map(ground, None, pipeline, **KNOWN, passes=1)
    with warnings.catch_warnings(action="ignore"):
        refined = ebleak.refine_map(ground, loop.model, pipeline, **KNOWN, passes=2)
    expected = after_pass(loop.map, loop.model, *loop.last[1:])
    # They differ by the model's error on the mark that a file has.
    assert rms(refined.map - expected) < 0.15 * rms(loop.noise) < 0.05 * rms(ground - expected)
    said = float(re.search(r"error is (\S+)%", loop.said[1])[1])
    assert 100 * refined.passes[0].model_error == pytest.approx(said, rel=0.05)


def test_the_loop_stops_at_once_if_the_model_is_right(loop):
    ground = loop.model.observe(loop.e_modes) + loop.noise
    refined = ebleak.refine_map(ground, loop.model, loop.model.observe, **KNOWN)
    (report,) = refined.passes
    assert report.model_error < 1e-12 and "no further pass" in str(report)
    np.testing.assert_allclose(refined.map, ground, atol=1e-12)


@pytest.mark.parametrize(
    ("words", "spoil"),
    [
        ("Check the units", lambda seen, _: 1e3 * seen),
        ("U has the other sign", lambda seen, _: seen * [[1], [-1]]),
        ("it has the other sign", lambda seen, _: -seen),
        ("adds no data", lambda seen, loop: seen + ebleak.read_map(loop.map).qu),
        ("has not been filtered", lambda _, loop: ebleak.read_map(loop.skies[1]).qu),
        ("is the map itself", lambda _, loop: ebleak.read_map(loop.map).qu),
        ("is of pass 1", lambda _, loop: ebleak.read_map(loop.seen[0]).qu.astype(np.float32)),
        ("is of this sky", lambda _, loop: loop.model.observe(np.roll(loop.e_modes, 999, axis=1))),
        ("frame and pixel order", lambda seen, _: hp.reorder(seen, r2n=True)),
    ],
)
def test_a_map_that_is_not_of_the_sky_is_refused(loop, tmp_path, words, spoil):
    wrong = spoil(ebleak.read_map(loop.seen[1]).qu, loop)
    ebleak.write_map(tmp_path / "wrong.fits", ebleak.SkyMap(wrong))
    options = ["--pass", loop.skies[1], tmp_path / "wrong.fits", "--out", tmp_path / "out.fits"]
    for command in (loop.refine, loop.clean):
        refused(tmp_path, words, *command, *options)


def test_the_map_of_a_later_sky_is_known_by_its_mark(tmp_path):
    """The mark's significance grows as the root of the pixels, and takes thousands of them."""
    rings = hp.pix2ring(64, np.arange(12 * 64**2))
    observed = (rings > 96) & (rings <= 160)

    def filtered(name, qu, noise=0):
        of_rings = (qu + noise)[:, observed].reshape(2, 64, -1)
        seen = np.zeros_like(qu)
        seen[:, observed] = (of_rings - of_rings.mean(axis=2, keepdims=True)).reshape(2, -1)
        ebleak.write_map(tmp_path / name, ebleak.SkyMap(seen))
        return tmp_path / name

    e_modes = sky(64, e=draw_alm(planck_theory(191).ee * gaussian_beam(FWHM, 191) ** 2, 1))[1:]
    noise = np.random.default_rng(0).normal(0, DEPTH / hp.nside2resol(64, True), e_modes.shape)
    command, skies, seen = ["refine", filtered("map.fits", e_modes, noise), *NOISE], [], []
    for number in range(3):
        last = ["--pass", skies[-1], seen[-1]] if skies else []
        skies.append(tmp_path / f"sky{number}.fits")
        run(*command, *last, "--out", skies[-1])
        seen.append(filtered(f"seen{number}.fits", ebleak.read_map(skies[-1]).qu))
    run(*command, "--pass", skies[2], seen[2], "--out", tmp_path / "sky3.fits")
    wrong = ["--pass", skies[1], seen[2], "--out", tmp_path / "out.fits"]
    refused(tmp_path, "lacks the mark", *command, *wrong)


def test_other_mistakes_are_named(loop, survey, tmp_path):
    out = ["--out", tmp_path / "out.fits"]
    refused(tmp_path, "unfiltered sky first", *loop.clean, "--pass", *loop.last[:0:-1], *out)
    refused(tmp_path, "given twice", *loop.clean, *loop.first, *loop.last, *out)
    refused(tmp_path, "without --pass", *loop.clean, "--seen-units", "K", *out)
    refused(tmp_path, "--pass would have no effect", "spectra", *loop.clean[1:4], *loop.last, *out)
    refused(tmp_path, "original map", "refine", loop.skies[0], *loop.refine[2:], *out)
    refused(
        tmp_path, "also an input", *loop.refine, *loop.last, "--out", loop.seen[1], "--overwrite"
    )
    other = save(tmp_path / "other.fits", survey.observe(random_sky(32, "e", 5)))
    refused(tmp_path, "is not this map's", "clean", other, *loop.clean[2:], *loop.last, *out)
    galactic = tmp_path / "galactic.fits"
    ebleak.write_map(galactic, replace(ebleak.read_map(loop.seen[1]), coord="G"))
    options = ["--pass", loop.skies[1], galactic, "--map-coord", "C"]
    refused(tmp_path, "in Galactic", *loop.clean, *options, *out)
    assert "with too large a depth" in run(*loop.refine, "--depth-uk-arcmin", 100, *out).err


def test_the_sky_has_the_maps_conventions_and_no_b_modes(loop, tmp_path):
    ground = replace(ebleak.read_map(loop.map), units="mK_CMB", order="RING", convention="IAU")
    ebleak.write_map(tmp_path / "map.fits", replace(ground, coord="C"))
    run("refine", tmp_path / "map.fits", *loop.refine[2:], "--out", tmp_path / "sky.fits")
    ours = 1e3 * hp.read_map(tmp_path / "sky.fits", field=None, nest=None) * [[1], [1], [-1]]
    theirs = 1e6 * hp.read_map(loop.skies[0], field=None)
    assert rms(ours - theirs) < 0.01 * rms(theirs) and not ours[0].any()
    assert fits.getheader(tmp_path / "sky.fits", 1)["COORDSYS"] == "C"
    _, ee, bb = hp.anafast(ours, lmax=63)[:3].sum(axis=1)
    assert bb < 1e-3 * ee


def test_pixels_that_the_model_lacks_are_left_out(loop, survey, tmp_path):
    lacking = np.flatnonzero(survey.seen)[:15]
    kept = np.ones((3, survey.seen.size))
    kept[:, hp.ring2nest(32, lacking)] = 0
    kept = scipy.sparse.diags(kept.ravel())
    scipy.sparse.save_npz(tmp_path / "m.npz", (kept @ survey.theirs.matrix @ kept).tocsr())
    command = ["clean", loop.map, "--obsmat", tmp_path / "m.npz", "--method", "resolvent"]
    refused(tmp_path, "use `ebleak refine`", *command, "--out", tmp_path / "pure.fits")
    outcome = run(*command, *loop.last, "--out", tmp_path / "pure.fits")
    assert "lacks 15 of its 304 pixels" in outcome.err
    assert not ebleak.read_map(tmp_path / "pure.fits").qu[:, lacking].any()


def test_the_first_format_of_skies_opens_and_two_ranks_go_on_from_it_alike(tmp_path):
    command = ["refine", STORED / "pass_map.fits.gz", "--obsmat", STORED / "matrix_1.npz"]
    command += ["--depth-uk-arcmin", DEPTH, "--map-fwhm-arcmin", 0]
    command += ["--pass", STORED / "pass_sky_1.fits.gz", STORED / "pass_seen.fits.gz", "--out"]
    run(*command, tmp_path / "one.fits")
    assert run(*command, tmp_path / "two.fits", ranks=2).out.count("wrote") == 1
    one, two = (ebleak.read_map(tmp_path / name) for name in ("one.fits", "two.fits"))
    report = json.loads(one.notes["EBRECORD"])["settings"]["last_pass"]
    assert one.notes["EBPASS"] == "3" and report["number"] == 2 and report["contraction"] < 0.5
    model = ebleak.read_obsmat(STORED / "matrix_1.npz")
    assert rms(model.observe(two.qu - one.qu)) < 0.003 * rms(model.observe(one.qu))
