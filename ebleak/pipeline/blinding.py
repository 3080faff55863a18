"""What a blinded analysis may show. Whatever is not let through here is withheld.

The data's BB reaches further than its own band powers. ebleak's own simulations are drawn from a
smooth fit to it, so their spectra, the fiducial and the error bars all give it away. So do those of
EE, whose foregrounds are scaled from that fit, and the ratios of two methods' error bars.
"""

from typing import Any

from ebleak.pipeline.road import Road

# These entries of a summary hold nothing of the data's BB, or are sifted below.
_ENTRIES = (
    *("format_version", "ebleak_version", "ell", "bins", "bands", "spectra", "covariance"),
    *(
        "nulls",
        "null_summary",
        "calibration",
        "matrix_check",
        "monte_carlo",
        "passes",
        "lone_bands",
    ),
)
# These columns of a spectrum never depend on it.
_OF_INSTRUMENT = ("noise", "transfer", "leakage")
_OF_SIMULATIONS = ("fiducial", "error", "simulated")


def simulations_are_blind(road: Road) -> bool:
    """Say whether the simulations, the fiducial and the covariance owe nothing to the data's BB.

    That takes the user's own skies. A fitted gain adds its error, times BB, to the covariance.
    """
    has_fitted_gain = any(removed.gain_is_fitted for removed in road.removed)
    return bool(road.simulated) and not road.counts.simulations and not has_fitted_gain


def _only(entry: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key in keys}


def blinded(summary: dict[str, Any], *, with_simulations: bool) -> dict[str, Any]:
    """Return what may be shown of the results, `with_simulations` if those are blind."""
    columns = _OF_INSTRUMENT + (_OF_SIMULATIONS if with_simulations else ())
    shown: dict[str, Any] = _only(summary, _ENTRIES) | {"spectra": {}}
    for pair, spectra in summary["spectra"].items():
        shown["spectra"][pair] = _only(spectra, columns) | {
            channel: _only(spectra[channel], (*columns, "coadded"))
            for channel in ("EE", "EB", "BE")
            if channel in spectra
        }
    if "passes" in shown:
        shown["passes"] = {band: x | {"left": None} for band, x in summary["passes"].items()}
    return shown
