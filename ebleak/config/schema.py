"""The settings of a study, but for each method's own. docs/config.md is generated from them.

The keys of stored products hash the names and the values of these fields. So never rename one, and
leave a new one out of the keys while it has its default, or every stored product is orphaned.
"""

import datetime
import glob
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, field_validator

from ebleak.config.satellites import PRESETS

FORMAT_VERSION = 1
# The 1/f spectrum of a stream flattens below this frequency, far under that of the subscans.
F_MIN_HZ = 1e-3
# Limits, far above any real study, so that a slip of the keyboard is refused before any work.
MOST_SKIES = MOST_MODES = 500_000
MOST_ENTRIES, MOST_PATCHES, MOST_CASES = 1000, 10_000, 10_000
HIGHEST_ORDER, HIGHEST_ELL = 10_000, 100_000

# Names become keys of summary.json and of stored products.
Name = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,39}$")]
# Filters in sequence. `ground/filters/table.py` checks each against the settings of its kind.
Steps = list[dict[str, Any]]


class Section(BaseModel):
    """A table of settings, which takes no unknown key and converts no type."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Study(Section):
    """What is compared."""

    title: str = Field("ebleak study", description="The heading of the report.")
    methods: list[Name] = Field(
        ["ks", "planck", "litebird", "matrix"],
        max_length=MOST_ENTRIES,
        description="The methods to compare, from [the table of methods](#the-methods). The list "
        "must include `ks`, which is the baseline.",
    )
    memory_gb: float = Field(
        0.0, ge=0, description="The memory of a node. 0 reads it from the machine or its cgroup."
    )


class Simulations(Section):
    """How many realisations are drawn."""

    seed: int = Field(1, ge=0, description="The seed of every random stream.")
    count: int = Field(
        256,
        ge=1,
        le=65535,
        description="The number of realisations of sky and noise. It must be at least the number "
        "of bins plus 5.",
    )
    transfer: int = Field(
        1024,
        ge=1,
        le=MOST_SKIES,
        description="The number of further B-only skies, which give the transfer functions.",
    )
    probes: int = Field(
        0,
        ge=0,
        le=65535,
        description="The number of random maps for each bin that measure the band-power windows. "
        "0 takes a quarter of `transfer`, but from 2 to 32.",
    )
    reference: int = Field(
        0,
        ge=0,
        le=65535,
        description="The number of further realisations that stand for an analysis's own "
        "simulations. They give the mean noise and leakage, and the weights of the fit of r. 0 "
        "takes `count`.",
    )
    calibration: int = Field(
        16,
        ge=1,
        le=65535,
        description="The number of further noise realisations, with which the NET, knee and slope "
        "are fitted to a depth.",
    )


class Sky(Section):
    """The maps. The cosmology is Planck 2018's."""

    nside: int = Field(128, ge=8, le=2048, description="The HEALPix resolution, a power of 2.")
    fwhm_arcmin: float = Field(
        60.0,
        ge=0,
        description="The FWHM of the Gaussian beam, for both the ground and the satellites.",
    )

    @field_validator("nside")
    @classmethod
    def _power_of_two(cls, nside: int) -> int:
        if nside & (nside - 1):
            raise ValueError(f"should be a power of 2, such as {2 ** round(math.log2(nside))}")
        return nside


class Site(Section):
    """Where the telescope stands. A schedule file names its own site instead."""

    longitude_deg: float = Field(-67.78, ge=-180, le=360, description="East of Greenwich.")
    latitude_deg: float = Field(-22.96, ge=-90, le=90, description="North of the equator.")
    altitude_m: float = Field(5200.0, ge=0, le=10000, description="Above sea level.")


class Target(Section):
    """A rectangle, in equatorial coordinates, for the scheduler to aim at."""

    ra_min_deg: float = Field(ge=-360, le=360, description="The western edge.")
    ra_max_deg: float = Field(ge=-360, le=360, description="The eastern edge.")
    dec_min_deg: float = Field(ge=-80, le=80, description="The southern edge.")
    dec_max_deg: float = Field(ge=-80, le=80, description="The northern edge.")


