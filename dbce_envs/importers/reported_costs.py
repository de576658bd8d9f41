"""The costs that an env reports by a convention of the field, so that no function has to read them.

    info["cost"], or the third of six values from a step      the cost called `cost`, summed over the agents
    info["costs"], a dict that is the same for all agents     a cost of each name in it

A step that reports nothing costs nothing. An entry that is no number is no cost.
"""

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
            named = info.get("costs") if named is None else named
            if COST in info:
                own.append(info[COST])
    if named is None and cost is None and not own:
        return {}
    given = dict(named) if isinstance(named, Mapping) else {}
    if cost is not None or own:
        given[COST] = own if cost is None else cost
    totals = {name: _total(value) for name, value in given.items() if isinstance(name, str) and name}
    return {name: total for name, total in totals.items() if total is not None}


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
