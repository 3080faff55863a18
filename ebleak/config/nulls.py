"""The keys of a named null test in a manifest."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Protocol

from pydantic import BeforeValidator, Field

from ebleak.config.schema import Section


def _files(value: Any) -> Any:
    names = value if isinstance(value, list) else [value]
    if not all(isinstance(name, str) for name in names) or (names is value and not all(names)):
        raise ValueError("should be a file, or a list of one for each split")
    return value or ""


OfSplits = Annotated[str | list[str], BeforeValidator(_files)]


class NullPair(Section):
    """Two maps of one band, whose difference [should hold noise alone](nulls.md)."""

    maps: list[str] = Field(
        min_length=2, max_length=2, description="The maps of the two halves of the data."
    )
    hits: OfSplits = Field(
        "",
        description="One hit map for both halves, or one for each in the same unit. The default "
        "is the band's.",
    )
    obsmat: OfSplits = Field(
        "",
        description="One observation matrix or model for both halves, or one for each. The "
        "default is the band's.",
    )
    obsmat_covariance: OfSplits = Field(
        "", description="As a band's `obsmat_covariance`, for this test's own `obsmat`."
    )
    passes: list[list[str]] = Field(
        [],
        description="For each half, `[SKY, SEEN]`: the sky of its last pass, and your pipeline's "
        "map of that sky.",
    )
    noise_simulations: list[str] = Field(
        [],
        description="For each half, a pattern of noise maps. Otherwise the band "
        "[gives the noise](nulls.md#the-expected-noise).",
    )


class HasNulls(Protocol):
    """A band of a manifest."""

    @property
    def maps(self) -> list[str]:
        """Its splits."""

    @property
    def nulls(self) -> Mapping[str, NullPair]:
        """Its named tests."""

    @property
    def has_own_matrices(self) -> bool:
        """Whether its splits were filtered apart."""


def pair_faults(band: HasNulls) -> Iterator[str]:
    """Yield what is wrong with a band's named tests. Each text follows the band's own key."""
    if len({name.lower() for name in band.nulls}) < len(band.nulls):
        yield ".nulls has two names that differ only in their case. Rename one."
    for name, pair in band.nulls.items():
        for key in ("hits", "obsmat", "obsmat_covariance", "passes", "noise_simulations"):
            if isinstance(value := getattr(pair, key), list) and len(value) not in (0, 2):
                yield f".nulls.{name}.{key} has {len(value)} entries. Give one for each half."
        if any(len(files) != 2 for files in pair.passes):
            yield f'.nulls.{name}.passes should be pairs, as in [["sky.fits", "seen.fits"], ...].'
        if not pair.obsmat and band.has_own_matrices and len(band.maps) != 2:
            yield (
                f".nulls.{name}.obsmat is missing, and the band has one for each of its "
                f"{len(band.maps)} splits. Give that of each half."
            )
        if pair.obsmat_covariance and not pair.obsmat:
            yield f".nulls.{name}.obsmat_covariance goes with an obsmat of its own. Leave it out."
