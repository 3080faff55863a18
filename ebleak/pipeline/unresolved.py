"""The step that takes off what E modes finer than the pixels add to the band powers.

The same skies of E modes go through the filters and the method twice: cut at the band limit, as the
windows take the sky to be, and averaged over each pixel with all their modes. The excess of the
second is subtracted, and is reported with the mean leakage.

It is largest above the multipoles that the pixels resolve, so the data show its size there. The
expected size is taken if the data allow it. Failing that it is zero, as for a simulated sky that
was cut at the band limit, and failing that too it is the measured size.
"""

import numpy as np

from ebleak.errors import Setting, warn
from ebleak.geometry.patch import Array
from ebleak.pipeline.band_powers import measure_splits, windows_of
from ebleak.pipeline.cross_spectra import channels_of, mean_powers
from ebleak.pipeline.road import Road
from ebleak.sky.theory import ARCMIN
from ebleak.spectra.response import ratio_or_zero

# A size of zero is taken if the data are so many errors from the expected one. Others need more.
SIGMAS, SIGMAS_OF_OTHERS = 3.0, 5.0
# The relative errors of the excess, and of all else that is expected in the highest bins.
ERROR_OF_EXCESS, ERROR_OF_REST = 0.05, 0.3
# The excess is worth a warning if it raises an error bar of BB by this share.
NOTABLE = 0.2
# Pixels resolve a sky if they are no wider than this share of the beam's FWHM.
WIDEST_PIXEL = 0.9


def _of_splits(road: Road, role: str) -> Array:
    """Return the mean pseudo powers of BB of a role's skies, for each pair of splits."""
    places = np.array(road.layout.of_one_sky.of_maps)[road.pairing.parts]
    return mean_powers(road, role)[np.ix_(places, places)]


