"""`ebleak check` says how each input is read, lists every problem, and keeps a blind sky unseen."""

import json
import re

import healpy as hp
import numpy as np
import pytest
import scipy.sparse

from tests.users import attempt, disc, random_sky, save

NSIDE, DEPTH = 16, 30.0
INSIDE = disc(NSIDE, 50)
HITS = INSIDE * (1 + 3 * disc(NSIDE, 25))
MANIFEST = """
method = "ks"
passes = "passes"
spectra = { ell_min = 8, bin_width = 12 }
[bands.f090]
maps = ["a0.fits", "a1.fits"]
hits = "hits.fits"
obsmat = "matrix.npz"
bandpass = "band.txt"
beam = "beam.txt"
noise_simulations = ["noise_a_*.fits", "noise_b_*.fits"]
nulls.elevation.maps = ["high.fits", "low.fits"]
[bands.planck]
maps = ["p0.fits", "p1.fits"]
frequency_ghz = 353
fwhm_arcmin = 5
filter_like = "f090"
"""


def write_inputs(folder, b_level):
    """Write maps whose coadded depth is DEPTH at the hit-weighted mean of the hits."""
    rng, sky = np.random.default_rng(0), 5 * random_sky(NSIDE, "e", 1)
    sky += b_level * random_sky(NSIDE, "b", 2)
    typical = np.average(HITS, weights=HITS)
    sigma = DEPTH / hp.nside2resol(NSIDE, arcmin=True) * np.sqrt(2 * typical / HITS.clip(1))
    for name in ("a0", "a1", "high", "low", *(f"noise_{x}_{n}" for x in "ab" for n in range(3))):
        values = sky * ("noise" not in name) + sigma * rng.standard_normal(sky.shape)
        save(folder / f"{name}.fits", hp.reorder(values * INSIDE, r2n=True), nest=True)
    for name in ("p0", "p1"):
        values = hp.ud_grade(sky, 32) + rng.standard_normal((3, 12 * 32**2))
        save(folder / f"{name}.fits", values, coord="G", column_units="uK_RJ")
    save(folder / "hits.fits", HITS)
    seen = np.tile(hp.reorder(INSIDE, r2n=True), 3)
    scipy.sparse.save_npz(folder / "matrix.npz", scipy.sparse.diags(0.9 * seen).tocsr())
    np.savetxt(folder / "beam.txt", hp.gauss_beam(np.radians(2), 60))
    np.savetxt(folder / "band.txt", [[2.9, 1], [3.0, 1], [3.1, 1]], header="k [cm-1] transmission")
    (folder / "maps.toml").write_text(MANIFEST)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("check"), 1)
    return folder


def check(folder, *settings):
    overrides = ["--set", *settings] if settings else []
    return attempt("check", folder / "maps.toml", "--out", folder / "sheet.png", *overrides)


def test_it_says_how_each_input_is_read(folder):
    outcome = check(folder)
    assert outcome.status == 0, outcome.err
    for words in (
        "a0.fits: HEALPix Nside 16, NESTED; equatorial; uK_CMB; COSMO",
        f"{INSIDE.sum():.0f} pixels, {100 * INSIDE.mean():.3g}% of the sky",
        "around longitude 40 and latitude -40",
        "like a FWHM of 120 arcmin",
        "centred on 89.94 GHz",
        "Null test elevation of f090",
        "3 file(s), noise_b_0.fits to noise_b_2.fits",
        "HEALPix Nside 32, RING; Galactic; uK_RJ, of which 1 is 12.906 uK_CMB",
        "as f090, once they are brought to Nside 16, equatorial",
        "none yet",
    ):
        assert words in outcome.out
    # The rms of 2 x 550 values is known to 2.1%.
    assert float(re.search(r"(\S+) uK-arcmin", outcome.out)[1]) == pytest.approx(DEPTH, rel=0.065)
    assert (folder / "sheet.png").read_bytes().startswith(b"\x89PNG")
    assert not (folder / "passes").exists()


def test_it_lists_every_problem_at_once(folder, tmp_path):
    values = hp.read_map(folder / "a1.fits", None)
    save(tmp_path / "kelvin.fits", values / 1000)
    save(tmp_path / "flipped.fits", values * [[1], [1], [-1]])
    save(tmp_path / "north.fits", values[:, ::-1], coord="C")
    (tmp_path / "next.json").write_text(json.dumps([{"band": "f090", "seen": "seen.fits"}]))
    (tmp_path / "seen.fits").write_bytes((folder / "a0.fits").read_bytes()[:3000])
    faults = {
        "spectra.bin_widht=3": "Did you mean spectra.bin_width",
        "method=kss": "method is 'kss'",
        f"spectra.mask={folder}/absent.fits": "absent.fits, which does not exist",
        "spectra.ell_max=90": "beyond what maps resolve",
        f"bands.f090.beam={folder}/band.txt": "or a bandpass",
        f"bands.f090.hits={folder}/a0.fits": "as a map of the sky has",
        f"bands.f090.maps=['{folder}/a0.fits', '{tmp_path}/kelvin.fits']": "not in the units",
        f"bands.f090.nulls.elevation.maps=['{folder}/a0.fits', '{tmp_path}/flipped.fits']": "IAU",
        f"bands.planck.maps=['{tmp_path}/north.fits']": "north.fits does not cover",
        f"passes={tmp_path}": "seen.fits is truncated",
    }
    outcome = check(folder, *faults)
    assert outcome.status == 1
    assert not [words for words in faults.values() if words not in outcome.err], outcome.err


def test_analyse_and_check_refuse_alike_what_cannot_belong_together(folder, tmp_path):
    sky = random_sky(NSIDE, "e", 1)
    for number in (0, 1):
        noise = 0.1 * np.random.default_rng(number).standard_normal(sky.shape)
        save(tmp_path / f"far{number}.fits", (sky + noise) * disc(NSIDE, 40, 220, 40))
    save(tmp_path / "millikelvin.fits", hp.read_map(folder / "a1.fits", None) / 1000)
    keys = "frequency_ghz = 90\nfwhm_arcmin = 0\nmaps = ['{}', '{}']".format
    for second, words in (
        (keys("far0.fits", "far1.fits"), "no pixel in common with the band"),
        (keys(folder / "high.fits", "millikelvin.fits"), "not in the units"),
    ):
        first = keys(folder / "a0.fits", folder / "a1.fits")
        head = "method = 'ks'\nspectra = { window = 'own', ell_min = 8, bin_width = 12 }"
        (tmp_path / "maps.toml").write_text(f"{head}\n[bands.a]\n{first}\n[bands.b]\n{second}")
        for outcome in (check(tmp_path), attempt("analyse", tmp_path / "maps.toml", "--dry-run")):
            assert outcome.status and words in outcome.err


def test_a_blind_check_does_not_depend_on_the_b_modes(tmp_path):
    seen = []
    for b_level in (0, 3):
        write_inputs(tmp_path, b_level)
        outcome = check(tmp_path, "blind=true")
        assert outcome.status == 0, outcome.err
        seen.append((outcome, (tmp_path / "sheet.png").read_bytes()))
    assert seen[0] == seen[1]


def test_only_an_earlier_sheet_is_replaced(folder, tmp_path):
    (tmp_path / "mine.png").write_text("a figure")
    outcome = attempt("check", folder / "maps.toml", "--out", tmp_path / "mine.png")
    assert outcome.status and "--overwrite" in outcome.err
    assert (tmp_path / "mine.png").read_text() == "a figure"
