"""The results of null tests, and their verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

from ebleak.geometry.grid import Array

# A null test fails if one as unlikely would turn up among all of them this seldom.
FAILS_BELOW = 0.01


@dataclass(frozen=True, eq=False)
class NullTest:
    """A band's null spectrum, what the simulations expect of it, and the chance of a worse one."""

    band: str
    name: str
    channel: str
    values: Array
    expected: Array | None = None
    error: Array | None = None
    probability: float | None = None


def failed_tests(tests: Sequence[NullTest]) -> list[NullTest]:
    """Return those that fail."""
    limit = FAILS_BELOW / max(len(tests), 1)
    return [x for x in tests if x.probability is not None and x.probability < limit]


def verdict_of(tests: Sequence[NullTest]) -> str:
    """Return one line on them all."""
    chances = [test.probability for test in tests if test.probability is not None]
    if not chances:
        return "No null test has a probability."
    failed = ", ".join(f"{test.band} {test.name} in {test.channel}" for test in failed_tests(tests))
    start = f"The lowest probability of {len(chances)} null tests is {min(chances):.2g}."
    return f"{start} These fail: {failed}." if failed else f"{start} None fails."
