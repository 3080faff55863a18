"""A pipeline that has no exact matrix, and a user who drives `ebleak refine MAPS.toml`."""

import json
from dataclasses import dataclass
from pathlib import Path

import pytest

import ebleak
from tests.real_skies.conftest import Field, Result
from tests.users import attempt, run


@dataclass
class Experiment:
    """Some bands of a field. `filters` takes an entry of next.json and a sky to its map."""

    field: Field
    folder: Path
    filters: object

    def __post_init__(self):
        self.passes, self.runs = self.folder / "passes", []

    def write(self, bands, method="resolvent", **tables):
        """Write the manifest. A band has no model unless it names one."""
        bands = {name: {"obsmat": ""} | keys for name, keys in bands.items()}
        tables = {"passes": "passes", "simulations": {"transfer_passes": 4}} | tables
        self.analysis = self.field.manifest(self.folder, method, bands, **tables)
        self.refine = ["refine", self.analysis[1], "--out", self.passes]
        return self

    def listed(self):
        return json.loads((self.passes / "next.json").read_text())

    def answer(self, entries=None):
        for entry in self.listed() if entries is None else entries:
            sky = self.field.read(self.passes / entry["sky"])
            self.field.write(self.passes / entry["seen"], self.filters(entry, sky))
            self.runs.append(entry)

    def call(self, *options, ranks=0):
        return attempt(*self.refine, *options, ranks=ranks)

    def loop(self, *options, rounds=14):
        """Answer round after round, and return what the calls printed."""
        said = [run(*self.refine, *options)]
        while self.listed() and len(said) <= rounds:
            self.answer()
            said.append(run(*self.refine, *options))
        return said

    def analyse(self, *options, ranks=0):
        outcome = run(*self.analysis, *options, ranks=ranks)
        result = Result(json.loads((self.folder / "out/analysis.json").read_text()))
        result.folder, result.log = self.folder / "out", outcome.out
        return result


def with_true_filters(field):
    """Give a field stronger filters, of which its own matrix is then a model."""
    field.exact, field.true = field.pipeline("true", "--set", "filters.ground_order=9")

    def read(path):
        try:
            return ebleak.read_map(path).qu
        except ebleak.EbleakError:  # It is the empty sky.
            return 0 * field.sky(0)

    field.read = read
    return field


@pytest.fixture(scope="session")
def field(tmp_path_factory):
    return with_true_filters(Field(tmp_path_factory.mktemp("field"), "healpix"))
