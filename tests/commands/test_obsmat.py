"""`obsmat` and the TOAST operator against FilterBin's own matrix."""

import json
import os
import shutil

import h5py
import healpy as hp
import numpy as np
import pytest
import scipy.sparse

import ebleak
from ebleak.ground.toolkit import defaults, toast
from ebleak.toast_ops import WriteObservationMatrix
from tests.support import HEADER, RISING, SETTING
from tests.users import random_sky, refused, run, save

SCANS = (
    " 2025-01-01 01:44:44 2025-01-01 01:54:00 0.00 south 202.82 249.68 59.68 0 2\n"
    " 2025-01-01 01:54:10 2025-01-01 02:02:00 30.00 south 202.82 249.68 59.68 1 1\n"
)
FILTERS = ["--nside", 32, "--poly-order", 2, "--ground-order", 5]
TRAITS = {"hwp_angle": defaults.hwp_angle, "poly_filter_order": 2, "ground_filter_order": 5}


def assert_same_matrix(path, expected):
    ours = toast.ops.ObsMat(str(path)).matrix
    assert abs(expected).max() > 0.5
    assert abs(ours - expected).max() < 1e-8


def filterbin_matrix(filterbin, data):
    filterbin.write_obs_matrix = True
    filterbin.apply(data)
    root = f"{filterbin.output_dir}/fb_obs_matrix"
    return toast.ops.ObsMat(toast.ops.combine_observation_matrix(root)).matrix


def flagged(workflow):
    """Observations behind a half-wave plate, with every kind of flag and unequal weights."""
    data = workflow.simulate(SCANS, hwp_angle=defaults.hwp_angle, hwp_rpm=7.3)
    rng = np.random.default_rng(0)
    for observation in data.obs:
        flags = observation.detdata[defaults.det_flags].data
        flags[:] = defaults.det_mask_processing * (rng.random(flags.shape) < 0.1)
        shared = np.array(observation.shared[defaults.shared_flags].data)
        shared[100:120] |= defaults.shared_mask_invalid
        observation.shared[defaults.shared_flags].set(shared, offset=(0,), fromrank=0)
        cut = observation.local_detectors[3]
        observation.update_local_detector_flags({cut: defaults.det_mask_invalid})
    return data


