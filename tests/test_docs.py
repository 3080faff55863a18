"""The manual against the stored paper run, and that run against the paper."""

import json
import re

import numpy as np
import pytest

from ebleak.report.tables import cell_parts
from ebleak.sky.theory import noise_spectrum
from ebleak.spectra.bins import band_average
from tests.support import ROOT

SUMMARY = json.loads((ROOT / "docs" / "data" / "paper-summary.json").read_text())
OPTIMAL = json.loads((ROOT / "docs" / "data" / "optimal.json").read_text())
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_papers_page_shows_the_stored_run_and_it_meets_the_paper():
    rows = re.findall(
        rf"^\| ({'|'.join(SUMMARY['transfer'])}) \| (.*) \|$",
        (ROOT / "docs/paper.md").read_text(),
        re.M,
    )
    assert len(rows) == 11
    for number, (method, cells) in enumerate(rows):
        kind = "paper" if number < 4 else "empirical"
        for case, cell in zip(SUMMARY["sigma_r"], cells.split(" | "), strict=True):
            value, _, _, gain = cell_parts(SUMMARY, case, method, kind)
            ours, _, theirs = cell.partition(" / ")
            assert ours == value + (gain and f" ({gain})")
            if theirs:
                published, *percent = map(float, re.findall(r"[\d.]+", theirs))
                assert float(value) == pytest.approx(published, rel=0.4)
                lead = float(gain[:-1]) - percent[0] if gain else 0
                assert lead >= -8 and (lead <= 8 or method == "matrix")


def test_the_stored_run_has_the_papers_patch_filters_and_noise():
    assert 0.042 < SUMMARY["fsky"] < 0.046 and 6500 < SUMMARY["modes_kept"] < 7600
    assert 0.4 < np.interp(60, SUMMARY["ell"], SUMMARY["transfer"]["ks"]) < 0.6
    average = band_average(np.array(SUMMARY["ell_edges"]), 383)
    for name, depth in (("so", 3), ("s4", 1)):
        requested = average @ noise_spectrum(depth, 50, -3, 383)
        np.testing.assert_allclose(SUMMARY["noise_bb"][name], requested, rtol=0.15)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def rows_of(heading):
    """Return the first table under a heading of choosing.md, less its first row, by method."""
    section = (ROOT / "docs/choosing.md").read_text().split(f"## {heading}\n")[1].split("\n#")[0]
    rows = re.findall(r"^\| `(\w+)` \| (.*) \|$", section, re.M)
    return {method: [float(cell) for cell in cells.split(" | ")] for method, cells in rows}


def test_the_stored_benchmark_meets_the_bound_its_windows_and_the_injected_r():
    rows = rows_of("How near the bound")
    for method, ratios in OPTIMAL["over_bound"].items():
        assert rows[method] == pytest.approx(list(ratios.values()), abs=0.005)
    assert max(rows["optimal"]) <= 1.05 and OPTIMAL["error"] <= 0.02
    for signals in OPTIMAL["window_check"].values():
        np.testing.assert_allclose([check["ratio"] for check in signals.values()], 1, atol=0.025)
    for fit in (fit for fits in OPTIMAL["r_fit"].values() for fit in fits.values()):
        bias = np.subtract(fit["mean"], fit["injected"])
        assert np.all(np.abs(bias) < 3 * np.array(fit["mean_error"]))
        np.testing.assert_allclose(fit["scatter"], fit["empirical"], rtol=OPTIMAL["error"])


def test_the_stored_run_ranks_the_methods_and_fits_r_as_the_manual_says():
    rows = rows_of("In the paper's study")
    for column, (case, bound) in enumerate(SUMMARY["sigma_r_bound"].items()):
        ratios = {m: sigma["empirical"] / bound for m, sigma in SUMMARY["sigma_r"][case].items()}
        assert {m: row[column] for m, row in rows.items()} == pytest.approx(ratios, abs=0.005)
        assert ratios["optimal"] == min(ratios.values()) < 1.1
        assert ratios["resolvent"] < 1.03 * ratios["matrix"]
        for fit in SUMMARY["r_fit"][case].values():
            bias = np.subtract(fit["mean"], fit["injected"]) / fit["empirical"]
            assert np.abs(bias).max().round(1) <= 0.3
            np.testing.assert_allclose(fit["scatter"], fit["empirical"], rtol=0.07)


