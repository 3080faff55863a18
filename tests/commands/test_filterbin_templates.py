"""FilterBin's further templates, its processing mask and its noise-weighted matrix."""

import astropy.units as u
import healpy as hp
import numpy as np
import pytest

import ebleak
from ebleak.ground.toolkit import defaults, toast
from ebleak.toast_ops import WriteObservationMatrix
from tests.commands.test_obsmat import assert_same_matrix, filterbin_matrix
from tests.users import random_sky, refused, run, save

pytestmark = pytest.mark.filterwarnings("ignore:.*leaks temperature")
SCAN = " 2025-01-01 01:44:44 2025-01-01 01:54:00 0.00 south 202.82 249.68 59.68 0 2\n"
BINS = {"ground_filter_order": None, "ground_filter_bin_width": 6 * u.deg}


@pytest.fixture
def data(workflow):
    """One pair of detectors behind a half-wave plate, with a tenth of its samples flagged."""
    data = workflow.simulate(SCAN, pixels=1, hwp_angle=defaults.hwp_angle, hwp_rpm=7.3)
    flags = data.obs[0].detdata[defaults.det_flags].data
    flags[:] = defaults.det_mask_invalid * (np.random.default_rng(0).random(flags.shape) < 0.1)
    return data


def filterbin_of(workflow, folder, **traits):
    traits = {"ground_filter_order": 4, "hwp_angle": defaults.hwp_angle} | traits
    filterbin = workflow.filterbin(folder, **traits)
    filterbin.binning.shared_flag_mask = filterbin.shared_flag_mask
    return filterbin


def ours(filterbin, data, path):
    WriteObservationMatrix(filterbin=filterbin, path=str(path)).apply(data)
    return path


def assert_they_matter(workflow, data, tmp_path, theirs):
    plain = ours(filterbin_of(workflow, tmp_path), data, tmp_path / "plain.npz")
    assert abs(toast.ops.ObsMat(str(plain)).matrix - theirs).max() > 0.01


@pytest.mark.parametrize(
    "traits",
    [
        {"hwp_filter_order": 3},
        {"split_ground_template": True, "ground_template_time_step": 200},
        BINS | {"split_ground_template": True, "ground_template_expansion_order": 1},
        BINS | {"ground_template_time_step": 250, "poly_filter_order": None},
    ],
    ids=["hwp", "legendre", "bins-in-time", "bins-in-steps"],
)
def test_each_template_gives_filterbins_matrix(workflow, data, tmp_path, traits):
    filterbin = filterbin_of(workflow, tmp_path, **traits)
    path = ours(filterbin, data, tmp_path / "m.npz")
    theirs = filterbin_matrix(filterbin, data)
    assert_same_matrix(path, theirs)
    assert_they_matter(workflow, data, tmp_path, theirs)


def test_obsmat_takes_them_as_options(workflow, data, tmp_path):
    toast.ops.SaveHDF5(volume=str(tmp_path / "volume")).apply(data)
    command = ["obsmat", tmp_path / "volume", "--nside", 32, "--poly-order", 1, "--ground-order"]
    command += [-1, "--out", tmp_path / "m.npz", "--set", "filterbin.hwp_filter_order=2"]
    refused(tmp_path, "such as 0.5deg", *command, "filterbin.ground_filter_bin_width=6s")
    refused(tmp_path, "1 second or more", *command, "filterbin.ground_template_time_step=0")
    refused(tmp_path, "processing mask", *command, "filterbin.maskfile=nowhere.fits")
    run(*command, "filterbin.ground_filter_bin_width=6deg", "filterbin.split_ground_template=True")
    traits = BINS | {"hwp_filter_order": 2, "split_ground_template": True}
    theirs = filterbin_matrix(filterbin_of(workflow, tmp_path, **traits), data)
    assert_same_matrix(tmp_path / "m.npz", theirs)