def _measured_size(road: Road, band: int, powers: dict[str, Array]) -> float:
    """Return the excess in a band's highest bins over that expected. 1 and 0 are preferred."""
    bins, pairing, pair = road.bins, road.pairing, (band, band)
    highest = np.flatnonzero(bins.edges[1:] > road.bands[0].patch.grid.resolved + 1)
    data, of_b, of_e, averaged = (
        pairing.cross(powers[role], pair).reshape(2, -1)[:, highest]
        for role in ("splits", "B", "E", "averaged")
    )
    excess, last = averaged[1] - of_e[1], slice(road.used.size // 2, None)
    # Foregrounds fall with l, so the highest bins have no more of them than the reported ones.
    lensing = windows_of(road, "BB", pair)[last] @ road.theory.bb_lensing
    brightness = np.sum(road.data["BB"].cross[pairing.pairs.index(pair), last]) / lensing.sum()
    rest = max(brightness, 1) * of_b[1] + of_e[1] * ratio_or_zero(data[0], averaged[0])
    noise = pairing.noise(powers["splits"], pair)[bins.count + highest]
    variances = 2 * (rest + np.abs(excess) + np.abs(noise)) ** 2 / road.modes_of_bins[highest]
    weights = excess.clip(0) / variances
    if not (expected := weights @ excess) > 0:
        return 1.0
    size = weights @ (data[1] - rest) / expected
    errors = [expected**-0.5, ERROR_OF_REST * (weights @ rest) / expected, ERROR_OF_EXCESS]
    distance = abs(size - 1) / np.linalg.norm(errors)
    if distance > SIGMAS and size < SIGMAS * np.linalg.norm(errors[:2]):
        return 0.0
    return round(float(size), 2) if distance > SIGMAS_OF_OTHERS else 1.0


def _measured_sizes(road: Road) -> Array:
    """Return `_measured_size` for each band that can show it, and 1 for the others with E modes."""
    sizes, layout = np.ones(len(road.pairing.bands)), road.layout
    sizes[list(road.pairing.templates)] = 0
    if "B" not in road.powers or road.has_own_transfer or not road.bb.calibration.follows_e:
        return sizes
    powers = {role: _of_splits(road, role) for role in ("B", "E", "averaged")}
    shares = np.ones(sum(layout.counts))
    powers["splits"] = road.bb.calibration.combined(mean_powers(road, "splits"), layout, shares)
    for band in road.pairing.bands:
        if road.first_part(band).fine_beam is not None and not road.first_part(band).is_lone:
            sizes[band] = _measured_size(road, band, powers)
    return sizes


def _subtract(road: Road, sizes: Array) -> None:
    """Take off the excess, times each band's size of it."""
    road.unresolved = sizes
    of_parts = sizes[[road.pairing.band_of(part) for part in range(len(road.bands))]]
    factors = np.sqrt(np.outer(of_parts, of_parts))[:, :, None]
    for name in channels_of(road, "averaged"):
        excess = mean_powers(road, "averaged", name) - mean_powers(road, "E", name)
        if name == "EB":
            assert road.eb is not None
            road.eb.unresolved = factors * road.eb.scales * excess[..., road.used]
        else:
            calibration, layout = road.channels[name].calibration, road.layout_of(name).of_one_sky
            band_powers = calibration.uncombined(excess, layout)
            calibration.unresolved = factors * band_powers[np.ix_(layout.of_maps, layout.of_maps)]
    measure_splits(road)


def _pixel_that_resolves(beam: Array) -> str:
    """Return advice on the size of the pixels, from the width of a beam with no pixel window."""
    ell = min(int(np.argmax(np.append(beam, 0) < 0.5)), beam.size - 1)
    fwhm = np.sqrt(-16 * np.log(2) * np.log(min(beam[ell], 1.0)) / (ell * (ell + 1))) / ARCMIN
    if fwhm < 1:
        return "Check the beam, which is next to none"
    return f"Pixels of at most {WIDEST_PIXEL * fwhm:.0f} arcmin would resolve this beam"


def _warn_of(road: Road, band: int, expected: Array) -> None:
    """Say if the excess was not as `expected`, or if its scatter matters."""
    part, size, data = road.first_part(band), road.unresolved[band], road.data["BB"]
    if part.fine_beam is None or band in road.pairing.templates:
        return
    number, where = road.pairing.pairs.index((band, band)), f" of {part.name}" if part.name else ""
    others = data.noise[number] + windows_of(road, "BB", (band, band)) @ road.theory.bb_lensing
    if not road.job.blind:
        others = np.maximum(others, data.total[number] - size * expected)
    share = float(np.max(size * expected / others))
    if size != 1 and np.max(abs(size - 1) * expected / others) > NOTABLE / 4:
        warn(
            f"the maps{where} hold {size:.2g} times the aliased power that averages over pixels "
            "would have with this beam, and that much is taken off. Check the beam and ",
            Setting("pixel_window"),
            ". A simulated sky that ends at the band limit has none.",
        )
    if share > NOTABLE:
        warn(
            f"the pixels{where} are too wide for the beam, and fold finer E modes into BB. Their "
            f"mean is taken off, but they raise the error bars by up to {share:.0%}. "
            f"{_pixel_that_resolves(part.fine_beam)}."
        )


def subtract_unresolved(road: Road) -> None:
    """Set `road.unresolved` and each calibration's own, if pixels average a sky with finer modes.

    The excess of a pair of bands is D (<P_averaged> - <P_E>) sqrt(s_a s_b), in uK^2, where D turns
    pseudo powers P into band powers and s is each band's size of it, which is usually 1.
    """
    bands = road.pairing.bands
    road.unresolved = np.zeros(len(bands))
    if "averaged" not in road.powers:
        if road.has("transfer_simulations") and not road.has("leakage_simulations"):
            for part in map(road.first_part, bands):
                if part.fine_beam is not None:
                    warn(
                        "the pixels are too wide for the beam, and finer E modes are left in BB. "
                        f"{_pixel_that_resolves(part.fine_beam)}."
                    )
        return
    _subtract(road, np.ones(len(bands)))
    excess = road.bb.calibration.unresolved
    expected = [road.pairing.mean_of(excess.__getitem__, (band, band)) for band in bands]
    if np.any((sizes := road.job.comm.bcast(_measured_sizes(road))) != 1):
        _subtract(road, sizes)
    for band in bands:
        _warn_of(road, band, expected[band])
