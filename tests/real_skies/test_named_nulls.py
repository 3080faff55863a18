"""Named null tests. healpy draws the skies, and numpy the noise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ebleak.formats.nulls import null_summary
from tests.users import attempt, run

SETTINGS = {"fit": {"enabled": False}, "simulations": {"transfer": 8, "probes": 2}}


def halves(field, folder, name, maps):
    return {"maps": [field.write(folder / f"{name}{n}.fits", x) for n, x in enumerate(maps)]}


def pick_up(field):
    """Return a pattern of Q that depends on declination alone, as the ground's does."""
    ripple = np.cos(30 * np.arcsin(field.vectors[2])) * field.footprint
    return 0.012 * np.array([ripple, 0.7 * ripple])


def named(result):
    return {(x["name"], x["channel"]): x for x in result["nulls"] if x["named"]}


def failing(result):
    return {test["name"] for test in result["null_summary"]["failed"]}


@pytest.fixture(scope="module")
def analysed(fields, tmp_path_factory):
    field, folder = fields("healpix"), tmp_path_factory.mktemp("nulls")
    sky, ground = field.sky(0) + field.dust(0, 3e-5), pick_up(field)
    third, observe = field.pipeline("third", "--set", "filters.poly_order=3")
    apart = [field.observe(sky + field.noise(3, 0)), observe(sky + field.noise(3, 1))]
    share = 0.5 + 0.35 * np.sin(5 * np.arctan2(*field.vectors[:2]))
    uneven = [
        field.observe(sky + field.noise(4, n) / (2 * x) ** 0.5)
        for n, x in enumerate([share, 1 - share])
    ]
    hits = [
        field.write_scalar(f"share{n}", x * field.footprint)
        for n, x in enumerate([share, 1 - share])
    ]
    low, high = field.splits(sky, seed=2)
    noise = field.simulations(
        folder, "n", lambda x: field.splits(0 * sky, seed=x), 24, "noise_simulations"
    )
    nulls = {
        "clean": halves(field, folder, "clean", [low, high]),
        "ground": halves(field, folder, "ground", [low + ground, high]),
        "scans": halves(field, folder, "scans", apart) | {"obsmat": [field.matrix, third]},
        "uneven": halves(field, folder, "uneven", uneven) | {"hits": hits},
        "simulated": halves(field, folder, "simulated", field.splits(sky, seed=5)) | noise,
    }
    splits = [x + ground / 2 for x in field.splits(sky, 4, levels=[2**0.5] * 4)]
    band = {"maps": splits, "nulls": nulls}
    return field, folder, band, field.analyse(folder, "resolvent", {"a": band}, **SETTINGS)


def test_a_ground_pick_up_fails_its_own_test_alone(analysed):
    *_, band, result = analysed
    assert set(named(result)) == {(x, y) for x in band["nulls"] for y in ("BB", "EE", "EB")}
    assert failing(result) == {"ground"} and result["null_summary"]["passed"] is False
    assert result["null_summary"]["corrected"] < 1e-4
    assert result.warned("These fail: a ground in") == result["warnings"]


def test_the_level_of_the_noise_is_measured_against_the_bands(analysed):
    tests = named(analysed[-1])
    # Some 800 modes give each of the two levels to 5%. Shares s make it 1 / (4 s (1 - s)) in truth,
    # which the hits account for.
    for name in ("clean", "uneven"):
        assert tests[name, "BB"]["noise"] == "the band's splits"
        assert tests[name, "BB"]["noise_level"] == pytest.approx(1, abs=0.25)
    assert tests["simulated", "BB"]["noise"] == "its noise simulations"
    assert tests["simulated", "BB"]["noise_level"] is None


def test_a_null_spectrum_is_on_the_scale_of_the_bands_noise(analysed):
    result = analysed[-1]
    expected = named(result)["simulated", "BB"]["expected"]
    assert np.mean(expected / result.spectrum("noise")) == pytest.approx(1, abs=0.3)


def test_unlike_filters_leave_a_residual_that_is_expected_only_if_they_are_given(analysed):
    field, folder, band, result = analysed
    tests = named(result)
    assert np.all(np.divide(*(tests[x, "EE"]["expected"] for x in ("scans", "clean"))) > 2)
    untold = band | {"nulls": {"scans": {"maps": band["nulls"]["scans"]["maps"]}}}
    again = field.analyse(folder, "resolvent", {"a": untold}, **SETTINGS)
    assert failing(again) == {"scans"}
    # Neither the set-up nor the simulations of a test with the band's matrix are made again.
    assert "resolvent: done" not in again.log and "simulations (a): done" not in again.log