class Schedule(Section):
    """When the patches are observed, in scans of constant elevation."""

    file: str = Field(
        "",
        description="A TOAST schedule, relative to the config. It replaces `site`, `patches` and "
        "the other keys here.",
    )
    start: datetime.datetime = Field(
        datetime.datetime(2025, 1, 1, tzinfo=datetime.UTC),
        description="The date and time of the start, in UTC unless it names a zone.",
    )
    hours: float = Field(24.0, gt=0, le=87660, description="The length of time that is scheduled.")
    el_min_deg: float = Field(30.0, gt=0, lt=90, description="The lowest elevation.")
    el_max_deg: float = Field(60.0, gt=0, lt=90, description="The highest elevation.")
    max_scan_s: float = Field(
        3600.0,
        ge=60,
        description="The longest scan. The ground template spans one scan, so this largely sets "
        "the transfer function.",
    )

    @field_validator("start", mode="before")
    @classmethod
    def _in_utc(cls, start: Any) -> Any:
        if isinstance(start, str | datetime.date):
            try:
                start = datetime.datetime.fromisoformat(str(start))
            except ValueError:
                raise ValueError("should be a date such as 2025-01-01T00:00:00") from None
            if not 1970 <= start.year < 2100:
                raise ValueError("should be between 1970 and 2099")
            return start.replace(tzinfo=start.tzinfo or datetime.UTC).astimezone(datetime.UTC)
        return start


class Instrument(Section):
    """The focal plane. Each pixel gives two demodulated streams, Q and U in its frame."""

    file: str = Field(
        "",
        description="A focal plane that TOAST saved as HDF5, relative to the config. Each line of "
        "sight in it is a pixel. It replaces the hexagon of `pixels` and `width_deg`.",
    )
    pixels: int = Field(
        19,
        ge=1,
        le=9919,
        description="The number of focal-plane pixels, which must fill a hexagon: 1, 7, 19, 37, "
        "...",
    )
    width_deg: float = Field(
        12.3, gt=0, le=60, description="The hexagon's width, from corner to corner."
    )
    sample_rate_hz: float = Field(
        10.0, ge=0.1, le=1000, description="The sample rate after demodulation."
    )
    scan_rate_deg_s: float = Field(1.0, ge=0.01, le=5, description="The scan speed on the sky.")

    @field_validator("pixels")
    @classmethod
    def _hexagonal(cls, pixels: int) -> int:
        rings = round((math.sqrt(12 * pixels - 3) - 3) / 6)
        nearest = 1 + 3 * rings * (rings + 1)
        if pixels != nearest:
            raise ValueError(f"should be a hexagonal number (1, 7, 19, 37, ...) such as {nearest}")
        return pixels


class Filters(Section):
    """The true timestream filters: one joint fit for each stream and scan, or a chain."""

    poly_order: int = Field(
        1,
        ge=-1,
        le=HIGHEST_ORDER,
        description="The order of the polynomial in each subscan; -1 for none.",
    )
    ground_order: int = Field(
        10,
        ge=-1,
        le=HIGHEST_ORDER,
        description="The order of the Legendre template in azimuth; -1 for none.",
    )
    chain: Steps = Field(
        [],
        max_length=MOST_ENTRIES,
        description="[Filters](#the-filters) that act in this order, in place of the joint fit of "
        "`poly_order` and `ground_order`.",
    )
    common_mode: bool = Field(
        False,
        description="Also subtract, at each sample, the mean of the Q streams and that of the U "
        "streams. The observation matrix is then dense, so it is held in factors and cannot take "
        "the route `petsc`.",
    )
    route: Literal["auto", "petsc", "factors", "toast"] = Field(
        "auto",
        description="How the observation matrix is held. `petsc` assembles it, so its memory does "
        "not grow with the season. `factors` keeps it in factors, which suits a few days of data. "
        "`auto` takes whichever of these fits and is predicted to be faster. `toast` [simulates "
        "the skies and the noise with TOAST's own operators](studies.md#the-toast-route) and "
        "holds a sparse PETSc matrix, and is far slower. All give the same results.",
    )

    @property
    def assembled(self) -> bool:
        """Whether the route holds R as a PETSc matrix. A common mode is always held in factors."""
        return self.route in ("petsc", "toast") and not self.common_mode


class Toast(Section):
    """The ranks of `filters.route = "toast"`. No result depends on them."""

    group_size: int = Field(
        0,
        ge=0,
        description="The number of ranks in a group. The groups divide the realisations, and the "
        "ranks of a group divide the detectors. 0 takes the size that fits in memory and is "
        "predicted to be fastest; with an atmosphere, that is the smallest.",
    )


