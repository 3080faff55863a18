"""Whether maps that should show one sky can: in their pixels, their size and their sign of U."""

from collections.abc import Sequence

import numpy as np

from ebleak.errors import EbleakError, Setting, warn
from ebleak.geometry.patch import Array

# Units differ by 1000. No split is this much noisier than another.
UNLIKE = 200.0
# Signs agree or disagree beyond chance if they do so by this many sigma.
SIGMAS = 6.0
# Two bands that share less than this of the smaller one's pixels draw a warning.
SLIGHT = 0.1


def check_overlap(shared: int, smaller: int, other: str) -> None:
    """Refuse a band that has no pixel of an `other`, given how many it has of the smaller's."""
    if not shared:
        raise EbleakError(
            f"the maps have no pixel in common with the band {other}, so the two have no cross "
            "spectrum. Check their frames, or analyse each field by itself."
        )
    if shared < SLIGHT * smaller:
        warn(
            f"the maps share only {shared} pixels with the band {other}, so their cross spectrum "
            "says little. Check their frames, or analyse each field by itself."
        )


def check_sizes(maps: Sequence[Array], names: Sequence[str]) -> None:
    """Refuse maps of one band whose values differ as two units do. Zeros are unobserved."""
    sizes = [np.median(np.abs(x[x != 0])) if x.any() else np.nan for x in maps]
    if np.isfinite(sizes).all() and max(sizes) > UNLIKE * min(sizes):
        large, small = (names[sizes.index(size)] for size in (max(sizes), min(sizes)))
        raise EbleakError(
            f"the values of {large} are about {max(sizes) / min(sizes):.0e} times those of "
            f"{small}, so one is not in the units that it is read in. Correct its header."
        )


def check_signs(first: Array, second: Array, names: tuple[str, str]) -> None:
    """Warn of two maps on one patch that agree in Q and are opposite in U.

    Only their signs are compared, so that a noisy rim does not decide.
    """
    products = (np.sign(first) * np.sign(second)).reshape(-1, 2)
    q, u = products.sum(axis=0) / np.sqrt(max(1, np.count_nonzero(products[:, 0])))
    if q > SIGMAS and u < -max(SIGMAS, q / 3):
        warn(
            f"{names[0]} and {names[1]} agree in Q and are opposite in U, so one of them is IAU "
            "and is read as COSMO, or the reverse. Correct its POLCCONV, or ",
            Setting("map_convention"),
            ".",
        )


def check_agreement(splits: Array, names: Sequence[str]) -> None:
    """Check that a band's splits, which are on one patch, are maps of one sky."""
    for split, name in zip(splits, names, strict=True):
        q, u = split[0::2], split[1::2]
        # An IAU file's U has changed its sign.
        if np.count_nonzero(q) > 100 and q.min() >= 0 and u.min() * u.max() >= 0:
            warn(f"{name} has one sign in every pixel, as weights and hits have. Check that file.")
    check_sizes(list(splits), names)
    for split, name in zip(splits[1:], names[1:], strict=True):
        check_signs(splits[0], split, (names[0], name))
