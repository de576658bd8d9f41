"""Time and memory against size on safety tasks: `solve` beside the plain iteration of one LP over all states.

    python benchmarks/scale.py [SECONDS]

The plain iteration is Algorithm 1 with exact Q. It gets 40 iterations or SECONDS (60 by default).
"""

import itertools
import sys
import time
from functools import partial

import numpy as np
import scipy.sparse as sp
from measuring import alone, header, random_game, row, timed
from scipy.optimize import linprog

from dbce_envs import MarkovGame, make_game
from dbce_solver import certify, solve, task

CASES = {
    **{f"warehouse, size {n}": partial(make_game, "warehouse", size=n) for n in (4, 5, 6, 8)},
    **{f"{n} hunters": partial(make_game, "hunters", n_agents=n) for n in (4, 6, 8)},
    **{f"random, {n} states": partial(random_game, n, (4, 4), seed=0) for n in (25, 50, 100, 400)},
}


def regret_rows(game: MarkovGame, q: np.ndarray) -> sp.csr_array:
    states, actions = game.allowed.shape
    blocks, starts = [], actions * np.arange(states)[:, None]
    for agent, own in enumerate(game.joint_actions.T):
        for told, played in itertools.permutations(range(game.action_counts[agent]), 2):
            gains = q[:, own == played, agent] - q[:, own == told, agent]
            places = (np.arange(states).repeat(gains.shape[1]), (starts + np.flatnonzero(own == told)).ravel())
            blocks.append(sp.csr_array((gains.ravel(), places), shape=(states, states * actions)))
    return sp.vstack(blocks, format="csr")


def one_lp(case: str, limit: float) -> list[str]:
    game, deadline = CASES[case](), time.monotonic() + limit
    requirement, began = task(game, "safety"), time.process_time()
    costs = requirement.linear_form(game)[0].repeat(game.n_joint_actions)
    flow = sp.kron(sp.identity(game.n_states), np.ones((1, game.n_joint_actions))) - game.discount * game.transitions.T
    proof, done = certify(game, "random", requirement), 0
    while done < 40 and not (done and proof.is_equilibrium()) and (left := deadline - time.monotonic()) > 0:
        q = game.rewards + game.discount * (game.transitions @ proof.values).reshape(game.rewards.shape)
        rows = regret_rows(game, q)
        found = linprog(costs, rows, np.zeros(rows.shape[0]), flow, game.initial, options={"time_limit": left})
        if not found.success:
            break
        occupancy = found.x.clip(0).reshape(game.allowed.shape)
        proof, done = certify(game, occupancy / occupancy.sum(axis=1, keepdims=True), requirement), done + 1
    result = f"{proof.error:.4f}" if proof.is_equilibrium() else "none"
    return [result, f"{time.process_time() - began:.1f}", str(done)]


def ours(case: str) -> list[str]:
    game = CASES[case]()
    solution, seconds = timed(solve, game, task(game, "safety"))
    accepted = 1e-6 * np.ptp(game.rewards, axis=(0, 1)).min()
    first = min((entry.seconds for entry in solution.history if entry.max_regret <= accepted), default=np.nan)
    result = f"{solution.error:.4f}" if solution.solved else "none"
    return [f"{game.allowed.size:,}", f"{solution.lower_bound:.4f}", result, f"{first:.1f}", f"{seconds:.1f}"]


def main() -> None:
    limit = float(sys.argv[1]) if len(sys.argv) > 1 else 60.0
    header(["Game", "Pairs", "Bound", "Error", "First s", "All s", "MB", "One LP: error", "s", "Iterations", "MB"])
    for case in CASES:
        (solved, peak), (plain, plain_peak) = alone(ours, case), alone(one_lp, case, limit)
        row(case, *solved, f"{peak:.0f}", *plain, f"{plain_peak:.0f}")


if __name__ == "__main__":
    main()
