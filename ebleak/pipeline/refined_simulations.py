"""The step that corrects the user's simulations for passes, which only the first few have had.

The others still hold the pipeline's leakage. In one bin, the powers of all pairs of maps scatter
about their mean M nearly as a Wishart matrix does. A mixture of the maps, P -> A P A^T, gives such
a matrix any other mean. The A that moves them least (Olkin & Pukelsheim 1982) is

    A = M^(-1/2) (M^(1/2) M' M^(1/2))^(1/2) M^(-1/2),

with M and M' the means of the few before and after their passes. It shrinks what the splits share,
which is the leakage, and leaves their noise as it is. The few themselves are taken as they are.
"""

import numpy as np

from ebleak.errors import warn
from ebleak.geometry.patch import Array
from ebleak.pipeline.cross_spectra import ARRAYS, channels_of
from ebleak.pipeline.road import Road
from ebleak.runs.keys import make_key
from ebleak.runs.store import HeldRows

# The mean power of the corrected simulations draws a warning if it is known no better than this.
ROUGH = 0.1


def _power(matrices: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    values = values.clip(1e-12 * values.max(axis=-1, keepdims=True) + 1e-300)
    return (vectors * values[..., None, :] ** exponent) @ vectors.swapaxes(-1, -2)


def transport(before: Array, after: Array) -> Array:
    """Return the A that takes one mean to another. All have the shape (..., maps, maps)."""
    root, inverse = _power(before, 0.5), _power(before, -0.5)
    return inverse @ _power(root @ after @ root, 0.5) @ inverse


def correct_simulations(road: Road) -> None:
    """Replace `road.powers["simulations"]` by those that passes would have left. Collective."""
    if "refined" not in road.powers:
        return
    store, rows, few = road.job.store, road.powers["simulations"], road.powers["refined"]
    arrays, mixtures = {}, dict[str, Array]()
    for channel in channels_of(road, "simulations"):
        raw, refined = (np.moveaxis(store.whole(x, ARRAYS[channel]), -1, 1) for x in (rows, few))
        if channel == "EB":
            first, second = (mixtures[name][road.bins.count :] for name in ("EE", "BB"))
        else:
            first = second = transport(raw[: few.count].mean(axis=0), refined.mean(axis=0))
            mixtures[channel] = first
        corrected = first @ raw @ second.swapaxes(-1, -2)
        corrected[: few.count] = refined
        arrays[ARRAYS[channel]] = np.moveaxis(corrected, 1, -1)
    key = make_key("crossing", rows.key, few.key, label="simulations")
    road.powers["simulations"] = HeldRows(key, rows.count, arrays)
    error = float(np.sqrt(2 / (few.count * road.modes.min())))
    if error > ROUGH and few.count < rows.count:
        warn(
            f"{few.count} refined simulations give the others' power, and so the error bars, only "
            f"to {error:.0%} in the lowest bin. Raise simulations.refined."
        )