class Atmosphere(Section):
    """TOAST's atmosphere, leaking into each pixel's Q stream."""

    share: float = Field(
        0.0,
        ge=0,
        lt=1,
        description="For a noise level that is given as a depth, the largest share of any bin's "
        "noise power that comes from the atmosphere. 0 turns it off.",
    )
    cell_m: float = Field(100.0, ge=1, le=500, description="The size of a volume element.")
    height_m: float = Field(
        1000.0, ge=100, le=10000, description="The height up to which the atmosphere is simulated."
    )


class Noise(Section):
    """A noise spectrum N_l = depth^2 (1 + (l / ell_knee)^slope), with no beam."""

    depth_uk_arcmin: float = Field(ge=1e-6, le=1e6, description="The white level.")
    ell_knee: float = Field(
        0.0, ge=0, le=10000, description="The knee multipole of the 1/f noise. 0 gives white noise."
    )
    slope: float = Field(-3.0, ge=-10, lt=0, description="The power of l in the 1/f noise.")


class GroundNoise(Noise):
    """A level of the ground experiment's noise, given in one of two ways.

    With `depth_uk_arcmin`, the detectors are fitted to N_l = depth^2 (1 + (l / ell_knee)^slope),
    with no beam. With `net_uk_sqrt_s`, they are as given, and the depth follows from the scan.
    """

    depth_uk_arcmin: float = Field(
        0.0, ge=0, le=1e6, description="The white noise level of the map."
    )
    net_uk_sqrt_s: float = Field(
        0.0, ge=0, le=1e6, description="The white noise level of a stream."
    )
    knee_hz: float = Field(
        0.0, ge=0, le=1e9, description="The 1/f knee of a stream. 0 gives white noise."
    )
    alpha: float = Field(1.0, gt=0, le=10, description="Below the knee, power goes as f^-alpha.")
    atmosphere_leak: float = Field(
        0.0, ge=0, description="The share of the atmosphere's signal that reaches each Q stream."
    )


class Satellite(Section):
    """A satellite of your own. `planck` and `litebird` are built in."""

    temperature: Noise = Field(
        description="The noise spectrum of T, as a table of `depth_uk_arcmin`, `ell_knee` and "
        "`slope`."
    )
    polarisation: Noise = Field(description="The noise spectrum of E, in the same form.")
    noise_maps: str = Field(
        "",
        description='A pattern such as "npipe/noise_*.fits", relative to the config. Each file, '
        "in the order of the names, is the full-sky noise of one simulation. The spectra above "
        "then serve only the Wiener filter and the analysis's model.",
    )
    noise_units: Literal["", "K", "mK", "uK"] = Field(
        "", description="The units of those files, if their headers lack them."
    )
    noise_coord: Literal["", "C", "G", "E"] = Field(
        "", description="The frame of those files, if their headers lack it."
    )

    def noise_map_files(self) -> list[Path]:
        """Return every file that `noise_maps` matches, in the order of their names."""
        # Path.glob takes no absolute pattern.
        return sorted(map(Path, glob.glob(self.noise_maps)))  # noqa: PTH207


class Case(Section):
    """A noise level together with a share of lensing. Each is a column of the sigma(r) table."""

    noise: Name = Field(description="The NAME of a `[noise.NAME]` table.")
    lensing: float = Field(
        ge=0, le=1, description="The share of lensing BB power that is left after delensing."
    )


class Bound(Section):
    """The Fisher bound of the filtered map."""

    probes: int = Field(
        16,
        ge=0,
        le=65535,
        description="The number of tensor skies that estimate the bound. 0 turns it off.",
    )

    @field_validator("probes")
    @classmethod
    def _enough_for_an_error(cls, probes: int) -> int:
        if probes == 1:
            raise ValueError("should be 0, or at least 2 to give a simulation error")
        return probes


class Mismatch(Section):
    """Errors of the ground experiment relative to the satellites, unknown to the analysis."""

    gain: float = Field(
        1.0, ge=0.1, le=10, description="The factor that multiplies the sky in the ground maps."
    )
    angle_deg: float = Field(
        0.0,
        ge=-90,
        le=90,
        description="The error of the polarisation angle. The sky's Q + iU is multiplied by "
        "exp(2i angle).",
    )
    beam: float = Field(
        1.0,
        ge=0.5,
        le=2,
        description="The ground experiment's true FWHM, divided by `sky.fwhm_arcmin`.",
    )


