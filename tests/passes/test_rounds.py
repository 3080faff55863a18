"""`ebleak refine MAPS.toml` and the analysis of its passes, against the true matrix."""

import re
import shutil
from collections import Counter
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest

from tests.passes.conftest import Experiment, in_error_bars, splits_of, with_true_filters
from tests.real_skies.conftest import Field
from tests.users import attempt, run

E_AND_B = {"spectra": {"channels": ["E", "B"]}}


@pytest.fixture(scope="module")
def done(field, tmp_path_factory):
    """Two splits that have had all their passes with no model, and their `exact` analysis."""
    maps, folder = splits_of(field, field.sky(1)), tmp_path_factory.mktemp
    own = SimpleNamespace(maps=maps)
    band = {"maps": maps, "obsmat": field.exact}
    own.exact = field.analyse(folder("exact"), "resolvent", {"a": band}, **E_AND_B)
    own.experiment = Experiment(field, folder("done"), field.pipeline_of)
    own.rounds, own.said = own.experiment.write({"a": {"maps": maps}}, **E_AND_B).loop()
    own.result = own.experiment.analyse()
    return own


@pytest.fixture(scope="module")
def begun(field, tmp_path_factory):
    """The same with a model, whose second round has been answered and not yet read."""
    experiment = Experiment(field, tmp_path_factory.mktemp("begun"), field.pipeline_of)
    experiment.write({"a": {"maps": splits_of(field, field.sky(1)), "obsmat": field.matrix}})
    experiment.loop(rounds=1)
    experiment.answer()
    return experiment


def test_with_no_model_the_passes_give_what_the_true_matrix_does(done):
    # The two purify the same noise with unlike matrices, which lose some unlike modes.
    assert in_error_bars(done.result, done.exact).max() < 1
    assert in_error_bars(done.result, done.exact, channel="EE").max() < 1
    np.testing.assert_allclose(
        done.result.spectrum("error"), done.exact.spectrum("error"), rtol=0.4
    )
    passes = done.result["passes"]["a"]
    assert passes["converged"] and passes["count"] == len(done.rounds) and not passes["has_model"]
    assert passes["changes"][0] > 8 and not done.result["warnings"]
    assert any("state" in name for name in done.result["inputs"])


def test_it_says_first_how_many_runs_it_takes_and_asks_for_no_more(done):
    first, *later = (Counter(x["purpose"] for x in entries) for entries in done.rounds)
    assert first == {"pass": 2, "transfer": 4 + 1, "linearity": 1}
    assert all(counts == {"pass": 2} for counts in later)
    assert done.said.startswith("The first round takes 8 runs of your pipeline, and each further")
    assert done.rounds[1][1].items() >= {"band": "a", "split": 1, "sky": "a_1_sky2.fits"}.items()


def test_one_more_pass_moves_no_band_power_by_a_tenth_of_its_error_bar(done, tmp_path):
    experiment, count = done.experiment.copied(tmp_path), len(done.rounds)
    assert experiment.loop()[0] == []
    assert len(experiment.loop("--passes", count + 1, rounds=1)[0]) == 1
    result = experiment.analyse()
    assert result["passes"]["a"]["count"] == count + 1
    assert in_error_bars(result, done.result).max() < 0.1


def test_an_analysis_of_one_pass_says_so_first_and_allows_for_what_is_left(done, field, tmp_path):
    experiment = Experiment(field, tmp_path, field.pipeline_of)
    experiment.write({"a": {"maps": done.maps}}, **E_AND_B).loop(rounds=0)
    assert "lacks the first rounds" in attempt(*experiment.command()).err
    experiment.answer()
    experiment.call()
    result = experiment.analyse()
    assert result["warnings"][0].startswith("the passes of the band a have not converged")
    assert result["passes"]["a"]["converged"] is False
    # What is truly left is what all the later passes took out.
    estimated = np.array(result["passes"]["a"]["left"])
    left = result.spectrum() + estimated - done.result.spectrum()
    assert left[0] > 2 * done.result.spectrum("error")[0] and 1 / 3 < estimated[0] / left[0] < 3
    assert result.spectrum("leakage")[0] > 30 * done.result.spectrum("leakage")[0]
    assert in_error_bars(done.result, result).max() < 2


