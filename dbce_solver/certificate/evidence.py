"""What the steps show of a policy in an env that has no true table, and the status that this bears out."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.certificate.figures import Certificate
from dbce_solver.certificate.verdict import Status, verdict
from dbce_solver.core.clock import Clock, time_left
from dbce_solver.core.dynamics import Chain, Dynamics, distribution
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.lp import Solver
from dbce_solver.core.stage import lower_bound
from dbce_solver.core.terms import Error
from dbce_solver.sampling.experience import Experience

DRAWS, BEYOND = 119, 3
"""The truth is as likely as any draw to be the largest, so it passes the third largest of 119 with odds of 2.5%."""


class Evidence(NamedTuple):
    """The figures of a learned solution that allow for the noise of its steps. See `Solution`.

    Attributes:
        doubt: why the steps do not show an equilibrium, as a sentence; None if they do.
        tolerance: at which they were judged.
        least: whether they show that no policy has a lower error.
    """

    error_interval: tuple[float, float] = (-math.inf, math.inf)
    regret_bound: float = math.inf
    doubt: str | None = "The run ended before the steps could test the policy."
    tolerance: float = 0.0
    least: bool = False


UNAUDITED = Evidence(
    doubt="Too few steps passed through the env's wrappers to show that it plays its table, whose figures these are. "
    "More steps or more time may help."
)
"""Of a wrapped env, until its steps have been compared with its table."""


def holds(experience: Experience, policy: Floats, tolerance: float, games: int, rng: np.random.Generator) -> bool:
    """Whether the policy is an equilibrium of a few of the games that the steps leave possible."""
    draws = experience.draws(Chain(experience.model.dynamics, policy), rng)
    return all(Incentives(model, policy).breach(tolerance) is None for model in islice(draws, games))


def regret_bound(
    experience: Experience, policy: Floats, tolerance: float, rng: np.random.Generator
) -> tuple[float, bool]:
    """A bound on `max_regret`, and whether the policy is an equilibrium, in nearly all games that the steps leave.

    The bound holds for all states and swaps at once. A policy that was chosen on these steps plays the lucky pairs,
    so it is taken at 97.5% to hold at 95%.
    """
    if not experience.tally.is_random:
        incentives = Incentives(experience.model, policy)
        return float(incentives.regrets.max()), incentives.breach(tolerance) is None
    regrets, breaches = [], 0
    for model in islice(experience.draws(Chain(experience.model.dynamics, policy), rng), DRAWS):
        time_left()
        regrets.append((incentives := Incentives(model, policy)).regrets.max())
        breaches += breaches < BEYOND and incentives.breach(tolerance) is not None
    return float(sorted(regrets)[-BEYOND]), breaches < BEYOND


def error_interval(
    experience: Experience, policy: Floats, error: Error, rng: np.random.Generator
) -> tuple[float, float]:
    """The middle 95% of the error over the games that the steps leave. They must not have chosen the policy."""
    chain, errors, starts = Chain(experience.model.dynamics, policy), [], experience.starts
    draws = experience.draws(chain, rng)
    for _ in range(2 * DRAWS + 1):
        time_left()
        if experience.novelty or starts is None:
            errors.append(error.of_policy(next(draws).dynamics, policy))
        else:  # every move is certain
            initial = distribution(rng.gamma(starts))
            errors.append(error.of_policy(Dynamics.like(experience.game, chain.dynamics.transitions, initial), policy))
    errors.sort()
    density = error.densities(chain.dynamics, policy, chain).exact
    centre, rounding = error(density), error.near(density).precision
    # One draw further out than 2.5%, since the bootstrap is itself only an approximation.
    low, high = min(errors[2 * BEYOND - 2], centre), max(errors[1 - 2 * BEYOND], centre)
    return max(low - rounding, error.least), high + rounding


def is_least(experience: Experience, policy: Floats, error: Error, rng: np.random.Generator) -> bool:
    """Whether a policy that meets the estimate's lower bound also meets that of 19 games that the steps leave."""
    if not experience.tally.is_random and np.count_nonzero(experience.game.initial) == 1:
        return True
    for model in islice(experience.draws(Chain(experience.model.dynamics, policy), rng), 19):
        density = error.densities(model.dynamics, policy).exact
        if error(density) > lower_bound(model.dynamics, error, Solver(Clock())) + error.near(density).precision:
            return False
    return True


def judged(proof: Certificate, tolerance: float, cap: float | None, evidence: Evidence | None) -> tuple[Status, str]:
    """The `verdict`, held to what the `evidence` shows if the certificate's game is only an estimate."""
    status, reason = verdict(proof, tolerance, cap)
    if evidence is None:
        return status, reason
    (low, high), slack = evidence.error_interval, 2 * proof.error_precision
    if status == "infeasible" and (evidence.doubt or low <= (cap or 0) or not evidence.least):
        return "unconverged", f"No policy of the estimate meets the bound of {cap:g}, though one of the env may."
    if status in ("infeasible", "unconverged"):
        return status, evidence.doubt or reason
    if evidence.doubt:
        return "unconverged", evidence.doubt
    if tolerance < evidence.tolerance:
        return "unconverged", f"The steps showed an equilibrium only at a tolerance of {evidence.tolerance:g}."
    if cap is not None and high > cap + slack:
        return "unconverged", f"The steps show an equilibrium, but its error may be {high:.3g}, above the bound."
    shown = f"If the steps missed no rare outcome, they show an equilibrium at a tolerance of {tolerance:g}"
    shown += ", with 95% confidence"
    if proof.requirement is None:
        return "optimal", f"{shown}."
    if status == "optimal" and evidence.least:
        return "optimal", f"{shown}, and that no policy has a lower error."
    return "equilibrium", f"{shown}. One with a lower error is not ruled out."
