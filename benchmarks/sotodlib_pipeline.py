"""A pipeline made of sotodlib's filters: python sotodlib_pipeline.py POINTING SKY SEEN [NOISE_UK].

It needs sotodlib and not ebleak, so it can run in an environment of its own. The steps follow the
Simons Observatory's, on demodulated streams, but each detector has its own azimuth template, which
keeps them linear. NOISE_UK adds white noise to each sample.
"""

import sys
from typing import Any

import healpy as hp
import numpy as np
from so3g.proj import Ranges, RangesMatrix
from sotodlib import core
from sotodlib.tod_ops import azss, filters, sub_polyf

BIN_DEG, KNEE_HZ, KNEE_SCATTER = 2.0, 0.01, 0.3


def filtered(signal: np.ndarray, scan: dict[str, Any]) -> np.ndarray:
    """Return timestreams, two for each detector, after the filters."""
    streams, samples = signal.shape
    axes = (
        core.LabelAxis("dets", [f"s{n}" for n in range(streams)]),
        core.OffsetAxis("samps", samples),
    )
    tod, boresight = core.AxisManager(*axes), core.AxisManager(axes[1])
    tod.wrap("timestamps", np.arange(samples) / scan["rate_hz"], [(0, "samps")])
    tod.wrap("signal", signal.astype(np.float32), [(0, "dets"), (1, "samps")])
    tod.wrap("boresight", boresight.wrap("az", scan["azimuth"], [(0, "samps")]))
    tod.wrap("flags", core.FlagManager.for_tod(tod))
    rightward = np.gradient(scan["azimuth"]) > 0
    masks = {"left_scan": ~rightward, "right_scan": rightward, "turnarounds": ~scan["good"]}
    for name, mask in masks.items():
        tod.flags.wrap(name, Ranges.from_mask(mask), [(0, "samps")])

    bins = int(np.degrees(np.ptp(scan["azimuth"])) / BIN_DEG)
    for name in ("left_scan", "right_scan"):
        azss.get_azss(
            tod,
            bins=bins,
            flags=RangesMatrix.from_mask(np.tile(~masks[name], (streams, 1))),
            scan_flags=name,
            subtract_in_place=True,
            **dict.fromkeys(("apodize_edges", "apodize_flags", "apply_prefilt"), False),
            **dict.fromkeys(("merge_stats", "merge_model"), False),
        )
    knees = KNEE_HZ * np.random.default_rng(0).lognormal(0, KNEE_SCATTER, streams // 2).repeat(2)
    counter = filters.counter_1_over_f(fk=knees, n=np.full(streams, 2.0))
    with np.errstate(divide="ignore"):  # Its gain at 0 Hz is 1 over infinity.
        tod.signal[:] = filters.fourier_filter(tod, counter)
    sub_polyf.subscan_polyfilter(tod, degree=1)
    scan_hz = np.count_nonzero(np.diff(rightward)) / 2 / tod.timestamps[-1]
    return filters.fourier_filter(tod, filters.high_pass_sine2(cutoff=scan_hz, width=scan_hz))


def main() -> None:
    """Scan a sky in uK into timestreams, filter them, and bin them."""
    pointing, source, target, *noise = sys.argv[1:]
    q, u = hp.read_map(source, field=(1, 2), dtype=float)
    sums, hits, rng = np.zeros(q.size, complex), np.zeros(q.size), np.random.default_rng(1)
    with np.load(pointing) as file:
        for number in range(file["scans"]):
            names = ("pixels", "turn", "azimuth", "good", "rate_hz")
            scan = {name: file[f"{name}{number}"] for name in names}
            pixels, good = scan["pixels"], scan["good"]
            demodulated = (q + 1j * u)[pixels] * scan["turn"].conj()
            signal = np.stack([demodulated.real, demodulated.imag], axis=1).reshape(-1, good.size)
            if noise:
                signal += float(noise[0]) * rng.standard_normal(signal.shape)
            signal = filtered(signal, scan)
            turned = (signal[0::2] + 1j * signal[1::2]) * scan["turn"]
            np.add.at(sums, pixels[:, good], turned[:, good])
            np.add.at(hits, pixels[:, good], 1)
    seen = sums / np.maximum(hits, 1)
    columns = [0 * hits, seen.real, seen.imag]
    hp.write_map(target, columns, coord="C", column_units="uK", dtype=np.float32, overwrite=True)


if __name__ == "__main__":
    main()
