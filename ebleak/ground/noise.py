"""Ground noise maps, from TOAST's detector noise and atmosphere sent through the filters."""

from collections.abc import Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from ebleak.config.schema import Atmosphere, Instrument
from ebleak.geometry.patch import Array
from ebleak.ground.calibration import DetectorNoise
from ebleak.ground.operator import FactoredOperator
from ebleak.ground.scan import Unit, simulate_scan
from ebleak.ground.schedule import GroundSchedule
from ebleak.ground.toolkit import defaults, toast
from ebleak.parallel.blocks import share, sum_to_owners
from ebleak.sky.realisations import stream_key


@dataclass
class NoiseSimulator:
    """Each rank simulates its own detector-scans, `units`, for every realisation.

    Both methods are collective, and return this rank's `share` of the realisations' maps.
    `component` and the seed key the random streams, with the realisation, scan and detector.
    """

    operator: FactoredOperator
    units: Sequence[Unit]
    schedule: GroundSchedule
    instrument: Instrument
    seed: int

    def _to_owners(self, maps: Array) -> Array:
        comm = self.operator.comm
        counts = [len(share(len(maps), comm, rank=rank)) for rank in range(comm.size)]
        return sum_to_owners(maps, counts, comm)

    def _by_scan(self) -> dict[int, list[int]]:
        """Return the positions in `units` of each scan's detectors."""
        positions: dict[int, list[int]] = {}
        for position, (scan, _) in enumerate(self.units):
            positions.setdefault(scan, []).append(position)
        return positions

    def detector_maps(self, noise: DetectorNoise, component: str, realisations: range) -> Array:
        """Return filtered maps of noise that is uncorrelated between streams."""
        from toast.ops.sim_tod_noise import sim_noise_timestream

        rate = self.instrument.sample_rate_hz
        frequencies = np.geomspace(1e-7, rate / 2, 200)
        psd = noise.psd(frequencies)
        high, low = divmod(stream_key(self.seed, component) % 2**32, 2**16)

        def draw(position: int, realisation: int) -> tuple[int, Array]:
            scan, pixel = self.units[position]
            timestreams = np.empty((2, self.operator.scans[position].pixels.size))
            for stream in range(2):
                # No oversampling: it only matters at frequencies that the filters remove.
                drawn = sim_noise_timestream(
                    realization=realisation,
                    telescope=high,
                    component=low,
                    sindx=scan,
                    detindx=2 * pixel + stream,
                    rate=rate,
                    samples=timestreams.shape[1],
                    oversample=1,
                    freq=frequencies,
                    psd=psd / psd[-1],
                )
                timestreams[stream] = drawn.array()
                drawn.clear()
            return position, timestreams

        maps = np.zeros((len(realisations), self.operator.size))
        for positions in self._by_scan().values():
            for values, realisation in zip(maps, realisations, strict=True):
                values += self.operator.filter_and_bin(draw(p, realisation) for p in positions)
        return self._to_owners(np.sqrt(psd[-1]) * maps)

    def atmosphere_maps(self, settings: Atmosphere, component: str, realisations: range) -> Array:
        """Return filtered maps, in uK, of the atmosphere leaking whole into every Q stream."""
        cell = settings.cell_m * u.m
        atmosphere = toast.ops.SimAtmosphere(
            detector_pointing=toast.ops.PointingDetectorSimple(boresight=defaults.boresight_azel),
            component=stream_key(self.seed, f"{component} atmosphere") % 2**16,
            add_loading=False,
            zmax=settings.height_m * u.m,
            lmax_center=3 * cell,
            lmax_sigma=0.1 * cell,
            **dict.fromkeys(("xstep", "ystep", "zstep"), cell),
        )
        maps = np.zeros((len(realisations), self.operator.size))
        for number, positions in self._by_scan().items():
            data = simulate_scan(self.schedule, number, self.instrument)
            observation = data.obs[0]
            names = {p: observation.local_detectors[2 * self.units[p][1]] for p in positions}
            observation.detdata.ensure(defaults.det_flags, dtype=np.uint8)
            observation.detdata.ensure(defaults.det_data, create_units=u.K)
            signal = observation.detdata[defaults.det_data]
            for values, realisation in zip(maps, realisations, strict=True):
                signal.data[:] = 0
                atmosphere.realization = realisation
                atmosphere.apply(data, detectors=list(names.values()))
                values += self.operator.filter_and_bin(
                    (position, np.outer([1e6, 0], signal[name])) for position, name in names.items()
                )
            data.clear()
        return self._to_owners(maps)
