"""The manifest of `ebleak analyse`. Nothing heavy is imported here.

docs/manifest.md is generated from these tables.
"""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PrivateAttr, create_model

from ebleak.config.fit import Fit
from ebleak.config.load import override, parse_toml, validated
from ebleak.config.nulls import NullPair, OfSplits, pair_faults
from ebleak.config.schema import Name, Section
from ebleak.errors import EbleakError, Naming, Setting, as_option
from ebleak.inputs.map_keys import Convention, Frame, MapKeys, Order, reading_faults
from ebleak.inputs.patterns import (
    LEAST_SIMULATIONS,
    PATTERNS,
    count_faults,
    matches,
    pattern_faults,
)
from ebleak.methods.base import Method
from ebleak.methods.config import SECTIONS
from ebleak.methods.table import METHODS, find_method
from ebleak.text import read_text

FORMAT_VERSION = 1
# The Simons Observatory, Planck and WMAP have about twenty bands together.
MOST_BANDS = 64
# The skies and simulations that small maps get at least. Stored folders have it as their default.
USUAL_COUNT = 256
# The keys of a band that hold paths, and those that hold patterns.
PATHS = (
    *("bandpass", "beam", "obsmat", "obsmat_covariance", "hits", "maps", "passes", "templates"),
    *("transfer_spectrum", "leakage_spectrum"),
)
# These patterns are of a pipeline, which a band with `filter_like` takes from the other band.
OF_ONE_PIPELINE = ("transfer_simulations", "transfer_skies", "leakage_simulations")
# These hold one path, or one for each split.
OF_SPLITS = ("obsmat", "obsmat_covariance", "hits")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _angle(value: Any) -> Any:
    if value != "fit" and not (_is_number(value) and abs(value) <= 90):
        raise ValueError('should be "fit", or a number of degrees from -90 to 90')
    return value


def _gain(value: Any) -> Any:
    gains = value if isinstance(value, list) and value else [value]
    if value != "fit" and not all(_is_number(gain) and 1e-3 <= gain <= 1e3 for gain in gains):
        raise ValueError('should be "fit", a number from 0.001 to 1000, or one for each split')
    return value


def _channels(value: Any) -> Any:
    if value not in (["B"], ["E", "B"], ["B", "E"]):
        raise ValueError('should be ["B"] or ["E", "B"]')
    return ["E", "B"] if "E" in value else value


class Spectra(Section):
    """The bins of the band powers, and the mask and taper of every band."""

    bin_width: int = Field(16, ge=2, description="Multipoles per bin.")
    ell_min: int = Field(40, ge=2, description="The lower edge of the first bin.")
    ell_max: int | None = Field(
        None,
        ge=3,
        description="Whole bins up to this multipole are used. The default is 256, or less if the "
        "pixels resolve less.",
    )
    bins: str = Field(
        "", description="A [file of bins](formats.md#binning), in place of the three keys above."
    )
    apodisation_deg: float | None = Field(
        None,
        ge=0,
        le=90,
        description="The apodisation scale of NaMaster's C2 taper, or 0 for none. The default "
        "[depends on the mask](cleaning.md#masks).",
    )
    mask: str = Field("", description="A mask file, at any resolution and in any frame.")
    mask_column: str = Field("", description="The mask's column, if it has several that differ.")
    mask_coord: Frame = Field(
        "", description="The mask's frame, if its header lacks it: C, G or E."
    )
    channels: Annotated[list[str], BeforeValidator(_channels)] = Field(
        ["B"],
        description='With `["E", "B"]`, [EE, EB and BE](analyse.md#ee-and-eb) are written too.',
    )
    window: Literal["shared", "own"] = Field(
        "shared",
        description="Whether all bands [weight the pixels alike](real-skies.md#one-window), or "
        "each has its own footprint and weights.",
    )
    marginalise: bool = Field(
        True,
        description="Whether the [sky in the mask's "
        "holes](real-skies.md#the-sky-in-the-masks-holes) is marginalised.",
    )
    estimator: Literal["ebleak", "namaster"] = Field(
        "ebleak",
        description="The code that computes the transforms, KS purification and mode coupling. "
        "The two [agree](spectra.md#namaster), and ebleak's is faster.",
    )


