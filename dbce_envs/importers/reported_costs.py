"""The costs that an env reports by a convention of the field, so that no function has to read them.

    info["cost"], or the third of six values from a step      the cost called `cost`, summed over the agents
    info["costs"], a dict that is the same for all agents     a cost of each name in it

A step that reports nothing costs nothing. An entry that is no number is no cost.
One on which the agents disagree is NaN.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dbce_envs.model.checks import one_number

COST = "cost"


def five_values(result: Any) -> tuple[Any, Any]:
    """A step's result in Gymnasium's form, and the cost that Safety-Gymnasium puts after the reward, or None."""
    if len(result) != 6:
        return result, None
    observations, rewards, cost, *rest = result
    if _total(cost) is None:
        raise ValueError(f"The third of the six values from a step must be its cost, not {cost!r}.")
    return (observations, rewards, *rest), cost


def reported_costs(infos: Iterable[Any], cost: Any = None) -> dict[str, float]:
    """From each agent's info, and the `cost` of a step with six values."""
    named: Any = None
    own = []
    for info in infos:
        if info and isinstance(info, dict):
            if isinstance(more := info.get("costs"), dict):
                named = more if named is None else _agreed(named, more)
            if COST in info:
                own.append(info[COST])
    if named is None and cost is None and not own:
        return {}
    entries = [] if named is None else list(named.items())
    if cost is not None or own:
        entries.append((COST, own if cost is None else cost))
    costs = {}
    for name, value in entries:
        if (total := value if type(value) is float else _total(value)) is not None and isinstance(name, str) and name:
            costs[name] = total
    return costs


def _agreed(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    """Equal figures are one shared cost. Were unequal ones added up, equal ones would have to be too."""
    try:
        if first == second:
            return first
    except ValueError:  # arrays do not compare as a whole
        pass
    differing = (name for name in first.keys() & second.keys() if _total(first[name]) != _total(second[name]))
    return first | second | dict.fromkeys(differing, math.nan)


def _total(value: Any) -> float | None:
    """The sum of a number, or of a list, array or dict of them."""
    if (number := one_number(value)) is not None:
        return number
    if isinstance(value, Mapping):
        value = list(value.values())
    if not (isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)):
        return None
    parts = [total for total in map(_total, value) if total is not None]
    return sum(parts, 0.0) if len(parts) == len(value) else None
