"""FilterBin's default templates: Legendre polynomials in each subscan's time, and in azimuth."""

from typing import ClassVar

import numpy as np
from numpy.polynomial.legendre import legvander
from pydantic import Field

from ebleak.config.schema import HIGHEST_ORDER
from ebleak.geometry.patch import Array
from ebleak.ground.filters.basis import FilterBasis, Segment, joint_fit
from ebleak.ground.filters.chain import Step, Track


def subscan_templates(
    subscans: Array, shared_good: Array, order: int | None
) -> tuple[list[Segment], Array]:
    """Return each subscan's polynomials, and the samples that they cover.

    A polynomial spans its subscan, less the flagged samples at both ends. FilterBin leaves all
    other samples out of the map.
    """
    if order is None:
        return [], np.ones_like(shared_good)
    segments, covered = [], np.zeros_like(shared_good)
    for first, stop in subscans:
        usable = first + np.flatnonzero(shared_good[first:stop])
        length = usable[-1] + 1 - usable[0] if usable.size else 0
        if length > order:
            phase = (np.arange(length) + 0.5) * (2 / length) - 1
            segments.append(Segment(int(usable[0]), legvander(phase, order).T))
            covered[segments[-1].span] = True
    return segments, covered


def ground_templates(phase: Array, poly_order: int | None, ground_order: int | None) -> Array:
    """Return the ground templates P_k(phase), for poly_order < k <= ground_order.

    The lower orders are left to the subscans' polynomials, as in FilterBin.

    Parameters
    ----------
    phase
        Each sample's azimuth, scaled to run from -1 to 1, shape (samples,).
    poly_order, ground_order
        The highest order of each filter, or None for no such filter.

    Returns
    -------
    Array
        Shape (templates, samples).
    """
    if ground_order is None:
        return np.empty((0, phase.size))
    return legvander(phase, ground_order).T[0 if poly_order is None else poly_order + 1 :]


def filter_basis(
    *,
    azimuth_phase: Array,
    subscans: Array,
    shared_good: Array,
    detector_good: Array | bool = True,
    poly_order: int | None,
    ground_order: int | None,
) -> FilterBasis:
    """Return the filter of one detector in one scan.

    It subtracts the joint least-squares fit of the Legendre polynomials P_0 to P_poly_order of the
    time in each subscan, and of those of the azimuth from there up to P_ground_order.

    Parameters
    ----------
    azimuth_phase, subscans
        As a `Track` has them.
    shared_good, detector_good
        The samples that the telescope's flags and the detector's own leave in.
    poly_order, ground_order
        The highest order of each filter, or None for no such filter.
    """
    polynomials, covered = subscan_templates(subscans, shared_good, poly_order)
    ground = ground_templates(azimuth_phase, poly_order, ground_order)
    return joint_fit(polynomials, ground, covered & shared_good & detector_good).basis


def order_or_none(order: int) -> int | None:
    """Return a config's order, with None for the -1 that turns its filter off."""
    return order if order >= 0 else None


class Joint(Step):
    """Fits subscan polynomials and a Legendre ground template jointly, as FilterBin does."""

    is_fit: ClassVar[bool] = True

    poly_order: int = Field(1, ge=-1, le=HIGHEST_ORDER, description="As `filters.poly_order`.")
    ground_order: int = Field(10, ge=-1, le=HIGHEST_ORDER, description="As `filters.ground_order`.")

    def make(self, track: Track, good: Array, detector: int) -> FilterBasis:
        return filter_basis(
            azimuth_phase=track.phase,
            subscans=track.subscans,
            shared_good=track.good,
            detector_good=good,
            poly_order=order_or_none(self.poly_order),
            ground_order=order_or_none(self.ground_order),
        )


class Polynomial(Step):
    """Subtracts a polynomial from each subscan."""

    is_fit: ClassVar[bool] = True

    order: int = Field(
        1, ge=0, le=HIGHEST_ORDER, description="The order of the polynomial. 1 is a line."
    )

    def make(self, track: Track, good: Array, detector: int) -> FilterBasis:
        return Joint(poly_order=self.order, ground_order=-1).make(track, good, detector)