def test_a_tests_files_are_on_record(analysed):
    *_, band, result = analysed
    assert all(path in str(result["inputs"]) for path in band["nulls"]["uneven"]["hits"])


@pytest.mark.parametrize(("field", "method"), [("car", "optimal")], indirect=["field"])
def test_the_bands_noise_simulations_serve_halves_that_lack_some_pixels(field, tmp_path, method):
    sky, lost = field.sky(1), field.distance_deg(10, -40) < 12
    low, high = field.splits(sky, seed=2)
    assert (lost & (field.footprint > 0)).any()
    nulls = {
        "clean": halves(field, tmp_path, "clean", [low * ~lost, high]),
        "ground": halves(field, tmp_path, "ground", [low + pick_up(field), high]),
    }
    band = {"maps": field.splits(sky), "nulls": nulls}
    band |= field.simulations(
        tmp_path, "n", lambda x: field.splits(0 * sky, seed=x), 16, "noise_simulations"
    )
    result = field.analyse(tmp_path, method, {"a": band}, **SETTINGS)
    assert failing(result) == {"ground"}
    assert named(result)["clean", "EE"]["noise"] == "the band's noise simulations"


def test_a_test_that_cannot_see_a_fault_is_warned_of_by_name(field, tmp_path):
    splits = field.splits(field.sky(1))
    nulls = {
        "same": halves(field, tmp_path, "same", splits),
        "loud": halves(field, tmp_path, "loud", field.splits(field.sky(1), seed=1, levels=[3, 3])),
    }
    band = {"maps": splits, "nulls": nulls, "obsmat": ""}
    result = field.analyse(tmp_path, "ks", {"a": band}, **SETTINGS)
    assert result.warned("in the null test same of a: the halves are splits of the band")
    assert result.warned("in the null test loud of a: the halves have")
    assert len(result.warned("taken to be unfiltered")) == 1


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"hits": "absent.fits"}, "bands.a.nulls.x.hits names"),
        ({"obsmat": ["one.npz"]}, "bands.a.nulls.x.obsmat has 1 entries"),
        ({"passes": [["a"], ["b"]]}, "bands.a.nulls.x.passes should be pairs"),
        ({"noise_simulations": ["no*", "none*"]}, "bands.a.nulls.x.noise_simulations: "),
        ({"maps": ["x0.fits", "x0.fits"]}, "bands.a.nulls.x.maps names one file twice"),
        ({"maps": ["x0.fits", "maps.toml"]}, "in the null test x of a: "),
    ],
)
def test_a_bad_test_is_refused_before_any_work(field, tmp_path, keys, words):
    splits = field.splits(field.sky(1), 4)
    band = {"maps": splits[:2], "nulls": {"x": halves(field, tmp_path, "x", splits[2:]) | keys}}
    outcome = attempt(*field.manifest(tmp_path, "ks", {"a": band}))
    assert outcome.status and words in outcome.err and not (tmp_path / "out").exists()


def test_a_dry_run_counts_the_tests(analysed):
    field, folder, band, _ = analysed

    def seconds(keys):
        out = run(*field.manifest(folder, "resolvent", {"a": keys}), "--dry-run").out
        return out, float(out.split("  simulations")[1].split()[0])

    (out, more), (_, fewer) = seconds(band), seconds(band | {"nulls": {}})
    assert "Named null tests of a: clean, ground" in out and more > fewer


@given(st.lists(st.none() | st.floats(0, 1), max_size=30))
def test_the_verdict_follows_the_corrected_probability(chances):
    tests = [{"band": "a", "name": "x", "channel": "BB", "probability": x} for x in chances]
    summary, known = null_summary(tests), [x for x in chances if x is not None]
    assert sum(summary["histogram"]["counts"]) == summary["count"] == len(known)
    if known:
        assert summary["corrected"] == min(1, len(known) * min(known))
        assert summary["passed"] == (summary["corrected"] >= 0.01) == (not summary["failed"])
    else:
        assert summary["passed"] is summary["corrected"] is None
