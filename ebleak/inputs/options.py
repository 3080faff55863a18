"""What a manifest asks of the road, with the counts that its Monte Carlo errors need."""

from collections.abc import Sequence
from pathlib import Path

from ebleak.errors import EbleakError, Setting
from ebleak.formats.binning import read_binning
from ebleak.geometry.grid import Grid
from ebleak.inputs.manifest import USUAL_COUNT, Manifest
from ebleak.pipeline import counts
from ebleak.pipeline.dataset import Band, Options
from ebleak.spectra.bins import Bins, even_bins

# Maps of up to so many values cost little, and get more skies than the errors need.
SMALL_MAP = 20000
# The bins end here by default.
HIGHEST_ELL = 256


def options_of(manifest: Manifest, bands: Sequence[Band], bins: Bins) -> Options:
    """Return a manifest's options. Any count that it gives is kept."""
    runs = manifest.simulations
    is_small = max(band.patch.size for band in bands) <= SMALL_MAP
    fewest = USUAL_COUNT if is_small else 0
    simulations = runs.count or max(
        counts.simulations_for(runs.error_bar_error, bins.asked.size), fewest
    )
    skies, probes, leakage_skies = runs.transfer, runs.probes or None, None
    if skies is None:
        error = runs.band_power_error
        skies = leakage_skies = max(counts.count_for(error), fewest)
        if not is_small:
            probes = probes or counts.count_for(error, counts.SCATTER_OF_PROBE)
            if manifest.definition.kind == "purified":
                leakage_skies = counts.count_for(error, counts.SCATTER_OF_PURIFIED)
    return Options(
        seed=runs.seed,
        skies=skies,
        probes=probes,
        leakage_skies=leakage_skies,
        simulations=simulations,
        lensing=runs.lensing,
        ee=True,
        of_splits=True,
        reports_e="E" in manifest.spectra.channels,
        estimator=manifest.spectra.estimator,
    )


def bins_of(manifest: Manifest, grid: Grid, fsky: float) -> Bins:
    """Return a manifest's bins, for maps on a grid that cover this share of the sky."""
    spectra = manifest.spectra
    if spectra.bins:
        return Bins.around(read_binning(Path(spectra.bins)), grid, fsky)
    highest = spectra.ell_max or min(HIGHEST_ELL, grid.resolved)
    if highest > grid.resolved:
        raise EbleakError(
            Setting("ell_max"),
            f" = {highest} is beyond what maps resolve with {grid}. Lower it to {grid.resolved}.",
        )
    return Bins.around(even_bins(spectra.ell_min, highest, spectra.bin_width), grid, fsky)
