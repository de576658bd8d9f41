"""A game's costs: for each name, a number for each state and joint action."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import names
from dbce_envs.model.actions import stand_ins
from dbce_envs.model.checks import SUM_TOLERANCE, Bools, Floats, frozen, numbers, refuse_rows


class SpareCosts(dict[str, Any]):
    """A built-in game's costs. A program may change such a game and know nothing of them.

    So one gives way to a label or a state of the same name, and is dropped if the states or actions change in number.
    """

    def fitting(self, taken: Callable[[str], bool], shape: tuple[int, ...]) -> "SpareCosts":
        return SpareCosts({name: own for name, own in self.items() if not taken(name) and np.shape(own) == shape})


def check_cost_names(costs: Any, labels: Collection[str], states: Collection[str] = ()) -> None:
    """Refuse a name that a requirement could read in two ways."""
    if not isinstance(costs, Mapping):
        raise TypeError(f"costs must be a dict from each cost's name, as in costs={{'fuel': ...}}, not {costs!r}.")
    names.check_distinct("The names of costs", list(costs))
    for name in costs:
        if name in labels:
            raise ValueError(f"{name!r} names both a label and a cost, so a requirement could mean either.")
        if name in states:
            raise ValueError(f"The cost {name!r} is also a state's name, so a requirement could mean either.")


def checked_cost(
    name: str, given: Any, allowed: Bools, terminal: tuple[int, ...], where: Callable[[int], str]
) -> Floats:
    """`(S, A)`. As with rewards, a joint action that does not exist has the cost of the first that does."""
    table = numbers(f"The cost {name!r}", given)
    if table.shape != allowed.shape:
        hint = " A number for each state alone is a label." * (table.shape == allowed.shape[:1])
        raise ValueError(
            f"The cost {name!r} must have shape {allowed.shape}, with a number for each state and joint action, "
            f"not {table.shape}.{hint}"
        )
    table[list(terminal)] = 0.0
    refuse_rows(f"The cost {name!r} must be finite", np.flatnonzero(allowed & ~np.isfinite(table)), where)
    return frozen(table if allowed.all() else table.ravel()[stand_ins(allowed)].reshape(allowed.shape))


def checked_chances(name: str, given: Any, cost: Floats, transitions: sp.csr_array, allowed: Bools) -> sp.csr_array:
    """`(S * A, S)`: the chance that a step has a `cost` of 1 and leads to each state."""
    if not bool(sp.issparse(given)) or given.shape != transitions.shape:
        raise ValueError(f"The cost_chances of {name!r} must be a sparse array of shape {transitions.shape}.")
    chances: sp.csr_array = sp.csr_array(given, dtype=np.float64)[stand_ins(allowed)]
    is_within = (chances.data >= 0).all() and (chances - transitions).max() <= SUM_TOLERANCE
    if not (is_within and np.abs(chances.sum(axis=1) - cost.ravel()).max() <= SUM_TOLERANCE):
        raise ValueError(f"The cost_chances of {name!r} must lie between 0 and the transitions, and sum to the cost.")
    return chances
