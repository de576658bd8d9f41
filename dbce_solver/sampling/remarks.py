"""What a report has to say of the steps behind it, whether `solve` or `certify` took them."""

from collections.abc import Iterator

import numpy as np

from dbce_envs.importers.cuts import MAY_BE_AN_END, NEGLIGIBLE
from dbce_envs.importers.reader import why_unreadable
from dbce_envs.model import names
from dbce_solver.sampling.choice import Choice
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.player import playable
from dbce_solver.sampling.samplers import Sampler, Walks
from dbce_solver.sampling.trial import not_markov


def alarms(choice: Choice, sampler: Sampler) -> Iterator[str]:
    """The signs that the env was misread, each of which deserves a warning."""
    seen = choice.seen
    if choice.hidden:
        yield not_markov(choice.hidden)
    elif not seen.is_learned and (untried := np.count_nonzero(playable(seen.game) & (seen.tries == 0))):
        yield f"The steps never reached {untried:,} state-action pairs, so their values are a guess."
    if isinstance(sampler, Walks) and sampler.may_end_on_truncation():
        yield MAY_BE_AN_END


def remarks(seen: Experience, sampler: Sampler) -> Iterator[str]:
    if not (isinstance(sampler, Walks) and sampler.in_doubt):
        return
    if sampler.differs:
        yield f"The env's {sampler.differs} are not those of its table, so the figures are learned from its steps."
    elif not seen.is_learned and seen.is_ample:
        yield f"{sampler.steps:,} steps through the env's wrappers agree with its table."
    yield from map(why_unreadable, sorted(sampler.unreadable))
    if agents := sampler.short_sighted():
        yield (
            f"The observations of {names.listing(agents, most=3)} show less than the state. The advice, and the ways "
            "to disobey that were tested, use the whole state."
        )
    if sampler.may_end_on_truncation():
        yield MAY_BE_AN_END
    elif seen.truncated_at and seen.game.discount**seen.truncated_at > 1 / 2:
        yield (
            f"The env truncates episodes after {seen.truncated_at:,} steps, and most of the weight in a value lies "
            "beyond that. If the game is really over there, give ends_on_truncation=True."
        )
    yield from _on_cuts(seen)
    if seen.is_learned and seen.is_sufficient and not seen.whole.is_random:
        yield "No step was random."
    yield from _blind_spots(seen, sampler.trial_steps)


def _on_cuts(seen: Experience) -> Iterator[str]:
    """A cut that leaves the figures in doubt is in the verdict already."""
    if seen.out_of_time:
        states = names.listing((seen.game.state_names[state] for state in seen.out_of_time), most=3)
        yield f"Episodes reached {states} only as the env cut them short, so the game is taken to end there."
    if seen.cut_at is None or seen.is_cut_off:
        return
    cut = f"Episodes were cut after {seen.cut_at:,} steps, by episode_steps."
    if seen.cut_off:
        yield f"{cut} The states beyond weigh less than 1 in {1 / NEGLIGIBLE:,.0f}, and are left out."
    elif seen.outlasts_the_cut:
        yield f"{cut} Whatever the env does only later than that was not seen."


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
