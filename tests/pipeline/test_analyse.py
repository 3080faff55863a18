"""`ebleak analyse`, against `ebleak spectra`, NaMaster, and simulations drawn by healpy."""

import itertools
import json
import re
import shutil
import signal
import subprocess
import time

import healpy as hp
import numpy as np
import pymaster as nmt
import pytest
import sacc
from pixell import enmap

import ebleak
from ebleak.methods.table import METHODS, find_method
from tests.support import launch, mpirun
from tests.users import WMAP, car_box, car_sky, draw_alm, flat, run, shared, spectra_table

SIMULATIONS = 48


def raw(spectrum):
    """Return a pair's band powers with the mean leakage left in."""
    return np.add(spectrum["coadded"], spectrum.get("leakage", 0))


@pytest.mark.parametrize("method", METHODS)
def test_a_band_has_the_cross_spectrum_and_the_noise_of_spectra(experiment, tmp_path, method):
    definition, keys, options = find_method(method), {}, []
    if count := definition.templates:
        halves = [experiment.sky("mid", 0, "e") + experiment.sky("mid", n, "e") / 9 for n in (1, 2)]
        observed = map(experiment.matrix.observe, halves[:count])
        keys["templates"] = [experiment.write(f"{method}{n}", x) for n, x in enumerate(observed)]
        flags = ("--observed-template", "--observed-template2")
        options += itertools.chain(*zip(flags, keys["templates"], strict=False))
    if "hits" in definition.needs:
        keys["hits"], options = experiment.hits, ["--hits", experiment.hits]
    else:
        options += ["--apodisation-deg", 12]
    if "depth" in definition.needs:
        keys["depth_uk_arcmin"] = 0.8
        options += ["--depth-uk-arcmin", 0.8]
    tables = {"matrix": {"simulations_per_value": 1.5}} if method == "matrix_mc" else {}
    options += ["--set", "matrix.simulations_per_value=1.5"] if tables else []
    band = experiment.band("mid", **keys)
    run(*experiment.manifest(tmp_path, method, {"mid": band}, **tables))
    options += ["--obsmat", band["obsmat"], "--transfer-count", 16]
    options += ["--method", method, "--ell-min", 20, "--bin-width", 15, "--map-fwhm-arcmin", 100]
    table, _ = spectra_table(tmp_path, *band["maps"], *options)

    ours = experiment.summary(tmp_path)["spectra"]["mid x mid"]
    np.testing.assert_allclose(ours["coadded"], table["BB_1x2"], rtol=1e-5)
    np.testing.assert_allclose(ours["leakage"], table["leakage_BB_1x2"], rtol=1e-5)
    noise = sacc.Sacc.load_fits(str(tmp_path / "cl.noise.fits")).mean
    np.testing.assert_allclose(ours["noise"], noise, rtol=1e-5)
    assert np.all(np.array(ours["error"]) > 0)


@pytest.fixture(scope="module")
def bands(experiment):
    """Three bands, of two, three and four splits, with the user's simulations."""
    result = {}
    for splits, name in enumerate(experiment.bands, 2):
        for number in range(1, SIMULATIONS + 1):
            experiment.splits(name, number, splits)
        patterns = [str(experiment.folder / f"sim*_{name}_{n}.fits") for n in range(splits)]
        result[name] = experiment.band(name, splits, simulations=patterns)
    return result


@pytest.fixture(scope="module")
def analysed(experiment, bands, tmp_path_factory):
    """Their folder after KS, whose leakage is far above the dust's B."""
    folder = tmp_path_factory.mktemp("analysed")
    tables = {"simulations": {"transfer": 128}, "figures": True, "title": "<b>Mine</b>"}
    run(*experiment.manifest(folder, "ks", bands, **tables))
    return folder


def test_every_pairs_mean_follows_its_windows_once_its_own_leakage_is_off(experiment, analysed):
    fiducial, summary = experiment.cells(analysed, "fiducial"), experiment.summary(analysed)
    pulls, leaked = [], []
    for pair in fiducial.get_tracer_combinations():
        own, spectrum = fiducial.indices("cl_bb", pair), summary["spectra"][" x ".join(pair)]
        expected = experiment.true_bb(*pair) @ fiducial.get_bandpower_windows(own).weight
        error = np.array(spectrum["error"]) * (1 / SIMULATIONS + 1 / 128) ** 0.5
        pulls += list((np.mean(spectrum["simulated"], axis=0) - expected) / error)
        leaked += list(spectrum["leakage"] / error)
    assert len(pulls) == 18 and np.abs(pulls).max() < 3.5 and np.median(leaked) > 6


