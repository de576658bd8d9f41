"""The options of one run, checked and with their defaults filled in."""

import secrets
from dataclasses import fields
from typing import Any, get_args

from dbce_envs.model import names
from dbce_envs.model.checks import positive_number, whole_number
from dbce_solver.problem.concept import Concept
from dbce_solver.problem.problem import Preference
from dbce_solver.solution import DefaultSteps, Settings
from dbce_solver.solving.methods import METHODS


def settings_from(default_method: str, options: dict[str, Any]) -> Settings:
    """Check the options that a user gave. An option that is None takes its default."""
    known = [field.name for field in fields(Settings)]
    for option in options:
        if option not in known:
            raise TypeError(names.unknown("option", option, [*known, "scheduler", "progress"]))
    given = {option: value for option, value in options.items() if value is not None}
    for option, choices in (("method", tuple(METHODS)), ("prefer", get_args(Preference))):
        if given.get(option, choices[0]) not in choices:
            raise ValueError(names.unknown(option.replace("prefer", "preference"), given[option], choices))
    method = METHODS[name := given.get("method", default_method)]
    if not isinstance(refine := given.get("refine", True), bool):
        raise ValueError(f"refine must be True or False, not {refine!r}.")
    tolerance = positive_number("tolerance", given.get("tolerance", method.tolerance))
    if not isinstance(steps := given.get("max_steps", DefaultSteps(method.steps)), DefaultSteps):
        steps = whole_number("max_steps", steps, 1)
    elif name != "sampled":  # whose default depends on the env
        steps = DefaultSteps(method.steps)
    return Settings(
        method=name,
        prefer=given.get("prefer"),
        seed=whole_number("seed", given.get("seed", secrets.randbits(32) if "seed" in options else 0), 0),
        time_limit=positive_number("time_limit", given["time_limit"]) if "time_limit" in given else None,
        tolerance=tolerance,
        max_steps=steps,
        max_iterations=whole_number("max_iterations", given.get("max_iterations", method.iterations), 1),
        refine=refine and method.refines,
        effort=positive_number("effort", given.get("effort", 1.0)),
        jobs=whole_number("jobs", given.get("jobs", 1), 1),
        **Concept.checked(given.get("equilibrium"), given.get("fine"))._asdict(),
    )
