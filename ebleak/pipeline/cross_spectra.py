"""The step that crosses the maps of all bands, and gives the pseudo powers of every pair."""

from collections.abc import Callable, Sequence
from copy import copy

import numpy as np

from ebleak.formats.products import Product
from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import chunks, share, total
from ebleak.parallel.cores import on_every_rank
from ebleak.pipeline.harmonics import maps_at_once
from ebleak.pipeline.layout import Layout
from ebleak.pipeline.road import Channel, Road
from ebleak.pipeline.treatment import BEFORE, RAW
from ebleak.runs.keys import make_key
from ebleak.runs.store import Deferred, HeldRows, Rows
from ebleak.spectra.estimator import pseudo_powers

# The name of each channel's array in a stored product. These must never change.
ARRAYS = {"BB": "powers", "EE": "EE", "EB": "EB"}
ROWS_PER_READ = 16
# The roles of `Road.stacks` that have a map for each split. The others have one sky in each band.
ROLES_OF_SPLITS = ("splits", "simulations", "noise", "refined", "passes")


def channels_of(road: Road, role: str) -> list[str]:
    """Return the channels in which the maps of a role are measured."""
    if role == "EE":
        return ["EE"]
    if role == "passes":
        return ["BB"]
    if role in (*ROLES_OF_SPLITS, "E", "averaged"):
        return [*road.channels, "EB"] if road.options.of_splits else list(road.channels)
    if role in ("seen", "modelled") or (role == "B" and road.has_own_transfer):
        return list(road.channels)
    return ["BB"]


def layout_of_role(road: Road, role: str) -> Layout:
    """Return where each part's maps lie in the pseudo powers of BB of a role."""
    if role not in ROLES_OF_SPLITS:
        return road.layout.of_one_sky
    is_drawn = role == "simulations" and road.counts.simulations
    return road.layout.with_skies if is_drawn else road.layout


def road_of_parts(road: Road, parts: Sequence[int]) -> Road:
    """Return a road on which the maps of only some parts can be `crossed`. It has no powers yet."""
    alone = copy(road)
    alone.treatments, alone.powers = [road.treatments[part] for part in parts], {}
    alone.channels = {
        name: Channel(name, [channel.harmonics[part] for part in parts])
        for name, channel in road.channels.items()
    }
    return alone


def _harmonics_of(
    road: Road, channel: str, role: str, sources: Sequence[Rows | HeldRows], rows: range
) -> tuple[Array, Array]:
    """Return harmonics, shape (realisations, maps, rows, coefficients), and each map's weights."""
    alms, weights = [], []
    at_once = maps_at_once([band.patch for band in road.bands])
    for treatment, harmonics, stacks in zip(
        road.treatments, road.channels[channel].harmonics, sources, strict=True
    ):
        if channel == "BB":
            before, after = treatment.before_and_after(stacks, rows)
        elif treatment.keeps_raw and role in ROLES_OF_SPLITS:
            before = after = stacks.read(RAW, rows)
        else:
            with_extras = stacks.read(BEFORE, rows)
            before = after = with_extras[:, : with_extras.shape[1] - len(treatment.extras)]
        width, size = before.shape[1:]
        block = harmonics.of(before.reshape(-1, size), after.reshape(-1, size), at_once)
        alms.append(block.reshape(len(rows), width, *block.shape[1:]))
        weights += [harmonics.averages.sum(axis=1)] * width
    return np.concatenate(alms, axis=1), np.array(weights)


