"""The shipped driver, with TOAST's own filters as the pipeline."""

import json

import numpy as np
import pytest

import ebleak
from benchmarks.passes_slurm import write_example
from tests.passes.conftest import Experiment

pytestmark = pytest.mark.long


def test_the_driver_takes_the_leakage_out_of_toasts_maps(field, tmp_path):
    driver = write_example(tmp_path)
    experiment = Experiment(field, tmp_path, None)
    for _ in range(4):
        outcome = experiment.call()
        assert outcome.status == 0 and "listed again" not in outcome.err, outcome.err
        for task in "01":
            arguments = [experiment.passes, tmp_path / "data", "--task", task, "--tasks", 2]
            driver["main"](list(map(str, arguments)))
    experiment.call()
    result = experiment.analyse()
    changes = result["passes"]["a"]["changes"]
    assert changes[0] > 5 and np.abs(result.spectrum() / result.spectrum("error")).max() < 3, (
        changes
    )
    assert ebleak.read_map(experiment.passes / "a_0_seen1.fits").units == "K_CMB"
    assert len(json.loads((experiment.passes / "next.json").read_text())) <= 2
