"""The keys of a named null test in a manifest."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ebleak.config.schema import Section


def _files(value: Any) -> Any:
    names = value if isinstance(value, list) else [value]
    if not all(isinstance(name, str) for name in names) or (names is value and not all(names)):
        raise ValueError("should be a file, or a list of one for each split")
    return value or ""


OfSplits = Annotated[str | list[str], BeforeValidator(_files)]


class NullPair(Section):
    """Two maps of one band whose difference should hold noise alone."""

    maps: list[str] = Field(min_length=2, max_length=2, description="The two halves.")
    hits: OfSplits = Field("", description="One for both, or one each. The default is the band's.")
    obsmat: OfSplits = Field("", description="The same for the matrix, or its model.")
    passes: list[list[str]] = Field([], description="For each half, `[SKY, SEEN]` of its pass.")
    noise_simulations: list[str] = Field([], description="For each half, a pattern of noise maps.")
