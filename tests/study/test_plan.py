"""The dry run's model."""

from ebleak.ground.schedule import parse_schedule, schedule_text
from ebleak.ground.sizes import estimate_sizes
from ebleak.methods.config import load_config
from ebleak.parallel.resources import Resources
from ebleak.study.plan import make_plan
from tests.support import ROOT


def test_an_iterative_study_reads_its_maps_and_its_coarse_modes_and_no_dense_matrix():
    config = load_config(ROOT / "configs/nside512.toml")
    sizes = estimate_sizes(config, parse_schedule(schedule_text(config), "the schedule"))
    plan = make_plan(config, sizes, Resources(2, 1, 1, 24))
    # Two methods read 128 realisations of 4 components, and 64 skies. The modes are in 4 bytes.
    stored = sizes.values * (2 * (128 * 4 + 64) * 8 + 1600 * 4) / 1e9
    assert 0.9 < 2 * plan.read_gb / stored < 1.1


def test_four_times_the_coarse_modes_about_halve_the_time_of_the_solves():
    def spectra_seconds(modes):
        config = load_config(ROOT / "configs/nside512.toml", [f"resolvent.coarse_modes={modes}"])
        sizes = estimate_sizes(config, parse_schedule(schedule_text(config), "the schedule"))
        return make_plan(config, sizes, Resources(2, 1, 1, 24)).seconds["spectra"]

    assert 1.7 < spectra_seconds(400) / spectra_seconds(1600) < 2.2