class Foregrounds(Section):
    """Gaussian, independent dust and synchrotron in the ground map, unknown to the analysis.

    The default levels are like those of the cleanest southern sky.
    """

    residual: float = Field(
        0.0,
        ge=0,
        le=1,
        description="The share of the foregrounds' power that is left in the map. 0 turns them "
        "off.",
    )
    frequency_ghz: float = Field(
        150.0, ge=10, le=1000, description="The frequency of the ground map."
    )
    dust_uk2: float = Field(
        4.4, ge=0, le=1e6, description="The dust's D_l of BB, at l = 80 and 353 GHz."
    )
    dust_slope: float = Field(-0.4, ge=-3, le=2, description="The power of l in the dust's D_l.")
    dust_beta: float = Field(
        1.54, ge=0, le=4, description="The spectral index of the dust's modified black body."
    )
    dust_temperature_k: float = Field(
        19.6, ge=3, le=100, description="The temperature of the dust."
    )
    synchrotron_uk2: float = Field(
        1.0, ge=0, le=1e6, description="The synchrotron's D_l of BB, at l = 80 and 23 GHz."
    )
    synchrotron_slope: float = Field(
        -0.6, ge=-3, le=2, description="The power of l in the synchrotron's D_l."
    )
    synchrotron_beta: float = Field(
        -3.1,
        ge=-5,
        le=0,
        description="The spectral index of the synchrotron's brightness temperature.",
    )
    ee_over_bb: float = Field(
        2.0, ge=0, le=100, description="The ratio of EE to BB, for both foregrounds."
    )


class Subset(Section):
    """The data from which the analysis builds its observation matrix. The maps use all."""

    scan_step: int = Field(1, ge=1, description="Take one scan in this many, from the first.")
    pixel_step: int = Field(1, ge=1, description="Take one focal-plane pixel in this many.")


class Model(Section):
    """The analysis's model of the filters, and the passes that correct for its errors.

    Its observation matrix is that of these filters on the data of `[subset]`.
    """

    chain: Steps = Field(
        [],
        max_length=MOST_ENTRIES,
        description="The model's filters, in the form of `filters.chain`. If the list is empty, "
        "the model has the true filters.",
    )
    passes: int = Field(
        0,
        ge=0,
        le=100,
        description="The number of [passes](passes.md). Each sends a map's own E modes through "
        "the true filters, to correct the map for the methods that purify with the matrix.",
    )
    transfer_passes: int = Field(
        0,
        ge=0,
        le=65535,
        description="If not 0, the transfer function comes from the model, and is calibrated by "
        "this many B-only skies that go through the true filters.",
    )