def test_deprojection_is_filterbins_fit_of_the_scanned_maps(workflow, data, tmp_path):
    """TOAST 3.0.6 cannot run its own `deproject_map`, so it is given the templates ready made."""
    maps = np.random.default_rng(1).standard_normal((3, 12 * 32**2)).astype(np.float32)
    path = save(tmp_path / "t.fits", maps, nest=True, dtype=np.float32)
    options = {"deproject_map": str(path), "deproject_nnz": 2, "deproject_pattern": ".*A"}
    path = ours(filterbin_of(workflow, tmp_path, **options), data, tmp_path / "m.npz")

    options = {"precomputed_templates": "scanned", "precomputed_template_view": None}
    filterbin, (observation,) = filterbin_of(workflow, tmp_path, **options), data.obs
    filterbin.binning.pixel_pointing.apply(data)
    (name,) = (name for name in observation.local_detectors if "A" in name)
    scanned = maps[:2, observation.detdata[defaults.pixels][name]].astype(float)
    observation["scanned"] = {"det_to_key": {name: "a"}, "a": dict(zip("01", scanned, strict=True))}
    theirs = filterbin_matrix(filterbin, data)
    assert_same_matrix(path, theirs)
    assert_they_matter(workflow, data, tmp_path, theirs)


def test_a_processing_mask_keeps_samples_out_of_the_fit_and_in_the_map(workflow, data, tmp_path):
    """TOAST 3.0.6 refuses its own `maskfile`, and takes a mask through the flags."""
    mask = 1.0 * (np.random.default_rng(2).random(12 * 32**2) < 0.2)
    file = str(save(tmp_path / "mask.fits", mask, column_units=None))
    with pytest.raises(ebleak.EbleakError, match="masks most of the sky"):
        inverse = str(save(tmp_path / "inverse.fits", 1 - mask))
        ours(filterbin_of(workflow, tmp_path, maskfile=inverse), data, tmp_path / "m.npz")
    by_file = ours(filterbin_of(workflow, tmp_path, maskfile=file), data, tmp_path / "file.npz")

    filterbin, bit = filterbin_of(workflow, tmp_path), defaults.det_mask_processing
    filterbin.binning.det_flag_mask = filterbin.det_flag_mask & ~bit
    pointing = filterbin.binning.pixel_pointing
    toast.ops.ScanHealpixMask(file=file, det_flags_value=bit, pixel_pointing=pointing).apply(data)
    by_flags = ours(filterbin, data, tmp_path / "flags.npz")
    theirs = filterbin_matrix(filterbin, data)
    for path in (by_file, by_flags):
        assert_same_matrix(path, theirs)
    assert_they_matter(workflow, data, tmp_path, theirs)


def test_a_noise_weighted_matrix_with_its_covariance_is_the_matrix(workflow, data, tmp_path):
    filterbin = filterbin_of(workflow, tmp_path, write_invcov=True)
    expected = ebleak.read_obsmat(ours(filterbin, data, tmp_path / "m.npz"))
    filterbin.write_obs_matrix = filterbin.noiseweight_obs_matrix = True
    filterbin.apply(data)
    weighted, covariance = (
        tmp_path / "fb_noiseweighted_obs_matrix",
        tmp_path / "fb_filtered_cov.fits",
    )
    sky = random_sky(32, "e", 0)
    observed = ebleak.read_obsmat(weighted, covariance=covariance).observe(sky)
    assert np.abs(observed).max() > 0.1
    np.testing.assert_allclose(observed, expected.observe(sky), atol=1e-6)

    ground = save(tmp_path / "map.fits", np.vstack([0 * sky[:1], observed]))
    command = ["clean", ground, "--satellite", save(tmp_path / "sky.fits", sky), "--no-wiener"]
    command += ["--out", tmp_path / "clean.fits", "--obsmat"]
    refused(tmp_path, "--obsmat-covariance", *command, weighted)
    for matrix, given in ((weighted, "fb_filtered_invcov.fits"), ("m.npz", covariance.name)):
        options = [tmp_path / matrix, "--obsmat-covariance", tmp_path / given]
        refused(tmp_path, "make no observation matrix", *command, *options)
    refused(tmp_path, "needs 6", *command, weighted, "--obsmat-covariance", ground)
    run(*command, weighted, "--obsmat-covariance", covariance)
    assert np.abs(hp.read_map(tmp_path / "clean.fits", field=1)).max() < 1e-3
