"""A satellite's maps, against the same sky rotated by healpy and filtered by hand."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest

from tests.passes.conftest import Experiment, in_error_bars, splits_of
from tests.support import ROOT
from tests.users import attempt, draw_alm

PAIRS = ("a x s", "s x s")


def satellite(field, folder, sky_modes, seeds, name="s"):
    """Write maps as Planck does, and return their paths and the same maps on the field's pixels."""
    paths, same = [], []
    for seed in seeds:
        white = 3e-7 * (field.ell >= 2)
        e, b = (x + draw_alm(white, [*seed, mode]) for mode, x in enumerate(sky_modes))
        same.append(field.synthesis(e, b))
        galactic = [hp.Rotator(coord="CG").rotate_alm(x) for x in (e, b)]
        stokes = 1e-6 * hp.alm2map([galactic[0], *galactic], 64)
        paths.append(str(folder / f"{name}_{seed[0]:03}_{seed[1]}.fits"))
        names = ["I_STOKES", "Q_STOKES", "U_STOKES"]
        header = {"coord": "G", "column_names": names, "column_units": "K_CMB", "dtype": np.float32}
        hp.write_map(paths[-1], hp.reorder(stokes, r2n=True), nest=True, overwrite=True, **header)
    return paths, same


@pytest.fixture(scope="module")
def sky(field, tmp_path_factory):
    """A ground band and a satellite that see one bright sky, and their analysis by hand."""
    folder = tmp_path_factory.mktemp("satellite")
    e, b = field.modes(1)
    modes = (e, 4 * b)
    ground = {"maps": splits_of(field, field.synthesis(*modes))}
    paths, same = satellite(field, folder, modes, [(0, 0), (0, 1)])
    bands = {"a": ground, "s": {"maps": list(map(field.true, same))}}
    by_hand = field.analyse(
        folder, "resolvent", {x: keys | {"obsmat": field.exact} for x, keys in bands.items()}
    )
    return ground, {"maps": paths, "filter_like": "a", "obsmat": ""}, by_hand


def test_maps_are_rotated_regridded_and_filtered_with_the_matrix(field, sky, tmp_path):
    ground, band, by_hand = sky
    bands = {"a": ground | {"obsmat": field.exact}, "s": band}
    result = field.analyse(tmp_path, "resolvent", bands)
    for pair in PAIRS:
        # They differ only in the multipoles above the last bin, which are faded out.
        assert in_error_bars(result, by_hand, pair=pair).max() < 0.3
    assert np.all(result.spectrum(pair="a x s") > result.spectrum("error", pair="a x s"))
    wrong = field.analyse(tmp_path, "resolvent", bands | {"s": band | {"coord": "E"}})
    assert np.mean(wrong.spectrum(pair="a x s") / result.spectrum(pair="a x s")) < 0.5


def test_one_map_and_its_noise_simulations_go_the_same_way(field, sky, tmp_path):
    ground, band, _ = sky
    zero = [0 * x for x in field.modes(1)]
    _, same = satellite(field, tmp_path, zero, [(n, 0) for n in range(1, 21)], "noise")
    ours = band | {"maps": band["maps"][:1], "noise_simulations": [str(tmp_path / "noise_*")]}
    bands = {"a": ground | {"obsmat": field.exact}, "s": ours}
    result = field.analyse(tmp_path, "resolvent", bands, ranks=2)
    noise = field.simulations(
        tmp_path, "by_hand", lambda n: [field.true(same[n - 1000])], 20, "noise_simulations"
    )
    filtered = {"maps": [field.true(field.sky(1) + field.noise(3))], "obsmat": field.exact} | noise
    by_hand = field.analyse(tmp_path, "resolvent", bands | {"s": filtered})
    noises = (x.spectrum("noise", pair="s x s") for x in (result, by_hand))
    np.testing.assert_allclose(*noises, rtol=0.1)


@pytest.mark.parametrize("has_model", [True, False])
def test_they_take_the_model_or_else_the_pipeline_of_a_band_with_passes(
    field, sky, tmp_path, has_model
):
    ground, band, by_hand = sky
    experiment = Experiment(field, tmp_path, field.pipeline_of)
    experiment.write({"a": ground | {"obsmat": field.matrix * has_model}, "s": band})
    rounds, _ = experiment.loop()
    piped = [x for entries in rounds for x in entries if x["purpose"] == "filter_like"]
    assert [(x["band"], x["of_band"]) for x in piped] == [("a", "s")] * 2 * (not has_model)
    result = experiment.analyse()
    assert list(result["passes"]) == ["a"]
    for pair in PAIRS:
        assert in_error_bars(result, by_hand, pair=pair).max() < 1.5


def test_wmaps_own_files_are_read(field, sky, tmp_path):
    paths = sorted(
        Path(ROOT.parent, "shared/data").glob("wmap_band_iqumap_r9_7yr_?_v4_udgraded32.fits")
    )
    if not paths:
        pytest.skip("the public sample files are absent")
    band = sky[1] | {"maps": list(map(str, paths)), "units": "mK", "fwhm_arcmin": 0}
    bands = {"a": sky[0] | {"obsmat": field.exact}, "s": band}
    assert "bands.s.coord" in attempt(*field.manifest(tmp_path, "resolvent", bands)).err
    result = field.analyse(tmp_path, "resolvent", bands | {"s": band | {"coord": "G"}})
    # Its polarisation is noise of some hundred uK-arcmin at these multipoles.
    depths = np.degrees(result.spectrum("noise", pair="s x s") ** 0.5) * 60
    assert np.all((depths > 150) & (depths < 700)), depths


@pytest.mark.parametrize(
    ("words", "keys"),
    [
        ("Name a band", {"filter_like": "nothing"}),
        ("Name a band", {"filter_like": "s"}),
        ("cannot go with filter_like", {"empty_pass": True}),
    ],
)
def test_keys_that_cannot_hold_are_refused(field, sky, tmp_path, words, keys):
    bands = {"a": sky[0], "s": sky[1] | keys}
    assert words in attempt(*field.manifest(tmp_path, "resolvent", bands)).err
