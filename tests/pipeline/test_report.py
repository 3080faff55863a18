"""What an analysis writes beside its band powers: a comparison, a report and its provenance."""

import csv
import hashlib
import html
import json
import re
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sacc
from scipy import stats

from ebleak.commands.analysis_results import closing_lines
from ebleak.errors import EbleakError, EbleakWarning
from ebleak.formats import simulated_cells
from ebleak.formats.instrument import Bandpass
from ebleak.formats.likelihood import Analysis, Cells, Tracer, write_cells
from ebleak.formats.pictures import read_pictures
from ebleak.formats.products import read_product
from ebleak.pipeline.smooth_sky import SmoothSky
from ebleak.report.analysis import evidence, page, posterior, response
from ebleak.report.analysis.stored import Stored
from ebleak.runs.software import commit_of
from tests.support import ROOT
from tests.users import attempt, run

# Python tells this of every file that is opened while a test has put a set here.
_WATCHING = []
sys.addaudithook(lambda event, x: event == "open" and _WATCHING and _WATCHING[0].add(str(x[0])))


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def column(rows, name, **labels):
    return np.array([x[name] for x in rows if labels.items() <= x.items()], float)


def command_of(experiment, folder, method="resolvent", compare=("ks",)):
    np.savetxt(folder / "beam.txt", experiment.beam("low"))
    bands = {"high": experiment.band("high")}
    bands["low"] = experiment.band("low", fwhm_arcmin=None, beam="beam.txt", hits=experiment.hits)
    tables = {"simulations": {"count": 12, "sacc": True}, "fit": {"enabled": True}}
    return experiment.manifest(folder, method, bands, compare=list(compare), **tables)


@pytest.fixture(scope="module")
def compared(experiment, tmp_path_factory):
    """A folder whose `out` has two methods, and the first one's figures, drawn afterwards."""
    folder = tmp_path_factory.mktemp("compared")
    command = command_of(experiment, folder)
    _WATCHING.append(set())
    try:
        run(*command)
    finally:
        (folder / "opened.json").write_text(json.dumps(list(_WATCHING.pop())))
    shutil.copy(folder / "out/report.html", folder / "first.html")
    page.write_report(Stored.read(folder / "out"), figures=True)
    return folder


def test_a_further_method_has_its_own_band_powers_and_the_first_ones_sky(
    experiment, compared, tmp_path
):
    run(*command_of(experiment, tmp_path, "ks", ()))
    first, further, alone = (
        Stored.read(path) for path in (compared / "out", compared / "out/ks", tmp_path / "out")
    )
    for pair, entry in further.spectra("BB").items():
        np.testing.assert_allclose(entry["coadded"], alone.spectra("BB")[pair]["coadded"], 1e-9)
    # The fiducial is the sky through the windows, so one sky must give both methods'.
    sets = [
        sacc.Sacc.load_fits(str(x.folder / "cells_fiducial.fits")) for x in (first, further, alone)
    ]
    windows = [x.get_bandpower_windows(x.indices("cl_bb", ("high", "high"))).weight for x in sets]
    values = [x.get_ell_cl("cl_bb", "high", "high")[1] for x in sets]
    misfits = []
    for path in (compared / "out/products").glob("model-*"):
        sky = SmoothSky(*(read_product(path)[f"b {x}"] for x in ("common", "own"))).spectrum((0, 0))
        misfits.append(
            [np.abs(sky @ w / x - 1).max() for w, x in zip(windows, values, strict=True)]
        )
    assert any(
        max(of_first, of_further) < 1e-9 < 1e-3 < own for of_first, of_further, own in misfits
    )


