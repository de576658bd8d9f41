"""The least fine for disobeying at which a policy is an equilibrium.

Under a fine `f`, each row's regret falls by `f` times the chance that it disobeys. So the largest regret is convex and
piecewise linear in `f`. The secant method climbs to its first zero from below, and lands on it in a few steps.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Chain
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import time_left

VISIBLE = 1e-6
"""A regret that has fallen by a smaller share is taken to have fallen by this, since its slope may be all rounding."""


class _Point(NamedTuple):
    fine: float
    regret: float


def least_fine_for(model: Model, chain: Chain, tolerance: float) -> float:
    """One for all agents, in place of the model's own. It is infinite if no fine is shown to do."""
    fine, last = 0.0, None
    while True:
        time_left()
        incentives = Incentives(model.of_kind(replace(model.kind, slack=fine)), chain.policy, chain)
        if (breach := incentives.breach(tolerance)) is None:
            return fine
        regret = _largest_regret(model, incentives)
        if breach.how in ("unseen", "correlated") or model.dynamics.may_last_too_long or regret == 0:
            return math.inf
        # No chance is above 1, so the first step cannot overshoot either.
        step = regret if last is None else (fine - last.fine) / max(last.regret / regret - 1, VISIBLE)
        last, fine = _Point(fine, regret), max(fine + step, math.nextafter(fine, math.inf))


def _largest_regret(model: Model, incentives: Incentives) -> float:
    regrets: Floats = incentives.regrets[model.dynamics.reachable]
    return float(regrets.max())