def test_the_files_hold_what_bbpower_reads(experiment, analysed):
    """These are the steps of parse_sacc_file in its compsep.py."""
    sets = [experiment.cells(analysed, kind) for kind in ("coadded", "noise", "fiducial")]
    names, data = sorted(sets[0].tracers), sets[0]
    assert names == ["high", "low", "mid"]
    for name in names:
        nu, bandpass = data.tracers[name].nu, data.tracers[name].bandpass
        assert (
            nu.size > 1
            and np.average(nu, weights=bandpass * np.gradient(nu)) == experiment.bands[name][0]
        )
    ell = data.get_ell_cl("cl_bb", names[0], names[0])[0]
    for pair, own in itertools.product(itertools.combinations_with_replacement(names, 2), sets):
        np.testing.assert_array_equal(own.get_ell_cl("cl_bb", *pair)[0], ell)
        windows = own.get_bandpower_windows(own.indices("cl_bb", pair))
        np.testing.assert_array_equal(windows.values, data.data[0]["window"].values)
    assert data.covariance.covmat.shape == (6 * ell.size,) * 2 == (data.mean.size,) * 2
    np.linalg.cholesky(data.covariance.covmat)


def test_the_report_has_its_figures_and_keeps_the_title_as_text(experiment, analysed):
    page, summary = (analysed / "out/report.html").read_text(), experiment.summary(analysed)
    figures = ["spectra", "null_probabilities", "null_tests", "leakage", "maps"]
    figures += ["transfer_functions", "windows", "correlation"]
    assert re.findall('<figure id="(.*?)"', page) == figures and "&lt;b&gt;Mine" in page
    assert "From 48 simulations for 18 band powers, shrunk by" in page and "None fails" in page
    of_mid = [(x["channel"], x["name"]) for x in summary["nulls"] if x["band"] == "mid"]
    assert of_mid == list(itertools.product(["BB", "EE", "EB"], ["1-2", "1-3", "2-3"]))
    assert len(summary["nulls"]) == 3 * (9 + 1 + 3)
    assert not [text for text in summary["warnings"] if "simulations" in text]


def test_ebleaks_own_simulations_give_the_same_error_bars(experiment, bands, analysed, tmp_path):
    shutil.copytree(analysed / "out", tmp_path / "out")
    tables, medians = {"simulations": {"transfer": 128, "count": SIMULATIONS}}, []
    for number in range(3):
        alone = {
            name: experiment.band(name, maps=experiment.splits(name, number, len(band["maps"])))
            for name, band in bands.items()
        }
        said = run(*experiment.manifest(tmp_path, "ks", alone, **tables), "--overwrite").out
        assert "skies (high): reused 128 of 128" in said
        both = [experiment.summary(folder) for folder in (tmp_path, analysed)]
        errors = [[x["error"] for x in summary["spectra"].values()] for summary in both]
        nulls = [[x["expected"] for x in y["nulls"] if x["channel"] == "BB"] for y in both]
        medians.append([np.median(np.divide(own, given)) for own, given in (errors, nulls)])
        assert np.abs(np.log(np.divide(*errors))).max() < np.log(2.2)
    # One sky has about 70 modes, which give its dust to 17% and the mean of three to 10%.
    assert np.all((np.mean(medians, axis=0) > 0.75) & (np.mean(medians, axis=0) < 1.33))


def test_a_fault_in_one_split_fails_its_null_tests(experiment, bands, analysed, tmp_path):
    shutil.copytree(analysed / "out", tmp_path / "out")
    *maps, last = bands["high"]["maps"]
    faulty = ebleak.read_map(last).qu + 0.5 * experiment.matrix.observe(
        experiment.sky("high", 99, "b")
    )
    changed = bands | {
        "high": bands["high"] | {"maps": [*maps, experiment.write("faulty", faulty)]}
    }
    command = experiment.manifest(tmp_path, "ks", changed, simulations={"transfer": 128})
    said = run(*command, "--overwrite").err
    assert "These fail: high 1-4 in BB, high 2-4 in BB, high 3-4 in BB" in said


