"""Remove E-to-B leakage from filtered CMB maps.

The names in `__all__` are the public interface, with `ebleak.toast_ops`; docs/api.md describes
them. Each is imported on first use, so importing ebleak loads neither numpy nor MPI.
"""

import importlib
from typing import TYPE_CHECKING

from ebleak import caches
from ebleak.version import __version__ as __version__

caches.shelter_libraries()

_HOMES = {
    "api.coarsening": ("coarsen_map",),
    "inputs.matrices": ("read_obsmat",),
    "pipeline.passes": ("apply_pass",),
    "api.refinement": ("PassReport", "Refined", "refine_map"),
    "api.purification": ("Purifier", "Resolvent", "purify_map", "solve_purification"),
    "inputs.satellite": ("make_template", "noise_from_halves"),
    "api.estimator": ("SpectrumEstimator",),
    "pipeline.templates": ("subtract_template",),
    "spectra.windows": ("make_window",),
    "errors": ("EbleakError", "EbleakWarning"),
    "formats.band_powers": ("BandPowers",),
    "formats.maps": ("SkyMap", "read_map", "write_map"),
    "formats.masks": ("read_mask",),
    "formats.obsmat": ("ObservationMatrix",),
    "formats.purification": ("Purification", "read_purification", "write_purification"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)

if TYPE_CHECKING:
    from ebleak.api.coarsening import coarsen_map as coarsen_map
    from ebleak.api.estimator import SpectrumEstimator as SpectrumEstimator
    from ebleak.api.purification import Purifier as Purifier
    from ebleak.api.purification import Resolvent as Resolvent
    from ebleak.api.purification import purify_map as purify_map
    from ebleak.api.purification import solve_purification as solve_purification
    from ebleak.api.refinement import PassReport as PassReport
    from ebleak.api.refinement import Refined as Refined
    from ebleak.api.refinement import refine_map as refine_map
    from ebleak.errors import EbleakError as EbleakError
    from ebleak.errors import EbleakWarning as EbleakWarning
    from ebleak.formats.band_powers import BandPowers as BandPowers
    from ebleak.formats.maps import SkyMap as SkyMap
    from ebleak.formats.maps import read_map as read_map
    from ebleak.formats.maps import write_map as write_map
    from ebleak.formats.masks import read_mask as read_mask
    from ebleak.formats.obsmat import ObservationMatrix as ObservationMatrix
    from ebleak.formats.purification import Purification as Purification
    from ebleak.formats.purification import read_purification as read_purification
    from ebleak.formats.purification import write_purification as write_purification
    from ebleak.inputs.matrices import read_obsmat as read_obsmat
    from ebleak.inputs.satellite import make_template as make_template
    from ebleak.inputs.satellite import noise_from_halves as noise_from_halves
    from ebleak.pipeline.passes import apply_pass as apply_pass
    from ebleak.pipeline.templates import subtract_template as subtract_template
    from ebleak.spectra.windows import make_window as make_window
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"ebleak.{home}"), name)
        raise AttributeError(f"module 'ebleak' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
