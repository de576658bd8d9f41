"""The linear program of one state: its cheapest equilibrium when Q is held fixed."""

from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import distribution
from dbce_solver.fixed_q.wide_games import MOST_COEFFICIENTS, WideGame
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.estimate import Estimate
from dbce_solver.runtime.chunks import chunks
from dbce_solver.runtime.lp import Program, Solver, SolverError
from dbce_solver.tolerances import DUST

ENTRIES_PER_PROGRAM = 3000
"""States share one LP up to this size. HiGHS has a fixed cost for each program and a growing one for each pivot."""

MOST_ROWS = 1200
"""With more regret rows in a state, they are brought in as they are needed."""


class Scaling(NamedTuple):
    """HiGHS's tolerances are absolute, so each row is scaled by its own gains."""

    steepest: float  # the most that a row's largest gain or loss is above 1
    clip: float  # a loss beyond this is cut to it, which only makes the row harder to meet
    slack: bool  # whether a row may be missed, at a price


SCALINGS = Scaling(np.inf, 1e6, False), Scaling(np.inf, np.inf, False), Scaling(1.0, np.inf, True)
"""Tried in turn. The last is always feasible, also when gains close to rounding have left no exact answer."""


class Rows(NamedTuple):
    """Regret rows as coordinates: entry `k` adds `gain[k]` times the probability `column[k]` to `row[k]`."""

    row: Ints
    column: Ints
    gain: Floats


def is_wide(deviations: Deviations) -> bool:
    """Whether a state's linear program is too large to be written out."""
    return deviations.n_rows > MOST_ROWS or deviations.size > MOST_COEFFICIENTS


class OneRoundGames:
    def __init__(self, estimate: Estimate, solver: Solver) -> None:
        self._estimate, self._deviations, self._solver = estimate, estimate.deviations, solver

    def cheapest(self, states: Ints, live: Bools, costs: Floats, policy: Floats, stickiness: float) -> Floats:
        """Make `costs . x + stickiness * (probability moved from policy)` least, over the `live` joint actions.

        The tables have a row for each of `states`.
        """
        found = np.zeros(policy.shape)
        if is_wide(self._deviations):
            for k, state in enumerate(states):
                game = WideGame(self._estimate.seated_q[state], self._deviations.of_states(states[[k]]), self._solver)
                found[k] = game.cheapest(live[k], costs[k], policy[k], stickiness)
            return found
        each = int(self._deviations.size * live.mean()) + 1 if len(states) else 1
        for part in chunks(np.arange(len(states)), each, ENTRIES_PER_PROGRAM):
            problem = self._rows(states[part], live[part]), live[part], costs[part], policy[part], stickiness
            for scaling in SCALINGS:
                try:
                    found[part] = self._solved(*problem, scaling)
                    break
                except SolverError:
                    if scaling is SCALINGS[-1]:
                        raise
        return found

    def _rows(self, states: Ints, live: Bools) -> Rows:
        """Every row that some live joint action could break."""
        estimate, deviations = self._estimate, self._deviations
        row, seat, told, played = deviations.entries
        state, entry = np.nonzero(live[:, told] & deviations.allowed[states][:, played])
        seat = seat[entry]
        q = np.zeros((len(deviations.counts), *live.shape))
        for chooser in deviations.choosing:
            q[chooser] = estimate.tied_q(states, chooser)
        gain = q[seat, state, played[entry]] - q[seat, state, told[entry]] - deviations.slack[states[state], seat]
        row = state * deviations.n_rows + row[entry]
        needed = np.bincount(row, gain > 0, len(states) * deviations.n_rows) > 0
        kept = needed[row] & (gain != 0)
        return Rows((np.cumsum(needed) - 1)[row[kept]], (state * live.shape[1] + told[entry])[kept], gain[kept])

    def _solved(
        self, rows: Rows, live: Bools, costs: Floats, policy: Floats, stickiness: float, scaling: Scaling
    ) -> Floats:
        """A joint action with a huge gain can only have a tiny probability, which is then counted in smaller units."""
        row, column, gain = rows
        n_rows = int(row.max(initial=-1)) + 1
        up, down = np.zeros((2, n_rows))
        np.maximum.at(up, row, gain)
        np.maximum.at(down, row, -gain)
        scale = np.maximum(np.where(down > 0, np.minimum(up, down), up), np.maximum(up, down) / scaling.steepest)
        gain = np.maximum(gain / scale[row], -scaling.clip)
        unit = np.ones(live.size)
        np.minimum.at(unit, column, 1e3 / np.maximum(gain if np.isfinite(scaling.clip) else np.abs(gain), 1.0))

        program, found, parts = Program(), np.zeros(live.size), []
        totals, regrets = program.rows(len(live), 1.0, 1.0), program.rows(n_rows)
        if scaling.slack:
            program.add(regrets, program.variables(n_rows, cost=1e4 * (1 + costs.max())), -1.0)
        for most, fee in ((policy * live, 0.0), (1.0 * live, stickiness)):  # probability that is kept, and moved
            used, index = np.flatnonzero(most), np.full(live.size, -1)
            size = unit[used]
            index[used] = program.variables(
                len(used), 0.0, most.ravel()[used] / size, (costs.ravel()[used] + fee) * size
            )
            program.add(totals[used // live.shape[1]], index[used], size)
            program.add(regrets[row], index[column], gain * unit[column] * (index[column] >= 0))
            parts.append((used, index[used]))
        x = self._solver.minimise(program).x
        for used, index in parts:
            found[used] += x[index] * unit[used] * (x[index] > DUST)
        return distribution(found.reshape(live.shape))
