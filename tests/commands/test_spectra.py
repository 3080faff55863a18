"""`spectra`, read back with sacc."""

import healpy as hp
import numpy as np
import pymaster as nmt
import pytest
import sacc
from matplotlib.image import imread

from tests.users import WMAP, disc, flat, random_sky, refused, rms, run, save, shared, spectra_table


def spectra(folder, *arguments):
    outcome = run("spectra", *arguments, "--out", folder / "cl.fits", "--overwrite")
    return sacc.Sacc.load_fits(str(folder / "cl.fits")), outcome


def powers(data, kind="cl_bb", tracers=("map1", "map1")):
    return data.get_ell_cl(kind, *tracers)[1]


def test_wmap_full_sky_agrees_with_fortran_anafast(tmp_path):
    expected = 1e6 * hp.read_cl(shared(f"cl_{WMAP}_IQU_lmax64_rmmono_3iter.fits"))[:, 2:]
    options = ["--map-units", "mK", "--bin-width", 1, "--ell-min", 2, "--ell-max", 64]
    # The file holds the full-sky spectra of the masked map. The offset makes its zeros data.
    masked = hp.read_map(shared(f"{WMAP}_masked.fits"), field=None, dtype=float)
    filled = np.where(hp.mask_bad(masked), 0, masked) + 1e-15
    data, _ = spectra(tmp_path, save(tmp_path / "map.fits", filled, column_units=None), *options)
    # anafast iterated its transform three times, and the band powers take the plain sum.
    for kind, row in (("cl_ee", 1), ("cl_bb", 2)):
        np.testing.assert_allclose(powers(data, kind), expected[row], rtol=0.01)
        assert np.median(np.abs(powers(data, kind) / expected[row] - 1)) < 1e-3


def test_namasters_public_map_with_soopercools_bins_equals_namaster(tmp_path):
    path, mask = shared("namaster_mps.fits"), shared("namaster_msk.fits")
    low = np.arange(0, 192, 24)
    np.savez(tmp_path / "bins.npz", bin_low=low, bin_high=low + 23, bin_center=low + 11.5)
    options = ["--mask", mask, "--bins", tmp_path / "bins.npz", "--map-units", "uK"]
    data, _ = spectra(tmp_path, path, *options)
    window = hp.read_map(mask, dtype=float)
    maps = hp.read_map(path, field=(1, 2), dtype=float) * (window > 0)
    field = nmt.NmtField(window, maps, purify_b=True, n_iter=0)
    bins = nmt.NmtBin.from_edges(np.maximum(low, 2), low + 24)
    resolved = nmt.compute_full_master(field, field, bins)[3, :5]  # The rest end above 2 Nside.
    np.testing.assert_allclose(powers(data), resolved, 1e-5)
    np.testing.assert_allclose(data.get_ell_cl("cl_bb", "map1", "map1")[0][1:], low[1:5] + 11.5)


def test_sacc_table_and_plot_of_two_maps_with_simulations(tmp_path):
    def write(name, seed, factor):
        return save(tmp_path / f"{name}{seed}.fits", factor * random_sky(16, "b", seed))

    first = [write("a", seed, 0.5) for seed in range(9)]
    second = [write("b", seed, -1.0) for seed in range(9)]
    np.savetxt(tmp_path / "input.txt", np.c_[np.arange(48), flat(47)], header="ell BB")
    options = ["--mask", save(tmp_path / "mask.fits", disc(16, 100)), "--bin-width", 12]
    options += ["--transfer-sims", *first, "--transfer-spectrum", tmp_path / "input.txt"]
    sims = ["--sims", *first[1:], "--sims2", *second[1:]]
    data, outcome = spectra(tmp_path, first[0], second[0], *options, *sims)
    assert "too few to invert" in outcome.err

    assert {type(tracer).__name__ for tracer in data.tracers.values()} == {"NuMapTracer"}
    _, cross, covariance, index = data.get_ell_cl("cl_bb", "map1", "map2", True, True)
    np.testing.assert_allclose(cross, -2 * powers(data))
    np.testing.assert_allclose(powers(data, tracers=("map2", "map2")), 4 * powers(data))
    expected = data.get_bandpower_windows(index).weight.T @ flat(47, -2e-3)
    assert np.all(np.abs(cross - expected) < 4 * np.sqrt(np.diag(covariance)))

    table = np.genfromtxt(tmp_path / "cl.txt", names=True, skip_header=2)
    np.testing.assert_allclose(table["BB_1x2"], cross)
    np.testing.assert_allclose(table["sigma_BB_1x2"] ** 2, np.diag(covariance))
    np.testing.assert_allclose(table["transfer_BB"], 0.25, rtol=0.15)
    assert imread(tmp_path / "cl.png").std() > 0.05
    singles = [powers(spectra(tmp_path, path, *options)[0]) for path in first[1:4]]
    three, _ = spectra(tmp_path, first[0], *options, "--sims", *first[1:4])
    np.testing.assert_allclose(three.covariance.dense, np.cov(singles, rowvar=False))