def test_a_stopped_job_resumes_on_other_ranks_to_the_same_result(experiment, bands, tmp_path):
    two = {name: bands[name] | {"simulations": []} for name in ("low", "mid")}
    tables = {"simulations": {"count": 24}, "resolvent": {"regulariser": 1e-5}}
    (tmp_path / "whole").mkdir()
    run(*experiment.manifest(tmp_path / "whole", "resolvent", two, **tables))
    command = experiment.manifest(tmp_path, "resolvent", two, **tables)
    (tmp_path / "out/products").mkdir(parents=True)
    for theory in (tmp_path / "whole/out/products").glob("theory-*"):
        shutil.copy(theory, tmp_path / "out/products")
    arguments, environment = launch(0, "-m", "ebleak", *command)
    with subprocess.Popen(arguments, env=environment, stdout=subprocess.DEVNULL) as job:
        while job.poll() is None and not any((tmp_path / "out/products").glob("maps-*")):
            time.sleep(0.01)
        job.send_signal(signal.SIGUSR1)
    assert job.returncode == 75 and not (tmp_path / "out/report.html").exists()
    said = mpirun(3, "-m", "ebleak", *command).stdout
    # Both bands have one matrix and one window, and so one purification.
    assert "resolvent (Resolvent, dense): reused" in said and "covariance (E): done" not in said
    resumed, whole = (experiment.cells(folder) for folder in (tmp_path, tmp_path / "whole"))
    np.testing.assert_allclose(resumed.mean, whole.mean, rtol=1e-7)
    np.testing.assert_allclose(resumed.covariance.covmat, whole.covariance.covmat, rtol=1e-5)


def test_the_iterative_resolvents_set_up_is_stored_too(experiment, tmp_path):
    tables = {"resolvent": {"solver": "iterative", "coarse_modes": 200, "regulariser": 0.01}}
    command = experiment.manifest(tmp_path, "resolvent", {"mid": experiment.band("mid")}, **tables)
    options = ["--set", "simulations.transfer=2", "simulations.probes=1", "simulations.count=3"]
    run(*command, *options)
    first = experiment.summary(tmp_path)["spectra"]
    for path in (tmp_path / "out/products").glob("*"):
        if not path.name.startswith("resolvent-"):
            path.unlink()
    assert "resolvent (Resolvent, iterative): reused" in run(*command, *options).out
    assert experiment.summary(tmp_path)["spectra"] == first


def test_passes_noise_alone_and_a_calibration_serve_a_wrong_model(experiment, tmp_path):
    run(
        *experiment.obsmat,
        "--set",
        "filters.ground_order=3",
        "--factors",
        "--out",
        tmp_path / "model.h5",
    )
    observe, passes = experiment.matrix.observe, []
    band = experiment.band("low", obsmat=str(tmp_path / "model.h5"))
    for number, path in enumerate(band["maps"]):
        sky, known = (
            tmp_path / f"sky{number}.fits",
            ["--depth-uk-arcmin", 1, "--map-fwhm-arcmin", 150],
        )
        run("refine", path, "--obsmat", band["obsmat"], *known, "--out", sky)
        passes.append(
            [str(sky), experiment.write(f"seen{number}", observe(ebleak.read_map(sky).qu))]
        )
    for number in range(3):
        b_sky = experiment.sky("low", number + 1, "b")
        (
            experiment.write(f"b_sky{number}", b_sky),
            experiment.write(f"b_seen{number}", observe(b_sky)),
        )
        for split in range(2):
            experiment.write(f"noise{number}_{split}", experiment.noise("low", number + 1, split))
    band |= {"passes": passes, "transfer_skies": str(experiment.folder / "b_sky?.fits")}
    band |= {"transfer_simulations": str(experiment.folder / "b_seen?.fits")}
    band |= {"noise_simulations": [str(experiment.folder / f"noise?_{n}.fits") for n in range(2)]}
    run(*experiment.manifest(tmp_path, "resolvent", {"low": band}))

    options = ["--obsmat", band["obsmat"], "--pass", *passes[0], "--pass2", *passes[1]]
    options += ["--transfer-skies", *sorted(experiment.folder.glob("b_sky?.fits"))]
    options += ["--transfer-sims", *sorted(experiment.folder.glob("b_seen?.fits"))]
    options += ["--method", "resolvent", "--transfer-count", 16, "--keep-mean-leakage"]
    options += [
        "--ell-min",
        20,
        "--bin-width",
        15,
        "--map-fwhm-arcmin",
        150,
        "--apodisation-deg",
        12,
    ]
    table, _ = spectra_table(tmp_path, *band["maps"], *options)
    ours = experiment.summary(tmp_path)["spectra"]["low x low"]
    np.testing.assert_allclose(raw(ours), table["BB_1x2"], rtol=1e-5)
    assert "From 3 simulations" in experiment.summary(tmp_path)["covariance"]


