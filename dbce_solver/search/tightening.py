"""From any policy to an equilibrium of low error, by first-order steps under a rising penalty.

A low penalty lets the policy find where the error is low, and a high one squeezes out the regret. A few states are
left at the edge of a stage equilibrium that does not quite exist, where no small step helps. Each such *stubborn*
state jumps to the nearest equilibrium that does, and is pinned to its support so that it cannot slide back.
"""

from collections.abc import Iterator

import numpy as np

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate
from dbce_solver.core.lp import Solver
from dbce_solver.core.model import Model
from dbce_solver.core.stage_games import StageGames
from dbce_solver.search.lagrangian import Lagrangian, step_work

ROUND = 250
"""The steps between two looks at the true regrets."""

FIRST_PENALTY, HIGH_PENALTY, MOST_PENALTY = 10.0, 3e4, 1e7
RISE, LATE_RISE = 1.7, 1.3
"""What a round multiplies the penalty by, below and above a third of the high one."""

PATIENCE = 4
"""The rounds over which a regret must stay to count as stubborn."""

PRICED = 4.0
"""In a jump, a state's dearest joint action costs as much as moving this much probability."""

TYPICAL_ROUNDS, MOST_ROUNDS = 80, 240


def tighten(model: Model, start: Candidate, cap: float | None, solver: Solver) -> Iterator[Candidate]:
    """Yield the policy after each round, until it is an equilibrium or the steps have failed."""
    steps, past, work = Lagrangian(model, start, cap), list[Floats](), step_work(model)

    def scored(policy: Floats) -> Candidate:
        return Candidate(start.goal, Estimate.of(model, policy))

    here, penalty, relief = start, FIRST_PENALTY, 1e3
    for _ in range(MOST_ROUNDS):
        for _ in range(ROUND):
            solver.clock.charge(work)
            steps.step(penalty)
            penalty = min(penalty * (RISE if penalty < HIGH_PENALTY / 3 else LATE_RISE) ** (1 / ROUND), MOST_PENALTY)
        if not np.isfinite(steps.policy).all():
            return
        yield (here := scored(steps.policy))
        past.append(regrets := here.estimate.regrets.max(axis=1))
        if here.is_equilibrium and penalty > HIGH_PENALTY / 30:
            return
        if len(past) > PATIENCE:
            before = past[-1 - PATIENCE]
            if regrets.mean() > 0.8 * before.mean() and np.median(regrets) > regrets.max() / 100:
                steps.pace, past = steps.pace * 0.7, []  # regret is spread wide and not falling: the steps overshoot
                if steps.pace < 0.03:
                    return
            elif penalty > HIGH_PENALTY and len(states := _stubborn(past[-1 - PATIENCE :], start.goal.tolerance)):
                policy = jumped(here, states, cap, solver)
                moved = np.abs(policy - here.policy).max()
                if moved > 0.02:
                    # A lower penalty wins back what the jump costs, but makes more states stubborn, so it gets rarer.
                    penalty, relief = min(penalty, relief / moved), 3 * relief
                steps.pin(states, policy[states] > 0)
                here, past = scored(policy), []
        steps.restart(here)


def jumped(here: Candidate, states: Ints, cap: float | None, solver: Solver) -> Floats:
    """The policy with these states at a stage equilibrium that is near, and that does little harm to the goal."""
    goal, policy, live = here.goal, here.policy.copy(), here.goal.dynamics.allowed[states]
    if cap is None:
        costs = here.chain.q(np.broadcast_to(here.price[:, None], policy.shape))[states]
    else:
        costs = here.estimate.q[states] @ goal.losses(here.estimate.units)[0][here.losses.argmax()]
    costs = costs - costs.min(axis=1, keepdims=True)
    costs *= PRICED / np.maximum(costs.max(axis=1, keepdims=True), 1e-12)
    policy[states] = StageGames(here.estimate, solver).cheapest(states, live, costs, policy[states], 1.0)
    return policy


def _stubborn(past: list[Floats], tolerance: float) -> Ints:
    """The states whose regret stands out and stays."""
    regrets, least = past[-1], np.min(past, axis=0)
    high = max(regrets.max() / 5, 5 * float(np.quantile(regrets, 0.9, method="lower")), tolerance / 2)
    return np.flatnonzero((least > high) & (regrets > 0.6 * past[0]))
