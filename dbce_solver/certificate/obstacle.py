"""What keeps the error above its lower bound: a temptation in a policy that reaches the bound.

Many policies reach it, and most tempt somebody for no good reason. So the one of highest welfare is taken, and in it
the temptation that counts most from the start, among those whose deviation would raise the error again.
"""

from dataclasses import replace

import numpy as np

from dbce_solver.certificate.figures import Certificate, Temptation
from dbce_solver.chains.dynamics import Chain
from dbce_solver.chains.state_reduction import is_infinite
from dbce_solver.fixed_q.polytopes import Simplices
from dbce_solver.fixed_q.solving import best_policy
from dbce_solver.problem.concept import Concept
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import OUTLYING, Model
from dbce_solver.problem.objective import Objective
from dbce_solver.problem.problem import Problem
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.problem.sums import Sum
from dbce_solver.requirements import error_of
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver
from dbce_solver.tolerances import UNVISITED

MOST_TRIED = 200

MOST_PAIRS = 4_000_000
"""In a larger game, looking would take more memory than solving."""


def obstacle(proof: Certificate, tolerance: float) -> Temptation | None:
    """None if the error meets the bound or no policy is known to, or if that one tempts nobody or loses for ever."""
    game, error = proof.game, error_of(proof.game, proof.requirement)
    if proof.meets_bound or np.isinf(proof.error) or not error.is_convex or game.allowed.size > MOST_PAIRS:
        return None
    model = Model.of(game, Concept.of(proof).kind.with_a_mediator)
    chain = _richest_at_bound(rescaled := model.rescaled(), error, proof)
    play = Occupancies(chain.dynamics, chain.policy, None if chain.lasts_too_long else chain)
    if (error := error.at(play)).value > proof.lower_bound + (proof.error - proof.lower_bound) / 10:
        return None
    incentives = Incentives(model, chain.policy, chain)
    is_senseless = chain.is_rough or (chain.lasts_too_long and is_infinite(incentives.values).any())
    if is_senseless or incentives.breach(tolerance) is None:
        return None
    # A state that play never visits still counts, after all those that it does.
    visits = np.clip(chain.density, UNVISITED, model.dynamics.mass)
    tempted = []
    for agent, reply in enumerate(incentives.replies):
        states, rows = np.nonzero((reply.regret > incentives.rounding[:, [agent]]) & model.dynamics.reachable[:, None])
        weights = reply.regret[states, rows] * visits[states] / rescaled.units.scale[agent]
        tempted += [(weights[k], int(states[k]), agent, int(rows[k])) for k in np.argsort(-weights)[:MOST_TRIED]]
    if not (tempted := sorted(tempted, reverse=True)[:MOST_TRIED]):
        return None

    epigraph = Objective.of(error).epigraph(error.x)
    levels, gradient = epigraph.levels(error.x), error.quantities.gradient(play, epigraph.slopes)

    def raises_error(state: int, agent: int, told: int) -> bool:
        """To first order, if the agent always made this swap."""
        actions, obeyed = np.arange(game.action_counts[agent]), chain.policy[[state]]
        swapped = told if model.kind.hears_advice else slice(None)
        actions[swapped] = incentives.replies[agent].action[state, swapped]
        change = (model.deviations.disobeyed(obeyed, actions[None], agent) - obeyed)[0]
        rises = epigraph.highest(levels + change @ gradient[state]) - epigraph.highest(levels)
        return bool(rises.sum() * error.unit > error.precision)

    _, state, agent, told = next((entry for entry in tempted if raises_error(*entry[1:])), tempted[0])
    reply, menu = incentives.replies[agent], game.actions_in(state)[agent]
    words = game.state_names[state], game.agent_names[agent], str(menu[told]), str(menu[reply.action[state, told]])
    return Temptation(*words, float(reply.regret[state, told]))


def in_words(found: Temptation, concept: Concept) -> str:
    how = "instead" if concept.kind.hears_advice else "whatever it is told"
    net = ", after the fine" if concept.kind.has_slack else ""
    return (
        f"What stands in the way: a policy that reaches the lower bound tells {found.agent} to play {found.told} "
        f"in {found.state}, where it gains {found.regret:.3g} by playing {found.prefers} {how}{net}."
    )


def _richest_at_bound(rescaled: Model, error: Sum, proof: Certificate) -> Chain:
    dynamics = rescaled.dynamics
    tamed = replace(rescaled, rewards=np.clip(rescaled.rewards, -OUTLYING, OUTLYING))  # a huge one would ruin the LP
    objective = Problem(tamed, dynamics, error, proof.lower_bound, "welfare").objective
    return Chain(dynamics, best_policy(dynamics, objective, Simplices(dynamics.allowed), proof.policy, Solver(Clock())))