def test_the_table_has_each_methods_error_bars_and_sigma_r(compared):
    rows, errors = table(compared / "out/compare.csv"), {}
    for method, folder in (("resolvent", "out"), ("ks", "out/ks")):
        summary, labels = Stored.read(compared / folder).summary, {"band_1": "low", "band_2": "low"}
        errors[method] = column(rows, "C_error", method=method, **labels)
        np.testing.assert_allclose(errors[method], summary["spectra"]["low x low"]["error"], 1e-7)
        np.testing.assert_allclose(
            column(rows, "sigma_r", method=method), summary["r"]["error"], 1e-7
        )
    ratios = column(rows, "error_ratio", method="ks", **labels)
    np.testing.assert_allclose(ratios, errors["ks"] / errors["resolvent"], 1e-6)
    assert ratios[0] > 1 and "theory: reused" in (compared / "out/ks/run.log").read_text()


def test_the_dry_run_counts_each_method_and_a_users_own_folder_is_spared(experiment, tmp_path):
    command = command_of(experiment, tmp_path)
    seconds = dict(re.findall(r"^  (\S+) +([\d.]+)$", run(*command, "--dry-run").out, re.M))
    total = float(seconds.pop("total"))
    assert float(seconds["(ks)"]) > 0 and abs(sum(map(float, seconds.values())) - total) < 1
    (tmp_path / "out/ks").mkdir(parents=True)
    (tmp_path / "out/ks/report.html").write_text("mine")
    assert "other results in ks/" in attempt(*command).err


def test_every_file_that_was_opened_is_on_record(experiment, compared):
    summary = Stored.read(compared / "out").summary
    opened = map(Path, json.loads((compared / "opened.json").read_text()))
    users = {str(x) for x in opened if x.parent in (compared, experiment.folder) and x.is_file()}
    assert set(summary["inputs"]) == users and len(users) == 8
    for path, digest in summary["inputs"].items():
        assert hashlib.sha256(Path(path).read_bytes()).hexdigest() == digest
    record = json.loads(experiment.cells(compared).metadata["ebleak_record"])
    assert record["inputs"] == summary["inputs"]
    assert summary["software"]["libraries"]["numpy"] == np.__version__
    assert summary["manifest"]["resolvent"]["regulariser"] > 0


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_the_commit_is_that_of_a_checkout_or_of_a_git_url_and_else_unknown(tmp_path):
    def git(*words):
        command = ["git", "-C", tmp_path, "-c", "user.name=x", "-c", "user.email=x@example.org"]
        return subprocess.check_output([*command, *words], text=True).strip()

    package, about = tmp_path / "ebleak", tmp_path / "ebleak-0.1.0.dist-info"
    package.mkdir(), about.mkdir(), (package / "version.py").touch()
    (about / "METADATA").write_text("Name: ebleak\nVersion: 0.1.0\n")
    git("init", "-q"), git("commit", "-q", "--allow-empty", "-m", "Another project's")
    assert commit_of(package) == (None, None)
    (about / "direct_url.json").write_text('{"url": "", "vcs_info": {"commit_id": "abc123"}}')
    assert commit_of(package) == ("abc123", None)
    git("add", "."), git("commit", "-q", "-m", "Add it")
    assert commit_of(package) == (git("rev-parse", "HEAD"), False)
    (package / "version.py").write_text("# edited")
    assert commit_of(package)[1]


def test_each_figure_has_its_pdf_and_its_numbers(compared):
    figures, stored = compared / "out/figures", Stored.read(compared / "out")
    names = re.findall('<figure id="(.*?)"', (compared / "out/report.html").read_text())
    assert names == [
        *("posterior_r", "corner", "spectra", "compare", "null_probabilities", "null_tests"),
        *("leakage", "maps", "transfer_functions", "windows", "correlation"),
    ]
    for name in names:
        assert (
            table(figures / f"{name}.csv")
            and b"/Type3" not in (figures / f"{name}.pdf").read_bytes()
        )
    rows, pair = table(figures / "spectra.csv"), {"band_1": "high", "band_2": "low"}
    cells = sacc.Sacc.load_fits(str(compared / "out/cells_coadded.fits"))
    ell, data, covariance = cells.get_ell_cl("cl_bb", "high", "low", return_cov=True)
    scale = ell * (ell + 1) / (2 * np.pi)
    np.testing.assert_allclose(column(rows, "D_data", **pair), scale * data, 1e-7)
    best = column(rows, "D_best_fit", **pair)
    parts = sum(column(rows, f"D_{name}", **pair) for name in stored.fit.parts)
    np.testing.assert_allclose(parts, best, 1e-6)
    rest = data - best / scale
    np.testing.assert_allclose(
        column(rows, "chi2", **pair), rest @ np.linalg.solve(covariance, rest), 1e-5
    )
    counts = table(figures / "null_probabilities.csv")
    assert sum(column(counts, channel).sum() for channel in ("BB", "EE", "EB")) == 6


