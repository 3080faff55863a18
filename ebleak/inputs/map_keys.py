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
        description="One map for each split. The splits must have independent noise.",
    )
    frequency_ghz: float | None = Field(
        None, gt=0, le=10000, description="The band's frequency. Give either this or `bandpass`."
    )
    bandpass: str = Field(
        "",
        description="A [table](formats.md#bandpasses) of the band's transmission against "
        "frequency.",
    )
    bandpass_units: Literal["", "GHz", "Hz", "MHz", "THz", "cm^-1"] = Field(
        "", description="The unit of the bandpass's frequencies, if its heading does not give one."
    )
    bandpass_column: Column = Field(
        "",
        description="The column that holds the transmission, by name or by number from 1, or the "
        "FITS extension that holds the table.",
    )
    bandpass_response: Literal["", "intensity", "rayleigh-jeans"] = Field(
        "",
        description="Whether the bandpass is the response to intensity, which is the default, or "
        "to a Rayleigh-Jeans source.",
    )
    fwhm_arcmin: float | None = Field(
        None,
        ge=0,
        le=1200,
        description="The FWHM of a Gaussian beam, or 0 for none. Give either this or `beam`.",
    )
    beam: str = Field("", description="A [table](formats.md#beams) of b_l, in text or FITS.")
    beam_column: Column = Field(
        "", description="The column of `beam` to use, by name or by number from 1."
    )
    beam_rescale: bool | None = Field(
        None,
        description="If true, `beam` is scaled to begin at 1. If false, it is taken to be "
        "normalised as the maps are. By default ebleak [judges from the table](formats.md#beams).",
    )
    hits_column: Column = Field(
        "", description="The column of `hits` to use, by name or by number from 1."
    )
    units: Units = Field(
        "",
        description="The unit of all the band's maps: K, mK or uK, one of those with `_RJ`, or "
        "MJy/sr. This key and the next four override [the header](formats.md#maps).",
    )
    coord: Frame = Field(
        "", description="The maps' frame: C (equatorial), G (Galactic) or E (ecliptic)."
    )
    order: Order = Field("", description="The maps' HEALPix order: RING or NESTED.")
    convention: Convention = Field("", description="The maps' sign of U: COSMO or IAU.")
    columns: list[str] = Field(
        [], description="The names of the maps' Stokes columns: Q and U, or I, Q and U."
    )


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
