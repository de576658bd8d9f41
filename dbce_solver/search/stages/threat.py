"""Cooperation under threat of punishment: follow a plan, and fall back on a known equilibrium if anyone leaves it.

The plan is the best policy, whether it is an equilibrium or not. Each of its joint actions that pays some agent
less than deviating into the threat's values is struck out, and the plan is made again until none does. The answer
plays the plan in the states that it visits, and the threat in all others. That is an equilibrium if a deviation leads
off the plan's path for good, as it does where the state remembers the last joint action. Otherwise it needs repair.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.chains.dynamics import Chain, distribution, pure_policy, reached
from dbce_solver.fixed_q.polytopes import Simplices
from dbce_solver.fixed_q.solving import best_policy
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.estimate import Estimate
from dbce_solver.search.stages.attempt import Attempt, Survey
from dbce_solver.search.stages.cleaning import repaired

MOST_PLANS = 20


def forecast(survey: Survey) -> float:
    return 40 * survey.model.dynamics.work


def run(attempt: Attempt) -> Iterator[Candidate]:
    """The threat is the leader in the first round, and after that a random policy. It may need repair."""
    survey = attempt.survey
    *_, threat = repaired(attempt, survey.scored(attempt.random_policy()) if attempt.round else attempt.leader)
    if not threat.is_equilibrium:
        return
    if threat.beats(attempt.leader):
        yield threat
        attempt = replace(attempt, leader=threat)
    dynamics, temptations = survey.model.dynamics, _temptations(threat.estimate)
    usable = dynamics.allowed.copy()
    for _ in range(MOST_PLANS):
        plan = survey.scored(_plan(attempt, threat, usable))
        if not plan.is_ahead_of(attempt.leader):
            return
        is_tempting = (plan.estimate.seated_q < temptations - plan.estimate.rounding[:, None]).any(axis=2)
        is_tempting &= usable & (plan.policy > 0)
        visited = reached(Chain(dynamics, plan.policy).matrix, dynamics.initial > 0)
        if not is_tempting[visited].any():
            policy = np.where(visited[:, None], plan.policy, threat.policy)
            yield from repaired(attempt, survey.scored(policy))
            return
        usable &= ~is_tempting


def _temptations(threat: Estimate) -> Floats:
    """`(S, A, N)`: the most that each seat gets by playing another action, if the threat follows."""
    deviations, temptations = threat.deviations, np.full(threat.q.shape, -np.inf)
    for seat in deviations.choosing:
        q = deviations.grid(np.where(deviations.allowed, threat.seated_q[:, :, seat], -np.inf), seat)
        ranked = np.sort(q, axis=2)
        best, second = ranked[:, :, -1:], ranked[:, :, -2:-1]
        temptations[:, :, seat] = np.where(q == best, second, best).reshape(deviations.allowed.shape)
    return np.asarray(temptations - deviations.slack[:, None])


def _plan(attempt: Attempt, threat: Candidate, usable: Bools) -> Floats:
    """The best policy of usable joint actions. A state that has none left plays the threat."""
    problem, kept = attempt.survey.problem, threat.policy * usable
    kept = np.where(kept.any(axis=1, keepdims=True), kept, pure_policy(usable.argmax(axis=1), usable.shape[1]))
    start = distribution(np.where(usable.any(axis=1, keepdims=True), kept, threat.policy))
    polytopes = Simplices(usable, problem.model.deviations.product)
    start = polytopes.rounded(start, pure_policy(start.argmax(axis=1), usable.shape[1]))
    return best_policy(problem.dynamics, problem.objective, polytopes, start, attempt.solver)