def test_contours_hold_their_shares_of_a_gaussian():
    gaussian = stats.multivariate_normal([1, -2], [[4, 0.018], [0.018, 1e-4]], seed=1)
    _, values = posterior.density(gaussian.rvs(40000), 40000)
    # The kernel widens the variance by 3%, and the share above a level is 1 - level / peak.
    shares = 1 - posterior.levels_of(values) / gaussian.pdf(gaussian.mean)
    np.testing.assert_allclose(shares, [0.95, 0.68], atol=0.025)


def test_the_report_is_redrawn_from_a_moved_folder_with_no_products(compared, tmp_path):
    out = shutil.copytree(
        compared / "out", tmp_path / "out", ignore=shutil.ignore_patterns("products")
    )
    for name in ("report.html", "ks/report.html", "compare.csv"):
        (out / name).unlink()
    assert str(out / "report.html") in run("report", out).out
    assert (out / "report.html").read_text() == (compared / "first.html").read_text()
    for name in ("ks/report.html", "compare.csv"):
        assert (out / name).read_text() == (compared / "out" / name).read_text()
    (out / "cells_coadded.fits").write_bytes(b"SIMPLE")
    with pytest.raises(EbleakError, match=r"cells_coadded\.fits is damaged"):
        page.draw(Stored.read(out), [response.windows])
    for text, fault in (("{}", "is damaged"), ('{"format_version": 99}', "newer ebleak")):
        (out / "analysis.json").write_text(text)
        assert fault in attempt("report", out).err
    (out / "analysis.json").unlink()
    assert "no finished analysis" in attempt("report", out).err


def test_a_folder_of_the_release_is_redrawn_with_what_it_holds(tmp_path):
    out = shutil.copytree(ROOT / "tests/released/stored/analysis/out", tmp_path / "out")
    run("report", out, "--figures")
    text, summary = (out / "report.html").read_text(), Stored.read(out).summary
    assert "made no fit of r" in text and "2 null tests is 0.79" in text
    assert all(text.count(warning) == 1 for warning in summary["warnings"])
    drawn = column(table(out / "figures/transfer_functions.csv"), "transfer", band_1="f150")
    np.testing.assert_allclose(drawn, summary["spectra"]["f150 x f150"]["transfer"], 1e-7)
    assert {"spectra", "windows", "correlation"} <= set(re.findall('<figure id="(.*?)"', text))


def test_the_first_format_of_the_maps_opens():
    (band,) = read_pictures(Path(__file__).parent / "stored/b_maps_1.h5")
    assert band.name == "f090" and band.patch.pixels.tolist() == [3, 5] and band.patch.lmax == 11
    np.testing.assert_array_equal(band.fields, [[1, 2], [3, 4], [5, np.nan]])


def test_passes_that_have_not_converged_come_first_and_each_warning_once(compared, tmp_path):
    stored = Stored.read(compared / "out")
    entry = {"count": 2, "model_error": 0.1, "has_model": True, "changes": [30.0, 2.0]}
    entry |= {"converged": False, "expected_change": 0.25, "transfer_factors": [1.0, 0.9, 1.1]}
    fault = "the passes of the band low have not converged. Make <another>."
    verdict = f"the splits disagree. {stored.summary['null_summary']['verdict']}"
    texts = ["a doubt & more", verdict, fault, "a doubt & more"]
    summary = stored.summary | {"passes": {"low": entry}, "warnings": texts}
    stored = replace(stored, folder=tmp_path, summary=summary)
    page.draw(stored, [evidence.passes])
    text = page.write_page(stored, figures=True).read_text()
    assert re.findall(r'class="box.*?" id="(.*?)"', text) == [
        "unconverged",
        "result",
        "verdict",
        "warnings",
    ]
    assert [text.count(html.escape(warning)) for warning in texts] == [1, 1, 1, 1]
    assert fault in closing_lines(stored)[0]
    rows = table(tmp_path / "figures/passes.csv")
    assert [(x["pass"], x["change"] or x["expected_change"]) for x in rows[:3]] == [
        ("1", "30"),
        ("2", "2"),
        ("3", "0.25"),
    ]


