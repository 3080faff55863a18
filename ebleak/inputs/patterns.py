"""The files that a manifest's patterns match. Nothing heavy is imported here."""

import glob
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Protocol

from ebleak.formats.numbering import common_numbers, paired, unmatched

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

    @property
    def maps(self) -> list[str]:
        """Its splits."""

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


def _group_of(bands: Mapping[str, HasPatterns], keys: Sequence[str]) -> dict[str, list[Path]]:
    """Return the files of each pattern of a group, by its full key."""
    return {
        f"bands.{name}.{key}[{number}]": matches(pattern)
        for name, band in bands.items()
        for key in keys
        for number, pattern in enumerate(band.patterns(key))
    }


def paired_lists(bands: Mapping[str, HasPatterns]) -> dict[str, dict[str, list[list[Path]]]]:
    """Return the files of each band, key and pattern. The n-th of a group are one simulation."""
    files: dict[str, list[Path]] = {}
    for keys in GROUPS:
        group = _group_of(bands, keys)
        files |= zip(group, paired(list(group.values())), strict=True)
    return {
        name: {
            key: [files[f"bands.{name}.{key}[{n}]"] for n in range(len(band.patterns(key)))]
            for key in PATTERNS
        }
        for name, band in bands.items()
    }


def _lacking(bands: Mapping[str, HasPatterns], key: str) -> list[str]:
    """Return the bands that need a key because others have it."""
    givers = [band for band in bands.values() if band.patterns(key)]
    # A band that brings no noise maps gets ebleak's own. The simulations of bands of one map are
    # of no use without those of the others, and the analysis says so.
    of_lone_bands = key in GROUPS[0] and all(len(band.maps) == 1 for band in givers)
    if not givers or key == "noise_simulations":
        return []
    lacking = [name for name, band in bands.items() if not band.patterns(key)]
    return [] if of_lone_bands and any(len(bands[x].maps) > 1 for x in lacking) else lacking


def _numbering_fault(group: dict[str, list[Path]]) -> str | None:
    (first, ours), *others = group.items()
    if not others or not ours or common_numbers(list(group.values())):
        return None
    for key, theirs in others:
        if strays := unmatched(theirs, ours):
            return (
                f"{key} has {strays[0].name}, and {first} has no file of that number. Simulations "
                "are paired by the numbers in their names, so give every band and split the same."
            )
    return None


def count_faults(bands: Mapping[str, HasPatterns]) -> Iterator[str]:
    """A simulation is one sky in all bands and splits, so all its patterns must match the same."""
    for keys in GROUPS:
        if not (group := _group_of(bands, keys)):
            continue
        counts = {key: len(files) for key, files in group.items()}
        lacking = [(name, key) for key in keys for name in _lacking(bands, key)]
        counts |= {f"bands.{name}.{key}[0]": 0 for name, key in lacking}
        (first, count), *others = counts.items()
        if other := next((key for key, found in others if found != count), None):
            cure = "Every band and split needs the same simulations."
            if any(key == "simulations" and len(bands[name].maps) == 1 for name, key in lacking):
                cure += (
                    " A band of one map needs the same skies too; or give the other bands "
                    "noise_simulations in place of simulations."
                )
            yield f"{first} matches {count} files and {other} {counts[other]}. {cure}"
        # The noise of one split has nothing in common with another's, so any numbers will do.
        elif keys != ("noise_simulations",) and (fault := _numbering_fault(group)):
            yield fault
