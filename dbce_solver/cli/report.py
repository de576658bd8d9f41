"""Printing a result, as its sheet or as JSON."""

import json
import math
from collections.abc import Callable
from typing import Any, TypeVar

from dbce_envs.model.description import estimate_data
from dbce_solver import Solution
from dbce_solver.cli.terminal import console
from dbce_solver.presenting.results import solution_sheet
from dbce_solver.runtime.clock import in_time, within
from dbce_solver.solving.finish import GRACE

Form = TypeVar("Form")


def report(solution: Solution, as_json: bool, *facts: tuple[str, str], seconds: float = math.inf, **data: Any) -> None:
    """Print a solution with more `facts`, or with more `data` as JSON. Figures not ready in `seconds` are missing."""
    if as_json:
        print_json(_bounded(lambda: solution_data(solution), seconds) | data)
    else:
        _bounded(lambda: solution_sheet(solution, *facts), seconds).print(console())


def time_to_report(solution: Solution) -> float:
    """The seconds that the report of a run just made may take. They count from the limit, as its certificate's do."""
    if solution.stopped == "interrupted":
        return GRACE
    if (limit := solution.settings.time_limit) is None:
        return math.inf
    return max(limit + max(GRACE, limit / 4) - solution.seconds, GRACE / 4)


def solution_data(solution: Solution) -> dict[str, Any]:
    """What `--json` prints: the solution's fields, the policy by name as `play`, and `estimate`."""
    data, play = solution.to_dict(), in_time(lambda: solution.play)
    listed = {
        state: [{"actions": actions, "probability": odds} for actions, odds in own.items()]
        for state, own in (play or {}).items()
    }
    return data | {"play": None if play is None else listed, "estimate": estimate_data(solution.game)}


def print_json(data: dict[str, Any]) -> None:
    print(json.dumps(data, allow_nan=False))


def _bounded(make: Callable[[], Form], seconds: float) -> Form:
    """Ctrl-C ends the wait as the deadline does. The figures found by then are kept."""
    try:
        with within(seconds):
            return make()
    except KeyboardInterrupt:
        with within(0):
            return make()
