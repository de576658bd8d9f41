"""How far the regrets of one policy may be from their estimates, and which steps would settle that.

Each pair's mean TD target has an independent error, which acts on Q as a change in its reward would. So random
*probes* of those errors, pushed through the policy's chain, give the standard error of every regret.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.clock import time_left
from dbce_solver.core.deviations import CHUNK
from dbce_solver.core.dynamics import Chain
from dbce_solver.core.incentives import Incentives
from dbce_solver.core.model import ROUNDING
from dbce_solver.sampling.experience import Experience

PROBES = 48
"""They measure a standard error to about 10%."""

SURE = 3.3
"""The standard errors by which a regret must be within its allowance."""

EVEN = 0.25
"""The share of the steps that is spread evenly, since a better equilibrium may lie anywhere."""


class Told(NamedTuple):
    """Some of the actions that an agent is ever told."""

    agent: int
    actions: Ints  # (S, told)
    odds: Floats  # (S, told, the others' choice)


class Rows(NamedTuple):
    """Their regrets `(S, told, played)`, and the standard errors of those."""

    told: Told
    regrets: Floats
    errors: Floats


class Doubt:
    """An agent with many actions has too many regrets to hold at once, so they are taken a *block* at a time.

    Attributes:
        errors: `(S, A, N)`, the standard errors of the pairs' TD targets.
        allowances: `(S, N)`, the regret that the tolerance allows.
    """

    def __init__(self, experience: Experience, policy: Floats, tolerance: float, ignored: Bools, seed: int) -> None:
        self._model, self._policy, self._seed, self._known = experience.pooled, policy, seed, experience.known
        self._tries, self.chain = experience.tries, Chain(self._model.dynamics, policy)
        incentives, agents = Incentives(self._model, policy, self.chain), range(len(ignored))
        values = self.chain.values(self._model.rewards)
        errors = experience.standard_errors(self.chain, values)
        self.errors = errors * ~ignored * (errors > ROUNDING * np.abs(values)[:, None])
        self.allowances = tolerance * np.stack([incentives.spread(i) for i in agents], axis=1) + incentives.rounding
        self._q = self._model.rewards + self._model.dynamics.ahead(values)

    def probes(self) -> Iterator[Floats]:
        """Draws `(S, A, N)` of the error in Q."""
        rng = np.random.default_rng(self._seed)
        for _ in range(PROBES):
            time_left()
            yield self.chain.q(self.errors * rng.standard_normal(self.errors.shape))

    @cached_property
    def shortfall(self) -> float:
        """By what factor the steps must grow to put every regret surely within its allowance. At most 1 if they do."""
        worst = 0.0
        for block in self._blocks():
            for told, regrets, errors in block:
                allowed = self.allowances[:, told.agent, None, None]
                room = np.maximum(allowed - regrets, allowed / 2)
                with np.errstate(divide="ignore", over="ignore"):
                    worst = max(worst, ((SURE * errors[errors > 0] / room[errors > 0]) ** 2).max(initial=0.0))
        return float(worst)

    @cached_property
    def aim(self) -> Floats:
        """`(S, A)`, with a mean of 1: the shares of the steps that make the expected excess regret least.

        A regret counts by how likely it is to be near its allowance. With `g` the slopes of those regrets in a pair's
        target, Neyman's rule gives the pair steps in proportion to `|g|` times the target's standard deviation.
        """
        rng, squares = np.random.default_rng(self._seed), np.zeros(self.errors.shape)
        for block in self._blocks():
            squares += self._squared_slopes(block, rng)
        wanted = np.sqrt((squares * self.errors**2).sum(axis=2) * self._tries) * self._known
        return np.asarray(EVEN + (1 - EVEN) * (wanted / wanted[self._known].mean() if wanted.any() else 1 + wanted))

    def _squared_slopes(self, block: list[Rows], rng: np.random.Generator) -> Floats:
        """`(S, A, N)`: in proportion to the sum of `g ** 2` over the block's weighted regrets, by random signs."""
        dynamics, deviations = self._model.dynamics, self._model.deviations
        weights = []
        for told, regrets, errors in block:
            allowed, sizes = self.allowances[:, told.agent, None, None], np.where(errors > 0, errors, np.inf)
            # The policy will still move, so a regret counts from further off than its noise alone would say.
            near = np.exp(-np.minimum((np.maximum(allowed / 2 - regrets, 0) / sizes) ** 2, 400) / 8)
            weights.append(np.sqrt(near / sizes / np.maximum(allowed, sizes / 10)))
        squares, slopes = np.zeros(self.errors.shape), np.zeros(self.errors.shape)
        for _ in range(PROBES // 2):
            time_left()
            for rows, weight in zip(block, weights, strict=True):
                agent, actions, odds = rows.told
                signs = weight * rng.standard_normal(weight.shape)
                own = signs.swapaxes(1, 2) @ odds
                own[np.arange(len(own))[:, None], actions] -= signs.sum(axis=2, keepdims=True) * odds
                slopes[:, deviations.matrix(np.arange(dynamics.n_actions)[None], agent)[0], agent] = own
            onward = dynamics.discount * (dynamics.transitions.T @ slopes.reshape(self._policy.size, -1))
            squares += (slopes + self._policy[..., None] * self.chain.solve(onward, True)[:, None]) ** 2
        return squares

    def _blocks(self) -> Iterator[list[Rows]]:
        """Only the first is kept, which in most games is the only one."""
        if self._told:
            yield self._first_block
            yield from map(self._block, range(1, self._block_count))

    @cached_property
    def _first_block(self) -> list[Rows]:
        return self._block(0)

    @cached_property
    def _block_count(self) -> int:
        """Each block draws the probes anew, so none is smaller than a probe."""
        counts = self._model.deviations.counts
        regrets = sum(told.actions.size * counts[told.agent] for told in self._told)
        return math.ceil(regrets / max(CHUNK, self._q.size))

    def _block(self, number: int) -> list[Rows]:
        share = slice(number, None, self._block_count)
        parts = [Told(agent, actions[:, share], odds[:, share]) for agent, actions, odds in self._told]
        regrets = [self._regrets(self._q, told) for told in parts]
        squares = [np.zeros(table.shape) for table in regrets]
        for probe in self.probes():
            for told, total in zip(parts, squares, strict=True):
                total += self._regrets(probe, told) ** 2
        return list(map(Rows, parts, regrets, (np.sqrt(total / PROBES) for total in squares)))

    def _regrets(self, q: Floats, told: Told) -> Floats:
        """Under `q`, with 0 for an action that does not exist or a state that no play reaches."""
        deviations, reachable = self._model.deviations, self._model.dynamics.reachable
        worth = told.odds @ deviations.matrix(q[..., told.agent], told.agent).swapaxes(1, 2)
        worth -= np.take_along_axis(worth, told.actions[..., None], axis=2)
        worth *= deviations.exists[told.agent][:, None] & reachable[:, None, None]
        return np.asarray(worth)

    @cached_property
    def _told(self) -> list[Told]:
        """For each agent whose Q is in doubt."""
        parts = []
        for agent in np.flatnonzero(self.errors.any(axis=(0, 1))).tolist():
            odds = self._model.deviations.matrix(self._policy, agent)
            unused = odds.sum(axis=2) == 0
            actions = np.argsort(unused, axis=1, kind="stable")[:, : unused.shape[1] - unused.sum(axis=1).min()]
            parts.append(Told(agent, actions, np.take_along_axis(odds, actions[..., None], axis=1)))
        return parts
