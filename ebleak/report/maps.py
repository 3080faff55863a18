"""Figures of maps."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ebleak.geometry.grid import unit_vectors
from ebleak.geometry.patch import Array, Patch
from ebleak.report.style import View, panels
from ebleak.report.tables import noise_label

UK = r"$\mu$K"


@lru_cache(maxsize=1)
def _grid(patch: Patch) -> tuple[Array, tuple[float, float, float, float]]:
    """Return the place in the patch, or -1, of each point of its image, and the RA and Dec."""
    theta, phi = patch.grid.angles(patch.pixels)
    ra, dec = np.sort(np.degrees(phi) % 360), 90 - np.degrees(theta)
    gap = int(np.argmax(np.diff(ra, append=ra[0] + 360)))
    west, east = (ra[0], ra[-1]) if gap == ra.size - 1 else (ra[gap + 1] - 360, ra[gap])
    margin = np.degrees(patch.grid.resolution)
    west, east = west - 2 * margin, east + 2 * margin
    south, north = max(dec.min() - margin, -90), min(dec.max() + margin, 90)
    ra, dec = np.meshgrid(np.linspace(east, west, 700), np.linspace(south, north, 400))
    pixels = patch.grid.pixels_at(
        *unit_vectors(np.radians(90 - dec).ravel(), np.radians(ra).ravel())
    )
    places = np.where(pixels < 0, -1, patch.positions()[pixels])
    return places.reshape(ra.shape), (east, west, south, north)


def shape_of(patch: Patch) -> float:
    """Return the height over the width of a patch's picture."""
    east, west, south, north = _grid(patch)[1]
    return (north - south) / (east - west) * _aspect(south, north)


def _aspect(south: float, north: float) -> float:
    return 1 / max(np.cos(np.radians((south + north) / 2)), 0.2)


def _limit(*maps: Array) -> float:
    return float(np.percentile(np.abs(maps), 98)) or 1.0


def show_map(axes: Axes, patch: Patch, values: Array, title: str, unit: str, limit: float) -> None:
    """Draw one map, between -limit and limit, or from 0 up if `limit` is 0."""
    places, extent = _grid(patch)
    image = axes.imshow(
        np.append(values, np.nan)[places],
        origin="lower",
        extent=extent,
        aspect=_aspect(*extent[2:]),
        cmap=colormaps["RdBu_r" if limit else "cividis"].with_extremes(bad="0.85"),
        vmin=-limit,
        vmax=limit or None,
        interpolation="nearest",
    )
    axes.set(xlabel="RA [deg]", ylabel="Dec [deg]")
    axes.set_title(title, fontsize=10)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.035, 1)), label=unit)
    # In a PDF, each rasterised bar would hold an image of the whole figure in memory.
    assert bar.solids is not None
    bar.solids.set(rasterized=False, edgecolor="face")


def _gallery(
    view: View, maps: Sequence[tuple[str, Array]], *, shared: bool, unit: str = UK
) -> Figure:
    """Draw titled maps two to a row, on one colour scale or each on its own."""
    figure, axes = panels(len(maps), height=2.9)
    common = _limit(*(values for _, values in maps))
    for panel, (title, values) in zip(axes, maps, strict=True):
        show_map(panel, view.patch, values, title, unit, common if shared else _limit(values))
    return figure


def _stokes(title: str, values: Array) -> list[tuple[str, Array]]:
    return [(f"{title}, Q", values[0::2]), (f"{title}, U", values[1::2])]


def hits(view: View) -> Figure:
    """Coverage.

    Samples per pixel, counting both streams, and the taper under which spectra are measured.
    """
    figure, (left, right) = panels(2, height=2.9)
    title = f"Hits: {100 * view.patch.fsky:.2f}% of the sky"
    show_map(left, view.patch, view.results["hits"], title, "Samples", 0)
    show_map(right, view.patch, view.results["window"], "Taper", "Weight", 0)
    return figure


def filtered_maps(view: View) -> Figure:
    """Filtering.

    One sky of E and lensing B modes, before and after the timestream filters, on one scale.
    """
    maps = [_stokes(n.capitalize(), view.results[f"maps/{n}"]) for n in ("unfiltered", "filtered")]
    return _gallery(view, maps[0] + maps[1], shared=True)


def noise_maps(view: View) -> Figure:
    """Noise maps.

    One filtered realisation at each depth, on one scale. The edges have few hits. Depths with the
    same knee and slope are one realisation, scaled.
    """
    maps = []
    for name, level in view.config.noise.items():
        title = f"{name} ({noise_label(level)})"
        maps += _stokes(title, view.results[f"maps/noise/{name}"])
    return _gallery(view, maps, shared=True)


def satellite_maps(view: View) -> Figure | None:
    """Satellite E maps.

    The scalar E field of each satellite over the patch, before and after the Wiener filter. Each
    panel has its own scale.
    """
    maps = []
    for name in view.config.used_satellites:
        _, noisy, filtered = view.results[f"maps/satellite/{name}"]
        maps += [(f"{name}: E with noise", noisy), (f"{name}: Wiener-filtered E", filtered)]
    return _gallery(view, maps, shared=False) if maps else None


def leakage_templates(view: View) -> Figure | None:
    """Leakage templates.

    The scalar B field of each observed template, and of the observed true E sky, with no taper
    and on one scale. The rim comes from the patch's edge, and the interior from the filters.
    """
    names = view.config.used_satellites
    maps = [(f"Template from {name}", view.results[f"maps/template/{name}"]) for name in names]
    truth = ("True leakage", view.results["maps/true_leakage"])
    return _gallery(view, [*maps, truth], shared=True) if maps else None


def residual_maps(view: View) -> Figure:
    """Residual B maps.

    The tapered B field that each method leaves of one pure-E sky, over the multipoles of the
    bins used. Each panel has its own scale. Fitted and crossed templates and the optimal
    estimator leave no one map.
    """
    names = [name for name in view.methods if f"maps/residual/{name}" in view.results]
    maps = [(view.label(name), view.results[f"maps/residual/{name}"]) for name in names]
    return _gallery(view, maps, shared=False)


def eigenvectors(view: View) -> Figure | None:
    """Extreme eigenvectors.

    The purest mode and the last one kept, times the taper. Each panel has its own scale.
    """
    if not view.config.appendix.eigenmodes:
        return None
    values = view.results["appendix/eigenmodes/eigenvalues"]
    ends = view.results["appendix/eigenmodes/vectors"] * np.repeat(view.results["window"], 2)
    maps = []
    for number, vector in zip((1, int(view.of("matrix", "modes_kept"))), ends, strict=True):
        value = values[number - 1] if number <= values.size else 1.0
        maps += _stokes(rf"Mode {number}, $\lambda$ = {value:.3g}", vector / np.abs(vector).max())
    return _gallery(view, maps, shared=False, unit="Share of the peak")
