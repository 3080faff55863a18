"""Units, beams and numbered simulations reach the band powers of `spectra` and of `analyse`."""

import json

import healpy as hp
import numpy as np
import pytest

from tests.formats.test_field_files import cmb_in
from tests.users import attempt, disc, random_sky, run, save, spectra_table

NSIDE, NUMBERS = 8, (1, 2, 3, 10, 11, 12)
BINS = {"ell_min": 4, "bin_width": 6, "ell_max": 16, "apodisation_deg": 30}
RAYLEIGH_JEANS = cmb_in("uK_RJ", 280)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two splits and six simulations: plainly, and in uK_RJ under names that sort differently."""
    folder, rng = tmp_path_factory.mktemp("field"), np.random.default_rng(0)
    for number in (0, *NUMBERS):
        sky = 10 * random_sky(NSIDE, "b", number)
        for split, name in enumerate((f"sim{number}_a.fits", f"b_sim{number}.fits")):
            values = (sky + rng.normal(0, 0.1, sky.shape)) * disc(NSIDE, 80)
            save(
                folder / (f"plain{split}_{number:02}.fits" if number else f"map{split}.fits"),
                values,
            )
            name = name if number else f"rj{split}.fits"
            save(folder / name, values * RAYLEIGH_JEANS, column_units="uK_RJ")
    return folder


def test_spectra_converts_units_and_pairs_what_a_shell_has_sorted(folder):
    def table(maps, first, second, *more):
        options = [x for key, value in BINS.items() for x in (f"--{key.replace('_', '-')}", value)]
        lists = ["--sims", *sorted(folder.glob(first)), "--sims2", *sorted(folder.glob(second))]
        return spectra_table(folder, *sorted(folder.glob(maps)), *options, *lists, *more)[0]

    expected = table("map?.fits", "plain0_*", "plain1_*")
    found = table("rj?.fits", "sim*_a.fits", "b_sim*", "--frequency-ghz", 280)
    for name in ("BB_1x2", "sigma_BB_1x2"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-5)
    with pytest.raises(
        AssertionError, match=r"b_sim10\.fits, and --sims has no file of that number"
    ):
        table(
            "rj?.fits",
            "sim[123]_a.fits",
            "b_sim*",
            "--sims2",
            *(folder / f"b_sim{n}.fits" for n in (1, 2, 10)),
        )


def test_analyse_does_so_and_keeps_a_beams_scale(folder):
    beam = hp.gauss_beam(np.radians(6), 40)
    np.savetxt(folder / "plain.txt", beam)
    np.savetxt(folder / "scaled.txt", beam / beam[20])

    def analyse(name, maps, simulations):
        band = {"maps": [f"{maps}{split}.fits" for split in (0, 1)], "simulations": simulations}
        band |= {"frequency_ghz": 280, "beam": f"{name}.txt"}
        keys = {"method": "ks", "figures": False, "fit.enabled": False, "simulations.transfer": 4}
        keys |= {f"spectra.{key}": value for key, value in BINS.items()}
        keys |= {f"bands.a.{key}": value for key, value in band.items()}
        path = folder / f"{name}.toml"
        path.write_text("\n".join(f"{key} = {json.dumps(value)}" for key, value in keys.items()))
        return "analyse", path, "--out", folder / name

    run(*analyse("plain", "map", ["plain0_*", "plain1_*"]))
    run(*analyse("scaled", "rj", ["sim*_a.fits", "b_sim*"]))
    expected, found = (
        json.loads((folder / name / "analysis.json").read_text())["spectra"]["a x a"]
        for name in ("plain", "scaled")
    )
    for name in ("coadded", "error"):
        np.testing.assert_allclose(found[name], np.multiply(expected[name], beam[20] ** 2), 1e-4)
    outcome = attempt(*analyse("scaled", "rj", ["sim[123]_a.fits", "b_sim1?.fits"]))
    assert outcome.status and "no file of that number" in outcome.err
