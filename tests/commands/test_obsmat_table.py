"""`obsmat` from the Simons Observatory's tables, against TOAST's pointing and FilterBin."""

import csv
import datetime
import sqlite3
from contextlib import closing

import astropy.units as u
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import ebleak
from ebleak.formats.observation_table import COLUMNS, Table, read_observations
from ebleak.ground.toolkit import defaults, private_data, toast
from tests.commands.test_obsmat import filterbin_matrix
from tests.users import refused, run

# The second scan crosses north, and both see some of one sky.
SCANS = {
    "obs_a": (1735695884.25, 500.0, -20.0, 14.0, 60.0, 30.0),
    "obs_b": (1735691000.5, 400.0, 2.0, 12.0, 55.0, -45.0),
}
WEIGHTS = {"obs_a": 3e12, "obs_b": 11e12}
ATOMIC = ("obs_id", "freq_channel", "wafer", "ctime", "split_label", "valid", "total_weight_qu")
CHOICE = ["--weights-where", "freq_channel = 'f090' and split_label = 'full'"]
SMALL = ["--nside", 16, "--poly-order", 2, "--ground-order", 5]
SMALL += ["--set", "instrument.sample_rate_hz=1"]


def database(path, table, names, rows):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("CREATE TABLE tags (obs_id, tag)")
        connection.execute(f"CREATE TABLE {table} ({', '.join(names)})")
        connection.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(names))})", rows)
    return path


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """An obsdb with other books too, and atomic maps of two bands, two splits and three wafers."""
    folder = tmp_path_factory.mktemp("tables")
    books = [(name, "cmb", *scan) for name, scan in SCANS.items()]
    books += [("oper_c", "iv", 1735690000.0, 60.0, *[None] * 4)]
    books += [("obs_d", "cal", 1735680001.0, 900.0, 90.0, 10.0, 50.0, 0.0)]
    maps = []
    for name, weight in WEIGHTS.items():
        ctime = int(SCANS[name][0])
        maps += [
            (name, "f090", "ws0", ctime, "full", 1, 0.25 * weight),
            (name, "f090", "ws1", ctime, "full", 1, 0.75 * weight),
            (name, "f090", "ws2", ctime, "full", 0, 5e12),
            (name, "f090", "ws0", ctime, "scan_left", 1, 7e12),
            (name, "f150", "ws0", ctime, "full", 1, 2e12),
        ]
    return (
        database(folder / "obsdb.sqlite", "obs", ("obs_id", "subtype", *COLUMNS), books),
        database(folder / "atomic.db", "atomic", ATOMIC, maps),
    )


def crossed_plane(rate):
    """Three lines of sight that no roll maps onto each other, with detectors 45 degrees apart."""
    plane = toast.fake_hexagon_focalplane(7, 20 * u.deg, sample_rate=rate)
    table = plane.detector_data[:6].copy()
    turn = toast.qarray.rotation([0.0, 0.0, 1.0], np.pi / 4)
    table["quat"][1::2] = toast.qarray.mult(np.array(table["quat"][0::2]), turn)
    return toast.Focalplane(detector_data=table, sample_rate=rate, field_of_view=21 * u.deg)


def observed_by_toast(plane):
    """Simulate the scans with no roll, and then point them as sotodlib's LoadContext does."""
    site = toast.GroundSite("SO", -22.96096 * u.deg, -67.78769 * u.deg, 5188 * u.m)
    data = private_data()
    for name, (start, seconds, centre, throw, elevation, roll) in SCANS.items():
        times = (datetime.datetime.fromtimestamp(x, datetime.UTC) for x in (start, start + seconds))
        angles = (x * u.deg for x in (0, (centre - throw) % 360, (centre + throw) % 360, elevation))
        toast.ops.SimGround(
            telescope=toast.Telescope("SAT", focalplane=plane, site=site),
            schedule=toast.schedule.GroundSchedule(
                [toast.schedule.GroundScan(name, *times, *angles)]
            ),
            weather="atacama",
            median_weather=True,
        ).apply(data)
        observation = data.obs[-1]
        shared = observation.shared
        azimuth, height = shared[defaults.azimuth].data, shared[defaults.elevation].data
        assert np.degrees(np.ptp(np.unwrap(azimuth))) == pytest.approx(2 * throw, abs=4.5)
        local = toast.qarray.from_lonlat_angles(-azimuth, height, np.radians(roll) + 0 * height)
        equatorial = toast.coordinates.azel_to_radec(
            observation.telescope.site, shared[defaults.times].data, local, use_ephem=True
        )
        shared[defaults.boresight_radec].set(equatorial, offset=(0, 0), fromrank=0)
        good = np.sum(shared[defaults.shared_flags].data & defaults.shared_mask_nonscience == 0)
        names, weight = plane.detectors, WEIGHTS[name] / (3 * good)
        observation["noise_model"] = toast.noise.Noise(
            detectors=names,
            freqs={x: [0, 0.5] * u.Hz for x in names},
            psds={x: [1, 1] * u.K**2 * u.s for x in names},
            detweights=dict.fromkeys(names, weight / u.K**2),
        )
    return data


@pytest.fixture(scope="module")
def reference(workflow, tmp_path_factory):
    """FilterBin's matrix and inverse covariance, and the option for its focal plane."""
    import h5py

    folder, plane = tmp_path_factory.mktemp("reference"), crossed_plane(1 * u.Hz)
    with h5py.File(folder / "plane.h5", "w") as file:
        plane.save_hdf5(file)
    orders = {"poly_filter_order": 2, "ground_filter_order": 5}
    filterbin = workflow.filterbin(folder, write_invcov=True, **orders)
    filterbin.binning.pixel_pointing.nside, filterbin.binning.stokes_weights.mode = 16, "QU"
    matrix = filterbin_matrix(filterbin, observed_by_toast(plane))
    weight = hp.read_map(folder / "fb_filtered_invcov.fits", field=0, dtype=float)
    return matrix, weight, f"instrument.file={folder / 'plane.h5'}"


