"""Games with one agent, beside the policy iteration of QuantEcon's `DiscreteDP`. Times are the best of five.

pip install quantecon
python benchmarks/one_agent.py
"""

import numpy as np
import scipy.sparse as sp
from measuring import header, random_game, row, timed
from quantecon.markov import DiscreteDP

from dbce_envs import MarkovGame
from dbce_solver import solve


def growth(points: int) -> MarkovGame:
    """Capital `k` on a grid yields `k ** 0.65`. The agent chooses the next capital, and enjoys the log of the rest."""
    capital = np.linspace(1e-6, 2, points)
    left = capital[:, None] ** 0.65 - capital
    width = int((left > 0).sum(axis=1).max())
    left = left[:, :width]
    moves = sp.eye_array(points, format="csr")[np.tile(np.arange(width), points)]
    menus = {s: [[f"action_{k}" for k in np.flatnonzero(row > 0)]] for s, row in enumerate(left)}
    rewards = np.log(np.where(left > 0, left, 1))[..., None]
    return MarkovGame(moves, rewards, (width,), discount=0.95, state_actions=menus)


def theirs(rewards: np.ndarray, moves: sp.csr_matrix, discount: float, *pairs: np.ndarray) -> np.ndarray:
    return DiscreteDP(rewards, moves, discount, *pairs).solve("policy_iteration").v


def main() -> None:
    header(["Game", "Pairs", "`DiscreteDP` ms", "`solve` ms", "Ratio", "Values differ by"])
    cases = {f"growth, {n:,} states": growth(n) for n in (200, 500, 2000)}
    for name, game in (cases | {"random, 2,000 states": random_game(2000, (10,), 0)}).items():
        states, actions = np.nonzero(game.allowed)
        moves = sp.csr_matrix(game.transitions[states * game.n_joint_actions + actions])
        given = game.rewards[states, actions, 0], moves, game.discount, states, actions
        values, other = min((timed(theirs, *given) for _ in range(5)), key=lambda run: run[1])
        solution, own = min((timed(solve, game) for _ in range(5)), key=lambda run: run[1])
        gap = np.abs(values - solution.values[:, 0]).max()
        row(name, f"{len(states):,}", f"{1e3 * other:.0f}", f"{1e3 * own:.0f}", f"{own / other:.1f}", f"{gap:.0e}")


if __name__ == "__main__":
    main()
