"""Inputs that would give a plausible wrong number, unless they are put right or warned of."""

import healpy as hp
import numpy as np
import pytest

import ebleak
from ebleak.sky.theory import ARCMIN, planck_theory
from tests.users import (
    disc,
    draw_alm,
    flat,
    random_sky,
    refused,
    run,
    save,
    shared,
    sky,
    spectra_table,
)

ELL = np.arange(96)
TO_DL = ELL * (ELL + 1) / (2 * np.pi)
BINS = ["--ell-min", 24, "--bin-width", 20, "--map-fwhm-arcmin", 0]


def write_table(path, *columns, header=""):
    np.savetxt(path, np.column_stack([ELL, *columns])[2:], header=header)
    return path


@pytest.fixture(scope="module")
def lensed(tmp_path_factory):
    """Three skies with the lensing spectrum, filtered to a quarter of their power."""
    folder, spectrum = tmp_path_factory.mktemp("lensed"), planck_theory(95).bb_lensing
    skies = (sky(32, b=draw_alm(spectrum, seed)) * disc(32, 70) / 2 for seed in range(3))
    paths = [save(folder / f"{number}.fits", values) for number, values in enumerate(skies)]
    return [paths[0], *BINS, "--transfer-sims", *paths[1:], "--transfer-spectrum"], spectrum


@pytest.mark.parametrize(
    ("scale", "reading"),
    [
        (1, "C_l in uK^2"),
        (TO_DL, "D_l in uK^2"),
        (1e-6, "C_l in mK^2"),
        (1e-12, "C_l in K^2"),
        (1e-6 * TO_DL, "D_l in mK^2"),
    ],
)
def test_the_simulations_tell_what_their_table_holds(lensed, tmp_path, scale, reading):
    command, spectrum = lensed
    table, outcome = spectra_table(
        tmp_path, *command, write_table(tmp_path / "t", scale * spectrum)
    )
    np.testing.assert_allclose(table["transfer_BB"], 0.25, rtol=0.15)
    assert f"as {reading}" in (outcome.out if reading == "C_l in uK^2" else outcome.err)


def test_a_table_with_two_plausible_readings_needs_an_option(lensed, tmp_path):
    command, spectrum = lensed
    path = write_table(tmp_path / "t", TO_DL * spectrum / 2.7255e6**2)
    refused(
        tmp_path, "--transfer-spectrum-units", "spectra", *command, path, "--out", path.parent / "o"
    )
    told = ["--transfer-spectrum-units", "dimensionless", "--transfer-spectrum-form", "Dl"]
    table, outcome = spectra_table(tmp_path, *command, path, *told)
    np.testing.assert_allclose(table["transfer_BB"], 0.25, rtol=0.15)
    assert "--transfer-spectrum" not in outcome.err


@pytest.mark.parametrize("name", ["camb_lens_nobb.dat", "Cls_Planck2018_r0.fits"])
def test_public_tables_of_camb_and_healpy_are_read_as_they_are(lensed, tmp_path, name):
    if name.endswith(".dat"):  # It has no heading, and its rows begin at l = 1.
        bb = np.r_[0, np.loadtxt(shared(name))[:95, 3] / TO_DL[1:]]
    else:
        bb = hp.read_cl(shared(name))[2, :96]
    expected, _ = spectra_table(tmp_path, *lensed[0], write_table(tmp_path / "t", bb))
    table, _ = spectra_table(tmp_path, *lensed[0], shared(name))
    np.testing.assert_allclose(table["transfer_BB"], expected["transfer_BB"], rtol=1e-6)


@pytest.mark.parametrize(
    ("scale", "options", "words"),
    [
        (1, [], ""),
        (TO_DL, [], "is read as D_l in uK^2"),
        (1e-12, [], "is read as C_l in K^2"),
        (1e-6, ["--satellite-noise-units", "mK"], ""),
    ],
)
def test_a_noise_table_gives_one_template_in_any_form(tmp_path, scale, options, words):
    satellite = save(
        tmp_path / "satellite.fits", random_sky(32, "e", 0)[1:], column_names=["Q", "U"]
    )
    noise = flat(95, (60 * ARCMIN) ** 2)
    path = write_table(tmp_path / "t", 0 * ELL, scale * noise, -ELL, ELL, ELL)
    command = ["template", satellite, "--nside", 32, "--map-coord", "C", "--satellite-noise", path]
    command += ["--satellite-fwhm-arcmin", 0, "--map-fwhm-arcmin", 0, "--out", tmp_path / "o.fits"]
    refused(tmp_path, "--satellite-noise-columns", *command)
    errors = run(*command, "--satellite-noise-columns", "ell,_,EE", *options).err
    assert words in errors and bool(words) == bool(errors)
    expected = ebleak.make_template(ebleak.read_map(satellite).qu, 32, noise={"EE": noise})
    np.testing.assert_allclose(ebleak.read_map(tmp_path / "o.fits").qu, expected, atol=1e-9)


