"""The processor time that a method takes for each map of a block, on one thread.

`benchmarks.real_size` runs it as `python -m benchmarks.one_map FOLDER METHOD MAPS`.
It writes FOLDER/one_map.json.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from pixell import enmap

import ebleak
from ebleak.api.purification import method_of
from ebleak.methods.optimal import Optimal

DEPTH_UK_ARCMIN, FWHM_ARCMIN = 2.6, 30


def seconds(work: Callable[[], Any]) -> float:
    """Return the processor time of some work."""
    begun = time.process_time()
    work()
    return time.process_time() - begun


def peers(matrix: Any, maps: Any) -> dict[str, float]:
    """Return the seconds for each map of R, of ducc0's pair of transforms, and of NaMaster's KS."""
    import pymaster as nmt

    from ebleak.geometry.transforms import Transforms

    patch, single = matrix.patch, maps.astype(np.float32)
    transforms, window = Transforms(patch), ebleak.make_window(matrix.footprint)
    field, qu = maps[0].view(complex), np.asarray(patch.expand(maps[0]))
    wcs = enmap.enmap(window).wcs
    limits = {"lmax": patch.lmax, "lmax_mask": patch.lmax, "n_iter": 0, "n_iter_mask": 0}

    def ks() -> None:
        pure = nmt.NmtField(np.asarray(window), qu, wcs=wcs, purify_b=True, **limits)
        nmt.compute_coupled_cell(pure, pure)

    works = {
        "r": (lambda: matrix.apply(single), len(maps)),
        "ducc0_pair": (lambda: transforms.spin_field(transforms.spin_modes(field, 2, 2), 2), 1),
        "namaster_ks": (ks, 1),
    }
    return {
        name: float(np.median([seconds(work) for _ in range(3)])) / count
        for name, (work, count) in works.items()
    }


def main(folder: Path, name: str, count: int) -> None:
    """Time the set-up, and then a block of maps of white E and B with noise."""
    matrix, hits = ebleak.read_obsmat(folder / "matrix.h5"), enmap.read_map(f"{folder}/hits.fits")
    known: dict[str, Any] = {"depth_uk_arcmin": DEPTH_UK_ARCMIN, "fwhm_arcmin": FWHM_ARCMIN}
    purifier = ebleak.Purifier(name, matrix, hits, **(known if name == "optimal" else {}))
    method = method_of(purifier)
    maps = matrix.apply(np.random.default_rng(0).standard_normal((count, matrix.patch.size)))
    result = {
        "values": matrix.patch.size,
        "maps": count,
        "set_up_seconds": seconds(lambda: method.apply(maps[:0])),
        "seconds": seconds(lambda: method.apply(maps)) / count,
        "memory_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "matrix_gb": (folder / "matrix.h5").stat().st_size / 1e9,
    }
    if isinstance(method, Optimal):
        result |= {"steps": method.amplitudes.steps, **peers(matrix, maps)}
    (folder / "one_map.json").write_text(json.dumps(result))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], int(sys.argv[3]))
