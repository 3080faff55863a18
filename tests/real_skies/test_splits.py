"""Splits with their own scans and depths, and bands with their own footprints."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ebleak
from ebleak.pipeline.layout import Pairing
from ebleak.pipeline.split_weights import noise_levels
from tests.support import mean_error, sigmas
from tests.users import attempt, run

COUNT, SKIES = 32, 64


def filtered_apart(field):
    """Return the files of two matrices, and what makes a split with each."""
    paths, observers = zip(
        (field.matrix, field.observe),
        field.pipeline("third", "--set", "filters.poly_order=3"),
        strict=True,
    )

    def splits(number):
        return [
            observe(field.sky(number) + field.noise(number, n))
            for n, observe in enumerate(observers)
        ]

    return list(paths), splits


@pytest.mark.parametrize(
    ("field", "method"),
    [("healpix", "ks"), ("healpix", "optimal"), ("car", "resolvent")],
    indirect=["field"],
)
def test_splits_with_their_own_matrices_are_unbiased_and_their_error_bars_hold(
    field, tmp_path, method
):
    paths, splits = filtered_apart(field)
    band = {"maps": splits(0), "obsmat": paths}
    tables = {"simulations": {"transfer": SKIES}, "spectra": {"channels": ["E", "B"]}}
    own = field.analyse(tmp_path, method, {"a": band}, **tables)
    assert not own["warnings"]
    band |= field.simulations(tmp_path, "a", splits, COUNT)
    given = field.analyse(tmp_path, method, {"a": band}, **tables)

    def pulls(result, channel, spectrum):
        samples = result.spectrum("simulated", channel)
        rest = samples.mean(axis=0) - result.expected(spectrum, channel)
        return np.abs(rest) / mean_error(samples) / np.sqrt(1 + COUNT / SKIES)

    truths = {"BB": field.theory.bb_lensing, "EE": field.theory.ee}
    assert max(pulls(given, *truth).max() for truth in truths.items()) < sigmas(6, COUNT)
    # Each side knows its error bars to 13% a bin, and one sky's foreground is uncertain by as much.
    assert abs(np.log(own.spectrum("error") / given.spectrum("error")).mean()) < sigmas(1) * 0.17
    one = field.analyse(tmp_path, method, {"a": band | {"obsmat": paths[0]}}, **tables)
    assert max(pulls(one, *truth).max() for truth in truths.items()) > sigmas(6, COUNT)


def test_two_ranks_give_the_same_with_all_of_it(field, tmp_path):
    paths, splits = filtered_apart(field)
    mask = field.write_scalar("holed", field.footprint * (field.distance_deg(40, -40) > 3))
    dust = field.dust(0, 1e-4) * np.exp(-field.distance_deg(10, -40) / 30)
    band = {"maps": [qu + field.observe(dust) * (qu != 0) for qu in splits(0)], "obsmat": paths}
    band |= {"angle_deg": "fit", "pixel_window": True, "fwhm_arcmin": 100, "hits": [field.hits] * 2}
    tables = {"simulations": {"count": 5, "transfer": 5, "probes": 1}}
    tables["spectra"], results = {"channels": ["E", "B"], "mask": mask}, []
    for ranks in (0, 2):
        (folder := tmp_path / str(ranks)).mkdir()
        results.append(field.analyse(folder, "ks", {"a": band}, ranks, **tables))
    for channel in ("BB", "EE", "EB"):
        error = results[0].spectrum("error", channel)
        for key in ("coadded", "error"):
            one, two = (result.spectrum(key, channel) for result in results)
            assert np.all(np.abs(one - two) < 1e-4 * error)


@pytest.mark.parametrize("method", ["ks", "resolvent"])
def test_the_sky_in_the_differences_of_splits_is_no_noise_and_no_gain(field, tmp_path, method):
    """Two splits share a matrix, so only the third's differences hold any sky."""
    third, observe = field.pipeline("third", "--set", "filters.poly_order=3")
    maps = field.splits(field.sky(10), count=3, seed=20)
    maps[1] = observe(field.sky(10) + field.noise(20, 1))
    band = {"maps": maps, "obsmat": [field.matrix, third, field.matrix]}
    result = field.analyse(tmp_path, method, {"a": band})
    assert not result["warnings"]
    assert [x["weight"] for x in result["calibration"]["a"]["splits"]] == pytest.approx([1 / 3] * 3)


def test_each_splits_own_matrix_observes_the_template(field, tmp_path):
    paths, splits = filtered_apart(field)
    band, template = {"maps": splits(0), "obsmat": paths}, field.synthesis(field.modes(0)[0], None)
    command = field.manifest(
        tmp_path, "template", {"a": band | {"templates": [field.observe(template)]}}
    )
    outcome = attempt(*command)
    assert outcome.status == 1 and "the splits have their own" in outcome.err

    unobserved = ebleak.SkyMap(template, "C", notes={"EBMETHOD": "unobserved"})
    ebleak.write_map(tmp_path / "a_templates0.fits", unobserved, overwrite=True)
    run(*command)
    found = json.loads((tmp_path / "out/analysis.json").read_text())["spectra"]["a x a"]
    # A perfect template leaves what the same splits would have with no E modes at all.
    less_e = [
        qu - ebleak.read_obsmat(path).observe(template)
        for qu, path in zip(band["maps"], paths, strict=True)
    ]
    control = field.analyse(tmp_path, "ks", {"a": band | {"maps": less_e}})
    assert np.all(np.abs(found["coadded"] - control.spectrum()) < 0.2 * np.array(found["error"]))


