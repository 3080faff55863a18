"""The first version of the folder of passes and the third of a sky still open, and go on."""

import json
import shutil
from pathlib import Path

import numpy as np

import ebleak
from tests.released.cases import STORED as RELEASED
from tests.users import after_pass, run

STORED, MAPS = Path(__file__).with_name("stored"), RELEASED / "analysis"


def test_a_folder_of_format_1_is_analysed_and_lists_its_next_skies(tmp_path):
    shutil.copytree(STORED / "rounds_1", tmp_path, dirs_exist_ok=True)
    for name in ("f090_0.fits.gz", "f090_1.fits.gz"):
        shutil.copy(MAPS / name, tmp_path)
    run("analyse", tmp_path / "maps.toml", "--out", tmp_path / "out")
    result = json.loads((tmp_path / "out/analysis.json").read_text())
    expected = json.loads((tmp_path / "expected.json").read_text())
    assert result["passes"]["f090"]["count"] == 1
    np.testing.assert_allclose(result["spectra"]["f090 x f090"]["noise"], expected, rtol=1e-3)
    run("refine", tmp_path / "maps.toml", "--out", tmp_path / "passes", "--passes", 2)
    listed = json.loads((tmp_path / "passes/next.json").read_text())
    assert [entry["sky"] for entry in listed] == ["f090_0_sky2.fits", "f090_1_sky2.fits"]


def test_a_sky_of_format_3_corrects_its_map_with_both_of_its_passes():
    files = [STORED / f"{name}_3.fits.gz" for name in ("sky", "seen")]
    corrected = after_pass(
        MAPS / "f090_0.fits.gz", ebleak.read_obsmat(STORED / "model.npz"), *files
    )
    expected = ebleak.read_map(STORED / "corrected_3.fits.gz").qu
    assert np.std(corrected - expected) < 1e-3 * np.std(expected)