class Simulations(Section):
    """The simulations that ebleak draws itself, and how it uses yours."""

    seed: int = Field(1, ge=0, description="The seed of every random stream.")
    band_power_error: float = Field(
        0.1,
        ge=0.004,
        le=0.5,
        description="The target for the [Monte Carlo error](analyse.md#monte-carlo-errors) of a "
        "band power, as a share of its error bar. It sets `transfer` and `probes`, unless you do.",
    )
    error_bar_error: float = Field(
        0.05,
        ge=0.003,
        le=0.5,
        description="The target for the relative Monte Carlo error of an error bar. It sets "
        "`count`, unless you do.",
    )
    count: int | None = Field(
        None,
        ge=LEAST_SIMULATIONS,
        le=65535,
        description="The number of simulations of sky and noise that ebleak draws, if the bands "
        "have none of their own.",
    )
    transfer: int | None = Field(
        None,
        ge=2,
        le=65535,
        description="The number of B-only skies, and of E-only skies, that go through each matrix "
        "to give the transfer function and the mean leakage.",
    )
    probes: int = Field(
        0,
        ge=0,
        le=65535,
        description="The number of random maps for each bin that measure the band-power windows. "
        "With 0 ebleak chooses: if you give `transfer` it takes a quarter of that, but from 2 to "
        "32.",
    )
    lensing: float = Field(
        1.0,
        ge=0,
        le=1,
        description="The share of lensing BB power that is left in the maps. ebleak's simulations "
        "and `optimal` assume it. The fit of r holds `A_lens` at it if the data cannot measure "
        "that.",
    )
    refined: int = Field(
        0,
        ge=0,
        le=1000,
        description="How many of the bands' `simulations` [take "
        "passes](passes.md#your-own-simulations), as the data do.",
    )
    transfer_passes: int = Field(
        10,
        ge=2,
        le=1000,
        description="The number of B-only skies that `ebleak refine` lists for each band's "
        "pipeline, to measure the transfer function.",
    )
    sacc: bool | None = Field(
        None,
        description="Whether each simulation gets a SACC file. By default, only your own "
        "simulations do.",
    )


