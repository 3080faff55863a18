"""Today's code against the numbers of a release."""

import json
from pathlib import Path

from tests.pinned.numbers import map_numbers, study_numbers
from tests.study.tiny import Tiny, assert_same_results

PINNED = json.loads(Path(__file__).with_name("9517b41.json").read_text())


def test_a_study_gives_the_releases_numbers(tmp_path):
    assert_same_results(study_numbers(Tiny(tmp_path)), PINNED["study"])


def test_the_map_commands_give_the_releases_numbers(tmp_path):
    assert_same_results(map_numbers(tmp_path), PINNED["maps"])
