"""A game estimated from rollouts of a PettingZoo parallel env that has finitely many states."""

import warnings
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import scipy.sparse as sp
from pettingzoo import ParallelEnv

from dbce_envs.importers.builder import Builder
from dbce_envs.importers.probe import Probe, StateOf
from dbce_envs.importers.rules import Labels, label_weights
from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import Floats, check_discount, whole_number

FORESIGHT, SWEEPS = 0.97, 60
"""The discount and the depth with which exploration plans."""


def from_rollouts(
    env: ParallelEnv[Any, Any, Any],
    steps: int = 20_000,
    *,
    state: StateOf | None = None,
    discount: float = 0.99,
    labels: Labels | None = None,
    seed: int = 0,
    episode_steps: int = 250,
    max_states: int = 10_000,
) -> MarkovGame:
    """Play `env`, steering to what has been tried least, and return the game of the frequencies seen.

    The result is an estimate, and a certificate holds for it, not for the env. Its `visits` and `coverage` say how
    well each state and joint action was tried. A pair that was never tried is guessed, with a warning, to stay where
    it is and pay each agent the least reward seen.

    Args:
        state: `state(env, observations)` gives a hashable state, which must decide what can happen next. Text is
            also the state's name. By default `env.state()` if the env has a `state_space`, else all observations.
        labels: for each label, a function that gives the weight of such a state.
        episode_steps: an episode is cut off after this many steps.
        max_states: stops an env whose states never run out.
    """
    for what, count in (("steps", steps), ("episode_steps", episode_steps), ("max_states", max_states)):
        whole_number(what, count, 1)
    check_discount(discount)
    label_weights(labels, [])  # a mistake should not wait for the rollouts
    probe, rng = Probe(env, state, max_states), np.random.default_rng(whole_number("seed", seed, 0))
    tally = Tally(probe)

    # Long episodes alone would say little about where play starts.
    starts = Counter(probe.reset(None if k else seed) for k in range(min(1000, steps // 20 + 1)))
    here, age, next_plan = None, 0, 0
    for step in range(steps):
        if step >= next_plan:
            next_plan = step + max(50, tally.plan(starts) // 20, step // 50)
        if here is None or tally.prefers_restart(here):
            here, age = probe.reset(None), 0
            starts[here] += 1
        joint_action = tally.choose(here, rng)
        after, rewards, goes_on = probe.step(here, joint_action)
        tally.count(here, joint_action, after, rewards)
        age += 1
        here = after if goes_on and age < episode_steps else None

    name = getattr(env, "metadata", {}).get("name", type(env).__name__)
    game = _game(probe, tally, starts, labels, discount=discount, name=f"{name} (estimate)")
    if (coverage := game.coverage) is not None and coverage.untried:
        warnings.warn(f"{coverage} See game.coverage, and take more steps.", RuntimeWarning, stacklevel=2)
    return game


class Tally:
    """What followed each state and joint action, and which to try next.

    Trying a pair is worth `1 / (1 + tries)`, or the discounted worth of the best pair that it leads to if that is more.
    """

    def __init__(self, probe: Probe) -> None:
        self._seen = probe.seen
        self._tries: list[Floats] = []
        self._ahead: list[Floats] = []
        self._restart = 0.0
        self._moves = Counter[tuple[int, int, int]]()
        self.outcomes = defaultdict[tuple[int, int], Counter[tuple[int, tuple[float, ...]]]](Counter)

    def count(self, state: int, joint_action: int, after: int, rewards: tuple[float, ...]) -> None:
        self._tries[state][joint_action] += 1
        self._moves[state, joint_action, after] += 1
        self.outcomes[state, joint_action][after, rewards] += 1

    def choose(self, state: int, rng: np.random.Generator) -> int:
        worth = self._worth(state)
        best = np.flatnonzero(worth == worth.max())
        return int(best[0] if len(best) == 1 else best[rng.integers(len(best))])

    def prefers_restart(self, state: int) -> bool:
        """Whether a new episode promises more, as it does when some states are reached only by starting there."""
        return bool(self._worth(state).max() < self._restart)

    def plan(self, starts: Counter[int]) -> int:
        """Value iteration on the worth of trying. Returns the size of the problem."""
        self._grow()
        if not self._moves:
            return 0
        edges = np.cumsum([0, *map(len, self._tries)])
        tries = np.concatenate(self._tries)
        states, joint_actions, after = np.array(list(self._moves)).T
        pairs = edges[states] + joint_actions
        odds = np.array(list(self._moves.values())) / tries[pairs]
        moves = sp.csr_array((FORESIGHT * odds, (pairs, after)), shape=(len(tries), len(self._tries)))
        playing = np.array([seen.width > 0 for seen in self._seen])
        now, values = 1 / (1 + tries), np.zeros(len(playing))
        for _ in range(SWEEPS):
            values = playing * np.maximum.reduceat(np.maximum(now, moves @ values), edges[:-1])
        self._ahead = np.split(moves @ values, edges[1:-1])
        self._restart = FORESIGHT * float(np.average(values[list(starts)], weights=list(starts.values())))
        return len(tries) + len(pairs)

    def _worth(self, state: int) -> Floats:
        self._grow()
        return np.maximum(1 / (1 + self._tries[state]), self._ahead[state])

    def _grow(self) -> None:
        for seen in self._seen[len(self._tries) :]:
            self._tries.append(np.zeros(seen.width or 1))
            self._ahead.append(np.zeros(seen.width or 1))


def _game(probe: Probe, tally: Tally, starts: Counter[int], labels: Labels | None, **details: Any) -> MarkovGame:
    slots = tuple(tuple(map(str, own)) for own in probe.actions)
    choices = [
        tuple(tuple(row[k] for k in own) or ("absent",) for row, own in zip(slots, seen.options, strict=True))
        if seen.width
        else None
        for seen in probe.seen
    ]
    wanted = (names.of(seen.value) for seen in probe.seen)
    builder = Builder(list(map(str, probe.agents)), names.unique(wanted), choices, slots)
    least = np.min([rewards for counts in tally.outcomes.values() for _, rewards in counts], axis=0)
    visits = {}
    for state, seen in enumerate(probe.seen):
        for joint_action in range(seen.width):
            parts = np.ravel_multi_index(seen.parts(joint_action), tuple(map(len, slots)))
            pair = state * builder.n_joint_actions + int(parts)
            counts = tally.outcomes.get((state, joint_action), Counter())
            visits[pair] = tries = counts.total()
            for (after, rewards), times in counts.items():
                builder.add(pair, times / tries, after, rewards)
            if not tries:
                builder.add(pair, 1.0, state, least)
    initial = np.bincount(list(starts), list(starts.values()), len(choices)) / starts.total()
    weights = label_weights(labels, [seen.value for seen in probe.seen])
    return builder.build(initial, weights, visits=visits, **details)
