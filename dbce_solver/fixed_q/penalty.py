"""An objective in a linear program, as an exact penalty:

    the sum over the aims of  weight * (the aim's excess over its cap).

An aim whose cap is -inf counts by its value. The variables are changes from a point, which keeps their digits.
"""

from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.problem.objective import Epigraph, Objective
from dbce_solver.runtime.lp import Answer, Program
from dbce_solver.tolerances import LP_TOLERANCE

LIMIT_WEIGHT = 1e8
"""What passing a limit costs, beside the last aim, in the `fine_units`. It is not forbidden, since a linear model may
see no way to meet the limit."""


class Prices(NamedTuple):
    """What each of the `pieces` `(P,)` and `aims` `(K,)` is worth, in the epigraph's units."""

    pieces: Floats
    aims: Floats


def fine_units(objective: Objective, count: int) -> Floats:
    """`(T,)`: units in which HiGHS's fixed tolerance is a hundredth of the precision, as shares of each aim's unit.

    Of the first `count` aims, all but the last are limits. Each of their terms has its own unit, so that a small limit
    holds beside large ones.
    """
    units = []
    for k, (own, _) in enumerate(objective.aims):
        precisions = own.precisions if k < count - 1 else np.full(len(own.terms), own.precision)
        units.append(precisions / own.unit / (100 * LP_TOLERANCE))
    return np.concatenate(units)


def weights_for(objective: Objective, count: int) -> Floats:
    """`(K,)`: for making the last of the first `count` aims least."""
    return np.array([LIMIT_WEIGHT] * (count - 1) + [1.0] + [0.0] * (len(objective.aims) - count))


class Penalty:
    """It adds itself to the `program`. The caller then adds how its own variables change the pieces, to the `rows`.

    Args:
        levels: `(P,)`, of the pieces at the point.
        weights: `(K,)`. An aim with none is left out.
        units: `(T,)`, in which the program counts each term.

    Attributes:
        is_used: `(P,)`: the pieces that have a row. Each row is in the matching one of the `row_units`.
        at_the_point: the program's cost if nothing changes.
        changes: `(T,)`: the variables that stand for the change in each term.
    """

    def __init__(self, program: Program, epigraph: Epigraph, levels: Floats, weights: Floats, units: Floats) -> None:
        terms = epigraph.highest(levels)
        self.is_used = weights[epigraph.aim[epigraph.term]] > 0
        term = epigraph.term[self.is_used]
        self.row_units = units[term]
        self.rows = program.rows(len(term), upper=(terms[term] - levels[self.is_used]) / self.row_units)
        self.changes = changes = program.variables(len(terms), lower=-np.inf)
        program.add(self.rows, changes[term], -1.0)

        self._totals, self.aim_units = np.zeros(len(weights), np.intp), np.full(len(weights), np.inf)
        self.at_the_point = 0.0
        for k in np.flatnonzero(weights):
            is_own, cap = epigraph.aim == k, epigraph.caps[k]
            self.aim_units[k] = unit = np.clip(abs(cap), units[is_own].min(), units[is_own].max())
            room = 0.0 if cap == -np.inf else (cap - terms[is_own].sum()) / unit
            (self._totals[k],) = program.rows(1, upper=room)
            excess = program.variables(1, lower=-np.inf if cap == -np.inf else 0.0, cost=weights[k])
            program.add(self._totals[k], changes[is_own], units[is_own] / unit)
            program.add(self._totals[k], excess, -1.0)
            self.at_the_point += weights[k] * max(-room, 0.0)

    def prices(self, answer: Answer, unit: float) -> Prices:
        """If one unit of the program's cost is worth `unit`."""
        prices, pieces = unit * np.maximum(answer.prices, 0), np.zeros(len(self.is_used))
        pieces[self.is_used] = prices[self.rows] / self.row_units
        return Prices(pieces, prices[self._totals] / self.aim_units)
