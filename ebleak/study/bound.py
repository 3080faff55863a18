"""The stage that estimates each case's Fisher bound."""

import numpy as np

from ebleak.config.schema import Case
from ebleak.errors import ConvergenceError
from ebleak.formats.products import Product
from ebleak.sky.realisations import gaussian_alm, stream
from ebleak.spectra.bound import fisher_samples
from ebleak.study.experiment import Experiment
from ebleak.study.noise import GroundNoise, Shape, shape_of
from ebleak.study.progress import log
from ebleak.study.store import make_key


def _case_bound(experiment: Experiment, name: str, case: Case, noise: GroundNoise) -> Product:
    """Return estimates of the "fisher" information on r, and the white noise's "net_uk_sqrt_s"."""
    config, theory, patch = experiment.config, experiment.theory, experiment.patch
    depth = config.noise[case.noise].depth_uk_arcmin
    net = depth * noise.white_net_uk_sqrt_s
    variance = net**2 * config.instrument.sample_rate_hz
    low = config.spectra.ell_min
    high = max(config.spectra.ell_max, config.edges[config.used_bins.stop])
    tensor = np.zeros_like(theory.bb_tensor)
    tensor[low:high] = theory.bb_tensor[low:high]

    def compute(batch: range) -> Product:
        operator, own = experiment.ground.operator, experiment.own(batch)
        alms = (gaussian_alm(tensor, stream(experiment.seed, "bound", number)) for number in own)
        skies = [experiment.transforms.b_map(alm) for alm in alms]
        samples = fisher_samples(
            np.reshape(skies, (len(own), patch.size)),
            lambda maps: operator.weighted(maps) / variance,
            patch,
            experiment.comm,
            ee=theory.ee,
            bb=case.lensing * theory.bb_lensing,
            tensor=tensor,
            typical_weight=operator.weight.diagonal().mean() / variance,
        )
        return {"fisher": samples}

    key = make_key("bound", noise.maps.key, depth, case.lensing, label=name)
    samples = experiment.store.series(key, config.bound.probes, compute).read("fisher")
    return {"fisher": samples, "net_uk_sqrt_s": np.array(net)}


def fisher_bounds(experiment: Experiment, noises: dict[Shape, GroundNoise]) -> dict[str, Product]:
    """Return the bounds of all cases, or of none: a forecast is whole without them."""
    config = experiment.config
    try:
        return {
            name: _case_bound(experiment, name, case, noises[shape_of(config.noise[case.noise])])
            for name, case in config.cases.items()
            if config.bound.probes
        }
    except ConvergenceError as error:
        log.warning("warning: no bound is reported, since %s", error)
        return {}
