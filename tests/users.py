"""Skies, files and a command line for the tests of the commands that take users' maps."""

import contextlib
import io
from dataclasses import dataclass

import healpy as hp
import numpy as np
import pytest

import ebleak
from ebleak.cli import main
from tests.ranks import attempt_on
from tests.support import ROOT

WMAP = "wmap_band_iqumap_r9_7yr_W_v4_udgraded32"


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public file {name} is not in ../shared/data")
    return path


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def draw_alm(spectrum, seed):
    """Draw coefficients with healpy's layout, without ebleak's own generator."""
    ell, m = hp.Alm.getlm(len(spectrum) - 1)
    real, imaginary = np.random.default_rng(seed).standard_normal((2, ell.size))
    return np.where(m, (real + 1j * imaginary) / np.sqrt(2), real) * np.sqrt(spectrum)[ell]


def flat(lmax, level=1e-3):
    return np.where(np.arange(lmax + 1) >= 2, level, 0.0)


def sky(nside, *, t=None, e=None, b=None):
    """Return healpy's I, Q, U of some coefficients."""
    zero = 0 * next(alm for alm in (t, e, b) if alm is not None)
    return hp.alm2map([zero if alm is None else alm for alm in (t, e, b)], nside)


def random_sky(nside, mode, seed):
    """Return a sky of only "e" or "b" modes, with a flat spectrum up to 3 Nside - 1."""
    return sky(nside, **{mode: draw_alm(flat(3 * nside - 1), seed)})


def car_sky(geometry, *, e=None, b=None):
    """Return pixell's Q and U of some coefficients."""
    from pixell import curvedsky, enmap

    zero = 0 * (b if e is None else e)
    alms = np.array([zero if alm is None else alm for alm in (e, b)])
    return curvedsky.alm2map(alms, enmap.zeros((2, *geometry[0][-2:]), geometry[1]), spin=2)


def car_box(degrees, variant, dec=(-70, -10), ra=(100, -20)):
    """Return the geometry of a box of the grid "fejer1" or "cc". By default it crosses RA 0."""
    from pixell import enmap

    shape, wcs = enmap.fullsky_geometry(res=np.radians(degrees), variant=variant)
    return enmap.subgeo(shape, wcs, box=np.radians(np.transpose([dec, ra])))


def disc(nside, radius_deg, lon=40, lat=-40):
    inside = np.zeros(12 * nside**2)
    inside[hp.query_disc(nside, hp.ang2vec(lon, lat, lonlat=True), np.radians(radius_deg))] = 1
    return inside


def save(path, values, **options):
    """Write a map with healpy, by default in uK and equatorial coordinates."""
    options = {"column_units": "uK_CMB", "coord": "C", "dtype": np.float64} | options
    hp.write_map(path, values, overwrite=True, **options)
    return path


@dataclass
class Outcome:
    status: int
    out: str
    err: str


def attempt(*arguments, ranks=0):
    """Run a command in this process, or on some ranks that other tests use too.

    A test of signals, of a job's exit code or of what it imports needs `support.mpirun`.
    """
    if ranks:
        return Outcome(*attempt_on(ranks, arguments))
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


def run(*arguments, ranks=0):
    outcome = attempt(*arguments, ranks=ranks)
    assert outcome.status == 0, outcome.err
    return outcome


def after_pass(path, model, *files):
    """Return a map as `--pass` corrects it."""
    from ebleak.inputs.pass_files import PassFiles, SeenReader
    from ebleak.inputs.reading import MapReader

    ground = ebleak.read_map(path)
    pass_files = PassFiles.read(SeenReader(MapReader(), ground), files)
    return pass_files.correct(ground, model, None, None).qu


def spectra_table(folder, *arguments):
    """Run `ebleak spectra` into the folder, and return its table and its outcome."""
    outcome = run("spectra", *arguments, "--out", folder / "cl.fits", "--overwrite")
    return np.genfromtxt(folder / "cl.txt", names=True, skip_header=2), outcome


def refused(folder, words, *arguments):
    """Check that a command fails with these words and changes nothing in the folder."""

    def contents():
        return {path: path.stat().st_mtime_ns for path in folder.iterdir()}

    before, outcome = contents(), attempt(*arguments)
    assert outcome.status
    assert "Traceback" not in outcome.err
    assert words in outcome.err.splitlines()[-1], outcome.err
    assert contents() == before


def check_measures_b(folder, method, ground, b_alone, common, own):
    """Check a method, with its `own` options, on a map of bright E and of B with C_l = 9e-7."""
    options = ["--method", method, *common, *own]
    if method.startswith("template"):
        found = spectra_table(folder, ground, *options)[0]["BB_1x1"]
        truth = spectra_table(folder, b_alone, *common)[0]["BB_1x1"]
    else:
        both = spectra_table(folder, ground, b_alone, *options)[0]
        found, truth = both["BB_1x1"], both["BB_2x2"]
    # One sky with about 20 modes in a bin scatters by sqrt(2 / 20), and this is 2.5 times that.
    np.testing.assert_allclose(truth, 0.03**2 * 1e-3, rtol=0.8)
    if method in ("ks", "plain"):
        assert np.all(found > 10 * truth)
    else:
        np.testing.assert_allclose(found, truth, rtol=0.3)
