"""The `"sampled"` way to get Q: replay every step so far through the TD update, to its fixed point.

That fixed point is the exact Q of the game whose rewards and transitions are the averages of the steps, so one
linear solve finds it. The update bootstraps on the policy's own V, so the steps may come from any behaviour.
"""

from array import array
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.dynamics import Chain, Dynamics
from dbce_solver.core.estimate import NOISE, Estimate, Model
from dbce_solver.core.search import Search
from dbce_solver.sampling.player import Player, with_bonus

PROBES = 64
"""The random perturbations from which standard errors are measured, to about 9%."""

HINT = 3.0
"""A gain of this many standard errors may be real, and is a reason to go on sampling."""

FREE_EPISODE = 100
"""The length of an episode when the env does not start where it is asked to."""


class Explorer:
    """Takes the steps: each state's joint actions in turn, and episodes that start where steps are lacking."""

    def __init__(self, player: Player, dynamics: Dynamics, search: Search) -> None:
        self._player, self._dynamics, self._search = player, dynamics, search
        self._menus = [np.flatnonzero(row).tolist() for row in dynamics.allowed]
        self._visits = [0] * dynamics.n_states
        self.n_pairs = sum(len(self._menus[s]) for s in player.states)
        self.terminal = sorted(set(range(dynamics.n_states)) - set(player.states))
        self.pairs, self.next_states, self.rewards = array("q"), array("q"), array("d")

    def explore(self, total: int) -> None:
        """Take steps until there are `total`, spread evenly over the state-action pairs."""
        level = len(self.pairs) // self.n_pairs
        while len(self.pairs) < total:
            level = min(level + 50, max(level + 1, total // self.n_pairs))
            for state in self._player.states:
                while self._visits[state] < level * len(self._menus[state]) and len(self.pairs) < total:
                    if not self._episode(state, level, total):
                        break

    def _episode(self, wanted: int, level: int, total: int) -> bool:
        """Play until a state has had each action `level` times. Returns whether the start was the `wanted` one."""
        player, search, visits = self._player, self._search, self._visits
        state: int | None = player.reset(wanted)
        obeyed = state == wanted
        end = total if obeyed else min(total, search.env_steps + FREE_EPISODE)
        while state is not None and search.env_steps < end:
            menu = self._menus[state]
            if obeyed and visits[state] >= level * len(menu):
                break
            action = menu[visits[state] % len(menu)]
            after, rewards = player.step(action)
            visits[state] += 1
            self.pairs.append(state * self._dynamics.n_actions + action)
            self.next_states.append(after)
            self.rewards.extend(rewards)
            search.env_steps += 1
            if search.env_steps % 1000 == 0:
                search.tell("Sampling", search.env_steps / total)
            state = player.state
        return obeyed


class Experience:
    """What the steps showed: a `model`, and how far its Q can be trusted.

    A pair that was never tried is taken to stay where it is, for the lowest reward seen.
    """

    def __init__(
        self, explorer: Explorer, dynamics: Dynamics, deviations: Deviations, bonus: Floats | None, seed: int
    ) -> None:
        size, states = dynamics.allowed.size, dynamics.n_states
        rewards = np.array(explorer.rewards).reshape(len(explorer.pairs), -1)
        keys, first, kind, times = np.unique(
            np.array(explorer.pairs) * states + np.array(explorer.next_states),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        # A *kind* of step is a pair and a next state. Sums start from its first reward, to keep a constant one exact.
        self._pair, self._after = np.divmod(keys, states)
        self._seed = seed
        mean = rewards[first] + _sums(kind, rewards - rewards[first][kind], len(keys)) / times[:, None]
        self.counts = np.bincount(self._pair, times, size)
        self._share = (times / self.counts[self._pair])[:, None]

        table = np.tile(mean.min(axis=0), (size, 1))
        table[self._pair] = mean
        table += _sums(self._pair, self._share * (mean - table[self._pair]), size)
        over = np.isin(np.arange(size) // dynamics.n_actions, explorer.terminal)
        table[over] = 0.0
        self.fewest = int(self.counts[dynamics.allowed.ravel() & ~over].min())
        self.untried = int((self.counts[dynamics.allowed.ravel() & ~over] == 0).sum())
        idle = np.flatnonzero(self.counts == 0)
        where = (np.concatenate([self._pair, idle]), np.concatenate([self._after, idle // dynamics.n_actions]))
        transitions = sp.csr_array((np.concatenate([self._share[:, 0], np.ones(len(idle))]), where), (size, states))
        self.model = Model.rescaling(
            Dynamics(transitions, dynamics.discount, dynamics.initial, dynamics.allowed),
            with_bonus(table.reshape(states, dynamics.n_actions, -1), bonus),
            deviations,
        )
        scale = self.model.units.scale
        self._surprise = (mean - table[self._pair]) / scale
        self._scatter = _sums(kind, ((rewards - mean[kind]) / scale) ** 2, len(keys)) / times[:, None]

    def evaluate(self, policy: Floats) -> Estimate:
        estimate = self.model.evaluate(policy)
        squares = sum(errors**2 for errors in self._probes(estimate))
        return replace(estimate, noise=np.sqrt(squares / PROBES)) if np.any(squares) else estimate

    def is_clear(self, estimate: Estimate, tolerance: float) -> bool:
        """Whether to stop sampling: each regret is within the tolerance by a safe margin, or shows no incentive."""
        if estimate.noise is None:
            return True
        deviations, policy = estimate.deviations, estimate.policy
        squares = sum(deviations.regrets(policy, errors) ** 2 for errors in self._probes(estimate))
        safe = deviations.regrets(policy, estimate.raw_gains) + NOISE * np.sqrt(squares / PROBES) <= tolerance / 2
        flat = deviations.by_row((np.abs(estimate.raw_gains) > HINT * estimate.noise + 1e-10).astype(float)) == 0
        return bool((safe | flat).all())

    def _probes(self, estimate: Estimate) -> Iterator[Floats]:
        """Draws `(S, E)` of the error in the gains; none if no step was random.

        Each pair's mean TD target has an independent error, which acts on Q as a change in its reward would.
        """
        dynamics, deviations = self.model.dynamics, self.model.deviations
        ahead = dynamics.ahead(estimate.values).reshape(len(self.counts), -1)
        miss = self._surprise + dynamics.discount * estimate.values[self._after] - ahead[self._pair]
        variance = _sums(self._pair, self._share * (miss**2 + self._scatter), len(self.counts))
        spread = np.sqrt(variance / np.maximum(self.counts - 1, 1)[:, None]).reshape(estimate.q.shape)
        rng, chain = np.random.default_rng(self._seed), Chain(dynamics, estimate.policy)
        for _ in range(PROBES if spread.max() > 1e-12 else 0):
            yield deviations.gains(chain.q(spread * rng.standard_normal(spread.shape)))


def _sums(groups: Ints, table: Floats, count: int) -> Floats:
    """`(count, N)`: the sum of the rows of `table` in each group."""
    return np.stack([np.bincount(groups, column, count) for column in table.T], axis=1).astype(float)
