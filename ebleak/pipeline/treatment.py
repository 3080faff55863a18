"""One band's filters and method, which take its maps to stacks.

A *stack* is what a band makes of one realisation: some maps as they were before the method, and
after it. A method that leaves maps alone gives only the first. Any template is subtracted from
both.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from ebleak.errors import EbleakError, Setting
from ebleak.formats.products import Product
from ebleak.geometry.patch import Array, Patch
from ebleak.geometry.transforms import Transforms
from ebleak.methods.base import Method
from ebleak.parallel.cores import on_every_rank
from ebleak.pipeline.dataset import Band, Maps, Series
from ebleak.pipeline.harmonics import Harmonics
from ebleak.pipeline.survey import Filters
from ebleak.runs.job import Job
from ebleak.runs.keys import Key, make_key
from ebleak.runs.store import Deferred, HeldRows, Rows
from ebleak.spectra.bins import Bins
from ebleak.spectra.estimator import ESTIMATORS, Estimators

BEFORE, AFTER, RAW = "before", "after", "raw"


def _on_patch(maps: Array, source: Patch, target: Patch) -> Array:
    return maps if source is target else target.take(maps, source)


def check_estimator(method: type[Method], library: str) -> None:
    """Refuse a library that is unknown, or that cannot measure a method's band powers."""
    if library not in ESTIMATORS:
        raise EbleakError(Setting("estimator"), f" is {library!r}. Use {' or '.join(ESTIMATORS)}.")
    if library != "ebleak" and method.estimator is not Method.estimator:
        raise EbleakError(
            f'the method "{method.title}" is an estimator itself, and has no mode coupling for '
            "NaMaster to undo. Use a resolvent, or leave ",
            Setting("estimator"),
            " out.",
        )


