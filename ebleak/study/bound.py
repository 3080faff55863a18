"""The stage that estimates a case's Fisher bound."""

import numpy as np

from ebleak.formats.products import Product
from ebleak.geometry.patch import Array
from ebleak.runs.keys import make_key
from ebleak.runs.store import Store
from ebleak.spectra.bound import fisher_samples
from ebleak.study.observatory import Observatory
from ebleak.study.skies import SkySource


def fisher_information(
    store: Store,
    observatory: Observatory,
    sky: SkySource,
    *,
    variance: float,
    lensing: float,
    multipoles: slice,
    probes: int,
    label: str,
) -> Array:
    """Return each probe's estimate of the information on r, for samples of this `variance`."""
    theory, patch = sky.theory, observatory.patch
    tensor = np.zeros_like(theory.bb_tensor)
    tensor[multipoles] = theory.bb_tensor[multipoles]
    # Q and U each get half of a pixel's samples.
    weight = observatory.coverage["hits"].repeat(2) / (2 * variance)
    draw = sky.gaussian("B", tensor, "bound")

    def compute(batch: range) -> Product:
        operator, own = observatory.operator, store.own(batch)
        samples = fisher_samples(
            np.reshape([draw(number) for number in own], (len(own), patch.size)),
            lambda maps: weight * operator.apply(maps),
            patch,
            store.comm,
            ee=theory.ee,
            bb=lensing * theory.bb_lensing,
            tensor=tensor,
            typical_weight=weight.mean(),
        )
        return {"fisher": samples}

    key = make_key("bound", sky.key, f"{variance:.8e}", lensing, multipoles, label=label)
    return store.whole(store.series(key, probes, compute), "fisher")