def _powers_of(
    road: Road, role: str, sources: Sequence[Rows | HeldRows], rows: range
) -> dict[str, list[Array]]:
    """Return each channel's pseudo powers of some realisations, of shape (maps, maps, powers)."""
    names, edges = channels_of(road, role), road.bins.edges
    harmonics = {x: _harmonics_of(road, x, role, sources, rows) for x in names if x != "EB"}
    result = {
        name: [pseudo_powers(realisation, weights, edges) for realisation in alms]
        for name, (alms, weights) in harmonics.items()
    }
    if "EB" in names:
        (e_alms, e_weights), (b_alms, b_weights) = harmonics["EE"], harmonics["BB"]
        count, places = len(e_weights), layout_of_role(road, role).of_maps
        weights = np.concatenate([e_weights[:, -1:], b_weights[places, -1:]])
        result["EB"] = [
            pseudo_powers(np.concatenate([e[:, -1:], b[places, -1:]]), weights, edges)[
                :count, count:
            ]
            for e, b in zip(e_alms, b_alms, strict=True)
        ]
    return result


def crossed(road: Road, role: str, sources: Sequence[Rows | Deferred]) -> Rows | HeldRows:
    """Return the pseudo powers of each realisation, given each part's stacks. Collective.

    A row of each channel's array has the shape (maps, maps, pseudo powers), in uK^2, with the maps
    of one part after those of another. `pseudo_powers` has the formula. In EB the first map gives
    the E modes of the channel EE, and the second the B modes of BB.
    """
    store, names = road.job.store, channels_of(road, role)
    layout = layout_of_role(road, role)
    # A block of maps is transformed faster than its maps one by one.
    at_once = maps_at_once([band.patch for band in road.bands])
    together = max(1, min(at_once // min(layout.counts), 4 * at_once // layout.bands.size))

    def compute(batch: range) -> Product:
        local = store.local(batch)
        at_hand = [stacks.at_hand(local) for stacks in sources]

        def cross() -> Product:
            parts = [
                _powers_of(road, role, at_hand, local[x]) for x in chunks(len(local), together)
            ]
            return {ARRAYS[x]: np.array([row for part in parts for row in part[x]]) for x in names}

        return on_every_rank(cross, store.comm)

    estimators: list[object] = [
        harmonics.identity(treatment.method.kind)
        for name in names
        if name != "EB"
        for treatment, harmonics in zip(road.treatments, road.channels[name].harmonics, strict=True)
    ]
    if names != ["BB"]:
        estimators.append(names)
    key = make_key("crossing", [stacks.key for stacks in sources], estimators, label=role)
    row_bytes = sum(stacks.bytes_to_read for stacks in sources)
    return store.series(key, sources[0].count, compute, row_bytes=row_bytes)


def local_powers(
    road: Road, role: str, function: Callable[[dict[str, Array]], Array], channels: Sequence[str]
) -> list[Array]:
    """Return a function of some channels' pseudo powers, for this rank's share of realisations."""
    rows, names = road.powers[role], [ARRAYS[channel] for channel in channels]
    local = share(rows.count, road.job.comm)

    def read() -> list[Array]:
        blocks = (rows.read_each(names, local[x]) for x in chunks(len(local), ROWS_PER_READ))
        each = (powers for block in blocks for powers in zip(*block, strict=True))
        return [function(dict(zip(channels, powers, strict=True))) for powers in each]

    return on_every_rank(read, road.job.comm)


def mean_powers(
    road: Road, role: str, channel: str = "BB", function: Callable[[Array], Array] = np.asarray
) -> Array:
    """Return the mean over realisations of a channel's pseudo powers, or of a function of them."""
    rows, name, comm = road.powers[role], ARRAYS[channel], road.job.comm
    local = share(rows.count, comm)

    def summed() -> Array:
        result = 0 * function(rows.read(name, range(1))[0])
        for part in chunks(len(local), ROWS_PER_READ):
            result += sum(map(function, rows.read(name, local[part])))
        return result

    return total(on_every_rank(summed, comm), comm) / rows.count


def cross_bands(road: Road) -> None:
    """Set `road.powers`, for every role of `road.stacks`.

    For each realisation that is P_ij(b) = sum over l in b of w_l sum_m a^i_lm a^j*_lm / (2 l + 1),
    with a^i the harmonics of map i. Its shape is (maps, maps, pseudo powers), in uK^2.
    """
    for role, sources in road.stacks.items():
        road.powers[role] = crossed(road, role, sources)
