"""What an agent gains by its best way to disobey that keeps its own budgets.

While the others obey, the agent faces a constrained MDP. In each state it picks a mixture of its replies to the advice,
so this is a fixed-Q problem whose polytopes are those mixtures. Each joint action has two copies in it: one is played
as told, and the other against the advice, which pays any fine.
"""

import math
import warnings

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats, Ints
from dbce_solver.chains.dynamics import Chain, Dynamics, expectation
from dbce_solver.fixed_q.polytopes import Simplices
from dbce_solver.fixed_q.solving import best_policy, is_linear
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.problem.sums import Sum
from dbce_solver.requirements import Budget, Requirement, WeightedSum
from dbce_solver.requirements.amounts import owner_of
from dbce_solver.requirements.parts import parts_of
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver


def own_budgets(game: MarkovGame, requirement: Requirement | None, agent: int) -> Requirement | None:
    """The sum of them, if it has any."""
    budgets = [part for _, part in parts_of(requirement) if isinstance(part, Budget) and owner_of(game, part) == agent]
    return WeightedSum(tuple((1.0, budget) for budget in budgets)) if budgets else None


def best_within_budgets(model: Model, advice: Floats, agent: int, excess: Sum) -> float:
    """The agent's highest value from the start at which the `excess` is 0, or -inf if none is found."""
    whole, states = model.dynamics, np.arange(model.dynamics.n_states)
    if whole.may_last_too_long:
        raise ValueError(
            "gains_within_budgets is not supported with a discount of 1 if play can last for ever, or over a billion "
            "steps. Give the game a horizon, or a discount below 1."
        )
    pairs = np.tile(np.arange(advice.size).reshape(advice.shape), 2)
    dynamics = Dynamics(whole.transitions[pairs.ravel()], whole.discount, whole.initial, np.tile(whole.allowed, 2))
    rewards = model.rewards[:, :, agent]
    rewards = np.hstack([rewards, rewards - model.deviations.slack[:, [agent]]])

    own = Model.from_tables(dynamics, rewards[:, :, None], (dynamics.n_actions,))
    problem = Problem(own.rescaled(), dynamics, excess.within(states, pairs), 0.0, "welfare")
    replies, obeying = Replies(model.deviations, advice, agent), np.hstack([advice, np.zeros(advice.shape)])
    played = best_policy(dynamics, problem.objective, replies, obeying, Solver(Clock()))
    if not is_linear(dynamics, problem.objective):
        message = (
            "gains_within_budgets may be too low. A budget that is not discounted as the rewards are leaves only a "
            "local search for the best way to disobey."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    error = problem.error.of_policy(dynamics, played)
    if error.value > error.precision:
        return -math.inf
    return float(dynamics.initial @ Chain(dynamics, played).values(rewards))


class Replies(Simplices):
    """What can be played in each state, in the two copies, if one agent answers the `advice` as it likes."""

    def __init__(self, deviations: Deviations, advice: Floats, agent: int) -> None:
        super().__init__(np.tile(deviations.allowed, 2))
        self._deviations, self._advice, self._agent = deviations, advice, agent

    def cheapest(self, costs: Floats, policy: Floats, states: Ints, margin: float) -> Floats:
        if not len(states):
            return policy
        deviations, advice, agent = self._deviations.of_states(states), self._advice[states], self._agent
        obeying, disobeying = np.hsplit(costs, 2)
        slack = np.maximum(expectation(advice, disobeying - obeying), 0)  # the fine, at its price
        odds, q = deviations.matrix(advice, agent), deviations.matrix(-obeying, agent)
        actions = deviations.kind.reply(odds, q, deviations.exists[agent], slack).action

        obeys = actions == np.arange(actions.shape[1])
        obeyed = (deviations.grid(advice, agent) * obeys[:, None, :, None]).reshape(advice.shape)
        found = np.hstack([obeyed, deviations.disobeyed(advice - obeyed, actions, agent)])
        saves = expectation(found, costs) < expectation(policy, costs) - margin
        return np.where(saves[:, None], found, policy)
