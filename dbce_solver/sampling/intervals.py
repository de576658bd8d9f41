"""The 95% interval of a policy's error, from the games that its trial leaves possible.

No resampling can bring out an outcome that the trial never met. So each draw has one more, imaginary step, a *stray*.
For the upper end it leads to the worst state that any step has reached, and has the worst costs and rewards that any
has had. For the lower end it has the best. For a single chance, that gives Clopper and Pearson's interval.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Bools, Floats
from dbce_envs.model.game import with_drawn_tables
from dbce_solver.chains.dynamics import Chain, Dynamics, distribution
from dbce_solver.problem.measures import DISCOUNTED
from dbce_solver.problem.objective import Objective
from dbce_solver.requirements import error_of
from dbce_solver.requirements.parts import is_about_returns, reads_steps
from dbce_solver.runtime.clock import time_left
from dbce_solver.sampling.bounds import BEYOND, DRAWS
from dbce_solver.sampling.choice import Choice
from dbce_solver.sampling.experience import Draw, Experience
from dbce_solver.sampling.player import playable

Interval = tuple[float, float]


class Stray(NamedTuple):
    """The `state` that it leads to, and for each noisy column of rewards or costs, whether it `is_high` or low."""

    state: int
    is_high: tuple[bool, ...]


def error_interval(choice: Choice, played: Experience, steps: int, rng: np.random.Generator) -> Interval:
    """The middle 95% of the error, after a trial of so many steps."""
    trial, starts = _Trial(choice, played), played.starts
    assert starts is not None
    if trial.error.is_constant and not trial.noisy:  # nothing is asked of any state or step
        return choice.error, choice.error
    draws = played.resampled(trial.chain, rng, is_plain=True, with_costs=True)
    lows, highs = [], []
    for _ in range(2 * DRAWS + 1):
        time_left()
        step_weight, start_weight = rng.exponential(size=2)
        step_chance = step_weight / (steps + step_weight)
        start_chance = start_weight / (starts.sum() + start_weight) if np.count_nonzero(starts) > 1 else 0.0
        initial = (1 - start_chance) * distribution(rng.gamma(starts))
        draw = next(draws) if trial.has_random_moves or trial.noisy else None
        errors = []
        for stray in trial.strays:
            first = initial + start_chance * (np.arange(len(initial)) == stray.state)
            errors.append(trial.error_in(draw, first, stray, step_chance))
        lows.append(min(errors))
        highs.append(max(errors))
    centre = trial.error
    low, high = min(sorted(lows)[2 * BEYOND - 1], centre.value), max(sorted(highs)[-2 * BEYOND], centre.value)
    return max(low - centre.precision, centre.least), high + centre.precision


class _Trial:
    """A policy in the estimate of its own trial.

    Attributes:
        error: taken there.
        noisy: for each column of rewards or costs that the requirement reads and that is random, its least and most.
    """

    def __init__(self, choice: Choice, played: Experience) -> None:
        self._seen, self._game, self._requirement = choice.seen, played.game, choice.posed.requirement
        self._costs = choice.seen.asked_costs
        self._reads_steps = reads_steps(played.game, self._requirement)
        self._is_playable = playable(played.game)
        self.chain = Chain(played.model.dynamics, choice.policy)
        asked = error_of(played.game, self._requirement) if self._reads_steps else choice.posed.error
        self.error = asked.of_policy(self.chain.dynamics, choice.policy, self.chain)
        self.has_random_moves = choice.seen.tally.has_random_moves
        agents = range(played.game.n_agents if is_about_returns(self._requirement) else 0)
        self.noisy = choice.seen.ranges([*agents, *self._costs.values()])

    @cached_property
    def strays(self) -> list[Stray]:
        """Those that add most or least to a piece of the error."""
        error, reached = self.error, np.flatnonzero(self._seen.model.dynamics.reachable)
        costs = error.quantities.rough_costs(Objective.of(error).epigraph(error.x).slopes, error.mass)
        ahead = self.chain.values(np.broadcast_to(costs, (*self.chain.policy.shape, costs.shape[2])))[reached]
        rises = np.array(list(self._rises()), bool).reshape(len(self.noisy), costs.shape[2]).T
        found = set()
        for values, is_high in zip(ahead.T, rises, strict=True):
            found.add(Stray(int(reached[values.argmax()]), tuple(is_high.tolist())))
            found.add(Stray(int(reached[values.argmin()]), tuple((~is_high).tolist())))
        return sorted(found)

    def error_in(self, draw: Draw | None, initial: Floats, stray: Stray, chance: float) -> float:
        """In a drawn game, with this start, in which every step has this `chance` of being the stray."""
        if draw is None:
            return self._error_from(initial)
        moves = self._game.transitions
        if self.has_random_moves:
            moves = _strayed(draw.moves, self._is_playable, stray.state, chance, 1.0)
        error = self.error
        if self._reads_steps:  # its features are those of the drawn game
            error = error_of(self._drawn_game(draw, moves, stray, chance), self._requirement)
        return error.of_policy(Dynamics.like(self._game, moves, initial), self.chain.policy).value

    def _drawn_game(self, draw: Draw, moves: sp.csr_array, stray: Stray, chance: float) -> MarkovGame:
        means, extremes = draw.means.copy(), {}
        for (column, (least, most)), is_high in zip(self.noisy.items(), stray.is_high, strict=True):
            extremes[column] = most if is_high else least
            means[self._is_playable, column] += chance * (extremes[column] - means[self._is_playable, column])
        chances = {}
        for name, column in self._costs.items():
            if name in self._seen.game.cost_chances and self.has_random_moves:
                chances[name] = _strayed(draw.by_move(column), self._is_playable, stray.state, chance, extremes[column])
            elif name in self._seen.game.cost_chances:
                chances[name] = sp.csr_array(sp.diags_array(means[:, :, column].ravel()) @ moves)
        costs = {name: means[:, :, column] for name, column in self._costs.items()}
        rewards = means[:, :, : self._game.n_agents]
        return with_drawn_tables(self._game, transitions=moves, rewards=rewards, costs=costs, cost_chances=chances)

    def _rises(self) -> Iterator[Bools]:
        """For each noisy column, `(P,)`: whether each piece of the error is higher if that column is."""
        for column, (least, most) in self.noisy.items():
            yield self._levels_with(column, most) > self._levels_with(column, least)

    def _levels_with(self, column: int, value: float) -> Floats:
        """Of the error's pieces, if a column had this value on every step."""
        game, table = self._game, value * self._is_playable
        rewards, costs = game.rewards.copy(), dict(game.costs)
        if column < game.n_agents:
            rewards[:, :, column] = table
        changed = {name: table for name, own in self._costs.items() if own == column}
        chances = {name: own for name, own in game.cost_chances.items() if name not in changed}
        other = with_drawn_tables(
            game, transitions=game.transitions, rewards=rewards, costs=costs | changed, cost_chances=chances
        )
        error = error_of(other, self._requirement).of_policy(self.chain.dynamics, self.chain.policy, self.chain)
        return error.unit * Objective.of(error).levels(error.x)

    def _error_from(self, initial: Floats) -> float:
        """With another start. Discounted visits need no new chain for that."""
        error, chain, dynamics = self.error, self.chain, self.chain.dynamics
        if error.is_discounted:
            density = np.maximum(chain.solve(initial, True), 0)
            return error.near(error.quantities.totals({DISCOUNTED: density}, chain.policy)).value
        moved = Dynamics(dynamics.transitions, dynamics.discount, initial, dynamics.allowed)
        return error.of_policy(moved, chain.policy).value


def _strayed(table: sp.csr_array, is_playable: Bools, state: int, chance: float, value: float) -> sp.csr_array:
    """A `table` `(S * A, S)` of moves, if every step has this chance of leading to one `state` with this `value`."""
    pairs = np.flatnonzero(is_playable)
    strays = sp.csr_array((np.full(len(pairs), chance * value), (pairs, np.full(len(pairs), state))), table.shape)
    return sp.csr_array(sp.diags_array(1 - chance * is_playable.ravel()) @ table + strays)