def test_with_no_matrix_the_pipelines_own_skies_give_the_response(experiment, tmp_path):
    folder, spectra = (
        experiment.folder,
        {"e": experiment.theory.ee, "b": experiment.theory.bb_lensing},
    )
    for (mode, spectrum), number in itertools.product(spectra.items(), range(4)):
        alm = draw_alm(spectrum, number)
        qu = hp.alm2map([0 * alm, alm * (mode == "e"), alm * (mode == "b")], 32)
        experiment.write(f"only_{mode}{number}", experiment.matrix.observe(qu))
    np.savetxt(tmp_path / "bb.txt", np.c_[np.arange(96), spectra["b"]], header="ell BB")
    keys = {"transfer_simulations": "only_b?.fits", "leakage_simulations": "only_e?.fits"}
    keys = {key: str(folder / pattern) for key, pattern in keys.items()}
    band = experiment.band("mid", obsmat=None, fwhm_arcmin=0, transfer_spectrum="bb.txt", **keys)
    assert "no covariance" in run(*experiment.manifest(tmp_path, "ks", {"mid": band})).err
    options = [
        "--transfer-sims",
        *folder.glob("only_b?.fits"),
        "--transfer-spectrum",
        tmp_path / "bb.txt",
    ]
    options += ["--leakage-sims", *folder.glob("only_e?.fits"), "--apodisation-deg", 12]
    table, _ = spectra_table(tmp_path, *band["maps"], *options, "--ell-min", 20, "--bin-width", 15)
    np.testing.assert_allclose(experiment.cells(tmp_path).mean, table["BB_1x2"], rtol=1e-5)


def test_car_bands_on_their_own_boxes_with_tables_and_an_unobserved_template(experiment, tmp_path):
    box, bands = car_box(2.5, "fejer1", dec=(-85, 0), ra=(130, -50)), {}
    enmap.write_map_geometry(str(tmp_path / "geometry.fits"), *box)
    run(*experiment.obsmat, "--like", tmp_path / "geometry.fits", "--out", tmp_path / "car.npz")
    observe = ebleak.read_obsmat(tmp_path / "car.npz").observe
    e_modes, b_modes = draw_alm(flat(71), 1), 0.03 * draw_alm(flat(71), 2)
    satellite = experiment.write("satellite", hp.alm2map([0 * e_modes, e_modes, 0 * e_modes], 32))
    like = ["--like", tmp_path / "geometry.fits"]
    run("template", satellite, "--no-wiener", *like, "--out", tmp_path / "template.fits")
    np.savetxt(tmp_path / "beam.txt", np.ones(72))
    np.savetxt(tmp_path / "bandpass.txt", [[80, 0.5], [90, 1], [100, 0.5]])
    rng = np.random.default_rng(0)
    for name, cut in (
        ("ground", lambda x: x),
        ("space", lambda x: enmap.autocrop(x, value=0)[:, ::-1]),
    ):
        seen = observe(car_sky(box, e=e_modes, b=b_modes))
        for split in range(2):
            noisy = cut(seen * (1 + 1e-5 * rng.standard_normal(seen.shape)))
            ebleak.write_map(tmp_path / f"{name}{split}.fits", ebleak.SkyMap(noisy, "C"))
        bands[name] = {"maps": [f"{name}0.fits", f"{name}1.fits"], "obsmat": "car.npz"}
        bands[name] |= {
            "templates": ["template.fits"],
            "beam": "beam.txt",
            "bandpass": "bandpass.txt",
        }
    run(*experiment.manifest(tmp_path, "template", bands, spectra={"bin_width": 14}))
    ebleak.write_map(tmp_path / "b.fits", ebleak.SkyMap(observe(car_sky(box, b=b_modes)), "C"))
    options = ["--obsmat", tmp_path / "car.npz", "--transfer-count", 16, "--keep-mean-leakage"]
    options += ["--ell-min", 20, "--bin-width", 14, "--apodisation-deg", 12]
    expected = spectra_table(tmp_path, tmp_path / "b.fits", *options)[0]["BB_1x1"]
    for spectrum in experiment.summary(tmp_path)["spectra"].values():
        np.testing.assert_allclose(raw(spectrum), expected, rtol=2e-3)
    assert experiment.cells(tmp_path).tracers["space"].nu.tolist() == [80, 90, 100]


