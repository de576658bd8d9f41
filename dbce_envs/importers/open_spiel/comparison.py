"""Whether the positions that were merged into one state go on alike.

A position's *fate* is what each joint action pays, and which states it leads to. Every merged position is compared with
the first of its state. What follows a merged position is never explored, since histories grow exponentially, so a
difference that shows only later is looked for by random walks.
"""

import itertools
import math
import operator
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from dbce_envs.importers.open_spiel.positions import Key, Positions
from dbce_envs.importers.open_spiel.steps import after_chance, after_moves, legal_moves

JOINT_ACTION_LIMIT = 250_000
"""The joint actions to play from all merged positions, which takes a few seconds. Beyond it each plays a sample.

A full comparison grows with the square of a state's joint actions: it takes half a minute for 96 states of laser tag.
"""

WALKS = 200
"""So many walks nearly always meet what one walk in fifty does."""

WALK_STEPS = 10
"""Longer walks would run into the generous limits on a game's length, which are meant to be left out."""

DECIMALS = 8
"""Rewards are differences of running sums, so their last digits depend on the history."""

Outcome = tuple[float, Hashable, tuple[float, ...]]
"""A probability, the next state or None for the end, and the rewards."""

Fate = list[list[Outcome]]
"""The outcomes of each joint action."""


class Conflict(NamedTuple):
    """Two positions of one state whose fates differ. `in_length` says that just one of them is sure to end now."""

    first: Any
    other: Any
    in_length: bool


def find_conflict(positions: Positions) -> Conflict | None:
    """A sign that the explored states are not Markov, if one is found."""
    rng = random.Random(0)  # a game always gets the same verdict
    return _among_merged(positions, rng) or _on_walks(positions, rng)


def _among_merged(positions: Positions, rng: random.Random) -> Conflict | None:
    share = _affordable_share(positions)
    for key, routes in positions.merged.items():
        first = positions.first[key]
        expected = _fate(first, positions.value)
        sample_size = math.ceil(share * len(expected))
        for route in routes:
            position = route.position()
            # The last position is the furthest from the start, so it is always played in full.
            is_sampled = sample_size < len(expected) and route is not routes[-1]
            if is_sampled and _agrees_in_sample(position, expected, sample_size, positions.value, rng):
                continue
            if conflict := _compare(first, expected, position, positions.value):
                return conflict
    return None


def _affordable_share(positions: Positions) -> float:
    """The share of each merged position's joint actions that can be played within the limit."""
    total = 0
    for key, routes in positions.merged.items():
        total += len(routes) * math.prod(map(len, legal_moves(positions.first[key])))
    return JOINT_ACTION_LIMIT / max(total, JOINT_ACTION_LIMIT)


def _agrees_in_sample(
    position: Any, expected: Fate, size: int, value: Callable[[Any], Hashable], rng: random.Random
) -> bool:
    """Whether some joint actions, drawn at random, have the outcomes expected in their places."""
    joint_actions = list(itertools.product(*legal_moves(position)))
    if len(joint_actions) != len(expected):
        return False
    for k in rng.sample(range(len(expected)), size):
        outcomes = _outcomes(position, joint_actions[k], value)
        if outcomes != expected[k] and _rounded(outcomes) != _rounded(expected[k]):
            return False
    return True


def _on_walks(positions: Positions, rng: random.Random) -> Conflict | None:
    routes = list(itertools.chain.from_iterable(positions.merged.values()))
    if not routes:
        return None
    expected: dict[Key, Fate] = {}
    for route in rng.choices(routes, k=WALKS):
        position = route.position()
        for _ in range(WALK_STEPS):
            position = _random_step(position, rng)
            if position.is_terminal():
                break
            # The last position's fate was that of an explored one, so this state is known.
            key = positions.key(position)
            first = positions.first[key]
            if key not in expected:
                expected[key] = _fate(first, positions.value)
            if conflict := _compare(first, expected[key], position, positions.value):
                return conflict
    return None


def _random_step(position: Any, rng: random.Random) -> Any:
    """A rare chance outcome is drawn as often as any other."""
    moves = [rng.choice(own) for own in legal_moves(position)]
    _, after, _ = rng.choice(list(after_chance(after_moves(position, moves))))
    return after


def _compare(first: Any, expected: Fate, other: Any, value: Callable[[Any], Hashable]) -> Conflict | None:
    found = _fate(other, value)
    if found == expected or _unordered(found) == _unordered(expected):
        return None
    return Conflict(first, other, in_length=_always_ends(found) != _always_ends(expected))


def _fate(position: Any, value: Callable[[Any], Hashable]) -> Fate:
    return [_outcomes(position, moves, value) for moves in itertools.product(*legal_moves(position))]


def _outcomes(position: Any, moves: Sequence[int], value: Callable[[Any], Hashable]) -> list[Outcome]:
    before = position.returns()
    outcomes: list[Outcome] = []
    for probability, after, _ in after_chance(after_moves(position, moves)):
        state = None if after.is_terminal() else (value(after), after.current_player())
        rewards = tuple(map(operator.sub, after.returns(), before))
        outcomes.append((probability, state, rewards))
    return outcomes


def _unordered(fate: Fate) -> Counter[Hashable]:
    """A fate without the order of its actions, so that mirror images agree."""
    return Counter(map(_rounded, fate))


def _rounded(outcomes: list[Outcome]) -> Hashable:
    """The distribution of the next state and the rewards, without rounding error."""
    odds: dict[Hashable, float] = defaultdict(float)
    for probability, state, rewards in outcomes:
        odds[state, tuple(round(reward, DECIMALS) for reward in rewards)] += probability
    return frozenset((outcome, round(probability, DECIMALS)) for outcome, probability in odds.items())


def _always_ends(fate: Fate) -> bool:
    return all(state is None for outcomes in fate for _, state, _ in outcomes)
