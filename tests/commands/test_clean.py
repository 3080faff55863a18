"""`template` and `clean` on maps and matrices that TOAST made."""

import hashlib
import json
import shutil

import healpy as hp
import numpy as np
import pytest
import scipy.sparse
from astropy.io import fits
from mpi4py import MPI

import ebleak
from tests.support import mpirun
from tests.users import disc, draw_alm, flat, random_sky, refused, rms, run, save, sky


def qu(path):
    return hp.read_map(path, field=(1, 2))


def test_a_noiseless_template_through_filterbin_leaves_under_one_percent(
    workflow, survey, tmp_path
):
    template, out = tmp_path / "template.fits", tmp_path / "clean.fits"
    run("template", survey.sky, "--nside", 32, "--no-wiener", "--out", template)
    observed = workflow.observe(survey.data, template, "template", write_hdf5=True)
    outcome = run("clean", survey.map, "--observed-template", observed, "--out", out)
    assert not outcome.err
    assert 0 < rms(qu(out)) < 0.01 * rms(qu(survey.map))
    header = fits.getheader(out, 1)
    assert (header["ORDERING"], header["TUNIT2"], header["POLCCONV"]) == (
        "NESTED",
        "K_CMB",
        "COSMO",
    )
    np.testing.assert_allclose(hp.read_map(out), hp.read_map(survey.map), rtol=1e-12)


def test_a_galactic_satellite_in_other_conventions_cleans_through_the_matrix(survey, tmp_path):
    e_alm, b_alm = draw_alm(flat(95), 1), draw_alm(flat(95), 2)
    galactic = hp.Rotator(coord=["C", "G"]).rotate_alm(e_alm)
    stored = hp.reorder(sky(128, e=galactic, b=b_alm) * [[1e-3], [1e-3], [-1e-3]], r2n=True)
    options = {"nest": True, "column_units": None, "coord": None, "dtype": np.float32}
    satellite = save(tmp_path / "s.fits", stored, extra_header=[("POLCCONV", "IAU")], **options)
    b_only = survey.observe(0.1 * sky(32, b=b_alm))
    ground = save(tmp_path / "map.fits", survey.observe(survey.values) + b_only)
    command = ["clean", ground, "--obsmat", survey.matrix, "--method", "template", "--no-wiener"]
    command += ["--satellite", satellite, "--out", tmp_path / "out.fits"]
    refused(tmp_path, "--satellite-units", *command)
    assert not run(*command, "--satellite-units", "mK", "--satellite-coord", "G").err
    assert rms(qu(tmp_path / "out.fits") - b_only[1:]) < 1e-4 * rms(b_only[1:])
    wrong = run(*command, "--satellite-units", "mK", "--overwrite").err
    assert "--satellite-coord" in wrong
    assert "where 1 is expected" in wrong


def test_noise_from_a_preset_a_table_or_halves(tmp_path):
    depth = 2.16 * np.pi / 10800
    noise = np.random.default_rng(0).standard_normal((2, 2, 12288)) * np.sqrt(2) * depth
    halves = 0.02 * random_sky(32, "e", 1)[1:] + noise / hp.nside2resol(32)
    files = [save(tmp_path / f"{i}.fits", m) for i, m in enumerate([halves.mean(axis=0), *halves])]
    np.savetxt(tmp_path / "noise.txt", [[0, depth**2], [100, depth**2]])

    def template(*options):
        out = tmp_path / "out.fits"
        run("template", files[0], "--nside", 16, "--out", out, "--overwrite", *options)
        return qu(out)

    preset, plain = template("--satellite-noise", "litebird"), template("--no-wiener")
    np.testing.assert_allclose(template("--satellite-noise", tmp_path / "noise.txt"), preset)
    assert rms(template("--satellite-halves", *files[1:]) - preset) < 0.2 * rms(plain - preset)
    np.testing.assert_array_equal(template(), template("--satellite-noise", "planck"))