def test_ks_is_said_to_depend_on_the_model(done, tmp_path):
    assert done.experiment.copied(tmp_path).analyse("--set", 'method="ks"').warned("may be biased")


def test_two_ranks_take_a_round_as_one_does(begun, tmp_path_factory):
    skies = []
    for ranks in (0, 2):
        experiment = begun.copied(tmp_path_factory.mktemp("ranks"))
        assert experiment.call(ranks=ranks).out.count("lists 2 skies") == 1
        skies.append(experiment.field.true(experiment.read("a_0_sky3.fits")))
    assert np.std(skies[1] - skies[0]) < 0.003 * np.std(skies[0])


@pytest.mark.parametrize(
    ("words", "spoil"),
    [
        ("missing, and listed again", lambda path: path.unlink()),
        ("truncated, damaged", lambda path: path.write_bytes(path.read_bytes()[:9000])),
        (
            "is of pass 1",
            lambda path: path.write_bytes(path.with_name("a_1_seen1.fits").read_bytes()),
        ),
    ],
)
def test_a_file_that_is_missing_damaged_or_stale_is_listed_again(begun, tmp_path, words, spoil):
    experiment = begun.copied(tmp_path)
    spoil(experiment.passes / "a_1_seen2.fits")
    # The first round has been kept, and its files may go.
    for path in {*experiment.passes.glob("*_sky*"), *experiment.passes.glob("*transfer*")}:
        path.unlink()
    outcome = experiment.call()
    assert outcome.status == 0 and words in outcome.err and "a_1_seen2.fits" in outcome.err
    assert [entry["seen"] for entry in experiment.answer()] == ["a_1_seen2.fits"]
    assert "after 2 pass(es)" in experiment.call().out


@pytest.mark.parametrize(
    ("words", "spoil"),
    [
        ("Check the units", lambda own, seen: 1e6 * seen),
        ("applies no gain", lambda own, seen: 2 * seen),
        ("is of this sky", lambda own, seen: own.field.true(own.field.sky(2))),
        ("another split|swapped or the same", lambda own, seen: own.read("a_0_seen2.fits")),
    ],
)
def test_a_wrong_pass_stops_the_round_and_is_named(begun, tmp_path, words, spoil):
    experiment, name = begun.copied(tmp_path), "a_1_seen2.fits"
    experiment.put(name, spoil(experiment, experiment.read(name)))
    outcome = experiment.call()
    assert outcome.status == 1 and "Traceback" not in outcome.err
    assert name in outcome.err and re.search(words, outcome.err), outcome.err
    assert name in [entry["seen"] for entry in experiment.answer()]
    assert "after 2 pass(es)" in experiment.call().out


def test_noise_in_a_late_pass_shows_beside_the_earlier_ones(done, field, tmp_path):
    experiment = done.experiment.copied(tmp_path)
    experiment.call("--passes", 20)
    name = experiment.answer()[1]["seen"]
    experiment.put(name, experiment.read(name) + field.true(field.noise(9)))
    assert re.search(f"{name} differs from the earlier .* not linear", experiment.call().err)


def test_a_damaged_state_is_made_again_from_the_files_with_no_new_run(begun, tmp_path):
    experiment = begun.copied(tmp_path)
    (experiment.passes / "state/a/0_after1.h5").write_bytes(b"")
    assert "delete" in experiment.call().err
    shutil.rmtree(experiment.passes / "state/a")
    assert "after 1 pass(es)" in experiment.call().out
    assert "after 2 pass(es)" in experiment.call().out


def test_passes_that_are_swapped_between_splits_are_refused(begun, tmp_path):
    experiment = begun.copied(tmp_path)
    first, second = (experiment.read(f"a_{n}_seen2.fits") for n in range(2))
    experiment.put("a_0_seen2.fits", second)
    experiment.put("a_1_seen2.fits", first)
    outcome = experiment.call()
    assert outcome.status == 1 and "a_0_seen2.fits" in outcome.err and "split" in outcome.err