def test_an_already_masked_map_is_not_masked_twice(tmp_path):
    window, values = nmt.mask_apodization(disc(16, 70), 25, "C2"), random_sky(16, "b", 0)
    mask = ["--mask", save(tmp_path / "mask.fits", window)]
    whole, _ = spectra(tmp_path, save(tmp_path / "a.fits", values), *mask)
    masked = save(tmp_path / "b.fits", values * window)
    np.testing.assert_allclose(
        spectra(tmp_path, masked, *mask, "--already-masked")[0].mean, whole.mean
    )


def test_matrix_and_ks_recover_the_input_and_only_matrix_removes_the_leakage(survey, tmp_path):
    from ebleak import SpectrumEstimator, purify_map, read_obsmat, read_purification

    options = [
        "--obsmat",
        survey.matrix,
        "--transfer-count",
        100,
        "--ell-min",
        24,
        "--bin-width",
        20,
        "--keep-mean-leakage",
    ]
    mask = ["--mask", save(tmp_path / "mask.fits", 1.0 * survey.seen)]
    pure = tmp_path / "pure.fits"
    run("clean", survey.map, "--obsmat", survey.matrix, "--method", "matrix", "--out", pure)
    by_ks = spectra(tmp_path, survey.map, *options, *mask)[0]
    by_matrix = spectra(tmp_path, pure, *options, *mask)[0]
    assert np.all(np.abs(powers(by_matrix)) < 1e-2 * powers(by_ks))
    np.testing.assert_allclose(powers(by_ks, "cl_ee"), 1e-3, rtol=0.7)
    on_the_fly, outcome = spectra(tmp_path, survey.map, "--method", "matrix", *options)
    assert "reusing" in outcome.out
    np.testing.assert_allclose(powers(on_the_fly), powers(by_matrix), rtol=1e-6)

    modes = read_purification(next(tmp_path.glob("purification-*")))
    skies = [survey.observe(random_sky(32, "b", seed)) for seed in range(100)]
    for method, purification in (("ks", None), ("matrix", modes)):
        estimator = SpectrumEstimator(modes.window, bins=[(24, 43), (44, 63)], method=method)
        estimator.transfer_from_matrix(read_obsmat(survey.matrix), purification, simulations=100)
        maps = [purify_map(sky, modes) for sky in skies] if purification else skies
        results = [estimator.measure([sky]) for sky in maps]
        assert np.all(results[0].transfer["BB"] < 0.9)
        mean = np.mean([result.spectra["BB", 0, 0] for result in results], axis=0)
        np.testing.assert_allclose(mean, 1e-3, rtol=0.15)

    command = ["spectra", pure, "--out", tmp_path / "other.fits"]
    refused(tmp_path, "mask it twice", *command, "--method", "ks")
    other = tmp_path / "pure2.fits"
    cut = ["--obsmat", survey.matrix, "--method", "matrix", "--eigenvalue-min", 2]
    run("clean", survey.map, *cut, "--out", other)
    refused(tmp_path, "another purification", *command, "--sims", other, other)
    smaller = save(tmp_path / "smaller.fits", 1.0 * (modes.window < 0.9))
    refused(tmp_path, "undo the purification", *command, "--mask", smaller)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("has Nside 8, but the first has Nside 16", ["coarse.fits"]),
        ("no pixel that the map observes", ["--mask", "north.fits"]),
        ("erases the mask", ["--apodisation-deg", 90]),
        ("no bin of 99", ["--bin-width", 99]),
        ("bin_high is inclusive", ["--bins", "overlap.npz"]),
        ("bin_low and bin_high", ["--bins", "pickled.npz"]),
        ("is a FITS table with the columns", ["--bins", "map.fits"]),
        ("at least two", ["--sims", "map.fits"]),
        ("unobserved in", ["--sims", "small.fits", "small.fits"]),
        ("go together", ["--transfer-sims", "map.fits"]),
        ("--purification FILE", ["--method", "matrix"]),
        ("taken.png exists", ["--out", "taken.fits"]),
    ],
)
def test_bad_input_gets_a_clear_error_and_no_output(tmp_path, monkeypatch, words, options):
    monkeypatch.chdir(tmp_path)
    save("map.fits", random_sky(16, "b", 0) * disc(16, 40))
    save("small.fits", random_sky(16, "b", 0) * disc(16, 30))
    save("coarse.fits", random_sky(8, "b", 0))
    save("north.fits", disc(16, 20, lat=60))
    np.savez("overlap.npz", bin_low=[2, 20], bin_high=[20, 40])
    np.savez("pickled.npz", bin_low=np.array([2], object), bin_high=[20])
    (tmp_path / "taken.png").touch()
    refused(tmp_path, words, "spectra", "--out", "cl.fits", "map.fits", *options)