def test_a_shallow_split_is_given_little_weight(field, tmp_path):
    levels = [4, 4, 4, 24]

    def splits(number):
        return field.splits(field.sky(number), seed=number, levels=levels)

    own = field.analyse(
        tmp_path, "resolvent", {"a": {"maps": splits(0)}}, simulations={"count": 64}
    )
    weights = [split["weight"] for split in own["calibration"]["a"]["splits"]]
    assert weights[3] < 0.02 and min(weights[:3]) > 0.15 and not own["warnings"]
    three = field.analyse(
        tmp_path, "resolvent", {"a": {"maps": splits(0)[:3]}}, simulations={"count": 64}
    )
    # With equal weights they would be over twice those of the three deep splits alone. The noise of
    # one sky is measured to about 15%.
    assert np.mean(own.spectrum("error") / three.spectrum("error")) < 1 + sigmas(1) * 0.15


@pytest.mark.parametrize("levels", [[1, 1], [1, 4], [1, 1, 1, 1], [1, 1, 2, 4], [1, 1, 1, 1e4]])
def test_noise_levels_are_found_and_equal_ones_left_equal(levels):
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        maps = rng.standard_normal((3, 400)) + np.sqrt(levels)[:, None, None] * rng.standard_normal(
            (len(levels), 3, 400)
        )
        found.append(noise_levels(np.einsum("ibm,jbm->ijb", maps, maps) / 400, np.full(3, 400)))
    if len(set(levels)) == 1:
        assert np.mean(np.ptp(found, axis=1) > 0) <= 0.02
    else:
        np.testing.assert_allclose(np.mean(found, axis=0), levels / np.mean(levels), rtol=0.05)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=3), st.booleans(), st.integers(0, 99))
def test_any_weights_keep_the_sky_and_leave_out_the_noise(counts, apart, seed):
    names = [str(band) for band, count in enumerate(counts) for _ in range(count if apart else 1)]
    pairing, rng = (
        Pairing.of(names, [1] * sum(counts) if apart else counts),
        np.random.default_rng(seed),
    )
    pairing.weights[:] = np.concatenate([rng.dirichlet(np.ones(count)) for count in counts])
    noise = rng.uniform(1, 2, sum(counts))
    for band in pairing.bands:
        pair, weights = (band, band), pairing.weights_of(band)
        assert pairing.mean_of(lambda parts: np.ones(1), pair) == pytest.approx(1)
        if counts[band] > 1:
            assert pairing.cross(3 + np.diag(noise), pair) == pytest.approx(3)
            expected = weights**2 @ noise[pairing.layout.maps(band)]
            if counts[band] == 2:  # Their difference shows only their mean noise.
                expected = weights @ weights * noise[pairing.layout.maps(band)].mean()
            # Neither the sky nor its chance product with each split's noise is taken for noise.
            chance = rng.standard_normal(noise.size)
            spectra = 3 + chance + chance[:, None] + np.diag(noise)
            assert pairing.noise(spectra, pair) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("field", "method"), [("healpix", "ks"), ("car", "resolvent_weighted")], indirect=["field"]
)
def test_bands_of_other_footprints_and_hits_see_one_uneven_sky(field, tmp_path, method):
    dust = field.dust(0, 1e-3) * np.exp(-field.distance_deg(10, -40) / 20)
    inside = field.distance_deg(10, -40) > 22
    hits = {
        "a": field.hits,
        "b": field.write_scalar("east", field.footprint * inside * field.distance_deg(10, -40)),
    }
    bands = {x: {"maps": field.splits(dust, seed=n), "hits": hits[x]} for n, x in enumerate("ab")}
    bands["b"]["maps"] = [qu * inside for qu in bands["b"]["maps"]]
    ratios = {}
    for window in ("shared", "own"):
        result = field.analyse(
            tmp_path,
            method,
            bands,
            spectra={"window": window, "marginalise": False},
            simulations={"count": 3},
        )
        # The filters leave a twentieth of the first bin in so small a window.
        ratios[window] = np.sum(result.spectrum(pair="b x b")[1:]) / np.sum(result.spectrum()[1:])
    # The same sky under one window differs by the noise, which has a hundredth of its power.
    assert abs(ratios["shared"] - 1) < 0.1 < abs(ratios["own"] - 1)


def test_bands_with_no_pixel_in_common_are_refused(field, tmp_path):
    west = field.distance_deg(10, -40) < 25
    bands = {"a": {"maps": [qu * west for qu in field.splits(field.sky(0))]}}
    bands["b"] = {"maps": [qu * ~west for qu in field.splits(field.sky(0), seed=1)]}
    outcome = attempt(*field.manifest(tmp_path, "ks", bands))
    assert outcome.status and "no pixel in common with the band b" in outcome.err