def test_a_simulations_file_is_the_datas_with_its_band_powers(experiment, compared):
    data, spectra = experiment.cells(compared), experiment.summary(compared)["spectra"]
    paths = sorted((compared / "out/simulations").iterdir())
    assert [path.name for path in paths] == [f"cells_{n:04}.fits" for n in range(12)]
    simulation = sacc.Sacc.load_fits(str(paths[7]))
    np.testing.assert_array_equal(simulation.covariance.dense, data.covariance.dense)
    for pair in data.get_tracer_combinations():
        rows = data.indices("cl_bb", pair)
        assert simulation.mean[rows].tolist() == spectra[" x ".join(pair)]["simulated"][7]
        np.testing.assert_array_equal(
            *(x.get_bandpower_windows(rows).weight for x in (simulation, data))
        )


def cells_of(channel, pairs, bins, windows):
    tracers = [Tracer(name, Bandpass.at(ghz)) for name, ghz in (("a", 90), ("b", 150))]
    shape = (len(pairs), len(bins))
    simulated = np.random.default_rng(ord(channel[0])).standard_normal((shape[0], 3, shape[1]))
    of_pairs = np.tile(windows, (len(pairs), 1, 1))
    values = 3 * [np.ones(shape)]
    return Cells(
        tracers, pairs, np.array(bins), of_pairs, *values, None, channel, simulated=simulated
    )


def test_large_files_of_simulations_are_slim_and_keep_eb_and_be_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(simulated_cells, "MOST_BYTES", 0)
    known = ([[2, 3], [4, 5]], np.random.default_rng(0).random((2, 8)))
    eb = cells_of("EB", [("a", "a"), ("a", "b"), ("b", "a"), ("b", "b")], *known)
    analysis = Analysis([cells_of("BB", [("a", "b")], *known), eb], np.eye(10), [], "")
    assert simulated_cells.write_simulations(tmp_path, analysis, {})
    whole, slim = (sacc.Sacc.load_fits(str(tmp_path / f"cells_000{n}.fits")) for n in (0, 2))
    assert whole.covariance is not None and slim.covariance is None
    for kind, number in (("cl_eb", 1), ("cl_be", 2)):
        np.testing.assert_array_equal(slim.get_ell_cl(kind, "a", "b")[1], eb.simulated[number, 2])
    np.testing.assert_allclose(slim.get_bandpower_windows([0, 1]).weight.T, known[1], 1e-7)


@pytest.mark.parametrize(
    ("last_bin", "tail", "last", "warning"),
    [(200, 1e-9, 1950, ""), (200, 1e-4, 1950, r"loses 4\.7%"), (2000, 0, 2450, "cannot read")],
)
def test_windows_end_where_bbpower_does(tmp_path, last_bin, tail, last, warning):
    ell = np.arange(2451)
    windows = (ell == last_bin) + tail * (ell > 1950) * (ell <= 2445)
    cells = cells_of("BB", [("a", "b")], [[100, last_bin]], [windows])
    with (
        pytest.warns(EbleakWarning, match=warning)
        if warning
        else warnings.catch_warnings(action="error", category=EbleakWarning)
    ):
        write_cells(tmp_path / "cells.fits", [cells], None, "coadded", {})
    window = sacc.Sacc.load_fits(str(tmp_path / "cells.fits")).get_bandpower_windows([0])
    assert window.values[-1] == last and window.weight[last_bin, 0] == 1
