"""Leakage and sigma(r) of matrix purification against its regulariser, on the demo's patch."""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.jobs import CONFIGS, run_study
from ebleak.report.style import COLOURS, LINES, label, panels

REGULARISERS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
CASES = ("so_10", "s4_1")


def measure(summary: dict[str, Any], method: str) -> dict[str, Any]:
    """Return a method's mean leakage for 40 < l < 100, in uK^2, and its empirical sigma(r)."""
    low = np.array(summary["ell"]) < 100
    return {
        "leakage": float(np.mean(np.array(summary["leakage_bb"][method])[low])),
        **{case: summary["sigma_r"][case][method]["empirical"] for case in CASES},
    }


def draw(rows: list[dict[str, Any]], litebird: dict[str, Any], path: Path) -> None:
    """Plot leakage and sigma(r) against the regulariser."""
    figure, (left, right) = panels(2)
    sizes, colour = [row["regulariser"] for row in rows], COLOURS["matrix"]
    left.plot(sizes, [row["leakage"] for row in rows], "o-", color=colour, label="Matrix")
    level, blue = litebird["leakage"], COLOURS["litebird"]
    left.axhline(level, color=blue, label="KS + LiteBIRD-like")
    left.axhline(level / 100, color=blue, ls="--", label="A hundredth of that")
    for case, line, marker in zip(CASES, LINES, "os", strict=False):
        ratios = [row[case] / litebird[case] for row in rows]
        right.plot(sizes, ratios, ls=line, marker=marker, color=colour, label=case)
    right.axhline(1, color=blue)
    name = r"Regulariser: $\sigma^2$ / mean diagonal of $\tilde{C}_E$"
    label(left, name, r"Leaked $C_\ell^{BB}$, $40 < \ell < 100$ [$\mu$K$^2$]")
    label(right, name, r"Empirical $\sigma(r)$, matrix / LiteBIRD-like", log=False)
    for axes in (left, right):
        axes.set_xscale("log")
    figure.savefig(path, dpi=120)


def main() -> None:
    """Run the sweep in one folder, so that only the modes and their spectra are redone."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/regulariser"))
    parser.add_argument("--ranks", type=int, default=2)
    arguments = parser.parse_args()
    rows = []
    for size in REGULARISERS:
        settings = [
            f"matrix.regulariser={size:.1e}",
            "simulations.count=192",
            "output.figures=false",
            'study.methods=["ks", "litebird", "matrix"]',
            "bound.probes=0",
        ]
        summary = run_study(CONFIGS / "demo.toml", arguments.out, settings, arguments.ranks)
        rows.append(
            {"regulariser": size, "modes": summary["modes_kept"]} | measure(summary, "matrix")
        )
    litebird = measure(summary, "litebird")
    draw(rows, litebird, arguments.out / "regulariser.png")
    print(json.dumps({"matrix": rows, "litebird": litebird}))


if __name__ == "__main__":
    main()
