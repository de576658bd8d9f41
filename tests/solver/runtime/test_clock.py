"""What becomes of a computation that is cut short."""

import pytest

from dbce_solver.runtime.clock import OutOfTime, in_time, last_of, outcome_of, pass_on, time_left, within


def counting_until(stop):
    yield from range(3)
    pass_on(stop)


@pytest.mark.parametrize("stop", ["finished", "time_limit", "interrupted"])
def test_the_last_value_is_kept_with_what_stopped_it(stop):
    assert last_of(counting_until(stop)) == (2, stop)


def test_a_passed_deadline_leaves_no_value():
    with within(0):
        assert (outcome_of(time_left), in_time(time_left)) == ((None, "time_limit"), None)
        with pytest.raises(OutOfTime):
            time_left()
    assert in_time(lambda: 1) == 1


def test_a_figure_that_may_be_missing_does_not_swallow_ctrl_c():
    with pytest.raises(KeyboardInterrupt):
        in_time(lambda: pass_on("interrupted"))
