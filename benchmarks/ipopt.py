"""The time to the best known error, beside Ipopt on the whole problem from random starts.

    pip install casadi
    python benchmarks/ipopt.py

The best known error is the least that either side finds, and a result within 1% and 0.005 of it counts. Ipopt's time
leaves out building its problem, and runs until the first start that counts. Ours is until the first policy that does.
"""

import itertools
import os
import time
from collections.abc import Iterator

import casadi
import numpy as np
from drawn import drawn, generators
from measuring import header, random_game, row, timed

from dbce_envs import MarkovGame
from dbce_solver import Safety, certify, solve

STARTS, SECONDS = 10, 5.0
"""Ipopt makes so many starts in a game, but no new one after so many seconds."""

FAMILIES = (
    generators.unstructured,
    generators.donation,
    generators.undercutting,
    generators.server,
    generators.pasture,
)


def by_ipopt(game: MarkovGame) -> Iterator[tuple[float, float]]:
    """For each start: the CPU seconds so far, and the error if it ends in an equilibrium, else infinity."""
    states, actions, agents = game.rewards.shape
    rewards = game.rewards / np.ptp(game.rewards, axis=(0, 1))
    paid = np.column_stack([rewards.reshape(-1, agents), game.labels["bad"].repeat(actions)])
    policy, values = casadi.SX.sym("x", actions, states), casadi.SX.sym("v", states, agents + 1)
    ahead = game.discount * casadi.sparsify(casadi.DM(game.transitions.toarray())) @ values
    q = [casadi.reshape(paid[:, k] + ahead[:, k], actions, states) for k in range(agents + 1)]
    equalities = [casadi.sum1(policy).T - 1, *(casadi.sum1(policy * own).T - values[:, k] for k, own in enumerate(q))]
    regrets, numbers = [], np.arange(actions).reshape(game.action_counts)
    for agent, count in enumerate(game.action_counts):
        for told, played in itertools.permutations(range(count), 2):
            a, b = (numbers.take(action, agent).ravel().tolist() for action in (told, played))
            if where := np.flatnonzero((game.allowed[:, a] & game.allowed[:, b]).any(axis=1)).tolist():
                regrets.append(casadi.sum1(policy[a, where] * (q[agent][b, where] - q[agent][a, where])).T)
    rows, equal = casadi.vertcat(*equalities, *regrets), states * (agents + 2)
    problem = {"x": casadi.veccat(policy, values), "f": casadi.dot(game.initial, values[:, agents]), "g": rows}
    options = {"print_level": 0, "sb": "yes", "max_iter": 500, "tol": 1e-9, "bound_relax_factor": 0}
    solver = casadi.nlpsol("solver", "ipopt", problem, {"print_time": False, "ipopt": options})
    free = np.full(values.numel(), np.inf)
    limits = {
        "lbx": np.append(np.zeros(policy.numel()), -free),
        "ubx": np.append(game.allowed, free),
        "lbg": np.where(np.arange(rows.numel()) < equal, 0, -np.inf),
        "ubg": np.where(np.arange(rows.numel()) < equal, 0, 1e-8),
    }

    rng, seconds = np.random.default_rng(0), 0.0
    for _ in range(STARTS):
        start = normalised(rng.exponential(size=(states, actions)) * game.allowed)
        chain = np.einsum("sa,sat->st", start, game.transitions.toarray().reshape(states, actions, states))
        expected = np.einsum("sa,sak->sk", start, paid.reshape(states, actions, -1))
        first = np.append(start, np.linalg.solve(np.eye(states) - game.discount * chain, expected).T)
        began = time.process_time()
        found = np.array(solver(x0=first, **limits)["x"])[: start.size].reshape(start.shape)
        seconds += time.process_time() - began
        proof = certify(game, normalised(found.clip(0) * game.allowed), Safety("bad"))
        yield seconds, proof.error if proof.relative_regret <= 1e-6 else np.inf
        if seconds > SECONDS:
            return


def by_us(game: MarkovGame) -> list[tuple[float, float]]:
    """The same for each policy of the history."""
    solution, _ = timed(solve, game, Safety("bad"))
    accepted = 1e-6 * np.ptp(game.rewards, axis=(0, 1)).min()
    return [(entry.seconds, entry.error if entry.max_regret <= accepted else np.inf) for entry in solution.history]


def normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)


def main() -> None:
    # One thread, as `solve` has. Ipopt loads a BLAS of its own, whose idle threads would double its CPU time.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    solve(random_game(8, (3, 3), 0), Safety(0))  # pays for the imports
    header(["Game", "States", "Best known error", "`solve` s", "Ipopt s"])
    times = []
    for name, game in drawn(FAMILIES, 4).items():
        runs = by_us(game), list(by_ipopt(game))
        best = min(error for run in runs for _, error in run)
        times.append(
            [next((seconds for seconds, error in run if error <= 1.01 * best + 0.005), np.nan) for run in runs]
        )
        row(name, game.n_states, f"{best:.4f}", *("missed" if np.isnan(each) else f"{each:.3f}" for each in times[-1]))
    ours, theirs = np.array(times).T
    both = np.isfinite(ours + theirs)
    print(f"\nOf {len(times)} games, solve reached {np.isfinite(ours).sum()} and Ipopt {np.isfinite(theirs).sum()}.")
    print(f"Where both did, solve took {ours[both].sum():.2f} s and Ipopt {theirs[both].sum():.2f} s.")
    print(f"The median of Ipopt's time over ours is {np.median(theirs[both] / ours[both]):.1f}.")


if __name__ == "__main__":
    main()
