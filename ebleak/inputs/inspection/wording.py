"""How each kind of input is described."""

import numpy as np

from ebleak.formats.conventions import FRAME_NAMES
from ebleak.formats.instrument import Bandpass
from ebleak.formats.maps import MapLayout
from ebleak.formats.units import microkelvin_of
from ebleak.geometry.patch import Array, Patch


def of_layout(layout: MapLayout) -> str:
    """Return a map's pixels, frame, unit, convention and columns."""
    grid, units = layout.grid, layout.units
    pixels = (
        f"HEALPix {grid}, {layout.order}"
        if grid.has_orders
        else "{} by {} {}".format(*grid.shape, grid)
    )
    if ghz := layout.frequency_ghz:
        units += f", of which 1 is {microkelvin_of(units, ghz):.5g} uK_CMB at {ghz:.4g} GHz"
    parts = [
        pixels,
        FRAME_NAMES[layout.coord] if layout.coord else "no frame stated",
        units,
        layout.convention + " (implied by the kind of file)" * layout.is_implied,
        f"columns {', '.join(layout.names)}",
    ]
    if layout.weights:
        parts.append(f"divided by the weights in {layout.weights.name}")
    return "; ".join(parts)


def of_footprint(patch: Patch) -> str:
    """Return the size of some pixels and, if they are to one side of the sky, where they lie."""
    text = f"{patch.pixels.size} pixels, {100 * patch.fsky:.3g}% of the sky"
    x, y, z = patch.grid.centres(patch.pixels[:: 1 + patch.pixels.size // 10**5]).mean(axis=1)
    if np.linalg.norm([x, y, z]) < 0.5:
        return text
    longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return f"{text}, around longitude {round(longitude) % 360} and latitude {round(latitude)}"


def of_beam(beam: Array) -> str:
    """Return the scale of a table of b_l, and the width of the Gaussian that falls as it does."""
    fallen = np.flatnonzero(beam[2:] < beam[2] / 2)
    last = int(fallen[0]) + 2 if fallen.size else beam.size - 1
    text = f"{beam[2]:.4g} at l = 2 and {beam[last]:.4g} at l = {last}"
    if not 0 < beam[last] < beam[2]:
        return text
    variance = 2 * np.log(beam[2] / beam[last]) / (last * (last + 1) - 6)
    return f"{text}, like a FWHM of {60 * np.degrees(np.sqrt(8 * np.log(2) * variance)):.3g} arcmin"


def of_bandpass(bandpass: Bandpass) -> str:
    """Return a table's centre, and where it passes at least half as much as at its peak."""
    passed = bandpass.ghz[bandpass.transmission >= bandpass.transmission.max() / 2]
    return f"centred on {bandpass.centre:.4g} GHz, from {passed[0]:.4g} to {passed[-1]:.4g} GHz"
