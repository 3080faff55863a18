"""The files that a manifest's patterns match. Nothing heavy is imported here."""

import glob
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol

LEAST_SIMULATIONS, MOST_FILES = 3, 65535
# Those of one group match the same simulations.
GROUPS = (
    ("simulations", "simulation_templates"),
    ("noise_simulations",),
    ("transfer_simulations", "transfer_skies"),
    ("leakage_simulations",),
)
PATTERNS = tuple(key for group in GROUPS for key in group)


class HasPatterns(Protocol):
    """A band of a manifest."""

    def patterns(self, key: str) -> list[str]:
        """Return the patterns of one of PATTERNS."""


def matches(pattern: str) -> list[Path]:
    """Return the files of a pattern, in the order of their names."""
    return [Path(name) for name in sorted(glob.glob(pattern))]  # noqa: PTH207


def pattern_faults(band: HasPatterns) -> Iterator[str]:
    """Yield what is wrong with one band's patterns. Each text follows the band's own key."""
    for key in PATTERNS:
        lists = list(map(matches, band.patterns(key)))
        least = LEAST_SIMULATIONS if key in ("simulations", "noise_simulations") else 2
        for pattern, files in zip(band.patterns(key), lists, strict=True):
            if len(files) < least:
                yield f".{key}: {pattern} matches {len(files)} file(s). Give at least {least}."
            if len(files) > MOST_FILES:
                yield f".{key}: {pattern} matches {len(files)} files. Give at most {MOST_FILES}."
        if len({path for files in lists for path in files}) < sum(map(len, lists)):
            yield f".{key} has patterns that match the same file. Make each split's its own."


def count_faults(bands: Mapping[str, HasPatterns]) -> Iterator[str]:
    """A simulation is one sky in all bands and splits, so all its patterns must match as many."""
    for group in GROUPS:
        counts = {}
        for name, band in bands.items():
            for key in group:
                # A band that brings no noise maps gets ebleak's own.
                givers = [band] if key == "noise_simulations" else bands.values()
                if not any(other.patterns(key) for other in givers):
                    continue
                for number, pattern in enumerate(band.patterns(key) or [""]):
                    counts[f"bands.{name}.{key}[{number}]"] = len(matches(pattern))
        (first, count), *others = [*counts.items()] or [("", 0)]
        if other := next((key for key, found in others if found != count), None):
            yield (
                f"{first} matches {count} files and {other} {counts[other]}. Every band and split "
                "needs the same simulations."
            )
