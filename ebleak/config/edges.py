"""The bins below those that are reported, which keep the pure estimator's low multipoles out.

Its power there is huge and falls steeply, while the decoupling takes each bin to be flat. What
that gets wrong goes to the next bin up, and hardly beyond.
"""

from collections.abc import Iterable

# Multipoles under this get a bin of their own. Sharing one would carry their power up to l of 50.
LOWEST = 8
# A wider bin from LOWEST is halved if its neighbour is reported.
WIDEST = 16


def guarded(edges: Iterable[int], ell_min: int) -> list[int]:
    """Return the edges in order, with those that protect a first bin that begins at `ell_min`."""
    result = {*edges, min(LOWEST, ell_min)}
    if ell_min - LOWEST > WIDEST and not any(LOWEST < edge < ell_min for edge in result):
        result.add((LOWEST + ell_min) // 2)
    return sorted(result)
