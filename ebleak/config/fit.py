"""The keys of the fit of r in a manifest."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from ebleak.config.schema import Name, Section

FOREGROUNDS = ("dust", "synchrotron")
# The values that each parameter may take.
RANGES = {
    "r": (-math.inf, math.inf),
    "A_lens": (0.0, math.inf),
    "A_dust": (0.0, math.inf),
    "alpha_dust": (-4.0, 4.0),
    "beta_dust": (-1.0, 5.0),
    "A_sync": (0.0, math.inf),
    "alpha_sync": (-4.0, 4.0),
    "beta_sync": (-6.0, 0.0),
    "epsilon": (-1.0, 1.0),
}


def _foregrounds(value: Any) -> Any:
    if value is None:
        return None
    if not isinstance(value, list) or any(name not in FOREGROUNDS for name in value):
        raise ValueError('should be a list of "dust" and "synchrotron", or [] for neither')
    return [name for name in FOREGROUNDS if name in value]


def _priors(table: Any) -> Any:
    if not isinstance(table, dict):
        raise ValueError("should be a table, as in { A_lens = 1.0, beta_dust = [1.54, 0.05] }")
    others = [name for name in RANGES if name != "r"]
    for name, prior in table.items():
        if name not in others:
            raise ValueError(f"should name only {', '.join(others)}")
        numbers = prior if isinstance(prior, list) and len(prior) == 2 else [prior, 1]
        if any(type(x) not in (int, float) or not abs(x) < 1e12 for x in numbers):
            raise ValueError(f"should give {name} a number, or a mean and a width as [1.0, 0.1]")
        low, high = RANGES[name]
        if not low <= numbers[0] <= high:
            raise ValueError(f"should give {name} a value from {low:g} to {high:g}")
        if numbers[1] < 1e-6:
            raise ValueError(f"should give {name} a width of 1e-6 or more, or one number to fix it")
    return table


class Fit(Section):
    """The [fit of r](fit.md)."""

    enabled: bool = Field(True, description="Whether r is fitted.")
    foregrounds: Annotated[list[str] | None, BeforeValidator(_foregrounds)] = Field(
        None,
        description='A list with any of `"dust"` and `"synchrotron"`. By default the fit has '
        "those that the bands can [tell apart](fit.md#what-is-fitted).",
    )
    bands: list[Name] = Field([], description="The bands that are fitted. The default is all.")
    ell_min: int = Field(0, ge=0, description="Bins that begin below this are left out of the fit.")
    ell_max: int | None = Field(
        None, ge=2, description="Bins that end above this are left out of the fit."
    )
    likelihood: Literal["hamimeche-lewis", "gaussian"] = Field(
        "hamimeche-lewis", description="The [likelihood](fit.md#the-likelihood) of the band powers."
    )
    priors: Annotated[dict[str, float | list[float]], BeforeValidator(_priors)] = Field(
        {},
        description="A table of priors on any [parameter](fit.md#the-model) but r. A number fixes "
        "the parameter, and `[mean, width]` gives it a Gaussian prior.",
    )
    max_steps: int = Field(
        4000,
        ge=100,
        le=100_000,
        description="The chain ends when it has [converged](fit.md#the-chain), or after so many "
        "steps.",
    )

    @model_validator(mode="after")
    def _check_range(self) -> "Fit":
        if self.ell_max is not None and self.ell_max <= self.ell_min:
            raise ValueError("should have an ell_max above its ell_min")
        return self
