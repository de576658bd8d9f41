"""What a sampled run has to say: what its steps show, and what would help if that is too little."""

import math

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_envs.model.ending import endless_states
from dbce_solver.certificate.evidence import Evidence, is_least, regret_bound
from dbce_solver.core.dynamics import terminal_mask
from dbce_solver.core.terms import Error
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.player import playable
from dbce_solver.sampling.samplers import Batches, Walks
from dbce_solver.solving.problem import Problem

USE_THE_TABLE = 'This game has a table, which --method exact (in Python, method="exact") solves without sampling.'


def evidence_of(
    seen: Experience,
    policy: Floats,
    error: Error,
    problem: Problem,
    interval: tuple[float, float] | None,
    hidden: str | None,
) -> Evidence:
    """`interval` is that of the policy's trial, if it had one. `hidden` is what the state is seen to hide."""
    tolerance, rng = problem.settings.tolerance, np.random.default_rng(problem.settings.seed)
    estimate, (low, high) = error.of_policy(seen.model.dynamics, policy), interval or (error.least, math.inf)
    bounds = min(low, estimate), max(high, estimate)
    if hidden:
        return Evidence(bounds, math.inf, _hiding(hidden))
    if problem.is_undiscounted and seen.game.discount < 1:
        return Evidence(bounds, math.inf, _endless(seen))
    if not seen.is_sufficient:
        rare = np.flatnonzero((seen.known & (seen.tries < 2)).any(axis=1))
        where = f", as in the state {seen.game.state_names[rare[0]]}" if len(rare) else ""
        return Evidence(bounds, math.inf, f"Too few steps tried some joint actions{where}. More steps may help.")
    regret, shown = regret_bound(seen, policy, tolerance, rng)
    if not shown:
        doubt = f"The steps do not show an equilibrium at a tolerance of {tolerance:g}: the regret may be {regret:.2g}."
        return Evidence(bounds, regret, doubt)
    if interval is None:
        return Evidence(bounds, regret)
    meets = estimate <= problem.floor + error.tie
    least = problem.requirement is None or (meets and is_least(seen, policy, error, rng))
    return Evidence(bounds, regret, None, tolerance, least)


def warning(seen: Experience, hidden: str | None) -> str | None:
    if hidden:
        return _hiding(hidden)
    if not seen.is_learned and (untried := np.count_nonzero(playable(seen.game) & (seen.tries == 0))):
        return f"The steps never reached {untried:,} state-action pairs, so their Q is a guess."
    return None


def remarks(seen: Experience, sampler: Batches | Walks) -> tuple[str, ...]:
    differs = isinstance(sampler, Walks) and sampler.differs
    played = sampler.trial_steps if isinstance(sampler, Walks) else 0
    sentences = {
        f"The env's {differs} are not those of its table, so the figures are learned from its steps.": differs,
        f"{sampler.steps:,} steps through the env's wrappers agree with its table.": (
            sampler.in_doubt and not seen.is_learned and seen.is_ample
        ),
        f"No step was random, in {seen.fewest:,} or more tries of each state and joint action.": (
            seen.is_learned and seen.is_sufficient and not seen.tally.is_random
        ),
        # The rule of three: what n steps never showed has a chance below 3 / n, with 95% confidence.
        f"An outcome rarer than 1 in {played // 3:,} steps of the policy's play may have been missed.": played >= 6,
    }
    return tuple(sentence for sentence, applies in sentences.items() if applies)


def advice(seen: Experience, shortfall: float) -> str:
    """For a run whose steps leave an equilibrium in doubt."""
    if seen.indifferent.any():
        agent = seen.game.agent_names[seen.indifferent.argmax()]
        return f"The steps cannot tell the rewards of {agent} apart, so it may have nothing at stake."
    if (needed := seen.tries.sum() * max(2.0, shortfall)) > 1e14:
        return "A rare outcome may be in doubt, or an agent may be tied between actions, which no steps can show."
    return f"About {float(f'{needed:.1g}'):,.0f} steps would be enough: raise max_steps, or the tolerance."


def _endless(seen: Experience) -> str:
    game = seen.game
    state = game.state_names[endless_states(game.transitions, game.allowed, terminal_mask(game)).argmax()]
    return (
        f"A discount of 1 needs a game that ends under every policy, but as far as the steps show, play can go on for "
        f"ever from the state {state}. So the figures have a discount of {game.discount}. Lower the discount, or give "
        "the env a horizon that is part of its state."
    )


def _hiding(clue: str) -> str:
    timed = " If a time limit terminates the episodes, set episode_steps below it." * ("episode" in clue)
    return (
        f"The state is not Markov: what follows a state and joint action also depends on {clue}. So no equilibrium "
        f"can be shown, and the error is that measured in play.{timed}"
    )