def test_matrix_cleaning_removes_e_keeps_b_and_solves_once(survey, tmp_path):
    def clean(source, name, *options):
        outcome = run("clean", source, "--method", "matrix", "--out", tmp_path / name, *options)
        return ebleak.read_map(tmp_path / name), outcome.out

    e_part, said = clean(survey.map, "e.fits", "--obsmat", survey.matrix)
    assert "solving" in said
    window, observed_e = e_part.window, 1e6 * qu(survey.map)
    assert rms(e_part.qu) < 0.01 * rms(window * observed_e)

    observed_b = survey.observe(random_sky(32, "b", 2))
    b_map = save(tmp_path / "in.fits", observed_b)
    b_part, said = clean(b_map, "b.fits", "--obsmat", survey.slices)
    assert "reusing" in said
    assert rms(b_part.qu) > 0.5 * rms(window * observed_b[1:])
    assert np.corrcoef(b_part.qu.ravel(), (window * observed_b[1:]).ravel())[0, 1] > 0.6

    (stored,) = tmp_path.glob("purification-*.h5")
    np.testing.assert_array_equal(clean(b_map, "c.fits", "--purification", stored)[0].qu, b_part.qu)
    command = [
        "clean",
        "--method",
        "matrix",
        "--purification",
        stored,
        "--out",
        tmp_path / "x.fits",
    ]
    other = ["--obsmat", survey.matrix, "--regulariser", 1e-3]
    refused(tmp_path, "another matrix, mask, coverage or setting", *command, b_map, *other)
    refused(tmp_path, "already cleaned", *command, tmp_path / "b.fits")
    holed = save(tmp_path / "holed.fits", np.where(window == window.max(), np.nan, observed_b))
    refused(tmp_path, "would leak", *command, holed)
    stored.write_bytes(stored.read_bytes()[:-999])
    refused(tmp_path, "damaged", *command, b_map)


@pytest.mark.parametrize("form", ["slices", "one-slice", "float32", "qu", "ring", "iau", "csc"])
def test_each_form_of_matrix_observes_as_toasts_does(survey, tmp_path, form):
    whole, path, options, npix = survey.theirs.matrix, tmp_path / "m.npz", {}, 12288
    if form == "ring":
        index = (hp.ring2nest(32, np.arange(npix)) + npix * np.arange(3)[:, None]).ravel()
        whole, options = whole[index][:, index], {"order": "RING"}
    if form == "iau":
        flip = scipy.sparse.diags(np.repeat([1.0, 1.0, -1.0], npix))
        whole, options = flip @ whole @ flip, {"convention": "IAU"}
    changed = {"float32": whole.astype(np.float32), "qu": whole[npix:, npix:], "csc": whole.tocsc()}
    scipy.sparse.save_npz(path, changed.get(form, whole), compressed=False)
    sliced = {"slices": survey.slices, "one-slice": next(survey.slices.parent.glob("*.data.npy"))}
    matrix = ebleak.read_obsmat(sliced.get(form, path), **options)
    np.testing.assert_allclose(matrix.observe(survey.values), 1e6 * qu(survey.map), atol=1e-5)
    np.testing.assert_array_equal(matrix.footprint, survey.seen)


class Explosive:
    def __reduce__(self):
        return pytest.fail, ("a file was unpickled",)


def test_bad_matrices_are_refused(survey, tmp_path):
    path, whole = tmp_path / "m.npz", survey.theirs.matrix

    def check(words, matrix=path, *options):
        command = ["clean", survey.map, "--method", "matrix", "--out", tmp_path / "out.fits"]
        refused(tmp_path, words, *command, "--obsmat", matrix, *options)

    check("No such file")
    check("--obsmat-order", survey.matrix, "--obsmat-order", "RING")
    shutil.copy(survey.matrix, path)
    path.write_bytes(path.read_bytes()[:9999])
    check("truncated")
    parts = {"format": "csr", "shape": whole.shape, "indptr": whole.indptr}
    np.savez(path, **parts, indices=whole.indices, data=np.array([Explosive()]))
    check("and not a sparse matrix")
    np.savez(path, **parts, indices=whole.indices + 10**6, data=whole.data)
    check("damaged")
    for words, matrix in {
        "Nside 16": scipy.sparse.identity(3 * 3072, format="csr"),
        "has the shape": whole[:12288, :12288],
        "finite": whole * np.nan,
    }.items():
        scipy.sparse.save_npz(path, matrix, compressed=False)
        check(words)
    for file in survey.slices.parent.glob("*.npy"):
        shutil.copy(file, tmp_path)
    for words, file in zip(
        ["cannot read the matrix slice"] * 2 + ["is missing"],
        sorted(tmp_path.glob("*.npy"))[-3:],
        strict=True,
    ):
        file.unlink()
        check(words, tmp_path / survey.slices.name)


def test_a_noise_weighted_matrix_is_refused_under_any_name_and_scale(workflow, tmp_path):
    data = workflow.simulate(" 2025-01-01 01:44:44 2025-01-01 01:50:00 0 south 203 250 60 0 2\n")
    workflow.filterbin(
        tmp_path, write_obs_matrix=True, noiseweight_obs_matrix=True, write_invcov=True
    ).apply(data)
    root = str(tmp_path / "fb_noiseweighted_obs_matrix")
    with pytest.raises(ebleak.EbleakError, match="noise-weighted"):
        ebleak.read_obsmat(root)
    name = workflow.toast.ops.combine_observation_matrix(root)
    weighted = scipy.sparse.load_npz(name)
    for matrix in (weighted, weighted[12288:, 12288:]):
        for scale in (1, *(np.array([1e-6, 0.5, 1, 3]) / matrix.diagonal().max())):
            with pytest.raises(ebleak.EbleakError, match="noise-weighted"):
                ebleak.ObservationMatrix.from_sparse(scale * matrix)

    # The cure that the message names gives a matrix that is taken.
    coadded = str(tmp_path / "coadded.npz")
    workflow.toast.ops.coadd_observation_matrix([name], coadded, comm=MPI.COMM_SELF)
    assert ebleak.read_obsmat(coadded).footprint.any()