def test_other_maps_are_refused_and_may_begin_again(begun, field, tmp_path):
    experiment = begun.copied(tmp_path)
    experiment.write({"a": {"maps": splits_of(field, field.sky(2)), "obsmat": field.matrix}})
    assert "made for other maps" in attempt(*experiment.command()).err
    assert "are of other maps" in experiment.call().err
    assert experiment.call("--overwrite").status == 0
    assert len(experiment.listed()) == 8 and (experiment.passes / "a_0_seen1.stale").exists()
    assert "after 2 pass(es)" in experiment.loop(rounds=2)[1]


@pytest.mark.parametrize("kind", ["offset", "square"])
def test_a_pipeline_that_is_not_linear_is_refused_unless_an_empty_pass_mends_it(
    done, field, tmp_path, kind
):
    def filters(entry, sky):
        if kind == "square":
            return field.true(sky + 0.5 * sky**2)
        return field.true(sky + field.noise(7, entry["split"]))

    experiment = Experiment(field, tmp_path, filters).write({"a": {"maps": done.maps}})
    experiment.loop(rounds=0)
    experiment.answer()
    outcome = experiment.call()
    assert outcome.status == 1 and "not linear" in outcome.err
    assert "a_0_linearity_seen.fits" in outcome.err and "bands.a.empty_pass" in outcome.err
    if kind == "offset":
        rounds, _ = experiment.loop("--set", "bands.a.empty_pass=true", rounds=2)
        assert [entry["purpose"] for entry in rounds[0]] == ["empty"] * 2
        for split in range(2):
            ours, clean = (x.read(f"a_{split}_sky3.fits") for x in (experiment, done.experiment))
            assert np.std(ours - clean) < 1e-3 * np.std(clean)


def test_the_pipelines_maps_may_be_finer(done, field, tmp_path):
    def finer(_, sky):
        return hp.ud_grade(field.true(sky), 64)

    experiment = Experiment(field, tmp_path, finer).write({"a": {"maps": done.maps}})
    assert "averaged down with equal weights" in experiment.loop(rounds=1)[1]
    ours, same = (x.read("a_0_sky2.fits") for x in (experiment, done.experiment))
    assert np.std(ours - same) < 1e-3 * np.std(same)


def test_splits_that_are_filtered_apart_get_their_own_transfer_and_a_null_test_one_pass(
    field, tmp_path
):
    own = [field.true, field.observe]
    sky, halves = field.sky(1), [tmp_path / f"half{n}.fits" for n in range(2)]
    for path, qu in zip(halves, splits_of(field, sky, own[::-1], seed=5), strict=True):
        field.write(path, qu)

    def filters(entry, sky):
        return own[::-1][entry["split"]](sky) if "null" in entry else own[entry["split"]](sky)

    band = {"maps": splits_of(field, sky, own), "nulls": {"side": {"maps": list(map(str, halves))}}}
    experiment = Experiment(field, tmp_path, filters).write({"a": band})
    rounds, _ = experiment.loop()
    assert Counter(x["purpose"] for x in rounds[1]) == {"pass": 2, "transfer": 3, "linearity": 1}
    assert [(x["null"], x["split"]) for x in rounds[-1]] == [("side", 0), ("side", 1)]
    result = experiment.analyse()
    band = {"maps": band["maps"], "obsmat": [field.exact, field.matrix]}
    exact = field.analyse(tmp_path, "resolvent", {"a": band}, passes="")
    assert in_error_bars(result, exact).max() < 1
    # The splits' own EE is not tested. Five good tests fall under this once in 200 skies.
    chances = [x["probability"] for x in result["nulls"] if x["probability"] is not None]
    assert len(chances) == 5 and min(chances) > 1e-3 and not result["warnings"]


def test_splits_with_their_own_wrong_models_show_one_gain(field, tmp_path):
    own = [field.true, field.observe]
    band = {"maps": splits_of(field, field.sky(1), own), "obsmat": [field.matrix, field.exact]}
    experiment = Experiment(field, tmp_path, lambda entry, sky: own[entry["split"]](sky))
    rounds, _ = experiment.write({"a": band}).loop(rounds=3)
    assert Counter(x["purpose"] for x in rounds[0]) == {"pass": 2, "transfer": 8, "linearity": 2}
    for split in experiment.analyse()["calibration"]["a"]["splits"]:
        assert abs(split["gain"] - 1) < 3 * split["gain_error"] < 0.25


