import pytest

from tests.support import ROOT, mpirun

SCRIPT = ROOT / "tests" / "parallel" / "on_ranks.py"


@pytest.mark.parametrize("ranks", [3, 6])
def test_spread_arrays_equal_whole_ones_with_tiny_messages_and_idle_ranks(ranks):
    assert mpirun(ranks, SCRIPT, "algebra").stdout.count("checked") == ranks


def test_a_grid_of_ranks_assembles_the_dense_formula():
    assert mpirun(6, SCRIPT, "assembly").stdout.count("checked") == 6


def test_slepc_takes_orders_that_the_ranks_cannot_share_equally():
    assert mpirun(6, SCRIPT, "eigen").stdout.count("checked") == 6


def test_ranks_that_free_petsc_objects_at_different_times_do_not_hang():
    assert mpirun(2, SCRIPT, "linger", timeout=60).stdout.count("checked") == 2


def test_a_slow_rank_outlives_the_sigterm_that_follows_a_stop():
    result = mpirun(2, "-u", SCRIPT, "stop", check=False, timeout=60)
    assert result.returncode == 75 and "survived" in result.stdout


@pytest.mark.parametrize(("fault", "text"), [("bug", "ZeroDivisionError"), ("input", "a cure")])
def test_an_error_on_one_rank_ends_the_job(fault, text):
    result = mpirun(3, SCRIPT, fault, check=False, timeout=60)
    assert result.returncode == 1
    assert "(rank 1)" in result.stderr and text in result.stderr
    assert ("Traceback" in result.stderr) == (fault == "bug")


def test_ranks_times_threads_stay_within_the_cores():
    lines = mpirun(
        2,
        "-c",
        "import os; os.environ['OMP_NUM_THREADS'] = '512'\n" + SCRIPT.read_text(),
        "threads",
    )
    threads, cores = zip(
        *(map(int, line.split()) for line in lines.stdout.splitlines()), strict=True
    )
    assert len(threads) == 2 and sum(threads) <= max(2, cores[0])
