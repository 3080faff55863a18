"""The probabilities of named null tests on good data, and their power against a ground pick-up.

`null_data` has the season. Every realisation has its own sky and noise. They come in groups, which
share the simulations of their first, with the sky and the noise that were fitted to it.
"""

import argparse
import json
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from benchmarks.null_data import BAND, FIRST_HALVES, Season
from benchmarks.real_skies import analyse
from ebleak.errors import noted
from ebleak.formats.nulls import NullTest, failed_tests
from ebleak.geometry.patch import Array
from ebleak.inputs.bands import ManifestData
from ebleak.inputs.halves import read_halves
from ebleak.inputs.listing import check_files
from ebleak.inputs.manifest import load_manifest
from ebleak.pipeline.dataset import Band, Maps
from ebleak.pipeline.named_nulls import BandNulls
from ebleak.pipeline.road import Road
from ebleak.pipeline.survey import Constant
from ebleak.runs import folder as layout
from ebleak.runs.job import Job, started


class Row(NamedTuple):
    """The number of ordinary splits, and what the data have."""

    splits: int
    toast: bool = True
    dust: bool = False
    ground: bool = False


ROWS = {
    "white": Row(2, toast=False),
    "stripes": Row(4),
    "dust": Row(2, dust=True),
    "ground": Row(4, ground=True),
}
# The realisations take these in turn as the rms of the pick-up, in the first half of "time".
PICK_UPS_UK = (0.06, 0.1, 0.16)


def with_maps(part: Band, maps: Array) -> Band:
    """Return a part with its own of some other whole maps."""
    own = maps if part.split_number is None else maps[[part.split_number]]
    return replace(part, splits=Maps.of(part.patch.cut(own) * part.splits.values.any(axis=0)))


def held(part: Band) -> Band:
    """Return a part whose method's set-up stays in memory."""
    return replace(part, new_method=Constant(part.new_method()))


def realisations(
    season: Season, row: Row, arguments: argparse.Namespace, folder: Path, job: Job
) -> Iterator[list[NullTest]]:
    """Yield the named tests of each realisation of a row."""

    def maps_of(number: int) -> dict[str, Array]:
        days = season.days(arguments.seed + number, toast=row.toast, dust=row.dust)
        if row.ground:
            rms = PICK_UPS_UK[number % len(PICK_UPS_UK)]
            days[:, FIRST_HALVES["time"]] += rms * season.pick_up(number)
        return season.maps(days, row.splits)

    simulated = row == ROWS["stripes"]
    manifest = load_manifest(
        season.write_manifest(arguments.method, maps_of(0), simulated=simulated)
    )
    data = ManifestData(manifest, check_files(manifest, job.comm), job)
    pairs = [read_halves(manifest, BAND, x, data, job)[0] for x in manifest.bands[BAND].nulls]
    with job.in_folder(folder, layout.claim(folder, dict)):
        road = Road(data.bands, data.bins, data.options, job)
        data.theory = road.theory
        road.treatments[0].band = held(road.bands[0])
        pairs = [replace(pair, parts=list(map(held, pair.parts))) for pair in pairs]
        road.run(last="response")
        for number in range(arguments.groups * arguments.group_size):
            maps = maps_of(number)
            if number % arguments.group_size == 0:
                for path in folder.glob("products/simulations-*"):
                    path.unlink()
                road.options = replace(road.options, seed=arguments.seed + number)
                analyse(road, {BAND: maps[""]}, "noise model")
            road.treatments[0].band = with_maps(road.bands[0], maps[""])
            nulls = BandNulls(road, 0)
            renewed = (
                replace(x, parts=[with_maps(y, maps[x.name]) for y in x.parts]) for x in pairs
            )
            yield [test for pair in renewed for test in nulls.run(pair)]


def uniformity(results: list[list[NullTest]]) -> dict[str, Any]:
    """Return each test's probabilities, how uniform they are, and how often the verdict fails."""
    tests = {}
    for column in zip(*results, strict=True):
        chances = np.array([test.probability for test in column])
        tests[f"{column[0].name} {column[0].channel}"] = {
            "kolmogorov_smirnov": round(float(scipy.stats.kstest(chances, "uniform").pvalue), 3),
            "mean": round(float(chances.mean()), 3),
            "under_5_percent": int(np.sum(chances < 0.05)),
            "noise_level": round(float(np.mean([test.noise_level or 0 for test in column])), 3),
            "probabilities": [float(f"{x:.3g}") for x in chances],
        }
    failed = sum(bool(failed_tests(tests)) for tests in results)
    return {"realisations": len(results), "verdicts_failed": failed, "tests": tests}


def power(results: list[list[NullTest]]) -> list[dict[str, float]]:
    """Return how often each pick-up fails its own test and any other, and its power."""
    rows = []
    for first, rms in enumerate(PICK_UPS_UK):
        own = results[first :: len(PICK_UPS_UK)]
        failed = [{test.name for test in failed_tests(tests)} for tests in own]
        ratios = [
            x.values / x.expected for x in chain(*own) if x.name == "time" and x.channel != "EB"
        ]
        rows.append(
            {
                "rms_uk": rms,
                "realisations": len(own),
                "largest_excess_over_noise": round(float(np.median(ratios, axis=0).max() - 1), 2),
                "own_test_fails": sum("time" in names for names in failed),
                "another_fails": sum(bool(names - {"time"}) for names in failed),
            }
        )
    return rows


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pysm", type=Path, required=True, help="the folder of PySM's maps")
    parser.add_argument("--keep", type=Path, help="a folder for the matrices and the noise")
    parser.add_argument("--method", default="resolvent")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--groups", type=int, default=8)
    parser.add_argument("--group-size", type=int, default=12)
    parser.add_argument("--seed", type=int, default=2000)
    arguments = parser.parse_args()
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    found: dict[str, Any] = {"method": arguments.method, "group_size": arguments.group_size}
    with tempfile.TemporaryDirectory() as name, started() as job, noted(shown=False):
        folder = arguments.keep or Path(name)
        season = Season(folder, arguments.pysm)
        for row in arguments.rows:
            results = list(realisations(season, ROWS[row], arguments, folder / "out", job))
            found[row] = power(results) if ROWS[row].ground else uniformity(results)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
