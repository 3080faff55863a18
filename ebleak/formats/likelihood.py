"""The results of an analysis: SACC files as BBPower reads them, and a summary in JSON."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ebleak.formats.instrument import Bandpass
from ebleak.formats.nulls import NullTest, failed_tests, verdict_of
from ebleak.geometry.grid import Array
from ebleak.version import __version__

if TYPE_CHECKING:
    import sacc

FORMAT_VERSION = 1
KINDS = ("coadded", "noise", "fiducial")


@dataclass(frozen=True)
class Tracer:
    """A band."""

    name: str
    bandpass: Bandpass


@dataclass(frozen=True, eq=False)
class Cells:
    """One `channel` of `pairs` of tracers, in uK^2, with beams and transfer functions divided out.

    Attributes
    ----------
    bins
        The first and last multipole of each.
    windows
        Shape (pairs, bins, lmax + 1). Times the sky's C_l, they give the band powers.
    coadded, noise, fiducial
        Shape (pairs, bins): the data with no noise bias, the noise of the coadded maps, and the
        sky for which the covariance holds.
    covariance
        Of `coadded`, flattened, or None.
    channel
        "BB", "EE" or "EB". In EB the first of a pair gives the E modes, and both orders are there.
    transfer, leakage
        Shape (pairs, bins): the transfer function, and any mean leakage that was taken off.
    simulated
        Shape (pairs, simulations, bins): the band powers that the covariance came from.
    """

    tracers: Sequence[Tracer]
    pairs: Sequence[tuple[str, str]]
    bins: Array
    windows: Array
    coadded: Array
    noise: Array
    fiducial: Array
    covariance: Array | None
    channel: str = "BB"
    transfer: Array | None = None
    leakage: Array | None = None
    simulated: Array | None = None

    @property
    def labels(self) -> list[tuple[str, str, str]]:
        """Each spectrum's channel and tracers, in the tracers' order, so that some EB is BE."""
        names = [tracer.name for tracer in self.tracers]
        return [
            (self.channel, a, b) if names.index(a) <= names.index(b) else (self.channel[::-1], b, a)
            for a, b in self.pairs
        ]

    @property
    def ell(self) -> Array:
        """The bin centres."""
        return self.bins.mean(axis=1)

    @property
    def errors(self) -> Array | None:
        """The standard deviation of each of `coadded`."""
        if self.covariance is None:
            return None
        return np.sqrt(np.diag(self.covariance)).reshape(self.coadded.shape)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The spectra of BB and of any further `channels`, and the joint `covariance` of them all.

    `conditioning` says how that was made.
    """

    channels: Sequence[Cells]
    covariance: Array | None
    nulls: Sequence[NullTest]
    conditioning: str

    @property
    def cells(self) -> Cells:
        """Those of BB."""
        return self.channels[0]

    @property
    def failed(self) -> list[NullTest]:
        """The null tests that fail."""
        return failed_tests(self.nulls)

    @property
    def verdict(self) -> str:
        """One line on the null tests."""
        return verdict_of(self.nulls)


def new_sacc(tracers: Iterable[Tracer], lmax: int, metadata: Mapping[str, object]) -> "sacc.Sacc":
    """Return a SACC set with these tracers. Their beams are 1: the windows hold the beams."""
    import sacc

    data = sacc.Sacc()
    data.metadata.update(metadata)
    for tracer in tracers:
        data.add_tracer(
            "NuMap",
            tracer.name,
            quantity="cmb_polarization",
            spin=2,
            nu=tracer.bandpass.ghz,
            bandpass=tracer.bandpass.transmission,
            ell=np.arange(lmax + 1),
            beam=np.ones(lmax + 1),
            nu_unit="GHz",
            map_unit="uK_CMB",
        )
    return data


def write_cells(
    path: Path,
    channels: Sequence[Cells],
    covariance: Array | None,
    kind: str,
    metadata: Mapping[str, object],
) -> None:
    """Write one of KINDS of some channels. The coadded spectra have their joint covariance."""
    import sacc

    ell = np.arange(channels[0].windows.shape[2])
    metadata = {"ebleak_cells_format": FORMAT_VERSION, **metadata}
    data = new_sacc(channels[0].tracers, ell[-1], metadata)
    for cells in channels:
        for (name, *pair), values, windows in zip(
            cells.labels, getattr(cells, kind), cells.windows, strict=True
        ):
            window = sacc.BandpowerWindow(ell, windows.T)
            data.add_ell_cl(f"cl_{name.lower()}", *pair, cells.ell, values, window=window)
    if kind == "coadded" and covariance is not None:
        data.add_covariance(covariance)
    data.save_fits(str(path))


def holds_cells(path: Path) -> bool:
    """Say whether a file is one that `write_cells` wrote."""
    try:
        return b"ebleak_cells_format" in path.read_bytes()
    except OSError:
        return False


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value


def summary_of(analysis: Analysis) -> dict[str, Any]:
    """Return the results as JSON takes them."""
    spectra: dict[str, dict[str, Any]] = {}
    for cells in analysis.channels:
        columns = {kind: getattr(cells, kind) for kind in KINDS} | {"error": cells.errors}
        columns |= {key: getattr(cells, key) for key in ("transfer", "leakage", "simulated")}
        for number, (name, first, second) in enumerate(cells.labels):
            entry = {
                key: rows[number].tolist() for key, rows in columns.items() if rows is not None
            }
            of_pair = spectra.setdefault(f"{first} x {second}", {})
            if name == "BB":
                of_pair |= entry
            else:
                of_pair[name] = entry
                if first == second:  # A band's BE with itself is its EB.
                    of_pair[name[::-1]] = entry
    return {
        "format_version": FORMAT_VERSION,
        "ebleak_version": __version__,
        "ell": analysis.cells.ell.tolist(),
        "bins": analysis.cells.bins.tolist(),
        "spectra": spectra,
        "covariance": analysis.conditioning,
        "nulls": [{key: _plain(x) for key, x in vars(test).items()} for test in analysis.nulls],
    }
