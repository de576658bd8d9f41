"""The paper's Algorithm 1 as it is printed, with none of the departures that docs/method.md lists.

Q starts at 0. Each iteration solves Problem 2 as one LP over the occupancies `f(s, a)`, with regret weighted by `f` and
rewards as they are, and takes whichever optimum HiGHS gives. Then come 1,000 TD updates, each from a newly drawn state.
The rate falls from 0.3 to 0.001, as in the paper's experiments, and the answer is the last LP's policy.

The paper leaves four things open. Here the states are drawn uniformly, the rate falls geometrically, a state without
density plays uniformly, and the share of random joint actions in the updates is the parameter `exploration`.
If HiGHS stalls on an LP, the last policy stands, with a warning.
"""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from dbce_envs import MarkovGame
from dbce_envs.parallel.sampler import Lotteries, Stepper
from dbce_solver import Requirement
from dbce_solver.problem.measures import DISCOUNTED
from dbce_solver.problem.objective import Objective
from dbce_solver.requirements import error_of

UPDATES, FIRST_RATE, LAST_RATE = 1000, 0.3, 0.001


class Stage:
    """Problem 2. Its variables are the `f` of each pair that exists, and a cap on each term of the error."""

    def __init__(self, game: MarkovGame, requirement: Requirement) -> None:
        self._game, self._pairs = game, np.flatnonzero(game.allowed)
        state, action = np.divmod(self._pairs, game.n_joint_actions)
        error = error_of(game, requirement)
        if error.is_curved:
            raise ValueError("The paper's fixed-Q problem is an LP, so it takes only the built-in requirements.")
        prices, offsets, term, _, _ = Objective.of(error).epigraph(error.x)
        slopes = error.quantities.costs(prices)[DISCOUNTED][:, 0].T
        caps = np.eye(len(error.terms))[term]
        self._pieces, self._offsets = sp.csr_array(np.c_[slopes[:, state], -caps] * error.unit), offsets * error.unit
        self._cost = np.r_[np.zeros(len(state)), np.ones(len(error.terms))]
        flow = sp.identity(game.n_states, format="csr")[state] - game.discount * game.transitions[self._pairs]
        self._flow = sp.hstack([flow.T, sp.csr_array((game.n_states, len(error.terms)))])

        entries, rows = [], {}  # a row for each state, agent, recommended action and other action
        for column, (s, parts) in enumerate(zip(state.tolist(), game.joint_actions[action].tolist(), strict=True)):
            for i, count in enumerate(game.action_counts):
                for other in set(range(count)) - {parts[i]}:
                    instead = action[column] + (other - parts[i]) * int(np.prod(game.action_counts[i + 1 :]))
                    if game.allowed[s, instead]:
                        row = rows.setdefault((s, i, parts[i], other), len(rows))
                        entries.append((row, column, s, i, action[column], instead))
        self._entries, self._n_rows = np.array(entries).T, len(rows)

    def policy(self, q: np.ndarray) -> np.ndarray | None:
        """None if the solver stalls, which tiny differences in Q can make it do."""
        row, column, s, i, told, instead = self._entries
        regrets = sp.csr_array((q[s, instead, i] - q[s, told, i], (row, column)), (self._n_rows, len(self._cost)))
        limits = np.r_[np.zeros(self._n_rows), -self._offsets]
        problem = self._cost, sp.vstack([regrets, self._pieces]), limits, self._flow, self._game.initial
        result = linprog(*problem, method="highs-ds", options={"maxiter": 5 * len(self._cost), "time_limit": 5})
        if not result.success:
            return None
        f = np.zeros(self._game.allowed.shape)
        f.flat[self._pairs] = np.maximum(result.x[: len(self._pairs)], 0)
        f = np.where(f.sum(axis=1, keepdims=True) > 1e-12, f, self._game.allowed)
        return f / f.sum(axis=1, keepdims=True)


def as_printed(game: MarkovGame, requirement: Requirement, seed: int, steps: int, exploration: float) -> np.ndarray:
    """The policy after exactly `steps` steps."""
    stage, stepper, rng = Stage(game, requirement), Stepper(game), np.random.default_rng(seed)
    q, uniform = np.zeros(game.rewards.shape), game.allowed / game.allowed.sum(axis=1, keepdims=True)
    policy, playing = uniform, np.setdiff1d(np.arange(game.n_states), game.terminal)
    for rates in np.array_split(np.geomspace(FIRST_RATE, LAST_RATE, steps), max(steps // UPDATES, 1)):
        if (solved := stage.policy(q)) is None:
            warnings.warn("A fixed-Q problem was not solved, so the last policy stood.", RuntimeWarning, stacklevel=2)
        policy = policy if solved is None else solved
        states = rng.choice(playing, len(rates))
        actions = Lotteries((1 - exploration) * policy + exploration * uniform).draw(states, rng)
        ahead, rewards = stepper.step(states, actions, rng)
        values = np.einsum("sa,sai->si", policy, q)
        for s, a, paid, after, rate in zip(states, actions, rewards, ahead, rates, strict=True):
            change = rate * (paid + game.discount * values[after] - q[s, a])
            q[s, a] += change
            values[s] += policy[s, a] * change
    return policy