def test_a_very_deep_noise_table_is_kept_as_it_is_with_a_warning(tmp_path):
    satellite = save(tmp_path / "satellite.fits", random_sky(32, "e", 0))
    path = write_table(tmp_path / "t", flat(95, (0.1 * ARCMIN) ** 2))
    command = ["template", satellite, "--nside", 32, "--satellite-noise", path]
    errors = run(*command, "--out", tmp_path / "o.fits").err
    assert "is read as C_l in uK^2, but could be C_l in mK^2" in errors


def test_bins_that_the_pixels_do_not_resolve_are_left_out(tmp_path):
    path = save(tmp_path / "map.fits", random_sky(32, "e", 0) + random_sky(32, "b", 1) / 16)
    low = np.arange(25, 90, 10)
    np.savez(tmp_path / "bins.npz", bin_low=low, bin_high=low + 9)
    table, outcome = spectra_table(tmp_path, path, "--bins", tmp_path / "bins.npz")
    assert table["ell_high"][-1] == 64 and "3 bin(s) reach beyond l = 64" in outcome.err
    np.testing.assert_allclose(table["BB_1x1"], 1e-3 / 16**2, rtol=0.3)
    refused(
        tmp_path,
        "the most that maps resolve with Nside 32",
        "spectra",
        path,
        "--ell-min",
        70,
        "--ell-max",
        90,
        "--out",
        tmp_path / "o",
    )


@pytest.mark.parametrize("fault", ["", "a sharp edge", "a step", "holes"])
def test_a_window_under_which_ks_leaks_is_warned_of(tmp_path, fault):
    window = ebleak.make_window(disc(32, 60), apodisation_deg=20)
    if fault == "a sharp edge":
        window = 0.9 * disc(32, 60) + 0.1 * window
    elif fault == "a step":
        window *= 1 - 0.5 * disc(32, 25)
    elif fault == "holes":
        window[np.flatnonzero(disc(32, 30))[::60]] = 0
    mask = save(tmp_path / "mask.fits", window)
    path = save(tmp_path / "map.fits", random_sky(32, "e", 0))
    table, outcome = spectra_table(tmp_path, path, "--mask", mask, *BINS)
    assert (table["BB_1x1"].max() > 0.5 * 1e-3 / 250) == bool(fault)
    assert ("KS leaks" in outcome.err) == bool(fault)


@pytest.mark.parametrize(
    ("of_map", "of_mask", "options", "words"),
    [
        (None, "G", [], "states no frame"),
        ("G", None, [], "states no frame"),
        ("C", None, [], "only one states its frame"),
        (None, "C", [], "only one states its frame"),
        ("G", None, ["--map-coord", "G"], ""),
        (None, None, [], ""),
    ],
)
def test_a_frame_that_only_one_file_states_is_warned_of(tmp_path, of_map, of_mask, options, words):
    path = save(tmp_path / "map.fits", random_sky(16, "b", 0), coord=of_map)
    mask = save(tmp_path / "mask.fits", disc(16, 70), coord=of_mask)
    errors = spectra_table(tmp_path, path, "--mask", mask, *options)[1].err
    assert words in errors and ("frame" in errors) == bool(words)


@pytest.mark.parametrize(
    "card", [("TELESCOP", "WMAP"), ("TELESCOP", "Planck HFI"), ("SKYCOORD", "Galactic")]
)
def test_other_keys_than_coordsys_show_a_galactic_map(tmp_path, card):
    path = save(
        tmp_path / "satellite.fits", random_sky(16, "e", 0), coord=None, extra_header=[card]
    )

    def template(*options):
        out = ["--out", tmp_path / "o.fits", "--overwrite"]
        run("template", path, "--no-wiener", "--nside", 16, "--map-coord", "C", *options, *out)
        return hp.read_map(tmp_path / "o.fits", 1)

    np.testing.assert_array_equal(template(), template("--satellite-coord", "G"))
    assert not np.allclose(template(), template("--satellite-coord", "C"), atol=0.1)
    ground = save(tmp_path / "map.fits", random_sky(16, "b", 0))
    mask = save(tmp_path / "mask.fits", disc(16, 70), coord=None, extra_header=[card])
    said = spectra_table(tmp_path, ground, "--mask", mask)[1].out
    assert "is turned from Galactic to equatorial" in said
