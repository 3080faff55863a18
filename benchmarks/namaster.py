"""KS band powers of 64 maps, by ebleak's own estimator and by NaMaster as the estimator.

Both sides make their mode coupling and measure the same maps under the same window, through
`SpectrumEstimator`. Each time is the processor time of one thread, with the set-up.
"""

import argparse
import json
import sys
import warnings
from functools import partial

import healpy as hp
import numpy as np

import ebleak
from benchmarks.timing import add_repeats, comparison, in_turns, one_thread
from ebleak.geometry.patch import Array

AGREEMENT = 1e-7
# The paper's patch is a twentieth of the sky.
RADIUS_DEG = 25


def measured(window: Array, maps: list[Array], library: str) -> Array:
    """Return the first map's BB, and its error bars from the other maps."""
    estimator = ebleak.SpectrumEstimator(window, estimator=library)
    result = estimator.measure(maps[:1], simulations=[[qu] for qu in maps[1:]])
    return np.array([result.spectra["BB", 0, 0], result.errors["BB", 0, 0]])


def compare(nside: int, count: int, repeats: int) -> dict[str, object]:
    """Return both sides' times and their ratio, and exit if their band powers differ."""
    inside = np.zeros(12 * nside**2)
    inside[hp.query_disc(nside, hp.ang2vec(40, -40, lonlat=True), np.radians(RADIUS_DEG))] = 1
    window, rng = ebleak.make_window(inside, apodisation_deg=10), np.random.default_rng(1)
    maps = [inside * rng.standard_normal((2, inside.size)) for _ in range(count)]
    sides = {name: partial(measured, window, maps, name) for name in ("ebleak", "namaster")}
    ours, theirs = (side() for side in sides.values())
    difference = float(np.abs(theirs / ours - 1).max())
    if not difference < AGREEMENT:
        sys.exit(f"the two sides differ by {difference:.1e}")
    return {**comparison(in_turns(sides, repeats)), "difference": difference}


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, nargs="+", default=[128])
    parser.add_argument("--maps", type=int, default=64)
    add_repeats(parser)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ebleak.EbleakWarning)
    import pymaster  # noqa: F401  `one_thread` holds only the libraries that are loaded.

    with one_thread():
        rows = {x: compare(x, arguments.maps, arguments.repeats) for x in arguments.nside}
    print(json.dumps(rows))


if __name__ == "__main__":
    main()
