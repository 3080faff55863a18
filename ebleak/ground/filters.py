"""The timestream filters, as an orthonormal basis of what they remove.

This follows TOAST's FilterBin: Legendre polynomials in time per subscan, and Legendre polynomials
in azimuth of the orders above those, all fitted jointly to the good samples of one detector and
scan.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np
import scipy.linalg
from numpy.polynomial.legendre import legvander

from ebleak.geometry.patch import Array
from ebleak.parallel.blocks import chunks
from ebleak.parallel.lanes import LANES

# FilterBin drops the directions of its template Gram matrix that are weaker than this.
SINGULAR = 1e-10
# Neighbouring subscans cross nearly the same pixels, so they share a segment of this many rows.
ROWS_PER_SEGMENT = 16
Packed = tuple[Array, Array, Array]


@dataclass(frozen=True, eq=False)
class Segment:
    """Templates, shape (templates, samples), that are zero outside one span of a scan."""

    start: int
    rows: Array

    @property
    def span(self) -> slice:
        """The samples that the rows cover."""
        return slice(self.start, self.start + self.rows.shape[1])


@dataclass(frozen=True, eq=False)
class FilterBasis:
    """The samples that enter the map, and orthonormal templates that are zero on the others."""

    good: Array
    segments: list[Segment]

    @cached_property
    def packed(self) -> Packed:
        """The segments' numbers of rows, their strips, and the strips' values sample by sample.

        A strip is up to 16 rows of a segment that are not zero over the same span. It is given by
        the segment, its first row, their number, the span's start and stop, and its first value.
        """
        strips, values, offset = [], [], 0
        for number, segment in enumerate(self.segments):
            used, row = segment.rows != 0, 0
            spans = zip(
                used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1), strict=True
            )
            for (start, stop), alike in groupby(spans):
                for part in chunks(len(list(alike)), LANES):
                    rows = segment.rows[row : row + part.stop - part.start, start:stop]
                    span = (segment.start + start, segment.start + stop)
                    strips.append((number, row, len(rows), *span, offset))
                    values.append(rows.T.ravel())
                    row, offset = row + len(rows), offset + rows.size
        depths = np.array([len(segment.rows) for segment in self.segments], np.int64)
        templates = np.concatenate([*values, np.zeros(LANES)])  # Room for the last load.
        return depths, np.array(strips, np.int64).reshape(-1, 6), templates

    def filter(self, timestreams: Array) -> Array:
        """Return timestreams, shape (streams, samples), filtered and zero where flagged."""
        result = np.where(self.good, timestreams, 0.0)
        for segment in self.segments:
            part = result[:, segment.span]
            part -= (part @ segment.rows.T) @ segment.rows
        return result


def _subscan_templates(subscans: Array, shared_good: Array, order: int) -> list[Segment]:
    """Return each subscan's polynomials, over its span less the flagged samples at both ends."""
    segments = []
    for first, stop in subscans:
        usable = first + np.flatnonzero(shared_good[first:stop])
        length = usable[-1] + 1 - usable[0] if usable.size else 0
        if length > order:
            phase = (np.arange(length) + 0.5) * (2 / length) - 1
            segments.append(Segment(int(usable[0]), legvander(phase, order).T))
    return segments


def _merged(segments: list[Segment]) -> Segment:
    start = min(segment.start for segment in segments)
    stop = max(segment.span.stop for segment in segments)
    margins = [((0, 0), (part.start - start, stop - part.span.stop)) for part in segments]
    pairs = zip(segments, margins, strict=True)
    return Segment(start, np.vstack([np.pad(part.rows, margin) for part, margin in pairs]))


def _independent(polynomials: list[Segment], ground: list[Segment]) -> bool:
    """Say whether FilterBin would keep every direction of these normalised templates.

    The polynomials of different subscans must not overlap.
    """
    gram = scipy.linalg.block_diag(*(part.rows @ part.rows.T for part in polynomials + ground))
    if polynomials and ground:
        overlaps = np.hstack([ground[0].rows[:, part.span] @ part.rows.T for part in polynomials])
        gram[-len(overlaps) :, : overlaps.shape[1]] = overlaps
    strengths = scipy.linalg.eigvalsh(gram, lower=True)
    return bool(strengths[0] > SINGULAR * strengths[-1])


def _orthonormal(segment: Segment, good: Array) -> Segment:
    return Segment(segment.start, np.linalg.qr(segment.rows.T)[0].T * good[segment.span])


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

    Parameters
    ----------
    azimuth_phase
        The azimuth of each sample, scaled so that the scan runs from -1 to 1.
    subscans
        The first sample and one past the last of each subscan, shape (subscans, 2).
    shared_good, detector_good
        The samples that the telescope's flags and the detector's own leave in.
    poly_order, ground_order
        The highest order of each filter, or None for no such filter.

    Notes
    -----
    Samples that no polynomial can filter are left out of the map, as FilterBin leaves them.
    """
    good = shared_good & detector_good
    polynomials = []
    if poly_order is not None:
        covered = np.zeros_like(good)
        candidates = _subscan_templates(subscans, shared_good, poly_order)
        for segment in candidates:
            covered[segment.span] = True
        good &= covered
        # FilterBin forms no template from a subscan of one sample, yet keeps that sample.
        for segment in (part for part in candidates if part.rows.shape[1] > 1):
            if (segment.rows * good[segment.span]).any(axis=1).all():
                polynomials.append(segment)
            else:
                good[segment.span] = False
    lowest = 0 if poly_order is None else poly_order + 1
    ground = []
    if ground_order is not None and ground_order >= lowest:
        ground = [Segment(0, legvander(azimuth_phase, ground_order).T[lowest:])]
    if not good.any() or not polynomials + ground:
        return FilterBasis(good, [])

    templates = []
    for segment in polynomials + ground:
        rows = segment.rows * good[segment.span]
        templates.append(Segment(segment.start, rows / np.linalg.norm(rows, axis=1)[:, None]))
    polynomials, ground = templates[: len(polynomials)], templates[len(polynomials) :]

    overlap = any(left.span.stop > right.start for left, right in pairwise(polynomials))
    if overlap or not _independent(polynomials, ground):
        joint = _merged(templates)
        _, strengths, rows = np.linalg.svd(joint.rows, full_matrices=False)
        rows = rows[strengths**2 > SINGULAR * strengths[0] ** 2]
        return FilterBasis(good, [Segment(joint.start, rows * good[joint.span])])

    # Subscans first and the ground after, so that the subscans' rows stay short.
    step = max(1, ROWS_PER_SEGMENT // max(lowest, 1))
    polynomials = [_orthonormal(segment, good) for segment in polynomials]
    segments = [_merged(polynomials[i : i + step]) for i in range(0, len(polynomials), step)]
    subscan_filter = FilterBasis(good, segments)
    for segment in ground:
        rest = subscan_filter.filter(subscan_filter.filter(segment.rows))
        segments = [*segments, _orthonormal(Segment(0, rest), good)]
    return FilterBasis(good, segments)