class Band(MapKeys):
    """One frequency band. NAME becomes its tracer's name in the SACC files.

    The files of its patterns are [paired by their numbers](formats.md#numbered-simulations).
    """

    pixel_window: bool = Field(
        False,
        description="Whether the maps are averages over pixels, as maps binned from the real sky "
        "are.",
    )
    angle_deg: Annotated[float | Literal["fit"], BeforeValidator(_angle)] = Field(
        0.0,
        description="The [error of the polarisation angle](real-skies.md#angles-and-gains) to "
        'take out of the maps, or `"fit"` to measure it.',
    )
    gain: Annotated[float | list[float] | Literal["fit"], BeforeValidator(_gain)] = Field(
        1.0,
        description='The gain to divide out of the maps, or a list of one for each split. `"fit"` '
        "measures it relative to the first band with E modes, in the order of their names.",
    )
    obsmat: OfSplits = Field(
        "",
        description="The observation matrix, or with `passes` a model of it. Give a list if each "
        "split has its own.",
    )
    obsmat_order: Order = Field(
        "",
        description="The HEALPix order of the matrix, RING or NESTED. TOAST's files are taken to "
        "be NESTED.",
    )
    obsmat_convention: Convention = Field(
        "", description="The matrix's sign of U, COSMO or IAU. TOAST's files are taken to be COSMO."
    )
    obsmat_covariance: OfSplits = Field(
        "",
        description="For a [noise-weighted matrix](formats.md#observation-matrices), FilterBin's "
        "map `NAME_filtered_cov`, or a list of one for each split.",
    )
    hits: OfSplits = Field(
        "",
        description="A map of hits or inverse noise variances, or a list of one for each split. "
        "`resolvent_weighted` and `optimal` need it.",
    )
    depth_uk_arcmin: float | None = Field(
        None,
        ge=1e-6,
        le=1e6,
        description="The white noise of the coadded map's Q or U, for `optimal`. By default it is "
        "measured from the splits. For [a band of one map](real-skies.md#a-band-of-one-map) it "
        "states the noise.",
    )
    passes: list[list[str]] = Field(
        [],
        description="For passes made [one map at a time](passes.md#one-map-at-a-time): each "
        "split's `[SKY, SEEN]`, which are the last sky and your pipeline's map of it. With "
        "`empty_pass`, give `[SKY, SEEN, EMPTY]`.",
    )
    empty_pass: bool = Field(
        False, description="Whether your pipeline's map of an [empty sky](passes.md) is not zero."
    )
    filter_like: str = Field(
        "",
        description="For [unfiltered maps](satellites.md) such as a satellite's, the name of the "
        "band whose frame, pixels and filters ebleak gives them.",
    )
    templates: list[str] = Field(
        [],
        description="The template after your pipeline's filters, or two for `template_cross`. "
        "With `obsmat`, you may give the unfiltered map that `ebleak template` wrote.",
    )
    simulations: list[str] = Field(
        [],
        description="For each split, a pattern of simulated maps with sky and noise, like the "
        "data.",
    )
    simulation_templates: list[str] = Field(
        [], description="For each of `templates`, a pattern of the simulations' templates."
    )
    noise_simulations: list[str] = Field(
        [],
        description="For each split, a pattern of noise maps, in place of `simulations`. ebleak "
        "adds the skies.",
    )
    transfer_simulations: str = Field(
        "", description="A pattern of filtered B-only skies, the same ones in every band."
    )
    transfer_spectrum: str = Field(
        "", description="A table of the input BB of `transfer_simulations`, with the beam included."
    )
    transfer_skies: str = Field(
        "",
        description="In place of `transfer_spectrum`, a pattern of the same skies before "
        "filtering. They calibrate the transfer function of `obsmat`.",
    )
    leakage_simulations: str = Field(
        "", description="A pattern of filtered E-only skies, the same ones in every band."
    )
    leakage_spectrum: str = Field(
        "",
        description="A table of the input EE of `leakage_simulations`, with the beam included. "
        "The default is Planck's EE, through the band's beam.",
    )
    nulls: dict[Name, NullPair] = Field(default_factory=dict)
    _like: "Band | None" = PrivateAttr(None)

    @property
    def like(self) -> "Band | None":
        """The keys of the band that `filter_like` names."""
        return self._like

    @property
    def given_angle_deg(self) -> float:
        """The angle that is taken out before any is fitted."""
        return 0.0 if self.angle_deg == "fit" else self.angle_deg

    @property
    def has_own_splits(self) -> bool:
        """Whether its splits differ in their matrices or hits."""
        return any(len(set(named_files(self, key))) > 1 for key in OF_SPLITS)

    @property
    def has_own_matrices(self) -> bool:
        """Whether its splits were filtered apart."""
        return len(set(named_files(self, "obsmat"))) > 1

    def file_of(self, key: str, split: int) -> str:
        """Return a split's file under one of OF_SPLITS, which may be none."""
        value = getattr(self, key)
        return value if isinstance(value, str) else value[split]

    def patterns(self, key: str) -> list[str]:
        """Return the patterns of one of PATTERNS."""
        value = getattr(self, key)
        return [value] if isinstance(value, str) and value else list(value)


class _Manifest(Section):
    format_version: int = Field(FORMAT_VERSION, ge=1, description="The version of this format.")
    title: str = Field("ebleak analysis", description="The heading of the report.")
    method: str = Field(
        description="The method, from [the table of methods](config.md#the-methods)."
    )
    compare: list[str] = Field(
        [],
        description="Further methods to run on the same data. Each writes to a subfolder of its "
        "name.",
    )
    passes: str = Field("", description="The folder that [`ebleak refine`](passes.md) wrote.")
    blind: bool = Field(
        False, description="Whether the data's BB and r are withheld from the results."
    )
    figures: bool = Field(True, description="Whether the report has figures.")
    spectra: Spectra = Spectra()
    simulations: Simulations = Simulations()
    fit: Fit = Fit()
    bands: dict[Name, Band] = Field(min_length=1, max_length=MOST_BANDS)

    @property
    def definition(self) -> type[Method]:
        """The method's class."""
        return find_method(self.method)

    @property
    def methods(self) -> list[str]:
        """The method, and those that it is compared with."""
        return [self.method, *self.compare]

    @property
    def settings(self) -> Any:
        """The method's own table."""
        section = self.definition.section
        return getattr(self, section) if section else Section()

    def has(self, key: str) -> bool:
        """Say whether any band has this key."""
        return any(getattr(band, key) for band in self.bands.values())


