"""Tiny games at the edges of what the solver takes: no discount, constant sums, tiny chances and very long play.

They have few enough pure policies to list. Chances are powers of 2, or a few of them, so that rows sum to 1 exactly.
Every game has the label `bad`.
"""

import math
from typing import NamedTuple

import numpy as np
from generators import pick

from dbce_envs import MarkovGame
from dbce_envs.model.ending import EndlessPlayError
from dbce_solver import AtLeast, AtMost, Frequency, Requirement, Safety


def shape_of(rng):
    """Each agent's number of actions, and the number of states in which they choose."""
    return pick(rng, ((2, 2), 2), ((2, 2), 3), ((2, 2), 3), ((3, 2), 2), ((2,), 4), ((3,), 3), ((1, 3), 3))


def moves_among(rng, states, actions, successors):
    """`(states, actions, states + 2)`. The last two states are `bad` and the end, which these moves do not reach."""
    return np.eye(states + 2)[rng.integers(states, size=(states, actions, successors))].mean(axis=2)


def diverted(moves, target, chances):
    """The moves, with these `chances` `(states, actions)` of going to the `target` instead."""
    return moves * (1 - chances[..., None]) + chances[..., None] * np.eye(moves.shape[2])[target]


def rewards_for(rng, shape, agents):
    """Of any kind: nothing at stake, a team, ties, opposite interests, or none of these."""
    whole = rng.integers(-2, 3, (*shape, agents)).astype(float)
    opposed = whole[..., :1] * np.resize([1, -1], agents)
    return pick(rng, 0 * whole, whole[..., :1] + 0 * whole, whole, opposed, rng.random((*shape, agents)))


def built(moves, rewards, counts, discount, after_bad):
    """Play starts in the first state. From `bad` it goes to the state `after_bad`, or if that is None it is over."""
    states, actions, size = moves.shape
    last = np.eye(size)[[[states if after_bad is None else after_bad] * actions, [size - 1] * actions]]
    return MarkovGame(
        np.concatenate([moves, last]),
        np.concatenate([rewards, np.zeros((2, actions, len(counts)))]),
        counts,
        0,
        discount,
        labels={"bad": np.eye(size)[states]},
        terminal=[size - 1] if after_bad is not None else [states, size - 1],
        state_actions={state: [["only"]] * len(counts) for state in (states, size - 1)},
    )


def ending(rng, states, actions, ends, risks):
    """Moves with a chance of ending, drawn from `ends`, and one of reaching `bad`, drawn from `risks`."""
    moves = moves_among(rng, states, actions, pick(rng, 1, 2))
    moves = diverted(moves, states + 1, rng.choice(ends, (states, actions)))
    return diverted(moves, states, rng.choice(risks, (states, actions)))


def no_discount(rng):
    counts, states = shape_of(rng)
    moves = ending(rng, states, math.prod(counts), [1, 1 / 2, 1 / 8, 1 / 64], [0, 0, 1 / 4])
    return built(moves, rewards_for(rng, moves.shape[:2], len(counts)), counts, 1, pick(rng, None, 0))


def constant_sum(rng):
    """Two agents split a fixed gain or loss in each step, each in its own units, and decide how long that lasts."""
    counts, states = pick(rng, ((2, 2), 2), ((2, 2), 3), ((3, 2), 2))
    moves = ending(rng, states, math.prod(counts), pick(rng, [1, 1 / 2, 1 / 8], [1 / 4]), pick(rng, [0], [0, 1 / 4]))
    moves = moves if moves[..., states].any() else moves[..., [*range(states), states + 1, states]]
    first = rng.choice([0.25, 0.5, 0.75], moves.shape[:2])
    rewards = np.stack([first, pick(rng, 1, 8) * (pick(rng, 1, 1, 0, -1) - first)], axis=2)
    return built(moves, rewards, counts, pick(rng, 1, 1, 0.875), None)


def tiny_chances(rng):
    """Each step may fail with a chance down to about 1e-12. A few actions are reckless."""
    (counts, states), rare = shape_of(rng), 2.0 ** -int(rng.integers(14, 39))
    risks = [rare, 2 * rare, 8 * rare, 64 * rare, *pick(rng, [], [0], [1 / 4])]
    ends, discount = pick(rng, ([1 / 2, 1 / 8], 1), ([1 / 4, 0], 0.875), ([0], 0.875), ([0], 1 - 2**-10))
    moves = ending(rng, states, math.prod(counts), ends, risks)
    return built(moves, rewards_for(rng, moves.shape[:2], len(counts)), counts, discount, pick(rng, None, 0))


