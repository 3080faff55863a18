"""The numbers in the names of simulations, by which those of several lists are paired."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

Number = tuple[int, ...]


def _runs(text: str) -> Number:
    return tuple(map(int, re.findall(r"[0-9]{1,30}", text)))


def _numberings(paths: Sequence[Path]) -> list[list[Number]]:
    """Return each way to read a different number from every name, the likeliest first."""
    names = list(map(str, paths))
    runs = list(map(_runs, names))
    shortest = min(map(len, runs))
    from_left = [[run[n] for run in runs] for n in range(shortest)]
    from_right = [[run[-1 - n] for run in runs] for n in range(shortest)]
    varying = [column for column in from_left if len(set(column)) > 1]
    ways = [list(zip(*varying, strict=True))]
    ways += [[(number,) for number in column] for column in (*from_right, *from_left)]
    # A split's own number may touch the simulation's, as in sim12 and then 0 or 1.
    start = len(os.path.commonprefix(names))  # noqa: RUF071
    end = len(os.path.commonprefix([name[start:][::-1] for name in names]))  # noqa: RUF071
    ways.append([_runs(name[start : len(name) - end]) for name in names])
    return [way for way in ways if len(set(way)) == len(paths) and all(way)]


def common_numbers(lists: Sequence[Sequence[Path]]) -> list[list[Number]] | None:
    """Return the number of each file, if all the lists hold the same numbers."""
    ways = list(map(_numberings, lists))
    for first in ways[0]:
        found = [next((way for way in own if set(way) == set(first)), []) for own in ways]
        if all(found):
            return found
    return None


def unmatched(first: Sequence[Path], second: Sequence[Path]) -> list[Path]:
    """Return the files of one list whose numbers the other lacks, if both lists are numbered."""
    pairs = [(ours, set(theirs)) for ours in _numberings(first) for theirs in _numberings(second)]
    lacking = (
        [path for path, number in zip(first, ours, strict=True) if number not in theirs]
        for ours, theirs in pairs
    )
    return min(lacking, key=len, default=[])


def paired(lists: Sequence[Sequence[Path]]) -> list[list[Path]]:
    """Return lists in which the n-th files are of one simulation, as far as their numbers show.

    Lists that are paired already keep their order, which enters the keys of stored products.
    """
    numbers = common_numbers(lists) if len(lists) > 1 and all(lists) else None
    if numbers is None or all(own == numbers[0] for own in numbers):
        return list(map(list, lists))
    return [
        [path for _, path in sorted(zip(own, paths, strict=True))]
        for own, paths in zip(numbers, lists, strict=True)
    ]
