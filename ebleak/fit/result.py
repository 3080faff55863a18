"""The result of a fit, and the file from which its figures are drawn again."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ebleak.errors import EbleakError
from ebleak.formats.faults import reading
from ebleak.geometry.grid import Array

FORMAT_VERSION = 1
LABELS = {
    "r": "$r$",
    "A_lens": r"$A_\mathrm{lens}$",
    "A_dust": r"$A_\mathrm{d}\ [\mu\mathrm{K}^2]$",
    "alpha_dust": r"$\alpha_\mathrm{d}$",
    "beta_dust": r"$\beta_\mathrm{d}$",
    "A_sync": r"$A_\mathrm{s}\ [\mu\mathrm{K}^2]$",
    "alpha_sync": r"$\alpha_\mathrm{s}$",
    "beta_sync": r"$\beta_\mathrm{s}$",
    "epsilon": r"$\epsilon$",
}


@dataclass(frozen=True, eq=False)
class FitResult:
    """A fit, or the reason why there is none. Then all but the `summary` is empty.

    Attributes
    ----------
    summary
        The entry `r` of analysis.json.
    names, samples
        The free parameters, with r first, and the thinned chain, shape (samples, parameters).
    pairs, used
        The bands of each spectrum that was fitted, and which of all the bins were.
    parts
        Each term of the best fit in all the bins, as C_l in uK^2, shape (pairs, bins).
    chi2_by_pair
        That of each spectrum by itself, in the used bins.
    """

    summary: dict[str, Any]
    names: list[str] = field(default_factory=list)
    samples: Array = field(default_factory=lambda: np.empty((0, 0)))
    pairs: list[tuple[str, str]] = field(default_factory=list)
    used: Array = field(default_factory=lambda: np.empty(0, bool))
    parts: dict[str, Array] = field(default_factory=dict)
    chi2_by_pair: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def refused(cls, reason: str, *, warn: bool) -> "FitResult":
        """Return the result where there is no fit."""
        numbers = dict.fromkeys(("value", "error", "upper_95", "chi2", "dof", "probability"))
        warnings = [f"there is no fit of r. {reason}"] if warn else []
        return cls({**numbers, "parameters": {}, "reason": reason, "warnings": warnings})

    @property
    def reason(self) -> str | None:
        """Why there is no fit."""
        return self.summary["reason"]

    @property
    def made(self) -> bool:
        """Whether there is a fit."""
        return self.reason is None

    @property
    def warnings(self) -> list[str]:
        """The doubts about r."""
        return self.summary["warnings"]

    @property
    def labels(self) -> list[str]:
        """The free parameters as matplotlib sets them."""
        return [LABELS[name] for name in self.names]

    @property
    def best(self) -> Array:
        """The band powers of the best fit, shape (pairs, bins)."""
        return np.sum(list(self.parts.values()), axis=0) if self.parts else np.empty((0, 0))

    @property
    def headline(self) -> str:
        """The result in one line."""
        if not self.made:
            return f"There is no fit of r. {self.reason}"
        found = self.summary
        digits = max(1 - int(np.floor(np.log10(found["error"]))), 0)
        value, error, limit = (f"{found[x]:.{digits}f}" for x in ("value", "error", "upper_95"))
        line = f"r = {value} +- {error}, and r < {limit} at 95%."
        if found["probability"] is not None:
            line += f" chi^2 is {found['chi2']:.1f} for {found['dof']} degrees of freedom,"
            line += f" with a probability of {found['probability']:.2g}."
        return line if found["convergence"]["converged"] else f"{line} The chain has not converged."


def write_fit(path: Path, result: FitResult) -> None:
    """Write a result as NumPy's .npz, with no pickled object in it."""
    with path.open("wb") as file:
        np.savez_compressed(
            file,
            ebleak_fit_format=FORMAT_VERSION,
            summary=json.dumps(result.summary, allow_nan=False),
            names=np.array(result.names, str),
            samples=result.samples,
            pairs=np.array(result.pairs, str),
            used=result.used,
            part_names=np.array(list(result.parts), str),
            parts=np.array(list(result.parts.values())),
            chi2_by_pair=result.chi2_by_pair,
        )


def read_fit(path: Path) -> FitResult:
    """Read what `write_fit` wrote."""
    with reading(path, "fit", "a fit that ebleak wrote"), path.open("rb") as opened:
        file = np.load(opened)
        if (version := int(file["ebleak_fit_format"])) > FORMAT_VERSION:
            raise EbleakError(f"{path} is from a newer ebleak (format {version}). Upgrade.")
        return FitResult(
            json.loads(str(file["summary"])),
            file["names"].tolist(),
            file["samples"],
            [(first, second) for first, second in file["pairs"].tolist()],
            file["used"],
            dict(zip(file["part_names"].tolist(), file["parts"], strict=True)),
            file["chi2_by_pair"],
        )
