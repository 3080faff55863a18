"""The keys of a manifest that say how a band's files are read. Nothing heavy is imported here."""

from collections.abc import Callable, Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ebleak.config.schema import Section
from ebleak.formats.conventions import parse_convention, parse_frame, parse_order, parse_unit

# The Simons Observatory, Planck and WMAP have bands of up to eight splits.
MOST_SPLITS = 64


def _spelt(parse: Callable[[str], str | None], choices: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        if isinstance(value, str) and value and parse(value) is None:
            raise ValueError(f"should be {choices}")
        return parse(value) if isinstance(value, str) and value else value

    return BeforeValidator(check)


Units = Annotated[str, _spelt(parse_unit, "K, mK or uK, one of those with _RJ, or MJy/sr")]
Frame = Annotated[str, _spelt(parse_frame, "C, G or E")]
Order = Annotated[str, _spelt(parse_order, "RING or NESTED")]
Convention = Annotated[str, _spelt(parse_convention, "COSMO or IAU")]
Column = Annotated[str, BeforeValidator(lambda x: str(x) if type(x) is int else x)]


class MapKeys(Section):
    """A band's maps, its frequencies and its beam."""

    maps: list[str] = Field(
        min_length=1,
        max_length=MOST_SPLITS,
        description=f"One for each split, with independent noise: at most {MOST_SPLITS}.",
    )
    frequency_ghz: float | None = Field(None, gt=0, le=10000, description="Give this or the next.")
    bandpass: str = Field("", description="A [table](formats.md#bandpasses) of its transmission.")
    bandpass_units: Literal["", "GHz", "Hz", "MHz", "THz", "cm^-1"] = Field(
        "", description="Those of its frequencies, if its heading does not give them."
    )
    bandpass_column: Column = Field(
        "", description="The transmission's name or number from 1, or else a FITS extension."
    )
    bandpass_response: Literal["", "intensity", "rayleigh-jeans"] = Field(
        "", description="What the table is a response to. The default is intensity."
    )
    fwhm_arcmin: float | None = Field(
        None, ge=0, le=1200, description="A Gaussian beam, or 0 for none. Give this or the next."
    )
    beam: str = Field("", description="A [table](formats.md#beams) of b_l, in text or FITS.")
    beam_column: Column = Field("", description="Its name or its number from 1, among several.")
    beam_rescale: bool | None = Field(
        None, description="Whether it is scaled to begin at 1, or is normalised as the maps are."
    )
    hits_column: Column = Field("", description="As `--hits-column`.")
    units: Units = Field("", description="As `--map-units`, for all of the band's maps.")
    coord: Frame = Field("", description="As `--map-coord`.")
    order: Order = Field("", description="As `--map-order`.")
    convention: Convention = Field("", description="As `--map-convention`.")
    columns: list[str] = Field([], description="As `--map-columns`.")


def reading_faults(band: MapKeys) -> Iterator[str]:
    """Yield what is wrong with these keys. Each text follows the band's own key."""
    for number, file in (("frequency_ghz", "bandpass"), ("fwhm_arcmin", "beam")):
        if (getattr(band, number) is None) != bool(getattr(band, file)):
            yield f" needs either {number} or {file}. Give one of them."
    for key in sorted(band.model_fields_set & MapKeys.model_fields.keys()):
        file = key.partition("_")[0]
        is_set = file in ("bandpass", "beam", "hits") and getattr(band, key) not in ("", None)
        if is_set and not getattr(band, file):
            yield f".{key} would have no effect without {file}. Leave it out."