@pytest.fixture(scope="module")
def saved(workflow, tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("saved"), flagged(workflow)
    toast.ops.SaveHDF5(volume=str(folder / "volume")).apply(data)
    return folder / "volume", filterbin_matrix(workflow.filterbin(folder, **TRAITS), data)


@pytest.fixture(scope="module")
def unfiltered(workflow):
    return workflow.simulate(SCANS, pixels=1)


def test_saved_observations_give_filterbins_matrix(saved, tmp_path):
    volume = shutil.copytree(saved[0], tmp_path / os.fsdecode(b"donn\xe9es"))  # Not UTF-8.
    run("obsmat", volume, *FILTERS, "--out", tmp_path / "m.npz")
    assert_same_matrix(tmp_path / "m.npz", saved[1])
    record = json.loads(str(np.load(tmp_path / "m.npz")["ebleak_record"]))
    assert len(record["inputs"]) == 2
    assert record["settings"]["filterbin"]["ground_filter_order"] == 5
    with pytest.warns(ebleak.EbleakWarning, match="leaks temperature"):
        ebleak.read_obsmat(tmp_path / "m.npz")


@pytest.mark.parametrize("iau", [False, True])
def test_factors_of_i_q_and_u_are_filterbins_matrix(saved, tmp_path, iau):
    options = ["--factors", "--set", f"weights.IAU={iau}", "--out", tmp_path / "m.h5"]
    run("obsmat", saved[0], *FILTERS, *options)
    with pytest.warns(ebleak.EbleakWarning, match="leaks temperature") as said:
        ours, theirs = (
            ebleak.read_obsmat(tmp_path / "m.h5"),
            ebleak.ObservationMatrix.from_sparse(saved[1]),
        )
    shares = [float(str(own.message).split(" at ")[-1].split()[0]) for own in said]
    assert shares[0] == pytest.approx(shares[1], rel=0.5)
    np.testing.assert_array_equal(ours.footprint, theirs.footprint)
    maps = np.random.default_rng(0).standard_normal((2, ours.patch.size))
    same = theirs.patch.take(maps, ours.patch)
    for action in ("apply", "apply_transpose"):
        expected = ours.patch.take(getattr(theirs, action)(same), theirs.patch)
        np.testing.assert_allclose(getattr(ours, action)(maps), expected, atol=1e-7)


def test_two_ranks_give_the_same_matrix_in_parts(saved, tmp_path):
    options = ["--parts", "--set", "weights.IAU=True", "--out", tmp_path / "parts"]
    run("obsmat", next(saved[0].rglob("*.h5")), *FILTERS, *options)
    extended = run("obsmat", saved[0], *FILTERS, *options, ranks=2)
    assert "reused 1 of 2 pieces" in extended.out
    run("obsmat", tmp_path / "parts", "--out", tmp_path / "m.npz")
    flip = scipy.sparse.diags(np.repeat([1.0, 1.0, -1.0], 12 * 32**2))
    assert_same_matrix(tmp_path / "m.npz", flip @ saved[1] @ flip)
    with pytest.warns(ebleak.EbleakWarning, match="leaks temperature"):
        observed = ebleak.read_obsmat(tmp_path / "parts").observe(sky := random_sky(32, "e", 0))
    expected = (saved[1] @ hp.reorder(sky, r2n=True).ravel()).reshape(3, -1)
    np.testing.assert_allclose(observed, hp.reorder(expected, n2r=True)[1:], atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*leaks temperature")
def test_the_operator_follows_the_workflows_filterbin_and_changes_no_data(workflow, tmp_path):
    data = flagged(workflow)
    crops = {"poly_filter_view_crop_start": 4.0, "poly_filter_view_crop_end": 2.0}
    filterbin = workflow.filterbin(tmp_path, rcond_threshold=0.05, **TRAITS, **crops)
    filterbin.binning.pixel_pointing.nest, filterbin.binning.stokes_weights.IAU = False, True
    before = {key: values.data.copy() for key, values in data.obs[0].detdata.items()}
    operator = WriteObservationMatrix(filterbin=filterbin, path=str(tmp_path / "m.npz"))
    operator.apply(data)
    np.testing.assert_equal({k: v.data for k, v in data.obs[0].detdata.items()}, before)
    with pytest.raises(ebleak.EbleakError, match="exists"):
        operator.apply(data)
    theirs = filterbin_matrix(filterbin, data)
    assert_same_matrix(tmp_path / "m.npz", theirs)
    sky, flip = random_sky(32, "e", 0), np.array([[1], [1], [-1]])
    expected = flip * (theirs @ (flip * sky).ravel()).reshape(3, -1)
    observed = ebleak.read_obsmat(tmp_path / "m.npz").observe(sky)
    np.testing.assert_allclose(observed, expected[1:], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("nskip", 2),
        ("precomputed_templates", "mine"),
        ("filter_config_file", "filters.yaml"),
        ("noiseweight_obs_matrix", True),
        ("template_rcond_limit", -1e-6),
        ("shared_flag_mask", 1),
    ],
)
def test_other_filters_are_refused_by_name(workflow, unfiltered, saved, tmp_path, name, value):
    command = ["obsmat", saved[0], *FILTERS, "--out", tmp_path / "m.npz"]
    refused(tmp_path, f"FilterBin's {name}", *command, "--set", f"filterbin.{name}={value}")
    filterbin = workflow.filterbin(tmp_path, **{name: value})
    with pytest.raises(ebleak.EbleakError, match=name):
        WriteObservationMatrix(filterbin=filterbin, path=str(tmp_path / "m.npz")).apply(unfiltered)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("trait", ["maskfile", "deproject_map"])
def test_no_map_that_filterbin_reads_is_replaced(workflow, unfiltered, saved, tmp_path, trait):
    path = save(tmp_path / "map.fits", np.zeros(12 * 32**2))
    command = ["obsmat", saved[0], *FILTERS, "--out", path, "--overwrite", "--set"]
    for text in (path, f'"{path}"'):
        refused(tmp_path, "also an input", *command, f"filterbin.{trait}={text}")
    filterbin = workflow.filterbin(tmp_path, **{trait: str(path)})
    operator = WriteObservationMatrix(filterbin=filterbin, path=str(path), overwrite=True)
    with pytest.raises(ebleak.EbleakError, match="also an input"):
        operator.apply(unfiltered)


def test_bad_observations_are_refused(saved, tmp_path):
    source, copy = next(saved[0].rglob("*.h5")), tmp_path / "copy.h5"
    command = ["obsmat", "--out", tmp_path / "m.npz", *FILTERS]
    refused(tmp_path, "--poly-order", *command[:5], source)
    refused(tmp_path, "given twice", *command, source, source)
    shutil.copy(source, copy)
    refused(tmp_path, "given twice", *command, source, copy)
    refused(tmp_path, "beyond the limit", *command, source, "--ground-order", 10**6)
    refused(tmp_path, "Check the path", *command, tmp_path / f"{'n' * 300}.h5")
    refused(tmp_path, "names no trait", *command, source, "--set", "filterbin.order=1")
    refused(tmp_path, "no 'other'", *command, source, "--set", "binning.noise_model=other")
    copy.write_bytes(source.read_bytes()[:20000])
    refused(tmp_path, "truncated", *command, copy)
    copy.write_bytes(source.read_bytes())
    with h5py.File(copy, "r+") as file:
        file["metadata/noise_model"].attrs["class"] = "collections.OrderedDict"
    refused(tmp_path, "not TOAST's", *command, copy)


def test_detector_flags_are_never_taken_as_zero_in_silence(saved, tmp_path):
    folder, out = shutil.copytree(saved[0], tmp_path / "volume"), tmp_path / "m.npz"
    command = ["obsmat", folder, *FILTERS, "--out", out, "--overwrite"]
    refused(tmp_path, "called 'flgs'", *command, "--set", "filterbin.det_flags=flgs")
    for path in folder.rglob("*.h5"):
        with h5py.File(path, "r+") as file:
            file["detdata"].move("flags", "my_flags")
    refused(tmp_path, "my_flags", *command)
    assert not run(*command, "--set", "filterbin.det_flags=my_flags").err
    assert_same_matrix(out, saved[1])
    for path in folder.rglob("*.h5"):
        with h5py.File(path, "r+") as file:
            del file["detdata/my_flags"]
    assert "holds no detector flags" in run(*command).err


def test_a_config_gives_the_studys_operator(small_ground, tmp_path):
    (tmp_path / "schedule.txt").write_text(HEADER + SETTING + RISING)
    config = '[schedule]\nfile = "schedule.txt"\n[instrument]\npixels = 7\nwidth_deg = 20\n'
    (tmp_path / "study.toml").write_text(config + "sample_rate_hz = 1\n")
    run("obsmat", tmp_path / "study.toml", "--set", "sky.nside=32", "--out", tmp_path / "m.npz")
    operator, sky = small_ground.operator, random_sky(32, "e", 0)
    sky[0] = 100
    observed = toast.ops.ObsMat(str(tmp_path / "m.npz")).apply(hp.reorder(sky, r2n=True))
    observed = hp.reorder(observed, n2r=True)
    expected = operator.patch.expand(operator.apply(operator.patch.cut(sky[1:])[None])[0])
    np.testing.assert_allclose(observed, [0 * sky[0], *expected], atol=1e-9)


def test_a_trait_that_is_not_known_must_be_at_its_default(workflow, unfiltered, tmp_path):
    class Newer(toast.ops.FilterBin):
        notch_hz = toast.traits.Float(0.0, help="A filter that a later TOAST might have")

    filterbin = Newer(binning=workflow.filterbin(tmp_path).binning, notch_hz=1.0)
    operator = WriteObservationMatrix(filterbin=filterbin, path=str(tmp_path / "m.npz"))
    with pytest.raises(ebleak.EbleakError, match="notch_hz"):
        operator.apply(unfiltered)


def test_sotodlibs_classes_are_loaded_as_toasts_own(saved, tmp_path):
    volume = shutil.copytree(saved[0], tmp_path / "volume")
    for path in volume.rglob("*.h5"):
        with h5py.File(path, "r+") as file:
            for key, name in (("site_class", "SOSite"), ("focalplane_class", "SOFocalplane")):
                assert key in file["instrument"].attrs
                file["instrument"].attrs[key] = f"sotodlib.toast.instrument.{name}"
            housekeeping = file["metadata"].create_group("hk")
            housekeeping.attrs["class"] = "sotodlib.toast.hkmanager.HKManager"
    run("obsmat", volume, *FILTERS, "--out", tmp_path / "m.npz")
    assert_same_matrix(tmp_path / "m.npz", saved[1])
