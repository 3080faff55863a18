"""What release 34f885e stored is still found and reused, and today's code gives its numbers.

A key that changes orphans users' stored products, and a random stream that is renamed changes
their results. `make.py` says how the files were made. Never edit them to make a test pass.
"""

import hashlib
import json
import re
import shutil
import tomllib
from importlib import metadata

import numpy as np
import pytest
import tomli_w

import ebleak
from tests.released import cases
from tests.released.cases import STORED
from tests.users import attempt

# The folder in which the release made the analysis, and the CAMB that is in its theory's key.
MADE_IN, CAMB = "/data/analysis", "2.0.5"
# The release's error bars have been corrected since. These stages follow from them.
CORRECTED_STAGES = ("model", "unevenness", "stripes", "simulations", "check")
# These stages have more to compute, since the release measured neither EE nor EB.
WITH_E_MODES = ("skies", "probes", "windows", "crossing")
# The release's step of the passes could diverge. These stages of a study follow from it.
OF_PASSES = ("wiener", "covariance", "passes", "spectra")
# These stages store no product.
NEVER_STORED = ("spectra", "covariance")
# The reference simulations' templates, and their spectra. Their keys hash a satellite's Wiener
# filter to the last bit, in which CPUs differ.
OF_ONE_CPU = {"templates-eea62b43539bfe3c", "templates-f3edd365ab644090"}
OF_ONE_CPU |= {"spectra-5a028730781baf70", "spectra-9a157038e2f4eff9", "spectra-c3612080c29fddde"}
# Sums in another order differ by 1e-16, times a condition number of up to 1e8 in the solves.
ROUNDING = 1e-7

with_the_releases_camb = pytest.mark.skipif(
    metadata.version("camb") != CAMB, reason=f"the stored products are those of CAMB {CAMB}"
)


def stored_json(name):
    return json.loads((STORED / name).read_text())


def assert_same_numbers(ours, theirs, rtol=ROUNDING):
    """Compare each of the release's entries. An array's scale is that of its largest value."""
    ours = cases.flattened(ours)
    for key, value in cases.flattened(theirs).items():
        if np.asarray(value).dtype.kind == "f":
            scale = np.abs(value).max(initial=0)
            np.testing.assert_allclose(ours[key], value, rtol=0, atol=rtol * scale, err_msg=key)
        else:
            assert ours[key] == value, key


def assert_the_releases_analysis(out):
    theirs = stored_json("analysis/out/analysis.json")
    for key in ("seconds", "peak_memory_per_rank_gb", "warnings", "ebleak_version"):
        theirs.pop(key, None)
    ours, theirs = map(cases.flattened, (json.loads((out / "analysis.json").read_text()), theirs))
    assert {key: np.shape(ours[key]) for key in theirs} == {
        key: np.shape(value) for key, value in theirs.items()
    }
    kept = {key: x for key, x in theirs.items() if not key.endswith(cases.CORRECTED_RESULTS)}
    assert_same_numbers(ours, kept)


def digest_of_files(folder, named_as):
    """Return the release's digest of the inputs in a folder, had the folder that name."""
    pairs = [
        f"(PosixPath('{named_as}/{path.name}'), '{hashlib.sha256(path.read_bytes()).hexdigest()}')"
        for path in folder.iterdir()
        if path.is_file() and path.name != "maps.toml"
    ]
    return hashlib.sha256(json.dumps([1, "files", [sorted(pairs)]]).encode()).hexdigest()[:16]


@pytest.fixture
def analysis(tmp_path):
    """The release's analysis, with the `resolved.toml` that it would have written here."""
    folder = shutil.copytree(STORED / "analysis", tmp_path / "analysis")
    resolved = folder / "out/resolved.toml"
    text, old = resolved.read_text(), digest_of_files(folder, MADE_IN)
    assert old in text
    text = text.replace(old, digest_of_files(folder, folder))
    resolved.write_text(text.replace(MADE_IN, str(folder)))
    return folder


def analyse(folder):
    return attempt("analyse", folder / "maps.toml", "--out", folder / "out")


def rewrite_settings(folder, change):
    """Replace the settings in `resolved.toml` by what a function makes of them."""
    path = folder / "out/resolved.toml"
    digest, _, settings = path.read_text().partition("\n")
    path.write_text(f"{digest}\n{tomli_w.dumps(change(tomllib.loads(settings)))}")