if TYPE_CHECKING:
    Manifest = _Manifest
else:
    Manifest = create_model("Manifest", __base__=_Manifest, __module__=__name__, **SECTIONS)


def _anchored(value: Any, start: str) -> Any:
    if isinstance(value, list):
        return [_anchored(item, start) for item in value]
    if isinstance(value, str) and value:
        return str(start / Path(os.path.expanduser(value)))  # noqa: PTH111
    return value


def _tables(named: Any) -> list[dict[str, Any]]:
    return [x for x in named.values() if isinstance(x, dict)] if isinstance(named, dict) else []


def _anchor_paths(settings: dict[str, Any], folder: Path) -> None:
    """Make relative paths absolute. In a pattern, the folder's own name is no wildcard."""
    base, bands = str(folder.absolute()), settings.get("bands")
    places = [(settings.get("spectra"), key, base) for key in ("bins", "mask")]
    places.append((settings, "passes", base))
    pairs = [pair for band in _tables(bands) for pair in _tables(band.get("nulls"))]
    for band in (*_tables(bands), *pairs):
        places += [(band, key, base) for key in PATHS]
        places += [(band, key, glob.escape(base)) for key in PATTERNS]
    for table, key, start in places:
        if isinstance(table, dict) and key in table:
            table[key] = _anchored(table[key], start)


def named_files(band: Band, key: str) -> list[str]:
    """Return the paths of one of PATHS."""
    value = getattr(band, key)
    rows = [[value]] if isinstance(value, str) else [x if key == "passes" else [x] for x in value]
    return [name for row in rows for name in row if name]


def _pass_faults(manifest: Manifest, band: Band) -> Iterator[str]:
    if any(len(files) != 2 + band.empty_pass for files in band.passes):
        if band.empty_pass:
            yield ".passes should be [SKY, SEEN, EMPTY] for each split, since it has empty_pass."
        else:
            yield '.passes should be pairs, as in [["sky_a.fits", "seen_a.fits"], ...].'
    if band.empty_pass and not (band.passes or manifest.passes):
        yield ".empty_pass would have no effect without passes. Leave it out."
    if manifest.passes:
        for key in ("passes", "transfer_simulations", "leakage_simulations", "templates"):
            if getattr(band, key):
                yield f".{key} cannot go with a folder of passes, which replaces it. Leave it out."


def _like_faults(manifest: Manifest, band: Band) -> Iterator[str]:
    if not band.filter_like:
        return
    like = band.like
    if like is None or like.filter_like:
        yield f".filter_like is {band.filter_like!r}. Name a band that has been filtered itself."
        return
    for key in ("obsmat", "passes", "empty_pass", "templates", *OF_ONE_PIPELINE):
        if getattr(band, key):
            yield f".{key} cannot go with filter_like, which gives the filters. Leave it out."
    is_known = manifest.passes or (like.obsmat and not like.transfer_spectrum)
    if (not is_known and (like.passes or like.transfer_simulations)) or like.leakage_simulations:
        yield (
            f".filter_like needs the filters of {band.filter_like} as a matrix or as a folder of "
            "passes. Give one, in place of its simulations of the transfer and the leakage."
        )


