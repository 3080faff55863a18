"""The stage that corrects a study's maps for a wrong model, by passes through the true filters."""

from dataclasses import dataclass

import numpy as np

from ebleak.formats.products import Product
from ebleak.geometry.patch import Array
from ebleak.methods.refinement import EModeFilter, corrected, model_error
from ebleak.runs.keys import make_key
from ebleak.runs.store import Rows
from ebleak.study.powers import Maps
from ebleak.study.skies import SkySource
from ebleak.study.survey import SimulatedSurvey

ERROR_SKIES = 8


@dataclass(frozen=True)
class Passes:
    """Makes `count` passes for each map. Each is stored, so more passes build on fewer."""

    survey: SimulatedSurvey
    wiener: EModeFilter
    count: int
    level: str

    def _next(self, original: Maps, latest: Rows, number: int) -> Rows:
        store, observatory, (rows, names) = self.survey.store, self.survey.observatory, original

        def compute(batch: range) -> Product:
            own = store.own(batch)
            maps, before = (np.concatenate(part.read_each(names, own)) for part in (rows, latest))
            skies = self.wiener.sky(self.wiener.rest(before))
            maps = corrected(maps, observatory.observe(skies), observatory.model.apply(skies))
            return dict(zip(names, np.split(maps, len(names)), strict=True))

        label = f"{number}, {self.level}: {rows.key.stage}"
        key = make_key("passes", rows.key, names, self.wiener.key, number, label=label)
        return store.series(key, rows.count, compute)

    def refined(self, original: Maps) -> Maps:
        """Return stored maps after the passes. They are linear, so each component goes alone."""
        latest = original[0]
        for number in range(1, self.count + 1):
            latest = self._next(original, latest, number)
        return latest, original[1]


def stored_model_error(survey: SimulatedSurvey, sky: SkySource) -> Array:
    """Return the `model_error` of the analysis's R on a few skies of E modes."""
    store, observatory = survey.store, survey.observatory
    draw = sky.gaussian("E", sky.theory.ee, "model error")

    def compute() -> Product:
        own = store.own(range(ERROR_SKIES))
        skies = np.reshape([draw(number) for number in own], (len(own), survey.patch.size))
        seen, modelled = (
            np.concatenate(store.comm.allgather(observe(skies)))
            for observe in (observatory.observe, observatory.model.apply)
        )
        return {"error": np.array(model_error(seen, modelled, survey.hits))}

    key = make_key("passes", sky.key, observatory.model_inputs, label="the model's error")
    return store.product(key, compute)["error"]
