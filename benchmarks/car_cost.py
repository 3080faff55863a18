"""Template subtraction and KS spectra on a tenth of the sky: 4 arcmin CAR beside Nside 1024.

Both start from one satellite map at Nside 1024, and run `template`, `clean` and `spectra` with
their defaults. The CAR map is the Simons Observatory's band, from -70 to 20 degrees, which is far
larger than the patch. Masking stands in for the pipeline, whose time is the user's.
"""

import argparse
import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.commands import measure

BEAMS = ("--satellite-fwhm-arcmin", 10, "--map-fwhm-arcmin", 10)


def write_inputs(folder: Path, nside: int, arcmin: float) -> None:
    """Write the satellite's map, and the map and the observed template on each grid."""
    import healpy as hp
    import numpy as np
    from pixell import enmap

    import ebleak
    from ebleak.geometry.healpix import Healpix
    from ebleak.geometry.table import grid_of
    from ebleak.sky.realisations import gaussian_alm, stream
    from ebleak.sky.theory import gaussian_beam, planck_theory

    lmax = 2 * nside
    alm = gaussian_alm(planck_theory(lmax).ee * gaussian_beam(10, lmax) ** 2, stream(1, "e", 0))
    band = enmap.band_geometry(np.radians([-70, 20]), res=np.radians(arcmin / 60))
    for name, grid in {"healpix": Healpix(nside), "car": grid_of(enmap.empty(*band))}.items():
        qu = grid.field(alm, 2)
        if name == "healpix":
            ebleak.write_map(folder / "satellite.fits", ebleak.SkyMap(qu, "C"))
        cosines = hp.ang2vec(10, -30, lonlat=True) @ grid.centres(np.arange(grid.npix))
        qu = grid.wrap(np.array([0 * qu[0], *qu])) * grid.unflat(cosines > 0.8)
        for kind, share in (("map", 1.0), ("observed", 0.9)):
            ebleak.write_map(folder / f"{name}_{kind}.fits", ebleak.SkyMap(share * qu, "C"))


def run(folder: Path, name: str) -> dict[str, dict[str, float]]:
    """Return the cost of each command on one grid, and of all three."""
    ground, observed, template, clean, spectra = (
        folder / f"{name}_{kind}.fits" for kind in ("map", "observed", "template", "clean", "cl")
    )
    satellite = (folder / "satellite.fits", "--satellite-noise", "planck", *BEAMS)
    costs = {
        "template": measure("template", *satellite, "--like", ground, "--out", template),
        "clean": measure("clean", ground, "--observed-template", observed, "--out", clean),
        "spectra": measure("spectra", clean, *BEAMS[2:], "--out", spectra),
    }
    seconds = round(sum(cost["seconds"] for cost in costs.values()), 1)
    memory = max(cost["peak_memory_gb"] for cost in costs.values())
    return costs | {"all": {"seconds": seconds, "peak_memory_gb": memory}}


def main() -> None:
    """Print the results as one line of JSON."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nside", type=int, default=1024)
    parser.add_argument("--arcmin", type=float, default=4)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        with ProcessPoolExecutor(1) as pool:
            pool.submit(write_inputs, Path(name), arguments.nside, arguments.arcmin).result()
        healpix, car = (run(Path(name), grid) for grid in ("healpix", "car"))
    ratios = {
        step: {key: round(car[step][key] / own[key], 2) for key in ("seconds", "peak_memory_gb")}
        for step, own in healpix.items()
    }
    print(json.dumps({"healpix": healpix, "car": car, "car_over_healpix": ratios}))


if __name__ == "__main__":
    main()
