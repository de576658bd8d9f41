"""Long native calls, which Ctrl-C and the deadline must be able to leave."""

import threading

import pytest

from dbce_solver.core import native
from dbce_solver.core.clock import OutOfTime, within
from dbce_solver.core.native import BRIEF, Interruptible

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
