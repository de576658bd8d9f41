"""Games in which one agent makes all the choices.

Such a game is an MDP. With no slack, its equilibria of any kind are the policies that play only the agent's optimal
actions, in any mixture. So with all others left out, nobody is tempted and the fixed-Q problem is the whole problem.

With no discount there is one more condition. Optimal actions may form a cycle, and play must leave one that has a prize
ahead of it.
"""

from dataclasses import dataclass, replace

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.chains.endings import Rests, progress
from dbce_solver.chains.planning import optimum
from dbce_solver.problem.incentives import Incentives, is_proved_best
from dbce_solver.problem.kind import Obedient
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.search.reductions.chain import Reduced, Reduction, ruling_out
from dbce_solver.tolerances import LONGEST_PLAY, ROUNDING

TIE = 2e-7
"""Actions tie if their worth differs by this share of the agent's rewards, as float32 rounding may make it."""


@dataclass(frozen=True)
class LoneAgent(Reduction):
    """Only the agent's optimal actions are left, and it is taken to obey.

    Attributes:
        near_ties: whether actions that are all but optimal count as optimal.
        may_dawdle: whether those are kept that could put a prize off for ever. Without them, some equilibria are lost.
    """

    near_ties: bool = True
    may_dawdle: bool = True

    def applies(self, problem: Problem) -> bool:
        return not problem.model.kind.has_slack and len(problem.model.deciders) == 1

    def reduce(self, problem: Problem) -> Reduced:
        model = problem.model
        usable = optimal_actions(model, self.near_ties)
        if not self.may_dawdle:
            usable = _without_dawdling(model, usable, _costs_of_states(problem))
        game = ruling_out(problem, usable)
        obeyed = replace(game.problem, model=game.problem.model.of_kind(Obedient()))
        return game._replace(problem=obeyed, is_faithful=self.near_ties and self.may_dawdle and _is_proved(model))


def plain_optimum(model: Model) -> Floats:
    """Policy iteration's answer."""
    (agent,) = model.deciders
    return optimum(model.dynamics, model.rescaled().rewards[:, :, agent], model.dynamics.allowed).chain.policy


def optimal_actions(model: Model, near_ties: bool) -> Bools:
    """`(S, A)`: the joint actions that are optimal for the agent, with or without those in `near_ties` with them."""
    dynamics, scaled, (agent,) = model.dynamics, model.rescaled(), model.deciders
    _, q, sizes = optimum(dynamics, scaled.rewards[:, :, agent], dynamics.allowed)
    gaps = q.max(axis=1, keepdims=True) - q
    is_optimal: Bools = gaps <= ROUNDING / 4 * (sizes + 1)
    if not near_ties:
        return is_optimal
    offset, scale = scaled.units.offset[agent], scaled.units.scale[agent]
    lost_digits = 4 * np.spacing(abs(offset)) / scale * min(dynamics.mass, 100)  # to a large shift of the rewards
    return np.asarray(is_optimal | (gaps <= lost_digits + TIE * np.minimum(sizes / dynamics.mass, 1)))


def _without_dawdling(model: Model, optimal: Bools, costs: Floats) -> Bools:
    """Some of the `optimal` actions, among which no policy puts a prize off for ever.

    On a cycle that has a prize ahead, an action must have a chance of getting nearer to the end. Distances are measured
    so that the way goes round the states of high `costs` `(S,)`, if it can.
    """
    dynamics, rewards = model.dynamics, model.rescaled().rewards[:, :, model.deciders[0]]
    cycles = Rests.of(dynamics, rewards, optimal)
    if not cycles.pairs.any():
        return optimal
    _, q, sizes = optimum(dynamics, rewards, optimal)
    may_rest = cycles.states & (q.max(axis=1) <= ROUNDING * sizes[:, 0])
    lengths = 1 + dynamics.n_states * (costs - costs.min()) / (np.ptp(costs) or 1.0)
    is_headway = progress(dynamics, optimal, may_rest, lengths) > 0
    return np.asarray(optimal & (~cycles.pairs | may_rest[:, None] | is_headway))


def _costs_of_states(problem: Problem) -> Floats:
    """`(S,)`: the slope of the error where all play is alike."""
    error = problem.error
    return np.asarray(error.quantities.rough_costs(error.slope[None], error.mass).mean(axis=(1, 2)))


def _is_proved(model: Model) -> bool:
    """Over very long play, policy iteration can miss the best actions."""
    if model.dynamics.mass < LONGEST_PLAY:
        return True
    return is_proved_best(model.dynamics, model.rewards[:, :, model.deciders[0]], plain_optimum(model))


def contented(model: Model, policy: Floats, tolerance: float) -> Floats:
    """The policy, changed by the agent wherever it would disobey.

    Where little is at stake, the test for an equilibrium sees gains that are rounding to `optimal_actions`. So this is
    policy iteration with that test's own sight.
    """
    while True:
        incentives = Incentives(model, policy)
        breach = incentives.breach(tolerance)
        if breach is None or breach.how == "unseen":
            return policy
        disobeyed = incentives.disobeyed(breach.agent)
        if np.array_equal(disobeyed, policy):
            return policy
        policy = disobeyed