def test_the_table_of_biases_shows_the_stored_sweeps():
    sweeps = json.loads((ROOT / "docs/data/systematics.json").read_text())
    columns = [
        sweeps["mismatch.gain"]["1"],
        sweeps["mismatch.gain"]["1.05"],
        sweeps["mismatch.beam"]["0.9"],
        sweeps["mismatch.angle_deg"]["0.2"],
        sweeps["foregrounds.frequency_ghz"]["90"],
        sweeps["subset.pixel_step"]["2"],
    ]
    rows = rows_of("Systematics")
    assert list(rows) == list(SUMMARY["transfer"])
    for method, row in rows.items():
        if method == "optimal":
            (sigma, without), *others = sweeps["optimal"].values()
        else:
            (sigma, without), *others = (column["s4_1"][method] for column in columns)
        assert row == pytest.approx([(bias - without) / sigma for _, bias in others], abs=0.05)


def test_the_page_on_passes_shows_the_stored_benchmark_and_two_passes_serve():
    stored = json.loads((ROOT / "docs/data/passes.json").read_text())
    page = (ROOT / "docs/passes.md").read_text()
    for name in ("chain", "half", "nside128"):
        fits = stored[name]["resolvent_weighted"]
        for count in ("exact", "0", "2"):
            assert f"| {fits[count]['sigma']:.2f} ({fits[count]['bias']:.2f}) |" in page
        assert fits["2"]["sigma"] < 1.05 and fits["2"]["bias"] - fits["exact"]["bias"] < 0.3


def test_the_page_on_bands_shows_the_stored_benchmark_and_r_is_unbiased():
    stored = json.loads((ROOT / "docs/data/analyse.json").read_text())
    page = (ROOT / "docs/analyse.md").read_text()
    for r in (0, 0.01):
        for method, fit in stored[f"r={r:g}"].items():
            assert f"| `{method}` | {1e3 * r:g} | {1e3 * fit['mean_r']:.2f} ±" in page
            assert f"{1e3 * fit['mean_sigma_r']:.1f} | {1e3 * fit['scatter_of_r']:.1f} |" in page
            assert abs(fit["mean_r"] - r) < 3 * fit["mean_r_error"]


def test_the_stored_runs_on_car_match_healpix_in_bb_leakage_and_cost():
    stored = json.loads((ROOT / "docs/data/car-leakage.json").read_text())
    page = (ROOT / "docs/car.md").read_text()
    for key in (key for key in stored["car"] if "/" in key):
        car, healpix = (np.array(stored[grid][key]["mean"]) for grid in ("car", "healpix"))
        if key.startswith("bb"):
            assert np.all(np.abs(car - healpix) < stored["car"][key]["error"])
        else:
            assert np.abs(np.log2(car / healpix)).max() < 1
            assert " | ".join(f"{ratio:.2f}" for ratio in car / healpix) in page
    cost = json.loads((ROOT / "docs/data/car-cost.json").read_text())
    assert max(cost["car_over_healpix"]["all"].values()) < 2


def test_the_study_at_nside_512_is_shown_as_stored_and_has_the_requested_noise():
    stored = json.loads((ROOT / "docs/data/nside512-summary.json").read_text())
    page = (ROOT / "docs/performance.md").read_text()
    for method in ("ks", "resolvent"):
        cells = (f"{1e3 * case[method]['empirical']:#.3g}" for case in stored["sigma_r"].values())
        assert f"| `{method}` | {' | '.join(cells)} |" in page
    requested = band_average(np.array(stored["ell_edges"]), 383) @ noise_spectrum(3, 50, -3, 383)
    np.testing.assert_allclose(stored["noise_bb"]["so"], requested, rtol=0.05)
