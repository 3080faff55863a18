"""The parameters' priors, and which foregrounds and parameters some frequencies can tell apart."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ebleak.config.fit import RANGES, Fit
from ebleak.fit.model import PARAMETERS_OF

# Bands that differ by less than this factor count as one frequency.
DISTINCT = 1.1
# Polarised dust and synchrotron are about equal here. Each is negligible beyond the other two.
CROSSING_GHZ, NO_DUST_BELOW_GHZ, NO_SYNCHROTRON_ABOVE_GHZ = 70.0, 50.0, 120.0
BY_USER = "`fit.priors` says so"


@dataclass(frozen=True)
class Prior:
    """A Gaussian, or a flat prior if its `width` is infinite. A width of 0 holds the parameter.

    Attributes
    ----------
    centre
        Its mean, or a usual value if it is flat.
    why
        The reason why the parameter is held.
    """

    centre: float
    width: float = math.inf
    why: str = ""

    @property
    def is_fixed(self) -> bool:
        """Whether the parameter is held."""
        return self.width == 0

    @property
    def is_gaussian(self) -> bool:
        """Whether it is a Gaussian."""
        return 0 < self.width < math.inf

    def described(self, name: str) -> str:
        """Return it in words, as the prior of a parameter."""
        low, high = RANGES[name]
        if self.is_fixed:
            return f"fixed at {self.centre:g}"
        if self.is_gaussian:
            return f"Gaussian, {self.centre:g} +- {self.width:g}"
        if math.isfinite(high):
            return f"flat from {low:g} to {high:g}"
        return f"flat from {low:g}" if math.isfinite(low) else "flat"


# The indices have the priors of BICEP2/Keck (2018). The amplitudes are those of the cleanest sky.
USUAL = {
    "r": Prior(0.0),
    "A_lens": Prior(1.0),
    "A_dust": Prior(4.4),
    "alpha_dust": Prior(-0.4, 0.5),
    "beta_dust": Prior(1.59, 0.11),
    "A_sync": Prior(1.0),
    "alpha_sync": Prior(-0.6, 0.5),
    "beta_sync": Prior(-3.1, 0.3),
    "epsilon": Prior(0.0),
}


def distinct_frequencies(ghz: Sequence[float]) -> list[float]:
    """Return the lowest of each group of frequencies that count as one, in rising order."""
    kept: list[float] = []
    for frequency in sorted(ghz):
        if not kept or frequency > DISTINCT * kept[-1]:
            kept.append(frequency)
    return kept


def default_foregrounds(ghz: Sequence[float]) -> list[str]:
    """Return the foregrounds that some frequencies can tell from the CMB and from each other."""
    count, low, high = len(distinct_frequencies(ghz)), min(ghz), max(ghz)
    if count == 1:
        return []
    if count == 2:
        return ["dust"] if math.sqrt(low * high) > CROSSING_GHZ else ["synchrotron"]
    seen = {"dust": high > NO_DUST_BELOW_GHZ, "synchrotron": low < NO_SYNCHROTRON_ABOVE_GHZ}
    return [name for name, matters in seen.items() if matters]


def choose_priors(
    settings: Fit, foregrounds: Sequence[str], ghz: Sequence[float], bins: int, lensing: float
) -> dict[str, Prior]:
    """Return the prior of every parameter of the model, with r first."""
    priors = {"r": USUAL["r"], "A_lens": Prior(lensing)}
    count = len(distinct_frequencies(ghz))

    def hold(name: str, why: str) -> None:
        priors[name] = Prior(priors[name].centre, 0, why)

    for foreground in foregrounds:
        priors |= {name: USUAL[name] for name in PARAMETERS_OF[foreground]}
        _, alpha, beta = PARAMETERS_OF[foreground]
        if count == 1:
            hold(beta, "one frequency cannot tell a spectral index from an amplitude")
        if bins == 1:
            hold(alpha, "one bin cannot tell a slope from an amplitude")
    if len(foregrounds) == 2:
        priors["epsilon"] = USUAL["epsilon"]
        if count < 3:
            hold("epsilon", "it takes three frequencies to measure")
    for name in priors.keys() & settings.priors.keys():
        given = settings.priors[name]
        if isinstance(given, list):
            priors[name] = Prior(given[0], given[1])
        else:
            priors[name] = Prior(given, 0, BY_USER)
    return priors