def _key_faults(manifest: Manifest, band: Band) -> Iterator[str]:
    """Yield what is wrong with the keys of one band. Each text follows the band's own key."""
    method, name, splits = manifest.definition, manifest.method, len(band.maps)
    yield from reading_faults(band)
    yield from _pass_faults(manifest, band)
    yield from _like_faults(manifest, band)
    filtered = band.like or band
    has_matrix = filtered.obsmat or filtered.passes or manifest.passes
    if "matrix" in method.needs and not has_matrix:
        yield (
            f".obsmat is missing, and the method {name} purifies with it. Add it, or make passes "
            "with `ebleak refine`."
        )
    if "hits" in method.needs and not (band.hits or filtered.hits):
        yield f".hits is missing, and the method {name} weights by them. Add it."
    if "depth" in method.needs and splits < 2 and band.depth_uk_arcmin is None:
        yield ".depth_uk_arcmin is missing, and one map cannot show it. Add it."
    if len(band.templates) != method.templates:
        yield f".templates has {len(band.templates)}. The method {name} takes {method.templates}."
    if len(band.simulation_templates) != (method.templates if band.simulations else 0):
        yield ".simulation_templates needs a pattern for each template, if there are simulations."
    for key in ("passes", "simulations", "noise_simulations", "gain", *OF_SPLITS):
        if isinstance(value := getattr(band, key), list) and len(value) not in (0, splits):
            yield f".{key} has {len(value)} entries for {splits} maps. Give one for each split."
    for key in ("transfer_simulations", "leakage_simulations", "simulation_templates"):
        if getattr(band, key) and band.has_own_matrices:
            yield f".{key} are of one filter, and the splits have their own. Leave them out."
    if band.gain == "fit" and band is manifest.bands[min(manifest.bands)]:
        yield '.gain cannot be "fit", since the others are measured by this band. Give a number.'
    if "fit" in (band.gain, band.angle_deg) and all(
        len(x.maps) < 2 for x in manifest.bands.values()
    ):
        yield " asks for a fit, which needs a band of two splits or more. Give a number."
    if band.simulations and band.noise_simulations:
        yield " has both simulations and noise_simulations. Leave one out."
    if bool(band.transfer_simulations) != (
        bool(band.transfer_spectrum) ^ bool(band.transfer_skies)
    ):
        yield ".transfer_simulations goes with either transfer_spectrum or transfer_skies."
    takes_depth = splits == 1 or any("depth" in find_method(x).needs for x in manifest.methods)
    idle = {
        "depth_uk_arcmin": not takes_depth and f"on the method {name}",
        "passes": method.templates and f"on the method {name}",
        "leakage_spectrum": not band.leakage_simulations and "without leakage_simulations",
    }
    for key in ("obsmat_order", "obsmat_convention", "obsmat_covariance"):
        idle[key] = not band.obsmat and "without obsmat"
    idle["transfer_skies"] = not has_matrix and "without obsmat"
    if splits > 1 and not has_matrix:
        idle["noise_simulations"] = "without obsmat, through which the skies go"
    for key, reason in idle.items():
        if reason and getattr(band, key):
            yield f".{key} would have no effect {reason}. Leave it out."


def file_faults(band: Band) -> Iterator[str]:
    """Yield what is wrong with the paths of one band. Each text follows the band's own key."""
    for key in PATHS:
        for name in named_files(band, key):
            # FilterBin's slices are given by a root that is no file.
            slices = key == "obsmat" and matches(f"{glob.escape(name)}.*.npy")
            if not (slices or os.path.exists(name)):  # noqa: PTH110
                yield f".{key} names {name}, which does not exist. Check the path."
    if len({os.path.realpath(name) for name in band.maps}) < len(band.maps):
        yield ".maps names one file twice. Splits must have independent noise."