@with_the_releases_camb
def test_an_analysis_resumes_from_its_products(analysis):
    out = analysis / "out"
    (out / "run.log").unlink()
    (out / "analysis.json").write_text("{}")
    outcome = analyse(analysis)
    assert outcome.status == 0, outcome.err
    log = (out / "run.log").read_text()
    reused, computed = (re.findall(rf":\d\d (\w+).*: {x}", log) for x in ("reused", "done in"))
    assert {"theory", "resolvent", "maps", *WITH_E_MODES} <= set(reused)
    assert reused.count("skies") == 4
    assert set(computed) <= {*CORRECTED_STAGES, *WITH_E_MODES, *NEVER_STORED}
    assert_the_releases_analysis(out)


@with_the_releases_camb
def test_a_new_analysis_draws_the_same_skies_and_gives_its_products_the_same_keys(analysis):
    out = analysis / "out"
    theirs = cases.product_keys(out)
    for path in out.glob("products/*"):
        if not path.name.startswith("theory"):
            path.unlink()
    outcome = analyse(analysis)
    assert outcome.status == 0, outcome.err
    lost = [key.split("-")[0] for key in set(theirs) - set(cases.product_keys(out))]
    # Of the four crossings, only that of the skies of B has no E modes to add.
    assert set(lost) <= {"model", "simulations", "crossing"} and lost.count("crossing") <= 3
    assert_the_releases_analysis(out)


def without_a_default(settings):
    del settings["resolvent"]["coarse_modes"], settings["bands"]["f090"]["pixel_window"]
    return settings


def in_another_order(settings):
    return dict(reversed(settings.items()))


@pytest.mark.parametrize("change", [without_a_default, in_another_order])
def test_the_same_settings_in_other_words_resume(analysis, change):
    rewrite_settings(analysis, change)
    outcome = analyse(analysis)
    assert outcome.status == 0, outcome.err


def test_other_settings_or_files_do_not_resume(analysis):
    resolved = analysis / "out/resolved.toml"
    text = resolved.read_text()
    resolved.write_text(text.replace("seed = 1", "seed = 2"))
    assert "--overwrite" in analyse(analysis).err
    resolved.write_text(text)
    np.savetxt(analysis / "beam.txt", np.ones(24))
    assert "--overwrite" in analyse(analysis).err


@pytest.mark.parametrize("solver", cases.SOLVERS)
def test_a_set_up_of_the_resolvent_is_reused(solver, tmp_path):
    store = shutil.copytree(STORED / "set_ups" / solver, tmp_path / "store")
    before = set(store.rglob("*.h5"))
    outcome = cases.clean(STORED / "analysis", solver, store, tmp_path / "pure.fits")
    assert "reusing the set-up" in outcome.out
    assert set(store.rglob("*.h5")) == before
    theirs = ebleak.read_map(STORED / f"set_ups/{solver}.fits.gz").qu
    ours = ebleak.read_map(tmp_path / "pure.fits").qu
    # An iterative solve is defined only to its tolerance, which is 1e-3.
    rtol = ROUNDING if solver == "dense" else 1e-3
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=rtol * np.abs(theirs).max())


def test_purifiers_keep_their_keys():
    assert cases.purifier_keys() == stored_json("purifier_keys.json")


@with_the_releases_camb
@pytest.mark.parametrize("name", cases.STUDIES)
def test_a_study_keeps_its_keys_and_its_random_streams(name, tmp_path):
    theirs = stored_json(f"studies/{name}.json")
    ours = cases.run_study(name, tmp_path / "run", STORED.glob("studies/theory-*"))
    # The bound has been corrected since, and has a new key.
    kept = {key for key in theirs["keys"] if not key.startswith("bound-")}
    numbers = cases.flattened(theirs["numbers"])
    if name == "passes":  # So has their step, and with it the maps that the resolvent takes.
        kept = {key for key in kept if not key.startswith(OF_PASSES)}
        numbers = {
            key: x for key, x in numbers.items() if "resolvent" not in key or "transfer" in key
        }
    assert kept - set(ours["keys"]) - OF_ONE_CPU == set()
    assert_same_numbers(ours["numbers"], numbers, rtol=1e-6)
