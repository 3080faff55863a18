"""Checks of a config's filters and focal plane. Only a chain or a file needs heavy imports."""

from ebleak.config.schema import Config, Filters
from ebleak.errors import EbleakError
from ebleak.ground.filters.table import parse_chain

_DEFAULTS = Filters()


def _check_chain(filters: Filters) -> None:
    parse_chain(filters.chain, "filters.chain")
    for key in ("poly_order", "ground_order"):
        if getattr(filters, key) != getattr(_DEFAULTS, key):
            raise EbleakError(
                f"filters.{key} would have no effect beside filters.chain. Leave it out, or add "
                f'{{ kind = "filterbin", {key} = {getattr(filters, key)} }} to the chain.'
            )
    if filters.common_mode:
        raise EbleakError(
            "filters.common_mode needs one filter for all detectors, which a chain does not have. "
            "Turn one of them off."
        )
    if filters.route == "toast":
        raise EbleakError('FilterBin cannot run filters.chain. Set filters.route = "auto".')


def check_ground(config: Config) -> None:
    """Raise an EbleakError for the first fault in the chains or the focal plane."""
    pixels = config.instrument.pixels
    if config.filters.chain:
        _check_chain(config.filters)
    parse_chain(config.model.chain, "model.chain")
    if config.instrument.file:
        from ebleak.ground.plane import check_plane, pixel_count

        check_plane(config.instrument)
        pixels = pixel_count(config.instrument)
    if config.filters.common_mode and pixels <= config.subset.pixel_step:
        raise EbleakError(
            "filters.common_mode removes all the data of a lone pixel. Raise instrument.pixels, or "
            "lower subset.pixel_step."
        )