class Spectra(Section):
    """Band powers."""

    apodisation_deg: float = Field(
        10.0, gt=0, le=90, description="The apodisation scale of NaMaster's C2 taper."
    )
    bin_width: int = Field(16, ge=2, le=HIGHEST_ELL, description="Multipoles per bin.")
    ell_min: int = Field(
        40, ge=2, le=HIGHEST_ELL, description="The lower edge of the first bin that is used."
    )
    ell_max: int = Field(
        256,
        ge=3,
        le=HIGHEST_ELL,
        description="Whole bins up to this multipole are used. It may be at most 2 Nside.",
    )
    estimator: Literal["ebleak", "namaster"] = Field(
        "ebleak",
        description="The code that computes the transforms, KS purification and mode coupling. "
        "The two [agree](spectra.md#namaster), and ebleak's is faster. `optimal` needs neither.",
    )

    def edges(self, nside: int) -> list[int]:
        """Return the edges of all bins, from 2 to 3 Nside.

        Multipoles under 8 get a bin of their own. The pure estimator's power there is huge and
        ill modelled, and sharing a bin would carry it up to l of 50 in the decoupling.
        """
        width, low, end = self.bin_width, self.ell_min, 3 * nside
        below = [*range(low - width, 7 + width // 2, -width), min(8, low)]
        return sorted({2, *below, *range(low, end - width + 1, width), end})

    def used_bins(self, nside: int) -> slice:
        """Return the bins from `ell_min` to `ell_max`."""
        return self.used_among(self.edges(nside))

    def used_among(self, edges: Iterable[int]) -> slice:
        """Return the same among a run's own edges, which may have one more below `ell_min`."""
        edges = [int(edge) for edge in edges]  # numpy's integers would change products' keys.
        return slice(
            sum(edge < self.ell_min for edge in edges),
            sum(edge <= self.ell_max + 1 for edge in edges) - 1,
        )


class Appendix(Section):
    """Further checks, each with its own figure in the report."""

    eigenmodes: bool = Field(
        False, description="Plot the eigenvalues, and the purest and the least pure mode."
    )
    mode_counts: list[Annotated[int, Field(ge=1, le=MOST_MODES)]] = Field(
        [],
        max_length=MOST_ENTRIES,
        description=f"Purify with each of these numbers of modes, up to {MOST_MODES}, and compare.",
    )
    covariance_nside: Literal[0, 8, 16, 32, 64] = Field(
        0,
        description="If not 0, compare Monte Carlo with analytic covariances: on the full sky at "
        "Nside 8, and on the patch at this Nside.",
    )
    lowest_ell: bool = Field(
        False, description="Plot sigma(r) against the lowest multipole that is used."
    )
    plain_pseudo_cl: bool = Field(
        False, description="Compare KS with the plain estimator, on masked and unfiltered skies."
    )
    template_without_ks: bool = Field(
        False, description="Repeat each template subtraction with the plain estimator."
    )
    steep_spectrum: bool = Field(
        False, description="Check each method's windows on B modes with D_l falling as 1 / l too."
    )
    simulations: int = Field(
        64,
        ge=2,
        le=MOST_SKIES,
        description="The number of skies for `mode_counts` and `plain_pseudo_cl`.",
    )


class Output(Section):
    """What a run writes."""

    figures: bool = Field(
        True, description="If false, the report has only tables until `ebleak report` is run."
    )


def _noise(figures: tuple[float, float, float]) -> Noise:
    return Noise(depth_uk_arcmin=figures[0], ell_knee=figures[1], slope=figures[2])


class Config(Section):
    """A study, less its methods' tables. A table of named entries replaces its default."""

    format_version: int = Field(FORMAT_VERSION, ge=1, description="The version of this format.")
    study: Study = Study()
    simulations: Simulations = Simulations()
    sky: Sky = Sky()
    site: Site = Site()
    patches: dict[Name, Target] = Field(
        {"south": Target(ra_min_deg=15, ra_max_deg=65, dec_min_deg=-50, dec_max_deg=-30)},
        min_length=1,
        max_length=MOST_PATCHES,
    )
    schedule: Schedule = Schedule()
    instrument: Instrument = Instrument()
    filters: Filters = Filters()
    toast: Toast = Toast()
    atmosphere: Atmosphere = Atmosphere()
    noise: dict[Name, GroundNoise] = Field(
        {
            "so": GroundNoise(depth_uk_arcmin=3, ell_knee=50),
            "s4": GroundNoise(depth_uk_arcmin=1, ell_knee=50),
        },
        min_length=1,
        max_length=MOST_ENTRIES,
    )
    satellites: dict[Name, Satellite] = Field({}, max_length=MOST_ENTRIES)
    cases: dict[Name, Case] = Field(
        {
            f"{noise}_{percent}": Case(noise=noise, lensing=percent / 100)
            for noise in ("so", "s4")
            for percent in (10, 1)
        },
        min_length=1,
        max_length=MOST_CASES,
    )
    bound: Bound = Bound()
    mismatch: Mismatch = Mismatch()
    foregrounds: Foregrounds = Foregrounds()
    subset: Subset = Subset()
    model: Model = Model()
    spectra: Spectra = Spectra()
    appendix: Appendix = Appendix()
    output: Output = Output()

    def input_files(self) -> list[Path]:
        """Return every file that the config names, used or not. No output may replace one."""
        files = [Path(name) for name in (self.schedule.file, self.instrument.file) if name]
        for satellite in self.satellites.values():
            files += satellite.noise_map_files()
        return files

    @property
    def known_satellites(self) -> dict[str, Satellite]:
        """The built-in satellites and the config's own, which win."""
        presets = {
            name: Satellite.model_validate({part: _noise(x) for part, x in preset.items()})
            for name, preset in PRESETS.items()
        }
        return presets | self.satellites

    @property
    def model_filters(self) -> Filters:
        """The filters of the analysis's observation matrix."""
        if not self.model.chain:
            return self.filters
        return Filters(chain=self.model.chain, route=self.filters.route)

    @property
    def edges(self) -> list[int]:
        """The edges of all bins. A run may halve one below `ell_min`, once it has its patch."""
        return self.spectra.edges(self.sky.nside)

    @property
    def used_bins(self) -> slice:
        """The bins from `ell_min` to `ell_max`."""
        return self.spectra.used_bins(self.sky.nside)
