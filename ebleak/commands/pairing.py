"""Pair the lists of simulations on a command line by the numbers in their names."""

import argparse

from ebleak.errors import EbleakError, Setting, warn
from ebleak.formats.numbering import common_numbers, paired, unmatched

# The n-th files of the options of one group are one simulation.
_SKIES = (
    ("sims", "sims2", "sim_templates", "sim_templates2"),
    ("transfer_sims", "transfer_skies"),
)
_NOISE = ("noise_sims", "noise_sims2")


def _check_numbers(arguments: argparse.Namespace, first: str, other: str) -> None:
    ours, theirs = getattr(arguments, first), getattr(arguments, other)
    if len(ours) != len(theirs) or common_numbers([ours, theirs]):
        return
    strays = unmatched(theirs, ours)
    if len(strays) == len(theirs):
        warn(
            *("the names of ", Setting(first), " and of ", Setting(other), " share no number, "),
            "so they are paired in the order that they are given in.",
        )
    elif strays:
        raise EbleakError(
            *(Setting(other), f" has {strays[0].name}, and ", Setting(first), " has no file of "),
            "that number. Simulations are paired by the numbers in their names, so give both the "
            "same.",
        )


def pair_simulations(arguments: argparse.Namespace) -> None:
    """Put the lists in one order. A shell sorts sim1_a after sim10_a, and b_sim1 before b_sim10."""
    for group in (*_SKIES, _NOISE):
        names = [name for name in group if getattr(arguments, name)]
        for other in names[1:] if group in _SKIES else ():
            _check_numbers(arguments, names[0], other)
        lists = [getattr(arguments, name) for name in names]
        if (ordered := paired(lists)) != lists:
            warn(
                *(Setting(names[0]), " and its partners are in different orders, and are paired "),
                "by the numbers in their names.",
            )
            vars(arguments).update(zip(names, ordered, strict=True))
