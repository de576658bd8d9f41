"""The options of one run, checked and with their defaults filled in."""

import secrets
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

from dbce_envs import names
from dbce_envs.checks import real_number, whole_number
from dbce_solver.core.goal import Preference

Method = Literal["sampled", "td", "exact"]


@dataclass(frozen=True)
class Settings:
    """The options of `solve`, as a run used them. `solve(source, requirement, **vars(settings))` repeats it."""

    method: Method
    prefer: Preference | None
    seed: int
    time_limit: float | None
    tolerance: float
    max_steps: int
    max_iterations: int
    refine: bool
    effort: float


def settings_from(default_method: Method, options: dict[str, Any]) -> Settings:
    """Check the options that a user gave. An option that is None takes its default."""
    known = [field.name for field in fields(Settings)]
    for option in options:
        if option not in known:
            raise TypeError(names.unknown("option", option, [*known, "progress"]))
    given = {option: value for option, value in options.items() if value is not None}
    for option, choices in (("method", get_args(Method)), ("prefer", get_args(Preference))):
        if given.get(option, choices[0]) not in choices:
            raise ValueError(names.unknown(option.replace("prefer", "preference"), given[option], choices))
    method = given.get("method", default_method)
    if not isinstance(refine := given.get("refine", True), bool):
        raise ValueError(f"refine must be True or False, not {refine!r}.")
    tolerance = _positive("tolerance", given.get("tolerance", 1e-6 if method == "exact" else 1e-3))
    return Settings(
        method=method,
        prefer=given.get("prefer"),
        seed=whole_number("seed", given.get("seed", secrets.randbits(32) if "seed" in options else 0), 0),
        time_limit=_positive("time_limit", given["time_limit"]) if "time_limit" in given else None,
        tolerance=tolerance,
        max_steps=whole_number("max_steps", given.get("max_steps", 250_000), 1),
        max_iterations=whole_number("max_iterations", given.get("max_iterations", 250 if method == "td" else 40), 1),
        refine=refine and method != "td",
        effort=_positive("effort", given.get("effort", 1.0)),
    )


def _positive(what: str, value: Any) -> float:
    if real_number(what, value) <= 0:
        raise ValueError(f"{what} must be above 0, not {value}.")
    return float(value)
