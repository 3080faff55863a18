"""A season, streamed into its sums."""

import os
import signal

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from ebleak.errors import EbleakError
from ebleak.formats.parts import Layout, read_finished_index, read_index
from ebleak.geometry.healpix import Healpix
from ebleak.geometry.pixels import ring_pixels
from ebleak.ground import stream, sums
from ebleak.ground.rows import matrix_rows
from ebleak.ground.scan import simulate_scan
from ebleak.ground.stream import Checkpoints, stream_season
from ebleak.ground.toolkit import pointing_operators, toast
from ebleak.parallel.failure import StoppedError, StopRequest
from tests.ground.random_scans import NSIDE, check_assembly, dense_formula, random_scan

SELF = MPI.COMM_SELF


@given(st.integers(0, 13), st.integers(0, 10**6), st.sampled_from([1, 1e-3, 1e-7]))
def test_pixels_are_healpys_up_to_the_poles(power, seed, spread):
    vectors = np.random.default_rng(seed).standard_normal((3, 2000)) * [[spread], [spread], [1]]
    vectors /= np.linalg.norm(vectors, axis=0)
    assert np.array_equal(ring_pixels(2**power, *vectors), hp.vec2pix(2**power, *vectors))


def test_pixels_stay_in_their_ring_where_the_longitude_rounds_to_a_full_turn():
    z = np.array([-1, -0.9, -0.3, 0.1, 0.9, 1])
    vectors = np.array([np.sqrt(1 - z**2), np.full(6, -1e-300), z])
    ours, theirs = (hp.pix2vec(8, find(8, *vectors)) for find in (ring_pixels, hp.vec2pix))
    assert np.all(np.sum(np.multiply(ours, theirs), axis=0) > np.cos(0.2))


def test_pointing_is_toasts(small_ground):
    season = small_ground.season
    data = simulate_scan(season.schedule, 1, season.instrument)
    pixels, weights = pointing_operators(season.grid.nside)
    toast.ops.Pipeline(operators=[pixels, weights]).apply(data)
    theirs = data.obs[0].detdata
    for pixel, scan in enumerate(season.detector_scans((1, pixel) for pixel in range(7))):
        good, both = scan.basis.good, slice(2 * pixel, 2 * pixel + 2)
        assert np.array_equal(scan.pixels[good], theirs[pixels.pixels].data[2 * pixel, good])
        expected = theirs[weights.weights].data[both][:, good]
        np.testing.assert_allclose(scan.weights[:, good], expected, atol=1e-12)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.sampled_from([(True, 2), (False, 1), (False, 2), (False, 3)]))
def test_the_sums_give_the_dense_formula(seed, kind):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sums, "MESSAGE_BYTES", [2**10, 2**26][seed % 2])
        check_assembly(SELF, seed=seed, paired=kind[0], stokes=kind[1], symmetric=seed % 3 > 0)


class Work(dict):
    """Five pieces of one scan each, which can send a signal or fail."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.scans = [random_scan(rng, paired=False, stokes=2) for _ in range(5)]
        self.called, self.events = [], {}
        super().__init__({str(n): lambda n=n: self.piece(n) for n in range(5)})

    def piece(self, number):
        self.called.append(number)
        self.events.pop(number, lambda: None)()
        return self.scans[number : number + 1]

    def run(self, folder, record=""):
        stop, layout = StopRequest(SELF), Layout(Healpix(NSIDE))
        with stop.listening():
            own = matrix_rows(
                stream_season(self, layout, SELF, Checkpoints(folder, layout, record, stop))
            )
        expected = dense_formula(self.scans, own.patch.pixels, 2)
        np.testing.assert_allclose(own.whole(SELF).toarray(), expected, atol=1e-10)


def test_a_signal_leaves_a_checkpoint_and_no_piece_is_done_twice(tmp_path):
    work = Work()
    work.events[1] = lambda: os.kill(os.getpid(), signal.SIGUSR1)
    with pytest.raises(StoppedError):
        work.run(tmp_path)
    with pytest.raises(EbleakError, match="lacks 3 of 5 pieces"):
        read_finished_index(tmp_path)
    for _ in range(2):
        work.run(tmp_path)
    assert work.called == [0, 1, 2, 3, 4]
    assert {path.name for path in tmp_path.iterdir()} == {"index.h5", *read_index(tmp_path).files}


def test_a_crash_loses_only_the_work_since_the_last_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "CHECKPOINT_SECONDS", 0)
    work = Work()
    work.events[1] = lambda: 1 / 0
    with pytest.raises(ZeroDivisionError):
        work.run(tmp_path)
    work.run(tmp_path)
    assert work.called == [0, 1, 1, 2, 3, 4]


@pytest.mark.parametrize("fault", ["tiles.*", "index.h5", "other settings"])
def test_sums_that_cannot_serve_are_made_again(tmp_path, fault):
    work = Work()
    work.run(tmp_path)
    for path in tmp_path.glob(fault):
        path.write_bytes(path.read_bytes()[:-100])
    work.run(tmp_path, record=fault if fault == "other settings" else "")
    assert work.called == 2 * [0, 1, 2, 3, 4]
