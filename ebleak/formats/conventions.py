"""The spellings of units, frames, pixel orders and polarisation conventions."""

import re

MICROKELVIN = {"K_CMB": 1e6, "mK_CMB": 1e3, "uK_CMB": 1.0}
# These need a frequency. They are in uK_RJ, and in Jy/sr.
RAYLEIGH_JEANS = {"K_RJ": 1e6, "mK_RJ": 1e3, "uK_RJ": 1.0}
JANSKY = {"MJy/sr": 1e6, "kJy/sr": 1e3, "Jy/sr": 1.0}
# The units of a bandpass's frequencies.
GIGAHERTZ = {"GHz": 1.0, "Hz": 1e-9, "MHz": 1e-3, "THz": 1e3, "cm^-1": 29.9792458}
# The roots of the units of spectra, in uK. A dimensionless spectrum is in units of T_CMB^2.
SPECTRUM_UNITS = {"uK": 1.0, "mK": 1e3, "K": 1e6, "dimensionless": 2.7255e6}
CONVENTION_KEYS = ("POLCCONV", "POLCONV", "POL_CONV")
FRAME_NAMES = {"C": "equatorial", "G": "Galactic", "E": "ecliptic"}

# TOAST may write a unit as a multiple of K, such as "1.0 K".
_UNIT = re.compile(
    r"(|1\.0|m|milli|0\.001|u|mu|micro|μ|1e-06)k(?:elvin)?"
    r"(?:cmb|thermodynamic|thermo|(rj|rayleigh-?jeans|antenna|ant))?"
)
# A map is never in millijansky, so the case of the prefix does not matter.
_FLUX = re.compile(r"(m|k|)jy(?:/sr|/steradian|[.*]?sr(?:\^|\*\*)?-1)")
_SQUARE = re.compile(r"(.+?)\s*(?:\^|\*\*)?[({]?[2²][)}]?")
_INVERSE = re.compile(r"1/(.+)|(.+?)\s*(?:\^|\*\*)?[({]?-1[)}]?")
_STOKES = re.compile(r"(?:STOKES)?([ITQU])(?:STOKES|POLARI[SZ]ATION|POL|MAP)?")
_PREFIXES = {"": "K_CMB", "1.0": "K_CMB"} | dict.fromkeys(("m", "milli", "0.001"), "mK_CMB")
_FRAMES = {
    **dict.fromkeys(("C", "Q", "EQUATORIAL", "CELESTIAL", "EQU", "ICRS", "FK5", "RA---CAR"), "C"),
    **dict.fromkeys(("G", "GALACTIC", "GAL", "GLON-CAR"), "G"),
    **dict.fromkeys(("E", "ECLIPTIC", "ECL", "ELON-CAR"), "E"),
}


def parse_unit(text: str) -> str | None:
    """Return the key of MICROKELVIN, RAYLEIGH_JEANS or JANSKY that a text spells, or else None."""
    bare = re.sub(r"[\s_,(){}\[\]$\\]|(?<=k)-", "", text.casefold())
    if match := _FLUX.fullmatch(bare):
        return {"m": "MJy/sr", "k": "kJy/sr", "": "Jy/sr"}[match[1]]
    if match := _UNIT.fullmatch(bare):
        return _PREFIXES.get(match[1], "uK_CMB").replace("CMB", "RJ" if match[2] else "CMB")
    return None


def is_squared(text: str) -> bool:
    """Say whether a text spells the square of a map's unit, or the inverse of that."""
    return is_variance(re.sub(r"^1\s*/|-(?=2\W?$)", "", text.strip()))


def is_variance(text: str) -> bool:
    """Say whether a text spells the square of a map's unit."""
    match = _SQUARE.fullmatch(text.strip())
    return bool(match and not match[1].endswith("-") and parse_unit(match[1]))


def inverted_unit(text: str) -> str | None:
    """Return the temperature whose inverse a text spells, as K for K^-1, or else None."""
    match = _INVERSE.fullmatch(text.strip())
    return parse_unit(match[1] or match[2]) if match else None


def parse_stokes(text: str) -> str | None:
    """Return "I", "Q" or "U", or None if the text is no name of a Stokes parameter."""
    bare = re.sub(r"[\s_-]", "", text.upper())
    match = _STOKES.fullmatch("I" if bare in ("TEMPERATURE", "INTENSITY") else bare)
    return match[1].replace("T", "I") if match else None


def parse_frame(text: str) -> str | None:
    """Return "C", "G" or "E", or None if the text names no known frame."""
    return _FRAMES.get(text.strip().upper())


def parse_order(text: str) -> str | None:
    """Return "RING" or "NESTED", or None if the text names neither."""
    return {"RING": "RING", "NEST": "NESTED", "NESTED": "NESTED"}.get(text.strip().upper())


def parse_convention(text: str) -> str | None:
    """Return "COSMO" or "IAU", or None if the text names neither."""
    return {"COSMO": "COSMO", "HEALPIX": "COSMO", "IAU": "IAU"}.get(text.strip().upper())