def test_a_few_refined_simulations_correct_the_rest(done, field, tmp_path):
    def make(number):
        return splits_of(field, field.sky(number), seed=number)

    band = {"maps": done.maps, **field.simulations(tmp_path, "a", make, 30)}
    exact = field.analyse(tmp_path, "resolvent", {"a": band | {"obsmat": field.exact}})
    experiment = Experiment(field, tmp_path, field.pipeline_of)
    band |= {"obsmat": field.matrix}
    experiment.write({"a": band}, simulations={"refined": 5}).loop(rounds=1)
    assert {x.get("simulation") for x in experiment.listed()} == {None, *range(5)}
    experiment.loop(rounds=2)
    result, leaking = (experiment.analyse("--set", f"simulations.refined={n}") for n in (5, 0))
    assert leaking.warned("simulations.refined")
    ratios = [x.spectrum("error") / exact.spectrum("error") for x in (leaking, result)]
    # Five skies of about 12 modes give a bin's power to 18%. The limit is under three times that.
    assert ratios[0].max() > 1.65 and np.all(np.abs(np.log(ratios[1])) < 0.5), ratios
    assert len(list(result.folder.glob("simulations/*.fits"))) == 30


def test_a_single_map_needs_no_model_either(done, field, tmp_path):
    offset, last = field.true(field.noise(7)), []
    empty = ["--empty-pass", field.write(tmp_path / "empty.fits", offset)]
    path, beam = field.write(tmp_path / "map.fits", done.maps[0]), ["--map-fwhm-arcmin", 150]
    for number in range(5):
        sky = tmp_path / f"sky{number}.fits"
        run("refine", path, "--depth-uk-arcmin", 1, *beam, *empty, *last, "--out", sky)
        seen = field.true(done.experiment.read(sky)) + offset
        last = ["--pass", sky, field.write(tmp_path / f"seen{number}.fits", seen)]
    method, powers = ["--method", "resolvent", "--apodisation-deg", 12], {}
    run("clean", path, *method, *last, *empty, "--out", tmp_path / "pure.fits")
    for name, inputs in {
        "passes": [path, *method, *last, *empty],
        "cleaned": [tmp_path / "pure.fits"],
        "exact": [path, *method, "--obsmat", field.exact],
    }.items():
        options = ["--ell-min", 20, "--bin-width", 13, "--transfer-count", 8, *beam]
        if name != "exact":
            skies = [done.experiment.passes / f"a_0_transfer{n}_sky.fits" for n in range(4)]
            seen = [
                field.true(done.experiment.read(x)) + offset * (name == "passes") for x in skies
            ]
            options += ["--transfer-skies", *skies, "--transfer-sims"]
            options += [field.write(tmp_path / f"b{n}.fits", x) for n, x in enumerate(seen)]
        outcome = run("spectra", *inputs, *options, "--out", tmp_path / f"{name}.fits")
        assert ("with no model" in outcome.err) == (name != "exact")
        powers[name] = np.genfromtxt(tmp_path / f"{name}.txt", names=True, skip_header=2)["BB_1x1"]
    np.testing.assert_allclose(powers["cleaned"], powers["passes"], rtol=0.1)
    # With no pass, the leakage is over five times this power.
    np.testing.assert_allclose(powers["passes"], powers["exact"], rtol=0.5)


def test_car_maps_take_the_same_rounds(tmp_path):
    field = with_true_filters(Field(tmp_path, "car"))
    maps = splits_of(field, field.sky(1))
    experiment = Experiment(field, tmp_path, field.pipeline_of).write({"a": {"maps": maps}})
    experiment.loop()
    result = experiment.analyse()
    band = {"maps": maps, "obsmat": field.exact}
    exact = field.analyse(tmp_path, "resolvent", {"a": band}, passes="")
    assert result["passes"]["a"]["converged"] and in_error_bars(result, exact).max() < 1