def test_the_resolvent_cleans_both_ways_and_its_spectra_recover_the_input(survey, tmp_path):
    from ebleak import Resolvent, SpectrumEstimator, purify_map, read_map, read_obsmat

    dense, iterative = tmp_path / "dense.fits", tmp_path / "iterative.fits"
    clean = ["clean", survey.map, "--obsmat", survey.matrix, "--method", "resolvent"]
    clean += ["--regulariser", 3e-4]
    run(*clean, "--out", dense)
    clean += ["--resolvent-solver", "iterative"]
    refused(
        tmp_path, "did not converge", *clean, "--resolvent-max-iterations", 2, "--out", iterative
    )
    refused(tmp_path, "tolerance is 1.0", *clean, "--resolvent-tolerance", 1, "--out", iterative)
    refused(tmp_path, "no effect", *clean, "--eigenvalue-min", 2, "--out", iterative)
    run(*clean, "--resolvent-tolerance", 1e-7, "--out", iterative)
    pure = read_map(dense)
    assert (pure.notes["EBMETHOD"], pure.notes["EBFORMAT"]) == ("resolvent", "2")
    assert rms(read_map(iterative).qu - pure.qu) < 1e-4 * rms(pure.qu)

    options = [
        "--obsmat",
        survey.matrix,
        "--transfer-count",
        40,
        "--ell-min",
        24,
        "--bin-width",
        20,
        "--keep-mean-leakage",
    ]
    cleaned = powers(spectra(tmp_path, dense, *options)[0])
    assert np.all(np.abs(cleaned) < 1e-2 * powers(spectra(tmp_path, survey.map, *options)[0]))
    direct = spectra(tmp_path, survey.map, "--method", "resolvent", "--regulariser", 3e-4, *options)
    np.testing.assert_allclose(powers(direct[0]), cleaned, rtol=1e-6)
    out = ["--out", tmp_path / "other.fits"]
    refused(tmp_path, "mask it twice", "spectra", dense, "--method", "matrix", *out)
    refused(tmp_path, "Give --obsmat", "spectra", dense, "--sims", survey.map, survey.map, *out)
    refused(tmp_path, "already cleaned", "clean", dense, *clean[2:], *out)

    matrix = read_obsmat(survey.matrix)
    resolvent = Resolvent(matrix, pure.window)
    estimator = SpectrumEstimator(resolvent.window, bins=[(24, 43), (44, 63)], method="matrix")
    estimator.transfer_from_matrix(matrix, resolvent, simulations=100)
    skies = [survey.observe(random_sky(32, "b", seed)) for seed in range(100)]
    measured = [
        estimator.measure([purify_map(sky, resolvent)]).spectra["BB", 0, 0] for sky in skies
    ]
    np.testing.assert_allclose(np.mean(measured, axis=0), 1e-3, rtol=0.15)


def test_map_weights_divide_the_first_map_alone_and_say_so(tmp_path):
    qu, weight = random_sky(16, "b", 0)[1:], 1 + 2 * disc(16, 60)
    bare = {"column_units": None, "column_names": ["Q", "U"]}
    maps = [save(tmp_path / f"{n}.fits", x, **bare) for n, x in enumerate((weight * qu, qu))]
    options = ["--map-weights", save(tmp_path / "w.fits", weight), "--map-units", "uK"]
    table, outcome = spectra_table(tmp_path, *maps, *options, "--bin-width", 8)
    np.testing.assert_allclose(table["BB_1x1"], table["BB_2x2"])
    assert outcome.err.count("for the first map alone") == 1