def test_a_solve_beyond_the_size_limit_is_refused_before_allocating(tmp_path):
    scipy.sparse.save_npz(tmp_path / "m.npz", scipy.sparse.identity(3 * 12 * 128**2, format="csr"))
    whole = save(tmp_path / "map.fits", np.ones((2, 12 * 128**2)))
    command = ["clean", whole, "--obsmat", tmp_path / "m.npz", "--method", "matrix"]
    refused(tmp_path, "393216 map values is out of reach", *command, "--out", tmp_path / "x.fits")


def test_bad_input_gets_a_clear_error_and_no_output(survey, tmp_path):
    out = ["--out", tmp_path / "out.fits"]
    make = ["template", survey.sky, "--nside", 32, "--no-wiener"]
    run(*make, "--out", tmp_path / "raw.fits")
    subtract = ["clean", survey.map, *out, "--observed-template"]
    through = ["clean", survey.map, *out, "--obsmat", survey.matrix, "--satellite"]
    (tmp_path / "cut.fits").write_bytes(survey.sky.read_bytes()[:99999])
    north = save(tmp_path / "north.fits", survey.values * disc(32, 60, lat=60))
    coarse = save(tmp_path / "coarse.fits", random_sky(16, "e", 0))
    patch = save(tmp_path / "patch.fits", 1.0 * survey.seen)
    for words, command in [
        ("truncated", [*subtract, tmp_path / "cut.fits"]),
        ("truncated", [*through, tmp_path / "cut.fits"]),
        ("temperature-only", [*through, save(tmp_path / "t.fits", survey.values[1])]),
        ("Nside 16, but the map has Nside 32", [*subtract, coarse]),
        ("does not cover the patch", [*subtract, north]),
        ("does not cover the patch", [*through, north]),
        ("does not cover the patch", ["template", north, "--nside", 32, "--patch", patch, *out]),
        ("Send it through the pipeline", [*subtract, tmp_path / "raw.fits"]),
        ("would have no effect", [*subtract, north, "--no-wiener"]),
        ("say how to clean", ["clean", survey.map, *out, "--obsmat", survey.matrix]),
        ("neither a preset", [*through, survey.sky, "--satellite-noise", "plank"]),
        ("only one beam", [*make, *out, "--map-fwhm-arcmin", 30]),
        ("impossible", [*make, *out, "--map-fwhm-arcmin", "nan", "--satellite-fwhm-arcmin", 0]),
        ("power of 2", [*make, *out, "--nside", 100]),
        ("at most 8192", [*make, *out, "--nside", 2**20]),
        ("--overwrite", [*make, "--out", north]),
        ("also an input", [*subtract, north, "--out", north, "--overwrite"]),
        ("folder does not exist", [*make, "--out", tmp_path / "no" / "out.fits"]),
    ]:
        refused(tmp_path, words, *command)


def test_outputs_record_inputs_and_settings_with_any_file_name(survey, tmp_path):
    source = shutil.copy(survey.sky, tmp_path / ("\N{MICRO SIGN}K 'x' & \n" * 9 + ".fits"))
    out = tmp_path / "out.fits.gz"
    run("template", source, "--nside", 16, "--no-wiener", "--map-units", "K", "--out", out)
    record = json.loads(fits.getval(out, "EBRECORD", ext=1))
    assert record["inputs"] == {str(source): hashlib.sha256(source.read_bytes()).hexdigest()}
    expected = {"command": "template", "no_wiener": True, "lmax": 47, "map_coord": "C"}
    assert expected.items() <= record["settings"].items()
    assert 1e-7 < rms(qu(out)) < 1e-6


def test_help_and_template_cleaning_start_no_mpi(survey, tmp_path):
    script = f"""
import sys
from ebleak.cli import build_parser, main
build_parser().format_help()
assert not {{"numpy", "mpi4py", "astropy", "pydantic"}} & set(sys.modules)
assert not main(["clean", {str(survey.map)!r}, "--obsmat", {survey.matrix!r}, "--satellite",
                 {str(survey.sky)!r}, "--out", {str(tmp_path / "out.fits")!r}])
assert not {{"mpi4py", "toast", "petsc4py"}} & set(sys.modules)
"""
    assert "cleaned by template" in mpirun(0, "-c", script).stdout
