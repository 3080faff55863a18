"""The maps of the first realisation, which the report shows, over the observed pixels."""

import numpy as np

from ebleak.formats.products import Product
from ebleak.geometry.patch import Array
from ebleak.geometry.transforms import Transforms, multipoles
from ebleak.methods.base import Method
from ebleak.runs.store import Rows
from ebleak.study.skies import SkySource
from ebleak.study.templates import Mission

FIRST = range(1)


def _b_picture(transforms: Transforms, values: Array) -> Array:
    return transforms.scalar_field(transforms.b_modes(values))


def sky_maps(sky: SkySource, observed: Rows) -> Product:
    """Return Q and U before and after the filters, and the B field that the filtered E makes."""
    draws = sky.signals()
    (e_map,), (lensing,) = observed.read_each(("e", "lensing"), FIRST)
    return {
        "unfiltered": draws["e"](0) + draws["lensing"](0),
        "filtered": e_map + lensing,
        "true_leakage": _b_picture(sky.transforms, e_map),
    }


def satellite_maps(mission: Mission, template: Array) -> Product:
    """Return the E fields of `Mission.e_modes`, and the B field of the observed template."""
    transforms = mission.sky.transforms
    fields = np.array([transforms.scalar_field(alm) for alm in mission.e_modes(0)])
    return {
        f"satellite/{mission.name}": fields,
        f"template/{mission.name}": _b_picture(transforms, template),
    }


def residual_map(method: Method, e_map: Array, edges: Array, used: slice) -> Array:
    """Return the B field that a method leaves of an E map, in the bins used. Collective."""
    comm, estimator = method.survey.store.comm, method.estimator(edges)
    # Rank 0 alone brings the map, so that an iterative solve is done once.
    treated = comm.bcast(method.apply(e_map[None][: comm.rank == 0]))[0]
    ell = multipoles(estimator.patch.lmax)
    in_band = (edges[used.start] <= ell) & (ell < edges[used.stop])
    return estimator.transforms.scalar_field(estimator.harmonics(treated)[-1] * in_band)
