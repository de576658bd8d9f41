"""How far the regrets of one policy may be from their estimates, and which steps would settle that.

Each pair's mean TD target has an independent error, which acts on Q as a change in its reward would. So random
*probes* of those errors, pushed through the policy's chain, give the standard error of every regret.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.clock import time_left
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


class Doubt:
    """Tables of regrets are lists with an array `(S, told, played)` for each agent. Only the actions that it is
    ever told have a row.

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
        self._regrets = self._rows(self._model.rewards + self._model.dynamics.ahead(values))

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
        for agent, (regrets, errors) in enumerate(zip(self._regrets, self._standard_errors, strict=True)):
            allowed = self.allowances[:, agent, None, None]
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
        rng, dynamics, deviations = np.random.default_rng(self._seed), self._model.dynamics, self._model.deviations
        weights = []
        for agent, (regrets, errors) in enumerate(zip(self._regrets, self._standard_errors, strict=True)):
            allowed, sizes = self.allowances[:, agent, None, None], np.where(errors > 0, errors, np.inf)
            # The policy will still move, so a regret counts from further off than its noise alone would say.
            near = np.exp(-np.minimum((np.maximum(allowed / 2 - regrets, 0) / sizes) ** 2, 400) / 8)
            weights.append(np.sqrt(near / sizes / np.maximum(allowed, sizes / 10)))
        squares, slopes = np.zeros(self.errors.shape), np.zeros(self.errors.shape)
        for _ in range(PROBES // 2):
            time_left()
            for agent, weight in enumerate(weights):
                signs, (told, odds, _) = weight * rng.standard_normal(weight.shape), self._told[agent]
                own = signs.swapaxes(1, 2) @ odds
                own[np.arange(len(own))[:, None], told] -= signs.sum(axis=2, keepdims=True) * odds
                slopes[:, deviations.matrix(np.arange(dynamics.n_actions)[None], agent)[0], agent] = own
            onward = dynamics.discount * (dynamics.transitions.T @ slopes.reshape(-1, len(weights)))
            squares += (slopes + self._policy[..., None] * self.chain.solve(onward, True)[:, None]) ** 2
        wanted = np.sqrt((squares * self.errors**2).sum(axis=2) * self._tries) * self._known
        return np.asarray(EVEN + (1 - EVEN) * (wanted / wanted[self._known].mean() if wanted.any() else 1 + wanted))

    @cached_property
    def _standard_errors(self) -> list[Floats]:
        squares = [np.zeros(rows.shape) for rows in self._regrets]
        for probe in self.probes() if self.errors.any() else ():
            for total, rows in zip(squares, self._rows(probe), strict=True):
                total += rows**2
        return [np.sqrt(total / PROBES) for total in squares]

    def _rows(self, q: Floats) -> list[Floats]:
        """The regrets under `q`, with 0 for an action that does not exist or a state that no play reaches."""
        rows = []
        for agent, (told, odds, counted) in enumerate(self._told):
            worth = odds @ self._model.deviations.matrix(q[..., agent], agent).swapaxes(1, 2)
            rows.append((worth - np.take_along_axis(worth, told[..., None], axis=2)) * counted)
        return rows

    @cached_property
    def _told(self) -> list[tuple[Ints, Floats, Bools]]:
        """For each agent: the actions told `(S, told)`, their odds with the others', and which regrets count."""
        deviations, reachable, parts = self._model.deviations, self._model.dynamics.reachable[:, None, None], []
        for agent, exists in enumerate(deviations.exists):
            odds = deviations.matrix(self._policy, agent)
            unused = odds.sum(axis=2) == 0
            told = np.argsort(unused, axis=1, kind="stable")[:, : unused.shape[1] - unused.sum(axis=1).min()]
            parts.append((told, np.take_along_axis(odds, told[..., None], axis=1), exists[:, None] & reachable))
        return parts
