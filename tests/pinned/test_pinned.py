"""Today's code against the numbers of a release, but for those that have been corrected since."""

import json
from pathlib import Path

import numpy as np

from tests.pinned.numbers import map_numbers, study_numbers
from tests.study.tiny import Tiny, assert_same_results

PINNED = json.loads(Path(__file__).with_name("9517b41.json").read_text())


def without_the_fits_transfer(numbers):
    """What a fitted amplitude takes from each bin is now measured on other realisations."""
    numbers = json.loads(json.dumps(numbers))
    transfer = numbers["transfer"].pop("planck_fit")
    numbers["leakage_bb"]["planck_fit"] = np.multiply(transfer, numbers["leakage_bb"]["planck_fit"])
    for case in numbers["sigma_r"].values():
        del case["planck_fit"]["paper"], case["planck_fit"]["knox"]
    return numbers


def test_a_study_gives_the_releases_numbers(tmp_path):
    ours, theirs = map(without_the_fits_transfer, (study_numbers(Tiny(tmp_path)), PINNED["study"]))
    # The release's tensor spectrum was low, by 1e-4 at these multipoles.
    assert_same_results(ours.pop("sigma_r"), theirs.pop("sigma_r"), rtol=3e-4)
    assert_same_results(ours, theirs)


def test_the_map_commands_give_the_releases_numbers(tmp_path):
    assert_same_results(map_numbers(tmp_path, "--keep-mean-leakage"), PINNED["maps"])
