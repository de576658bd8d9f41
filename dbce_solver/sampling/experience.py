"""The `"sampled"` way to get Q: replay every step so far through the TD update, to its fixed point.

That fixed point is the exact Q of the game whose rewards and transitions are the averages of the steps, so one
linear solve finds it. The update bootstraps on the policy's own V, so the steps may come from any behaviour.
"""

from array import array

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Floats, Ints
from dbce_solver.core.dynamics import Dynamics
from dbce_solver.core.model import Model
from dbce_solver.core.search import Run
from dbce_solver.sampling.player import Player, with_bonus

FREE_EPISODE = 100
"""The length of an episode when the env does not start where it is asked to."""


class Explorer:
    """Takes the steps: each state's joint actions in turn, and episodes that start where steps are lacking."""

    def __init__(self, player: Player, dynamics: Dynamics, search: Run) -> None:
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

    def __init__(self, explorer: Explorer, dynamics: Dynamics, counts: tuple[int, ...], bonus: Floats | None) -> None:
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
        scatter = _sums(np.array(explorer.pairs), (rewards - table[np.array(explorer.pairs)]) ** 2, size)
        usual, noise = np.median(table, axis=0), np.sqrt(scatter) / np.maximum(self.counts, 1)[:, None]
        table = np.where(np.abs(table - usual) < 4.5 * noise, usual, table)
        self.is_random = bool(noise.any() or len(keys) > np.count_nonzero(self.counts))
        estimated = Dynamics(transitions, dynamics.discount, dynamics.initial, dynamics.allowed)
        self.model = Model.from_tables(
            estimated, with_bonus(table.reshape(states, dynamics.n_actions, -1), bonus), counts
        )


def _sums(groups: Ints, table: Floats, count: int) -> Floats:
    """`(count, N)`: the sum of the rows of `table` in each group."""
    return np.stack([np.bincount(groups, column, count) for column in table.T], axis=1).astype(float)