def long_play(rng):
    """Ends are so rare that play may last up to 1e14 steps. Rewards come with the end, or in every step."""
    (counts, states), rare = shape_of(rng), 2.0 ** -int(rng.integers(24, 47))
    moves = ending(rng, states, math.prod(counts), [rare, 2 * rare, *pick(rng, [], [1 / 2])], [0, rare])
    rewards = rewards_for(rng, moves.shape[:2], len(counts))
    if rng.random() < 0.7:
        rewards = rewards * moves[..., -1:]
    return built(moves, rewards, counts, 1, None)


def long_chain(rng):
    """From each state with a choice, one of two slippery ladders may be climbed, and the prizes are at the top."""
    counts, rungs = pick(rng, (3,), (2, 2)), int(rng.integers(20, 70))
    actions, size = math.prod(counts), 2 * rungs + 3
    moves, rewards = np.zeros((size, actions, size)), np.zeros((size, actions, len(counts)))
    for first, top in ((1, size - 2), (rungs + 1, size - 1)):
        for rung in range(first, first + rungs):
            moves[rung, :, [0, rung + 1 if rung + 1 < first + rungs else top]] = 1 / 2
        rewards[first + rungs - 1] = rng.integers(-1, 4, len(counts)) / 2
    ways = np.eye(size)[[1, rungs + 1, size - 1]]
    chosen = rng.integers(3, size=(actions, pick(rng, 1, 2)))
    moves[0], moves[-2:] = ways[chosen].mean(axis=1), np.eye(size)[-2:, None]
    rewards[0] = moves[0, :, -1:] * rng.integers(-1, 4, rewards[0].shape)
    menus = {state: [["only"]] * len(counts) for state in range(1, size)}
    labels = {"bad": np.eye(size)[-2]}
    return MarkovGame(moves, rewards, counts, 0, 1, labels=labels, terminal=[size - 2, size - 1], state_actions=menus)


def endless(rng):
    """One agent can go on for ever, at no reward or at a loss."""
    counts, states = pick(rng, ((2,), 4), ((3,), 3), ((1, 3), 3))
    while True:
        moves = ending(rng, states, math.prod(counts), [0, 0, 0, 1 / 2, 1], [0, 0, 0, 1 / 2])
        rewards = rng.choice(pick(rng, [0], [0, 0, -1], [-1, -2, 1]), (*moves.shape[:2], len(counts)))
        rewards = rewards + moves[..., -1:] * rng.choice([-1, 1, 1], rewards.shape)
        try:
            return built(moves, rewards, counts, 1, pick(rng, None, 0))
        except EndlessPlayError:
            continue


FAMILIES = (no_discount, constant_sum, tiny_chances, tiny_chances, long_play, long_chain, endless)

LONG = (long_play, long_chain)
"""Their equilibria may last too long to be certified, so a run may end `unconverged`."""


class Case(NamedTuple):
    game: MarkovGame
    requirement: Requirement | None
    prefer: str | None


def family_of(seed):
    return FAMILIES[seed % len(FAMILIES)]


def drawn(seed, share_of):
    """`share_of(game, rng, of)` is the share of `bad` under some policy. Targets lie near that, however small it is."""
    rng = np.random.default_rng(seed)
    game = family_of(seed)(rng)
    is_terminal = game.labels["bad"].argmax() in game.terminal
    of = pick(rng, "episodes", "episodes", "discounted" if game.discount < 1 else "episodes")
    of = of if is_terminal else pick(rng, "episodes", "steps", "discounted")
    target = min(float(share_of(game, rng, of)) * pick(rng, 0.25, 0.9, 1.5), 1.0)
    requirement = pick(
        rng,
        None,
        Safety("bad", of=of),
        Safety("bad", of=of),
        AtMost("bad", target, of=of),
        AtMost("bad", target, of=of),
        AtLeast("bad", target, of=of),
        Frequency("bad", target, of=of),
    )
    return Case(game, requirement, pick(rng, None, "welfare", "welfare", "egalitarian"))
