"""An example of the driver that `ebleak refine MAPS.toml` needs, for a pipeline in TOAST.

    python jobs/toast_passes.py PASSES DATA [--task I --tasks N]

It filters the skies that PASSES/next.json lists, or every N-th of them from the I-th. Each split's
observations are in DATA/BAND/SPLIT/, as TOAST's SaveHDF5 wrote them, and those of a null test's
halves in DATA/BAND/TEST/SPLIT/. It runs on one rank, or on many under mpirun or srun.

Copy it, and put your own pipeline into `observations_of` and `filter_and_bin`. The sky must meet
the flags, weights and filters that made the split's map. It needs nothing of ebleak.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import healpy as hp
import toast
import toast.ops
from toast.observation import default_values as defaults


def observations_of(entry: dict[str, Any], data_folder: Path) -> toast.Data:
    """Return the pointing, flags and noise weights of the split that an entry names."""
    folder = data_folder / entry["band"] / entry.get("null", "") / str(entry["split"])
    data = toast.Data(toast.Comm())
    toast.ops.LoadHDF5(volume=str(folder), detdata=[defaults.det_flags]).apply(data)
    if not data.obs:
        raise SystemExit(f"{folder} has no observations.")
    return data


def filter_and_bin(data: toast.Data, sky: Path, seen: Path) -> None:
    """Scan a HEALPix sky in K into the timestreams, filter those, and write their map."""
    pointing = toast.ops.PointingDetectorSimple()
    nside = dict(hp.read_map(sky, h=True)[1])["NSIDE"]
    projection = {
        "pixel_pointing": toast.ops.PixelsHealpix(detector_pointing=pointing, nside=nside),
        "stokes_weights": toast.ops.StokesWeights(detector_pointing=pointing, mode="IQU"),
    }
    # The sky is scanned pixel by pixel, with no beam and no noise, in place of the data.
    toast.ops.ScanHealpixMap(file=str(sky), zero=True, **projection).apply(data)

    toast.ops.GroundFilter(filter_order=5, trend_order=1, detrend=True).apply(data)
    toast.ops.PolyFilter(order=1, view="throw").apply(data)

    binner = toast.ops.FilterBin(
        name=f".{seen.stem}",
        binning=toast.ops.BinMap(**projection),
        poly_filter_order=None,
        ground_filter_order=None,
        rcond_threshold=0.05,
        output_dir=str(seen.parent),
    )
    binner.apply(data)
    # The map gets its name only once it is whole, so a job that is killed leaves none.
    if data.comm.world_rank == 0:
        (seen.parent / f"{binner.name}_filtered_map.fits").replace(seen)
        for path in seen.parent.glob(f"{binner.name}_*"):
            path.unlink()


def main(argv: list[str] | None = None) -> None:
    """Filter this task's share of the skies."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("passes", type=Path, help="the folder of `ebleak refine`")
    parser.add_argument("data", type=Path, help="the folder of the observations")
    parser.add_argument("--task", type=int, default=0)
    parser.add_argument("--tasks", type=int, default=1)
    arguments = parser.parse_args(argv)
    entries = json.loads((arguments.passes / "next.json").read_text())
    for entry in entries[arguments.task :: arguments.tasks]:
        # Filters raise flags, which would change those of the next sky. So each gets fresh ones.
        data = observations_of(entry, arguments.data)
        filter_and_bin(data, arguments.passes / entry["sky"], arguments.passes / entry["seen"])


if __name__ == "__main__":
    main()