def _faults(manifest: Manifest) -> Iterator[str]:
    spectra = manifest.spectra
    if len({name.lower() for name in manifest.bands}) < len(manifest.bands):
        yield "two bands differ only in the case of their names, which FITS does not keep."
    if spectra.bins and spectra.model_fields_set & {"bin_width", "ell_min", "ell_max"}:
        yield "spectra.bins replaces bin_width, ell_min and ell_max. Leave those out."
    if not spectra.mask and (spectra.mask_column or spectra.mask_coord):
        yield "spectra.mask_column and mask_coord would have no effect without spectra.mask."
    for key in ("bins", "mask"):
        if (name := getattr(spectra, key)) and not os.path.exists(name):  # noqa: PTH110
            yield f"spectra.{key} names {name}, which does not exist. Check the path."
    if len(manifest.bands) == 1 and len(next(iter(manifest.bands.values())).maps) == 1:
        yield "one map has no cross spectrum. Give its splits, or use `ebleak spectra`."
    for name, band in manifest.bands.items():
        of_keys = (*_key_faults(manifest, band), *pair_faults(band))
        for fault in (*of_keys, *file_faults(band), *pattern_faults(band)):
            yield f"bands.{name}{fault}"
    yield from count_faults({name: with_skies(band) for name, band in manifest.bands.items()})
    if unknown := set(manifest.fit.bands) - set(manifest.bands):
        yield f"fit.bands has {', '.join(sorted(unknown))}, which is no band. Check the name."
    if refined := manifest.simulations.refined:
        counts = [
            len(matches(x.simulations[0])) if x.simulations else 0 for x in manifest.bands.values()
        ]
        if not manifest.passes:
            yield "simulations.refined would have no effect without passes. Name their folder."
        elif not 2 <= refined <= min(counts):
            yield (
                f"simulations.refined is {refined}, and the bands have {min(counts)} simulations "
                "each. Give every band `simulations`, and refine two or more of them."
            )


def with_skies(band: Band) -> Band:
    """Return a band with the `transfer_skies` of any that it is filtered like, for both keys."""
    if band.like is None:
        return band
    skies = band.like.transfer_skies
    return band.model_copy(update={"transfer_skies": skies, "transfer_simulations": skies})


def for_method(manifest: Manifest, name: str) -> Manifest:
    """Return the manifest of one of its `methods`, with only the templates that this takes."""
    others = [other for other in manifest.methods if other != name]
    bands = manifest.bands
    if not find_method(name).templates and any(find_method(x).templates for x in others):
        none = {"templates": list[str](), "simulation_templates": list[str]()}
        bands = {key: band.model_copy(update=none) for key, band in bands.items()}
    return manifest.model_copy(update={"method": name, "compare": others, "bands": bands})


def manifest_tables(path: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Return the tables of a manifest as they stand, with absolute paths."""
    settings = parse_toml(read_text(path, "manifest"), path, "maps", FORMAT_VERSION)
    _anchor_paths(settings, path.parent)
    for assignment in overrides:
        override(Manifest, settings, assignment)
    _anchor_paths(settings, Path())
    return settings


def manifest_of(settings: dict[str, Any], path: Path) -> Manifest:
    """Return a manifest whose keys are each valid, with the bands in the order of their names."""
    manifest = validated(Manifest, settings, path)
    for band in manifest.bands.values():
        band._like = manifest.bands.get(band.filter_like)
    for number, name in enumerate(manifest.methods):
        key = "compare has" if number else "method is"
        if name not in METHODS:
            raise EbleakError(f"{path}: {key} {name!r}. Use {', '.join(METHODS)}.")
        if name in manifest.methods[:number]:
            raise EbleakError(f"{path}: {key} {name!r}, which is run already. Leave it out.")
    # BBPower looks each pair up in this order.
    return manifest.model_copy(update={"bands": dict(sorted(manifest.bands.items()))})


def manifest_faults(manifest: Manifest) -> list[str]:
    """Return what is wrong with a manifest's keys together, and with the paths that they name."""
    each = (_faults(for_method(manifest, name)) for name in manifest.methods)
    return list(dict.fromkeys(fault for faults in each for fault in faults))


def load_manifest(path: Path, overrides: Sequence[str] = ()) -> Manifest:
    """Return a manifest that has none of the `manifest_faults`."""
    manifest = manifest_of(manifest_tables(path, overrides), path)
    if faults := manifest_faults(manifest):
        raise EbleakError(f"{path}: " + "\n  ".join(faults))
    return manifest


def as_key(band: str) -> Naming:
    """Return how a manifest names the settings of one of its bands."""

    def name_of(setting: Setting) -> str:
        name = setting.name.removeprefix("map_")
        if name in Spectra.model_fields:
            return f"spectra.{name}"
        if name in Band.model_fields:
            return f"bands.{band}.{name}"
        table, _, part = name.rpartition("_")
        if table in Band.model_fields:  # A file's own options have no keys.
            return f"in the header of bands.{band}.{table} its {part}"
        return as_option(setting)

    return name_of
