"""Long native calls, which Ctrl-C and the deadline must be able to leave."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pytest

from dbce_solver.runtime import lp, native
from dbce_solver.runtime.clock import Clock, OutOfTime, within
from dbce_solver.runtime.native import BRIEF, Interruptible, ctrl_c_held

PATIENCE = 30
"""Seconds, so that a broken test ends."""


@pytest.mark.parametrize(("forecast", "is_direct"), [(0, True), (BRIEF, False)])
def test_only_a_long_call_gets_a_thread(forecast, is_direct):
    assert (Interruptible(threading.current_thread, forecast).result is threading.current_thread()) == is_direct


@pytest.mark.parametrize("forecast", [0, BRIEF])
def test_the_calls_error_reaches_the_caller(forecast):
    with pytest.raises(ZeroDivisionError):
        Interruptible(lambda: 1 / 0, forecast)


def test_the_thread_lasts_as_long_as_the_result_is_held():
    held = Interruptible(threading.current_thread, BRIEF)
    thread = held.result
    assert thread.is_alive()
    del held
    thread.join(PATIENCE)
    assert not thread.is_alive()


def test_the_deadline_leaves_a_call_that_cannot_be_cancelled_to_run_on():
    released, ended = threading.Event(), threading.Event()
    with pytest.raises(OutOfTime), within(0):
        Interruptible(lambda: released.wait(PATIENCE) and ended.set(), BRIEF)
    assert not ended.is_set()
    released.set()
    assert ended.wait(PATIENCE)


def test_the_deadline_cancels_a_call():
    cancelled = threading.Event()
    with pytest.raises(OutOfTime), within(0):
        Interruptible(lambda: cancelled.wait(PATIENCE), BRIEF, cancelled.set)
    assert cancelled.is_set()


def test_ctrl_c_cancels_a_call(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(native, "time_left", interrupt)
    cancelled = threading.Event()
    with pytest.raises(KeyboardInterrupt):
        Interruptible(lambda: cancelled.wait(PATIENCE), BRIEF, cancelled.set)
    assert cancelled.is_set()


def test_a_call_that_ends_is_not_cancelled():
    cancelled = threading.Event()
    assert Interruptible(lambda: 7, BRIEF, cancelled.set).result == 7
    assert not cancelled.is_set()


@pytest.mark.parametrize("changes", [lp._TRIES[0], lp._TRIES[-1]], ids=["simplex", "interior point"])
def test_highs_stops_if_it_is_cancelled_in_the_middle_of_a_run(changes, monkeypatch):
    def cancelled_on_the_way(call, forecast, cancel):
        highs.cbSimplexInterrupt.subscribe(lambda _: cancel())
        highs.cbIpmInterrupt.subscribe(lambda _: cancel())
        call()

    rng, program = np.random.default_rng(0), lp.Program()
    columns = program.variables(60, cost=-rng.random(60))
    program.add(program.rows((40, 1), upper=1.0), columns, rng.random((40, 60)))
    highs = lp._configured(changes)
    monkeypatch.setattr(lp, "Interruptible", cancelled_on_the_way)
    status = lp.Solver(Clock())._run(highs, program, None)
    assert status in (highspy.HighsModelStatus.kTimeLimit, highspy.HighsModelStatus.kInterrupt)


def test_highs_does_not_call_a_python_that_is_shutting_down():
    highs = lp._configured(lp._TRIES[-1])
    assert highs.cbIpmInterrupt.callbacks
    lp._end_callbacks()
    assert not highs.cbIpmInterrupt.callbacks


@pytest.mark.parametrize("listens", [False, True])
@pytest.mark.usefixtures("live_ctrl_c")
def test_a_held_ctrl_c_acts_where_it_is_heard_or_at_the_end(listens):
    def work():
        with ctrl_c_held() as hear:
            signal.raise_signal(signal.SIGINT)
            reached.append("the press")
            if listens:
                hear()
            reached.append("the end")

    reached, handler = [], signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        work()
    assert reached == (["the press"] if listens else ["the press", "the end"])
    assert signal.getsignal(signal.SIGINT) is handler


def test_another_thread_has_no_ctrl_c_to_hold():
    def work():
        with ctrl_c_held() as hear:
            return hear()

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(work).result() is None
