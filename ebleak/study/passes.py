"""The stage that corrects a study's maps for a wrong model, by passes through the true filters."""

from itertools import islice

import numpy as np

from ebleak.formats.products import Product
from ebleak.geometry.patch import Array
from ebleak.methods.refinement import FEW_SKIES, EModeFilter, corrected, mixing, model_error
from ebleak.parallel.blocks import total
from ebleak.runs.keys import make_key
from ebleak.study.powers import Maps
from ebleak.study.skies import SkySource
from ebleak.study.survey import SimulatedSurvey


def _few_skies(survey: SimulatedSurvey, sky: SkySource) -> Array:
    """Return this rank's share of a few skies of E modes, which no simulation has."""
    draw, local = (
        sky.gaussian("E", sky.theory.ee, "model error"),
        survey.store.local(range(FEW_SKIES)),
    )
    return np.reshape([draw(number) for number in local], (len(local), survey.patch.size))


class Passes:
    """Makes `count` passes for each map, with the Wiener filter of one noise `level`.

    All maps are mixed with the weights that suit a few other skies of E modes. So the passes are
    linear, and each component of a map goes alone. Making it is collective.
    """

    def __init__(
        self, survey: SimulatedSurvey, sky: SkySource, variance_uk2: float, count: int, level: str
    ) -> None:
        # The variance may come from a fit, whose last digits differ between jobs.
        variance, store = float(f"{variance_uk2:.8e}"), survey.store
        self._survey, self._level = survey, level
        self._wiener = EModeFilter(
            survey.patch, survey.hits, survey.theory.ee, variance, survey.operator, store.comm
        )
        self._key = survey.key("wiener", sky.key, variance, count, "mixing", label=level)

        def shared(products: Array) -> Array:
            return mixing(total(products.sum(axis=0), store.comm)).round(3)

        def compute() -> Product:
            observe = survey.observatory.observe
            loop = self._wiener.loop(observe(_few_skies(survey, sky)), observe, shared)
            return {str(n): weights for n, (*_, weights) in enumerate(islice(loop, count))}

        stored = store.product(self._key, compute)
        self._weights = [stored[str(number)] / stored[str(number)].sum() for number in range(count)]

    def _after_passes(self, maps: Array) -> Array:
        observe = self._survey.observatory.observe
        *_, (skies, seen) = self._wiener.with_weights(maps, observe, self._weights)
        return corrected(maps, seen, self._survey.operator.apply(skies))

    def refined(self, original: Maps) -> Maps:
        """Return stored maps after the passes."""
        store, (rows, names) = self._survey.store, original

        def compute(batch: range) -> Product:
            blocks = rows.read_each(names, store.local(batch))
            return dict(zip(names, map(self._after_passes, blocks), strict=True))

        label = f"{self._level}: {rows.key.stage}"
        key = make_key("passes", rows.key, names, self._key, label=label)
        return store.series(key, rows.count, compute), names


def stored_model_error(survey: SimulatedSurvey, sky: SkySource) -> Array:
    """Return the `model_error` of the analysis's R on a few skies of E modes."""
    store, observatory = survey.store, survey.observatory

    def compute() -> Product:
        skies = _few_skies(survey, sky)
        seen, modelled = (
            np.concatenate(store.comm.allgather(observe(skies)))
            for observe in (observatory.observe, observatory.model.apply)
        )
        return {"error": np.array(model_error(seen, modelled, survey.hits))}

    key = make_key("passes", sky.key, observatory.model_inputs, label="the model's error")
    return store.product(key, compute)["error"]
