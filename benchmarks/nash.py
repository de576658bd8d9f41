"""The time to any Nash equilibrium, beside sGameSolver's `LogTracing` on its own dense random games.

    pip install "numpy<2" "pandas<3" "cython==3.0.*" setuptools wheel
    pip install --no-build-isolation sgamesolver "numpy<2"
    python benchmarks/nash.py [STATES ...]

Use an environment of its own, since sGameSolver needs NumPy 1. Each side gets one thread. Our time includes the
certificate, and theirs leaves out building the game. Our certificate judges both answers.
"""

import contextlib
import io
import sys

import numpy as np
import sgamesolver
from measuring import header, row, timed
from threadpoolctl import threadpool_limits

from dbce_envs import MarkovGame
from dbce_solver import certify, joint_policy, solve

SIZES, ACTIONS, DISCOUNT = (20, 50, 100, 200), 4, 0.95

SEEDS, OWN_SEEDS = 3, 50
"""The games of each size that both solve, and those that we solve alone to find our slowest."""


def drawn(states: int, seed: int) -> tuple[sgamesolver.SGame, MarkovGame]:
    """One game, in both forms."""
    theirs = sgamesolver.SGame.random_game(states, 2, ACTIONS, DISCOUNT, seed)
    rewards = np.moveaxis(np.reshape(theirs.u, (states, 2, -1)), 1, 2)
    return theirs, MarkovGame(np.reshape(theirs.phi, (states, -1, states)), rewards, (ACTIONS,) * 2, discount=DISCOUNT)


def by_tracing(game: sgamesolver.SGame) -> np.ndarray | None:
    """The strategies `(S, agent, action)`, or None if it fails."""
    homotopy = sgamesolver.homotopy.LogTracing(game)
    with contextlib.redirect_stdout(io.StringIO()):
        homotopy.solver_setup()
        homotopy.solver.verbose = 0
        homotopy.solve()
    return homotopy.equilibrium and homotopy.equilibrium.strategies


def main(sizes: list[int]) -> None:
    solve(drawn(5, 0)[1], equilibrium="nash")  # pays for the imports
    header(["States", "`LogTracing` s", "`solve` s", "Ratio", "Our slowest s", "Their worst regret", "Ours"])
    for states in sizes:
        their_times, their_regrets, own_times, own_regrets = [], [], [], []
        for seed in range(OWN_SEEDS):
            theirs, game = drawn(states, seed)
            solution, seconds = timed(solve, game, equilibrium="nash")
            own_times.append(seconds)
            own_regrets.append(solution.max_regret if solution.solved else np.inf)
            if seed < (SEEDS if states <= 100 else 1):
                strategies, seconds = timed(by_tracing, theirs)
                policy = None if strategies is None else joint_policy(game, list(strategies.swapaxes(0, 1)))
                their_times.append(seconds)
                their_regrets.append(np.inf if policy is None else certify(game, policy).max_regret)
        their, own = np.mean(their_times), np.mean(own_times[: len(their_times)])
        regrets = f"{max(their_regrets):.0e}", f"{max(own_regrets):.0e}"
        row(states, f"{their:.1f}", f"{own:.2f}", f"{their / own:.0f}", f"{max(own_times):.2f}", *regrets)


if __name__ == "__main__":
    with threadpool_limits(1):
        main([int(words) for words in sys.argv[1:]] or list(SIZES))
