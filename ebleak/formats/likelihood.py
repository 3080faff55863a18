"""The results of an analysis: SACC files as BBPower reads them, and a summary in JSON."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ebleak.errors import EbleakError, warn
from ebleak.formats.instrument import Bandpass
from ebleak.formats.nulls import NullTest, failed_tests, verdict_of
from ebleak.geometry.grid import Array
from ebleak.version import __version__

if TYPE_CHECKING:
    import sacc

FORMAT_VERSION = 1
KINDS = ("coadded", "noise", "fiducial")
# BBPower fails on windows that go beyond this multipole.
LAST_MULTIPOLE = 1950
# A window that loses more than this share of its weight there draws a warning.
NOTABLE_LOSS = 1e-3


@dataclass(frozen=True)
class Tracer:
    """A band. One that `is_template` has B modes alone, and its frequency means nothing."""

    name: str
    bandpass: Bandpass
    is_template: bool = False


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


def _multipoles(channels: Sequence[Cells]) -> Array:
    """Return those at which a file gives the windows, and warn of any weight that it leaves out."""
    ell = np.arange(channels[0].windows.shape[2])
    if ell[-1] <= LAST_MULTIPOLE:
        return ell
    if channels[0].bins.max() > LAST_MULTIPOLE:
        warn(
            f"the bins go beyond l = {LAST_MULTIPOLE}, so BBPower cannot read their SACC files. "
            "For BBPower, end the bins below that."
        )
        return ell
    weights = np.abs(np.concatenate([cells.windows for cells in channels]))
    lost = np.max(weights[..., LAST_MULTIPOLE + 1 :].sum(-1) / weights.sum(-1).clip(1e-300))
    if lost > NOTABLE_LOSS:
        warn(
            f"the windows of the SACC files end at l = {LAST_MULTIPOLE}, as BBPower needs, and one "
            f"loses {lost:.1%} of its weight by that. End the bins at a lower multipole."
        )
    return ell[: LAST_MULTIPOLE + 1]


def write_cells(
    path: Path,
    channels: Sequence[Cells],
    covariance: Array | None,
    kind: str,
    metadata: Mapping[str, object],
) -> None:
    """Write one of KINDS of some channels. The coadded spectra have their joint covariance."""
    import sacc

    ell = _multipoles(channels)
    metadata = {"ebleak_cells_format": FORMAT_VERSION, **metadata}
    data = new_sacc(channels[0].tracers, ell[-1], metadata)
    for cells in channels:
        for (name, *pair), values, windows in zip(
            cells.labels, getattr(cells, kind), cells.windows, strict=True
        ):
            window = sacc.BandpowerWindow(ell, windows[:, : ell.size].T)
            data.add_ell_cl(f"cl_{name.lower()}", *pair, cells.ell, values, window=window)
    if kind == "coadded" and covariance is not None:
        data.add_covariance(covariance)
    data.save_fits(str(path))


def read_cells(path: Path) -> "sacc.Sacc":
    """Return what `write_cells` wrote."""
    import sacc

    try:
        return sacc.Sacc.load_fits(str(path))
    except Exception as error:  # sacc and astropy raise every kind on a file that is cut short.
        raise EbleakError(
            f"{path} is damaged, or is from a newer sacc. Upgrade sacc, or run the analysis's "
            "command again."
        ) from error


def holds_cells(path: Path) -> bool:
    """Say whether a file is one that `write_cells` wrote."""
    try:
        return b"ebleak_cells_format" in path.read_bytes()
    except OSError:
        return False


def _centre_ghz(bandpass: Bandpass) -> float:
    weights = bandpass.transmission * np.gradient(bandpass.ghz)
    return float(np.average(bandpass.ghz, weights=weights))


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
        "bands": {
            x.name: {"frequency_ghz": _centre_ghz(x.bandpass)} for x in analysis.cells.tracers
        },
        "spectra": spectra,
        "covariance": analysis.conditioning,
        "nulls": [{key: _plain(x) for key, x in vars(test).items()} for test in analysis.nulls],
    }
