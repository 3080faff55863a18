"""The maps of the first realisation, which the report shows."""

from collections.abc import Sequence

import numpy as np

from ebleak.formats.products import Product
from ebleak.patch import Array
from ebleak.study.experiment import Experiment
from ebleak.study.methods import Method
from ebleak.study.noise import GroundNoise, Shape, shape_of
from ebleak.study.skies import draw_map
from ebleak.study.store import Rows
from ebleak.study.templates import Mission
from ebleak.transforms import multipoles


def example_maps(
    experiment: Experiment, methods: Sequence[Method], skies: Rows, noises: dict[Shape, GroundNoise]
) -> Product:
    """Return Q and U maps, and scalar maps of E and B, over the observed pixels. Collective."""
    transforms, first = experiment.transforms, range(1)

    def b_picture(values: Array) -> Array:
        return transforms.scalar_field(transforms.b_modes(values))

    ell, used = multipoles(experiment.patch.lmax), experiment.config.used_bins
    in_band = (experiment.edges[used.start] <= ell) & (ell < experiment.edges[used.stop])
    observed_e = skies.read("e", first)[0]
    maps = {
        "unfiltered": draw_map(experiment, "e", 0) + draw_map(experiment, "lensing", 0),
        "filtered": observed_e + skies.read("lensing", first)[0],
        "true_leakage": b_picture(observed_e),
    }
    for name, level in experiment.config.noise.items():
        unit = noises[shape_of(level)].maps.read("maps", first)[0]
        maps[f"noise/{name}"] = level.depth_uk_arcmin * unit
    for method in (method for method in methods if method.use == "subtract"):
        rest = observed_e
        if method.templates:
            template = method.templates.read("template", first)[0]
            rest = observed_e - template
        if method.name in experiment.config.used_satellites:
            alms = Mission(experiment, method.name).e_modes(0)
            maps[f"satellite/{method.name}"] = np.array([transforms.scalar_field(a) for a in alms])
            maps[f"template/{method.name}"] = b_picture(template)
        # Rank 0 alone brings the map, so that an iterative solve is done once.
        treated = experiment.comm.bcast(method.treat(rest[None][: experiment.comm.rank == 0]))
        b_alm = experiment.estimator(method.kind).harmonics(treated[0])[-1]
        maps[f"residual/{method.name}"] = transforms.scalar_field(b_alm * in_band)
    return maps
