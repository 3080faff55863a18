"""One sky for the simulations of all the methods that are compared.

Left to itself each method would fit its own sky to its own band powers. Where sample variance
rules, two such fits make the error bars differ by more than the methods do.
"""

from dataclasses import dataclass, replace

from ebleak.pipeline.road import Road
from ebleak.pipeline.sky_model import SkyModel
from ebleak.pipeline.table import STEPS
from ebleak.runs.keys import make_key

# The last of the steps that fit the sky, and a later one that judges the data by their own fit.
LAST_FIT, WITH_OWN_SKY = "uneven foregrounds", "matrix check"


@dataclass(frozen=True)
class SharedSky:
    """The first method's sky, and whether its E modes are those that a template has left."""

    model: SkyModel
    less_template: bool


def shared_sky(road: Road) -> SharedSky | None:
    """Return the sky of a road's simulations, if ebleak drew them."""
    if road.sky is None or not road.counts.simulations:
        return None
    return SharedSky(road.sky, road.treatments[0].method.templates > 0)


def run_with(road: Road, shared: SharedSky | None) -> None:
    """Take every step of a road, with any `shared` sky in place of its own. Collective."""
    if shared is None:
        road.run()
        return
    steps = list(STEPS)
    road.run(last=LAST_FIT)
    fitted = road.sky
    assert fitted is not None
    model = replace(shared.model, key=make_key("model", shared.model.key, fitted.key))
    # What a template leaves of the E modes is that method's own.
    if shared.less_template or road.treatments[0].method.templates:
        model = replace(model, e=fitted.e)
    for step in steps[steps.index(LAST_FIT) + 1 :]:
        road.sky = fitted if step == WITH_OWN_SKY else model
        road.run(step, step)
    road.sky = model