@pytest.mark.parametrize("form", [[], ["--factors"], ["--parts"]])
def test_the_tables_give_filterbins_matrix_and_weights(tables, reference, tmp_path, form):
    matrix, weight, plane = reference
    outputs = ["--out", tmp_path / "m.npz", "--out-hits", tmp_path / "hits.fits", *form]
    said = run("obsmat", tables[0], "--weights", tables[1], *CHOICE, *SMALL, plane, *outputs)
    assert "left out 2 observation(s) with no weight" in said.out
    sky = np.random.default_rng(0).standard_normal((2, 12 * 16**2))
    expected = hp.reorder((matrix @ hp.reorder(sky, r2n=True).ravel()).reshape(2, -1), n2r=True)
    observed = ebleak.read_obsmat(tmp_path / "m.npz").observe(sky)
    assert np.abs(expected).max() > 1
    np.testing.assert_allclose(observed, expected, atol=1e-7)
    hits = hp.read_map(tmp_path / "hits.fits")
    np.testing.assert_allclose(hits, weight, rtol=1e-6)
    assert hits.sum() == pytest.approx(sum(WEIGHTS.values()))


def test_the_nominal_plane_is_as_wide_as_a_telescopes_and_a_longer_table_extends_a_folder(tmp_path):
    table, rows = tmp_path / "obs.txt", [" ".join(map(str, scan)) for scan in SCANS.values()]
    options = [table, *SMALL, "--parts", "--out", tmp_path / "parts"]
    table.write_text("\n".join(["# " + " ".join(COLUMNS), rows[0]]))
    run("obsmat", *options, "--out-hits", tmp_path / "hits.fits")
    hits = hp.read_map(tmp_path / "hits.fits")
    assert hits.sum() == pytest.approx(500)
    assert fits.getval(tmp_path / "hits.fits", "COORDSYS", ext=1) == "C"
    # The scan is 14 degrees long on the sky and the plane 35 wide, and a pixel is 3.7 wide.
    seen = np.transpose(hp.pix2vec(16, np.flatnonzero(hits)))
    assert np.degrees(np.arccos((seen @ seen.T).min())) == pytest.approx(14 + 35, abs=5)
    table.write_text("\n".join(["# " + " ".join(COLUMNS), *rows]))
    assert "reused 1 of 2 pieces" in run("obsmat", *options).out
    table.write_text(table.read_text().replace("-45.0", "45.0"))
    refused(tmp_path, "other data or settings", "obsmat", *options)


def test_exports_match_by_name_or_by_time_and_an_obsdb_alone_gives_its_cmb_scans(tables, tmp_path):
    where = CHOICE[1]
    expected = read_observations(Table(tables[0]), Table(tables[1], where))
    assert [x.weight for x in expected] == [11e12, 3e12]
    for first in (0, 1):  # With obs_id, and without.
        for path, name in zip(tables, ("obs", "atomic"), strict=True):
            with closing(sqlite3.connect(path)) as connection:
                cursor = connection.execute(f"SELECT * FROM {name}")
                rows = [[column[0] for column in cursor.description], *cursor]
            with (tmp_path / f"{name}.csv").open("w", newline="") as file:
                csv.writer(file).writerows(row[first:] for row in rows)
        exported = Table(tmp_path / "obs.csv"), Table(tmp_path / "atomic.csv", where)
        assert read_observations(*exported) == expected
    assert [x.weight for x in read_observations(Table(tables[0]), None)] == [400, 500]


@given(order=st.permutations(range(7)), mark=st.sampled_from([",", ";", "\t", "|", "   ", ", "]))
def test_columns_are_found_in_any_order_beside_text(tmp_path_factory, order, mark):
    rows = [(*COLUMNS, "wafers"), *((*scan, '"ws0, ws1"') for scan in SCANS.values())]
    path = tmp_path_factory.mktemp("text") / "obs.txt"
    lines = [mark.join(str(row[n]) for n in order) for row in rows]
    path.write_text("\n".join(["The duration of each scan", *lines, ""]))
    found = read_observations(Table(path), None)
    assert [tuple(vars(x).values())[:6] for x in found] == sorted(SCANS.values())


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("60676.07,500,20,14,60,0", "Unix time"),
        ("1.73569e+09,500,20,14,60,0\n1.7357e+09,500,20,14,60,0", "rounded"),
        ("1735695884,500,3.1,0.7,1.05,0", "not radians"),
        ("1735695884,1.2,20,14,60,0", "Give seconds and degrees"),
        ("1735695884,500,20,-14,60,0", "half of the scan's width"),
        ("1735695884,500,20,14,60", "line 2"),
        ("2025-01-01 01:44:44,500,20,14,60,0", "plain number"),
    ],
)
def test_a_table_in_other_units_is_refused(tmp_path, row, words):
    (tmp_path / "obs.csv").write_text(",".join(COLUMNS) + "\n" + row)
    refused(tmp_path, words, "obsmat", tmp_path / "obs.csv", "--out", tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("valid = 1", "freq_channel f090, f150"),
        ("freq_channel = 'f090'", "split_label full, scan_left"),
        ("freq_channel = f090", "single quotes"),
        ("freq_channel = 'f220'", "no row"),
    ],
)
def test_weights_must_be_of_one_band_and_one_split(tables, tmp_path, where, words):
    options = ["--weights", tables[1], "--weights-where", where, "--out", tmp_path / "m.npz"]
    refused(tmp_path, words, "obsmat", tables[0], *options)