class Treatment:
    """Sends one band's maps through its method. All that takes maps is collective.

    Attributes
    ----------
    inside
        Whether each value of a map has some weight.
    keeps_raw
        Whether a stack of splits also holds them with no template subtracted, for their E modes.
    """

    def __init__(self, band: Band, job: Job, *, keeps_raw: bool = False) -> None:
        self.band, self.job, self.method = band, job, band.new_method()
        self.keeps_raw = keeps_raw and self.method.templates > 0
        self.inside = (band.weights > 0).repeat(2)

    def release(self) -> None:
        """Let the method's set-up go. The next maps read it again."""
        self.method = self.band.new_method()
        if self.band.holes:
            self.band.holes.release()

    @property
    def purifies(self) -> bool:
        """Whether the method changes maps."""
        return self.method.kind == "purified"

    @property
    def filters(self) -> Filters:
        """The band's, or none at all."""
        return self.band.filters or Filters.none(self.band.patch)

    @cached_property
    def extras(self) -> Array:
        """The maps that the method needs beside the splits, shape (maps, size)."""
        extras = self.method.split_templates(list(self.band.templates))[1]
        return np.reshape(extras, (len(extras), self.band.patch.size))

    def harmonics(self, channel: str, bins: Bins, library: str) -> Harmonics:
        """Return how its stacks become the harmonics of "BB" or of "EE", by a library's means."""
        band, method = self.band, self.method
        check_estimator(type(method), library)
        if channel == "EE":
            standard = Estimators(library)(band.patch, band.weights, bins.edges, "ee")
            return Harmonics(standard, raw=True)
        if library == "ebleak":
            estimator = method.estimator(bins.edges)
        else:
            estimator = Estimators(library)(band.patch, band.weights, bins.edges, method.kind)
        return Harmonics(estimator, band.weights if self.purifies else None)

    def key(self, stage: str, *inputs: object) -> Key:
        """Return the key of a product that has been through the method."""
        method = self.method
        treatment = (method.inputs(), method.template_key)
        return make_key(stage, *self.band.origin, treatment, *inputs, label=self.band.label)

    def synthesised(self, mode: str, alms: Iterable[Array]) -> Array:
        """Return unfiltered maps of "E" or of "B" coefficients. This is not collective."""
        transforms, rows = Transforms(self.filters.patch), iter(alms)
        to_maps = transforms.e_map if mode == "E" else transforms.b_map
        maps = [np.empty((0, transforms.patch.size))]
        while block := list(islice(rows, transforms.maps_at_once)):
            maps.append(to_maps(np.array(block)))
        return np.concatenate(maps)

    def observe(self, skies: Array) -> Array:
        """Return R s on the band's pixels, for skies of any shape (..., size) on the filters'."""
        filters, patch = self.filters, self.band.patch
        observed = filters.load().apply(skies.reshape(-1, skies.shape[-1]))
        return _on_patch(observed, filters.patch, patch).reshape(*skies.shape[:-1], patch.size)

    def observe_transpose(self, maps: Array) -> Array:
        """Apply the transpose of `observe`, and of `cleared` and the cut to the weighted pixels."""
        filters, maps = self.filters, self.inside * maps
        if self.band.holes:
            maps = self.band.holes.clear_transpose(maps)
        return filters.load().apply_transpose(_on_patch(maps, self.band.patch, filters.patch))

    def cleared(self, maps: Array) -> Array:
        """Return filtered maps of any shape (..., size), less what the sky in any holes left."""
        if self.band.holes is None:
            return maps
        return self.band.holes.clear(maps.reshape(-1, maps.shape[-1])).reshape(maps.shape)

    def read(self, series: Series, numbers: range, size: int = 0) -> Maps:
        """Return this rank's realisations of a series, shape (realisations, maps, size)."""
        read = on_every_rank(lambda: list(map(series.read, numbers)), self.job.comm)
        shape = (len(numbers), series.width)
        values = np.reshape([maps.values for maps in read], (*shape, size or self.band.patch.size))
        if series.unfiltered:
            values = self.observe(values)
        return Maps(values, np.reshape([maps.purified for maps in read], shape).astype(bool))

    def less_templates(self, maps: Maps) -> Maps:
        """Return realisations of splits and templates as splits less them, and any extra maps."""
        count = maps.values.shape[1] - self.method.templates
        if not self.method.templates:
            return maps
        splits, templates = np.split(maps.values.swapaxes(0, 1), [count])
        blocks = self.method.less_templates(list(splits), np.ones(count), list(templates))
        less = Maps.of(np.stack(blocks, axis=1))
        return replace(less, raw=maps.values[:, :count]) if self.keeps_raw else less

    def with_extras(self, maps: Maps) -> Maps:
        """Add the data's extra maps, with which a fit takes as much of these as of the data."""
        if not len(self.extras):
            return maps
        extras = np.broadcast_to(self.extras, (len(maps.values), *self.extras.shape))
        return Maps.of(np.concatenate([maps.values, extras], axis=1))

    def stack(self, maps: Maps, *, treated: bool = True) -> Product:
        """Return maps before the method and, if `treated`, after it.

        One that came purified is zero before it.
        """
        values = self.cleared(maps.values) * self.inside
        if maps.raw is not None:
            return {BEFORE: values, RAW: self.cleared(maps.raw) * self.inside}
        if not (self.purifies and treated):
            return {BEFORE: values}
        after, filtered = values.copy(), ~maps.purified
        # The set-up is costly, and for maps that all come purified there may be none to be had.
        if self.job.comm.allreduce(int(filtered.sum())):
            after[filtered] = self.method.apply(values[filtered])
        values[maps.purified] = 0
        return {BEFORE: values, AFTER: after}

    def stacks(
        self,
        key: Key,
        count: int,
        width: int,
        filtered: Callable[[range], Maps],
        *,
        treated: bool = True,
    ) -> Rows | Deferred:
        """Return `count` stacks of `width` maps. `filtered` returns this rank's realisations."""
        row_bytes = 8 * width * self.filters.patch.size
        return self.job.store.maps(
            key, count, lambda rows: self.stack(filtered(rows), treated=treated), row_bytes
        )

    def before_and_after(self, stacks: Rows | HeldRows, rows: range) -> Sequence[Array]:
        """Return both halves of some stacks. This is not collective."""
        blocks = stacks.read_each([BEFORE, AFTER] if self.purifies else [BEFORE], rows)
        return blocks[0], blocks[-1]
