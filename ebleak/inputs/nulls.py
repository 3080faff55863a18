"""A named null test as a manifest of its own. Nothing heavy is imported here."""

from pathlib import Path
from typing import Any

from ebleak.inputs.manifest import Band, Manifest

# The keys of a band that are about its own splits, or that only band powers need.
_NOT_INHERITED = (
    *("angle_deg", "gain", "nulls", "simulations", "simulation_templates"),
    *("transfer_simulations", "transfer_spectrum", "transfer_skies"),
    *("leakage_simulations", "leakage_spectrum"),
)


def _matrix_keys(band: Band, name: str) -> dict[str, Any]:
    """Return a test's `obsmat` and `obsmat_covariance`, which are its band's unless given."""
    keys, pair = ("obsmat", "obsmat_covariance"), band.nulls[name]
    if pair.obsmat:
        return {key: getattr(pair, key) for key in keys}
    if band.has_own_matrices:
        return {key: getattr(band, key) for key in keys}
    return {key: band.file_of(key, 0) for key in keys}


def null_manifest(manifest: Manifest, band: str, name: str) -> Manifest:
    """Return the manifest of one band whose two splits are the halves of a named test.

    No angle or gain is taken out of them, since the band's may yet have to be fitted.
    """
    keys = manifest.bands[band]
    pair = keys.nulls[name]
    update = {
        key: Band.model_fields[key].get_default(call_default_factory=True) for key in _NOT_INHERITED
    }
    update |= _matrix_keys(keys, name)
    update |= {key: getattr(pair, key) for key in ("maps", "passes", "noise_simulations")}
    update["hits"] = pair.hits or keys.file_of("hits", 0)
    if "depth" not in manifest.definition.needs:
        update["depth_uk_arcmin"] = None
    folder = manifest.passes
    if folder and not keys.filter_like:
        folder = str(Path(folder, "nulls", band, name))
    return manifest.model_copy(
        update={
            "bands": {band: keys.model_copy(update=update)},
            "compare": [],
            "passes": folder,
            "simulations": manifest.simulations.model_copy(update={"refined": 0}),
        }
    )