@pytest.mark.parametrize("method", ["plain", "ks"])
def test_wmaps_v_and_w_give_namasters_cross_spectrum(experiment, tmp_path, method):
    paths = {"V": shared(f"{WMAP.replace('_W_', '_V_')}.fits"), "W": shared(f"{WMAP}.fits")}
    binary = hp.read_map(shared("wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"))
    window = nmt.mask_apodization(binary.astype(float), 6, "C2")
    bands, fields = {}, []
    for (name, path), ghz in zip(paths.items(), (61, 94), strict=True):
        qu = 1e3 * hp.read_map(path, (1, 2), dtype=float)
        fields.append(nmt.NmtField(window, qu * (window > 0), purify_b=method == "ks", n_iter=0))
        bands[name] = {"maps": [str(path)], "frequency_ghz": ghz, "fwhm_arcmin": 0, "units": "mK"}
    spectra = {"mask": experiment.write("window", window), "ell_min": 8, "apodisation_deg": 0}
    said = run(*experiment.manifest(tmp_path, method, bands, spectra=spectra)).err
    assert "taken to be unfiltered" in said and "no auto spectrum that is free of noise" in said
    edges = np.array([2, 8, 23, 38, 53, 74, 96])
    theirs = nmt.compute_full_master(*fields, nmt.NmtBin.from_edges(edges[:-1], edges[1:]))[3]
    ours = experiment.cells(tmp_path)
    assert ours.get_tracer_combinations() == [("V", "W")]
    np.testing.assert_allclose(ours.mean, theirs[1:4], rtol=1e-5)
    assert json.loads(ours.metadata["ebleak_record"])["settings"]["method"] == method


def test_a_wrong_sign_of_u_in_one_of_two_splits_is_warned_of(experiment, tmp_path):
    band = experiment.band("low")
    assert "in common" not in run(*experiment.manifest(tmp_path, "ks", {"low": band})).err
    band["maps"][1] = experiment.write("iau", ebleak.read_map(band["maps"][1]).qu * [[1], [-1]])
    said = run(*experiment.manifest(tmp_path, "ks", {"low": band}), "--overwrite").err
    assert "map 1 of the band low and map 2 of low have" in said


def test_unfiltered_splits_get_error_bars_like_the_scatter_of_other_skies(experiment, tmp_path):
    def analysed(number, simulations):
        rng, qu = np.random.default_rng(number), experiment.sky("low", number)
        noisy = (qu + 0.01 * rng.standard_normal(qu.shape) for _ in range(2))
        maps = [experiment.write(f"whole{number}_{n}", x) for n, x in enumerate(noisy)]
        band = experiment.band("low", obsmat=None, maps=maps, simulations=simulations)
        return experiment.manifest(tmp_path, "ks", {"low": band}, simulations={"count": 40})

    for number in range(100, 140):
        analysed(number, None)
    errors = []
    for patterns in (None, [str(experiment.folder / f"whole1??_{n}.fits") for n in range(2)]):
        assert "in common" not in run(*analysed(1, patterns), "--overwrite").err
        errors.append(experiment.summary(tmp_path)["spectra"]["low x low"]["error"])
    np.testing.assert_allclose(*errors, rtol=0.5)
