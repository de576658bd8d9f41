"""Gains that rounding could hide, in a game with no discount.

What a way to disobey gains is the sum of its advantages over the steps that it plays. Advantages too small to see can
add up to any gain, but only over `LONGEST_PLAY`. So this asks how long an agent can play on with no visible loss.

Some steps can hide nothing, and do not count: those of a rest, and those in a state from which the agent already gets
the most that any way out of its *region* pays. A region is a set of states that all lead to each other.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Chain, Dynamics, expectation
from dbce_solver.chains.endings import Rests
from dbce_solver.chains.state_reduction import FOR_EVER
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import time_left
from dbce_solver.tolerances import LONGEST_PLAY, ROUNDING

VISIBLE = 10.0
"""A loss of so many times the rounding cancels one step."""

LONGER = 0.5
"""The steps by which another action must lengthen play, to be taken. Rounding can account for less."""


class Best(NamedTuple):
    """The `chain` of an `agent`'s best visible way to disobey, with its `values` and their `rounding`."""

    agent: int
    chain: Chain
    values: Floats
    rounding: Floats


def hiding_place(model: Model, policy: Floats, best: Best, tolerance: float) -> int | None:
    """A state from which the agent can play so long with no visible loss that a gain may be hidden; None if none."""
    dynamics, rewards = model.dynamics, model.rewards[:, :, best.agent]
    if not best.rounding[dynamics.reachable].any():  # obeying pays nothing, so any gain would show
        return None
    rests = Rests.of(dynamics, rewards, dynamics.allowed)
    has_room = _ceilings(dynamics, rewards, best.values, rests) - best.values > tolerance * best.rounding / ROUNDING
    if not has_room.any():
        return None
    advantages = rewards + dynamics.ahead(best.values) - best.values[:, None]
    one_step = VISIBLE * np.where(dynamics.reachable, best.rounding, 1.0)[:, None]
    steps = has_room[:, None] + np.maximum(advantages, -(FOR_EVER**0.5) * one_step) / one_step  # so as not to overflow
    steps[rests.pairs] = 0.0

    chain, seen = best.chain, set()
    while hash(chain.policy.tobytes()) not in seen:
        time_left()
        seen.add(hash(chain.policy.tobytes()))
        lengths = chain.values(steps)
        if (too_long := (lengths >= LONGEST_PLAY) & dynamics.reachable).any():
            return int(too_long.argmax())
        chain = Chain(dynamics, _lengthened(model, policy, best.agent, chain.policy, steps + dynamics.ahead(lengths)))
    return None


def _lengthened(model: Model, policy: Floats, agent: int, played: Floats, q: Floats) -> Floats:
    """One step of policy iteration, from what is `played`, among the agent's ways to disobey the `policy`."""
    deviations, longer = model.deviations, played.copy()
    for seat in deviations.choosing:
        offer = deviations.disobeyed(policy, deviations.reply(policy, q, seat).action, seat)
        is_taken = (deviations.seats[:, seat] == agent) & (expectation(offer - played, q) > LONGER)
        longer[is_taken] = offer[is_taken]
    return longer


def _ceilings(dynamics: Dynamics, rewards: Floats, values: Floats, rests: Rests) -> Floats:
    """`(S,)`: totals that no play exceeds, if none exceeds the `values` once it has left a state's region.

    Play leaves a region once at most. So it gets no more than the highest pay for each chance of leaving.
    """
    region = connected_components(dynamics.moves(dynamics.allowed), connection="strong")[1]
    pair, origin, target = dynamics.links
    leaving = dynamics.transitions.data * (region[origin] != region[target])
    chances = np.bincount(pair, leaving, rewards.size).reshape(rewards.shape)
    paid = rewards + np.bincount(pair, leaving * values[target], rewards.size).reshape(rewards.shape)
    rates = np.divide(paid, chances, out=np.where(paid > 0, np.inf, -np.inf), where=chances > 0)
    rates[rests.pairs] = 0.0
    highest = np.full(len(region), -np.inf)
    np.maximum.at(highest, region, rates.max(axis=1))
    return np.asarray(highest[region])
