"""The keys of the fit of r in a manifest."""

from pydantic import Field

from ebleak.config.schema import Section


class Fit(Section):
    """The fit of r."""

    enabled: bool = Field(True, description="Whether r is fitted.")
