"""Steering an env to the pairs that have been tried least, with no need to set its state.

Trying a pair is worth `1 / (1 + tries)`, or the discounted worth of the best pair that it leads to if that is more.
Play takes the action of most worth.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from dbce_envs.importers.ledger import Ledger
from dbce_envs.importers.tally import Arrival, Steps
from dbce_envs.model.checks import Floats, Ints

FORESIGHT, SWEEPS = 0.97, 60
"""The discount and the depth with which exploration plans."""

JITTER = 0.02
"""Worths this close are taken in random order. In a fixed one a pair would always have the same past, and a state
that hides the past would not show it."""

Go = Callable[[int], bool]
"""Is told the steps taken so far, some twenty times a second, and says whether to go on."""


class Stepped(Protocol):
    """An env with numbered states and joint actions; see `Probe`."""

    counts: tuple[int, ...]
    menus: list[Ints]
    episode_steps: int
    can_start_anywhere: bool

    def reset(self, seed: int | None, wanted: int | None = None) -> int: ...

    def step(self, state: int, joint_action: int) -> Arrival: ...


class Explorer:
    """Takes steps, and counts them even if it is interrupted.

    Attributes:
        ledger: the counts of all the steps.
        starts: how often the env chose to start in each state.
        log: the steps themselves, until someone takes them away.
    """

    def __init__(self, env: Stepped, seed: int) -> None:
        self.env, self.width = env, math.prod(env.counts)
        self.ledger, self.starts, self.log = Ledger.empty(len(env.counts)), Counter[int](), list[Steps]()
        self.reseed(seed, seed)

    def reseed(self, seed: int, env_seed: int) -> None:
        """Seed the choices made here, and the env's next reset."""
        self._rng = np.random.default_rng(seed).spawn(1)[0]
        self._seed: int | None = env_seed
        self._here: int | None = None
        self._age, self._asked, self._going = 0, 0.0, True

    def count(self, steps: Steps) -> None:
        self.ledger = self.ledger.plus(steps)
        self.log.append(steps)

    def restart(self, times: int, go: Go | None = None) -> None:
        """Only reset the env, since long episodes say little about where play starts."""
        self._going = True
        for _ in range(times):
            self.reset()
            if not self._goes_on(go, 0):
                break

    def explore(self, steps: int, go: Go | None = None) -> None:
        self._going, taken = True, 0
        while taken < steps and self._going:
            so_far, size = self.ledger.steps, len(self.ledger.earlier.pair) + sum(map(len, self.env.menus))
            leg = min(steps - taken, max(50, size // 10, so_far // 25))
            self._follow(self._wanted(), leg, go, taken)
            taken += leg

    def play(self, steps: int, policy: Floats, discount: float, go: Go | None = None) -> None:
        """Play a policy, and end each episode with probability `1 - discount` a step: visits then follow the density.

        In a state that the policy does not know, play is at random.
        """
        self._going, self._here = True, None
        self._follow(self._played(policy, discount), steps, go, 0)
        self._here = None

    def reset(self, wanted: int | None = None) -> int:
        state = self.env.reset(self._seed, wanted)
        self._seed, self._here, self._age = None, state, 0
        if wanted is None:
            self.starts[state] += 1
        return state

    def _follow(self, choices: Iterator[tuple[int, int]], steps: int, go: Go | None, before: int) -> None:
        env, rows = self.env, []
        try:
            for taken in range(before + 1, before + steps + 1):
                state, action = next(choices)
                arrival = env.step(state, action)
                rows.append((state * self.width + action, self._age, *arrival))
                self._age += 1
                self._here = arrival.after if arrival.goes_on and self._age < env.episode_steps else None
                if not self._goes_on(go, taken):
                    break
        finally:
            if rows:
                self.count(Steps.of(rows))

    def _goes_on(self, go: Go | None, taken: int) -> bool:
        if go is not None and (now := time.monotonic()) > self._asked + 0.05:
            self._asked, self._going = now, go(taken)
        return self._going

    def _played(self, policy: Floats, discount: float) -> Iterator[tuple[int, int]]:
        cuts, random = policy.cumsum(axis=1), self._rng.random
        while True:
            state = self.reset() if self._here is None or random() >= discount else self._here
            if state < len(cuts) and cuts[state, -1] > 0:
                yield state, int(cuts[state].searchsorted(random() * cuts[state, -1], "right"))
            else:
                yield state, int(self._rng.choice(self.env.menus[state]))

    def _wanted(self) -> Iterator[tuple[int, int]]:
        """The states and joint actions of one leg. A pair's worth falls as it is tried, also that of leading on."""
        worth, tries = self._plan()
        best, menus = worth.max(axis=1), self.env.menus
        afresh = FORESIGHT * self._worth_of_starting(best)
        rows, noise, random = {}, self._rng.uniform(1, 1 + JITTER, 1024 + self.width), self._rng.random
        while True:
            state = self._here
            if state is None or (state < len(best) and best[state] < afresh):
                if self.env.can_start_anywhere:
                    state = self.reset(wanted := int(best.argmax()))
                    afresh = best[wanted] / 1.1
                else:
                    state = self.reset()
            if state not in rows:
                known = state < len(best)
                own = worth[state, menus[state]] if known else np.ones(len(menus[state]))
                rows[state] = own, (tries[state, menus[state]] if known else 0 * own).tolist(), menus[state].tolist()
            own, tried, menu = rows[state]
            first = int(random() * 1024)
            k = int((own * noise[first : first + len(own)]).argmax())
            tried[k] += 1
            own[k] *= tried[k] / (1 + tried[k])
            if state < len(best):
                best[state] = own[own.argmax()]
            yield state, menu[k]

    def _worth_of_starting(self, best: Floats) -> float:
        if self.env.can_start_anywhere:
            return float(best.max())
        return float(np.average(best[list(self.starts)], weights=list(self.starts.values()))) if self.starts else 0.0

    def _plan(self) -> tuple[Floats, Ints]:
        """`(S, A)`: the worth of each pair, by value iteration, and its tries."""
        menus, tally = self.env.menus, self.ledger.tally()
        shape, sizes = (len(menus), self.width), np.array([len(menu) for menu in menus], np.intp)
        pairs = np.repeat(np.arange(len(menus)) * self.width, sizes) + np.concatenate([sizes[:0], *menus])
        tries = tally.tries(math.prod(shape))
        worth = now = 1 / (1 + tries[pairs])
        if len(tally.pair) and not self.env.can_start_anywhere:
            odds, rows = FORESIGHT * tally.times / tries[tally.pair], pairs.searchsorted(tally.pair)
            moves = sp.csr_array((odds, (rows, tally.after)), shape=(len(pairs), len(menus)))
            values, playing = np.zeros(len(menus)), np.flatnonzero(sizes)
            firsts = (np.cumsum(sizes) - sizes)[playing]
            for _ in range(SWEEPS):
                values[playing] = np.maximum.reduceat(worth, firsts)
                last, worth = worth, np.maximum(now, moves @ values)
                if (worth <= 1.001 * last).all():
                    break
        table = np.zeros(shape)
        table.ravel()[pairs] = worth
        return table, tries.reshape(shape)
