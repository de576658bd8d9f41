"""Every run has one BLAS thread from its start to its end, and the user's own setting comes back afterwards."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from dbce_envs import make_game
from dbce_solver import Safety, baselines, bench, frontier, solve
from dbce_solver.runtime.blas import _libraries, one_blas_thread
from dbce_solver.solving.frontier import _Search

PATIENCE = 30
"""Seconds, so that a broken test ends."""

GAME, ASKED = make_game("nosde"), Safety("turn_0")


def threads():
    ours = {library["filepath"] for library in _libraries().info()}
    return {library["num_threads"] for library in threadpool_info() if library["filepath"] in ours}


def in_a_passing_thread(call):
    """A thread that sets a limit may keep all others from doing so, for as long as it lives."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


@pytest.fixture(autouse=True)
def two_threads():
    limit = in_a_passing_thread(lambda: threadpool_limits(2, user_api="blas"))
    if threads() != {2}:
        pytest.skip("This BLAS has no limit for the whole process.")
    yield
    at_the_end = threads()
    in_a_passing_thread(limit.restore_original_limits)
    assert at_the_end == {2}


def in_a_sweep(progress):
    bench.compare({"task": (GAME, ASKED)}, {"mine": lambda *_: progress() or "random"}, seeds=1, jobs=1)


def in_a_solve(progress):
    solve(GAME, ASKED, refine=False, tolerance=1.0, progress=progress)


@pytest.mark.parametrize("first", [in_a_solve, in_a_sweep])
def test_the_first_run_to_end_leaves_the_limit_to_the_other(first):
    def wait_for_the_second(*_):
        first_began.set()
        assert second_began.wait(PATIENCE)

    def outlast_the_first(*_):
        second_began.set()
        other.result(PATIENCE)
        seen.append(threads())

    first_began, second_began, seen = threading.Event(), threading.Event(), []
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(first, wait_for_the_second)
        assert first_began.wait(PATIENCE)
        in_a_solve(outlast_the_first)
        assert threads() == {2}  # while the first run's thread still lives
    assert set().union(*seen) == {1}


@pytest.mark.filterwarnings("ignore::dbce_solver.ConvergenceWarning")
@pytest.mark.parametrize("baseline", [baselines.utilitarian, baselines.q_learners])
def test_the_baselines_have_the_limit(baseline):
    seen = []
    baseline(GAME, ASKED, refine=False, max_steps=500, progress=lambda *_: seen.append(threads()))
    assert set().union(*seen) == {1}


def test_the_frontier_keeps_the_limit_between_its_runs(monkeypatch):
    seen = []
    monkeypatch.setattr(_Search, "fill", lambda *_: seen.append(threads()))
    frontier(GAME, ASKED, refine=False, tolerance=1.0)
    assert seen == [{1}]


def test_an_error_lifts_the_limit():
    with pytest.raises(KeyboardInterrupt), one_blas_thread():
        raise KeyboardInterrupt
