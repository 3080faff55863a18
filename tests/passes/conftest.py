"""A pipeline that has no exact matrix, and a user who drives `ebleak refine MAPS.toml`."""

import json
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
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

    @property
    def passes(self):
        return self.folder / "passes"

    def write(self, bands, method="resolvent", simulations=(), **tables):
        """Write the manifest. A band has no model unless it names one."""
        bands = {name: {"obsmat": ""} | keys for name, keys in bands.items()}
        tables |= {"passes": "passes", "simulations": {"transfer_passes": 4, **dict(simulations)}}
        self.field.manifest(self.folder, method, bands, **tables)
        return self

    def copied(self, folder):
        """Return a copy with all its rounds, whose manifest names the same maps."""
        shutil.copytree(self.passes, folder / "passes")
        shutil.copy(self.folder / "maps.toml", folder)
        return replace(self, folder=folder)

    def listed(self):
        return json.loads((self.passes / "next.json").read_text())

    def read(self, name):
        try:
            return ebleak.read_map(self.passes / name).qu
        except ebleak.EbleakError:  # It is the empty sky.
            return 0 * self.field.sky(0)

    def put(self, name, qu):
        self.field.write(self.passes / name, qu)

    def answer(self):
        """Filter every sky that is listed, and return the entries."""
        for entry in self.listed():
            self.put(entry["seen"], self.filters(entry, self.read(entry["sky"])))
        return self.listed()

    def call(self, *options, ranks=0):
        return attempt(
            "refine", self.folder / "maps.toml", "--out", self.passes, *options, ranks=ranks
        )

    def loop(self, *options, rounds=14, ranks=0):
        """Answer round after round. Return the entries of each, and what the calls printed."""
        answered, said = [], ""
        while True:
            outcome = self.call(*options, ranks=ranks)
            assert outcome.status == 0, outcome.err
            said += outcome.out + outcome.err
            if not self.listed() or len(answered) == rounds:
                return answered, said
            answered.append(self.answer())

    def command(self, *options):
        return ["analyse", self.folder / "maps.toml", "--out", self.folder / "out", *options]

    def analyse(self, *options, ranks=0):
        run(*self.command("--overwrite", *options), ranks=ranks)
        result = Result(json.loads((self.folder / "out/analysis.json").read_text()))
        result.folder = self.folder / "out"
        return result


def with_true_filters(field):
    """Give a field stronger filters, of which its own matrix is then a model."""
    field.exact, field.true = field.pipeline("true", "--set", "filters.ground_order=9")
    field.pipeline_of = lambda _, sky: field.true(sky)
    return field


@pytest.fixture(scope="session")
def field(tmp_path_factory):
    return with_true_filters(Field(tmp_path_factory.mktemp("field"), "healpix"))


def splits_of(field, sky, filters=None, seed=0):
    """Return two noisy splits, with the true filters or each with its own."""
    each = filters or [field.true] * 2
    return [observe(sky + field.noise(seed, n)) for n, observe in enumerate(each)]


def in_error_bars(result, other, **which):
    """Return how far the band powers of two analyses are apart."""
    return np.abs(result.spectrum(**which) - other.spectrum(**which)) / other.spectrum(
        "error", **which
    )
