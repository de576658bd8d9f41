"""What a run that took steps has to say: what they show, and what would help if that is too little."""

from collections.abc import Iterator

import numpy as np

from dbce_envs.model import names
from dbce_solver.sampling.bounds import steps_needed
from dbce_solver.sampling.budget import BATCHED_STEPS
from dbce_solver.sampling.choice import Choice
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.player import playable
from dbce_solver.sampling.samplers import Sampler, Walks
from dbce_solver.sampling.trial import not_markov

USE_THE_TABLE = 'This game has a table, which --method exact (in Python, method="exact") solves without sampling.'


def warning(choice: Choice) -> str | None:
    seen = choice.seen
    if choice.hidden:
        return not_markov(choice.hidden)
    if not seen.is_learned and (untried := np.count_nonzero(playable(seen.game) & (seen.tries == 0))):
        return f"The steps never reached {untried:,} state-action pairs, so their values are a guess."
    return None


def remarks(seen: Experience, sampler: Sampler) -> Iterator[str]:
    if not (isinstance(sampler, Walks) and sampler.in_doubt):
        return
    if sampler.differs:
        yield f"The env's {sampler.differs} are not those of its table, so the figures are learned from its steps."
    elif not seen.is_learned and seen.is_ample:
        yield f"{sampler.steps:,} steps through the env's wrappers agree with its table."
    if seen.out_of_time:
        states = names.listing((seen.game.state_names[state] for state in seen.out_of_time), most=3)
        yield (
            f"Episodes reached {states} only as they were cut short, by the env or by episode_steps, so the game is "
            "taken to end there."
        )
    if seen.is_learned and seen.is_sufficient and not seen.tally.is_random:
        yield "No step was random."
    yield from _blind_spots(seen, sampler.trial_steps)


def advice(choice: Choice, rng: np.random.Generator) -> str | None:
    """For a run whose steps leave an equilibrium in doubt; None if they are not at fault."""
    seen = choice.seen
    if choice.hidden or not (seen.is_sufficient and seen.tally.is_random):
        return None
    if seen.indifferent.any():
        agent = seen.game.agent_names[seen.indifferent.argmax()]
        return f"The steps cannot tell the rewards of {agent} apart, so it may have nothing at stake."
    if choice.evidence is None and not choice.is_equilibrium(seen.pooled):
        return None
    if (needed := steps_needed(choice, rng)) > BATCHED_STEPS:
        return "More steps may not help. A rare outcome may be in doubt, or an agent may be tied between two actions."
    return f"About {float(f'{needed:.1g}'):,.0f} steps would be enough: raise max_steps, or the tolerance."


def _blind_spots(seen: Experience, played: int) -> Iterator[str]:
    """By the rule of three: what `n` tries never showed has a chance below `3 / n`, with 95% confidence."""
    if not seen.known.any():
        return
    state, _ = np.unravel_index(np.where(seen.known, seen.tries, np.inf).argmin(), seen.tries.shape)
    least = f"The joint action that was tried least, in the state {seen.game.state_names[state]},"
    if seen.fewest >= 6:
        yield f"{least} had {seen.fewest:,} tries. They may miss an outcome rarer than 1 in {seen.fewest // 3:,}."
    else:
        yield f"{least} had {seen.fewest} {'try' if seen.fewest == 1 else 'tries'}, which may miss any random outcome."
    if played >= 6:
        yield f"In the policy's own play, an outcome rarer than 1 in {played // 3:,} steps may have been missed."
