"""The named null tests of an analysis: check their files, add to its plan, and run them."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from ebleak.errors import naming, noted, warn
from ebleak.formats.nulls import NullTest
from ebleak.inputs.bands import ManifestData
from ebleak.inputs.halves import read_halves
from ebleak.inputs.manifest import Manifest, as_key
from ebleak.pipeline.costs import MethodCost
from ebleak.pipeline.named_nulls import BandNulls, NamedPair, options_of_pairs
from ebleak.pipeline.plan import RoadPlan, make_plan
from ebleak.pipeline.road import Road
from ebleak.runs.job import Job
from ebleak.runs.progress import log

# The stages of a plan that a test has no part in.
_NOT_TAKEN = ("theory", "skies", "probes", "windows", "stripes", "unevenness", "check", "report")
# A warning that names this key is about band powers alone.
_OF_BAND_POWERS = "transfer_simulations"
_OPENING = "in the null test"


@contextmanager
def _about(band: str, name: str, job: Job) -> Iterator[None]:
    """Let a block's errors and warnings name a test. What the band has drawn is not said again."""
    said = list[str]()
    with naming(as_key(band), f"{_OPENING} {name} of {band}: "):
        with noted(shown=False) as said, naming(as_key(band)):
            yield
        for text in said:
            doubt = text.partition(f"the band {band}, ")[2] or text
            is_known = any(x.endswith(doubt) and not x.startswith(_OPENING) for x in job.warnings)
            if not is_known and _OF_BAND_POWERS not in text:
                warn(text)


class NamedNulls:
    """Making one reads and checks the files of every named test of a manifest. Collective.

    Attributes
    ----------
    digests
        The SHA-256 of each file that the tests read.
    """

    def __init__(self, manifest: Manifest, data: ManifestData, job: Job) -> None:
        self._data, self._job, self.digests = data, job, dict[Path, str]()
        self._pairs: dict[str, list[NamedPair]] = {}
        for band, keys in manifest.bands.items():
            for name in keys.nulls:
                with _about(band, name, job):
                    pair, digests = read_halves(manifest, band, name, data, job)
                self._pairs.setdefault(band, []).append(pair)
                self.digests |= digests

    def _plans(self) -> Iterator[RoadPlan]:
        """Yield each test's. Those that have all but their maps in common share simulations."""
        data, options = self._data, replace(options_of_pairs(self._data.options), skies=1, probes=1)
        set_ups, simulated = {part.origin for part in data.bands}, set[object]()
        for band, pairs in self._pairs.items():
            for pair in pairs:
                costs = []
                for part in pair.parts:
                    cost = MethodCost.of(part.new_method())
                    costs.append(replace(cost, set_up={}) if part.origin in set_ups else cost)
                    set_ups.add(part.origin)
                is_own = pair.has_own_hits or bool(pair.parts[0].series)
                shares = (band, pair.parts[0].origin, pair.parts[-1].origin, is_own and pair.name)
                own = replace(options, simulations=0) if shares in simulated else options
                simulated.add(shares)
                yield make_plan(pair.parts, data.bins, own, self._job.resources, costs)

    def added_to(self, plan: RoadPlan) -> RoadPlan:
        """Return the plan of the analysis with the tests', or raise if one does not fit."""
        seconds, items, disk_gb = dict(plan.seconds), Counter(plan.items), plan.disk_gb
        for own in self._plans():
            own.check_memory()
            for stage in own.seconds.keys() - _NOT_TAKEN:
                seconds[stage] = seconds.get(stage, 0.0) + own.seconds[stage]
            items.update({x: count for x, count in own.items.items() if x not in _NOT_TAKEN})
            disk_gb += own.disk_gb
        lines = plan.lines + [
            f"Named null tests of {band}: {', '.join(pair.name for pair in pairs)}"
            for band, pairs in self._pairs.items()
        ]
        return replace(plan, lines=lines, seconds=seconds, items=dict(items), disk_gb=disk_gb)

    def run(self, road: Road) -> list[NullTest]:
        """Return the results on rank 0, given the road of the analysis once it has been taken."""
        tests = []
        for band, pairs in self._pairs.items():
            of_band = BandNulls(road, road.pairing.names.index(band))
            for pair in pairs:
                log.info("the null test %s of %s", pair.name, band)
                with _about(band, pair.name, self._job):
                    tests += of_band.run(pair)
        return tests
