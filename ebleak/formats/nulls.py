"""The results of null tests, and their verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ebleak.geometry.grid import Array

# A null test fails if one as unlikely would turn up among all of them this seldom.
FAILS_BELOW = 0.01
# The probabilities are tested for uniformity if there are at least so many.
FEWEST_FOR_UNIFORMITY = 5
HISTOGRAM_BINS = 10
UNIFORMITY_NOTE = (
    "That is a Kolmogorov-Smirnov test, which takes them to be independent. Those of one band are "
    "not, so it is low more often than it says, and it has no part in the verdict. It leaves out "
    "any test whose expected noise comes from its own difference."
)
# The `noise` of such a test, which agrees with its expectation too well.
OWN_DIFFERENCE = "its own difference"
# A test as analysis.json holds it. Those of the release lack the later keys.
Entry = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class NullTest:
    """A band's null spectrum, what the simulations expect of it, and the chance of a worse one.

    Attributes
    ----------
    named
        Whether it is of a pair that the user has named, as against the band's own splits.
    noise
        What its expected noise comes from, in words. A cross power or an EB may expect none.
    noise_level
        If that noise was scaled to the halves: theirs over that of two equal halves of the band.
    """

    band: str
    name: str
    channel: str
    values: Array
    expected: Array | None = None
    error: Array | None = None
    probability: float | None = None
    named: bool = False
    noise: str = ""
    noise_level: float | None = None


def _judged(tests: Sequence[Entry]) -> list[Entry]:
    return [test for test in tests if test["probability"] is not None]


def _fails(test: Entry, count: int) -> bool:
    return test["probability"] is not None and test["probability"] * count < FAILS_BELOW


def _label(test: Entry) -> str:
    return f"{test['band']} {test['name']} in {test['channel']}"


def _uniformity(tests: Sequence[Entry]) -> float | None:
    chances = [test["probability"] for test in tests if test.get("noise") != OWN_DIFFERENCE]
    if len(chances) < FEWEST_FOR_UNIFORMITY:
        return None
    from scipy.stats import kstest

    return float(kstest(chances, "uniform").pvalue)


def _verdict(tests: Sequence[Entry]) -> str:
    if not (judged := _judged(tests)):
        return "No null test has a probability."
    count, lowest = len(judged), min(test["probability"] for test in judged)
    start = (
        f"The lowest probability of {count} null tests is {lowest:.2g}, or "
        f"{min(lowest * count, 1):.2g} when corrected for their number."
    )
    failed = ", ".join(_label(test) for test in judged if _fails(test, count))
    return f"{start} These fail: {failed}." if failed else f"{start} None fails."


def null_summary(tests: Sequence[Entry]) -> dict[str, Any]:
    """Return the distribution of the probabilities, the worst of them and the verdict, for JSON.

    The lowest probability is `corrected` by their number (Bonferroni), which holds however they
    are correlated.
    """
    judged = _judged(tests)
    chances = [test["probability"] for test in judged]
    worst = min(judged, key=lambda test: test["probability"], default=None)
    failed = [test for test in judged if _fails(test, len(judged))]
    counts, edges = np.histogram(chances, HISTOGRAM_BINS, (0, 1))
    return {
        "count": len(judged),
        "lowest": min(chances, default=None),
        "worst": worst and _label(worst),
        "corrected": min(min(chances) * len(judged), 1.0) if judged else None,
        "passed": not failed if judged else None,
        "failed": [{key: test[key] for key in ("band", "name", "channel")} for test in failed],
        "histogram": {"edges": edges.tolist(), "counts": counts.tolist()},
        "uniformity": {"probability": _uniformity(judged), "note": UNIFORMITY_NOTE},
        "verdict": _verdict(tests),
    }


def failed_tests(tests: Sequence[NullTest]) -> list[NullTest]:
    """Return those that fail."""
    count = len(_judged([vars(test) for test in tests]))
    return [test for test in tests if _fails(vars(test), count)]


def verdict_of(tests: Sequence[NullTest]) -> str:
    """Return one line on them all."""
    return _verdict([vars(test) for test in tests])
