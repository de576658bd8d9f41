"""Error, time and memory against size, with exact Q and default settings.

python benchmarks/scale.py [WORD ...]     only the games whose names hold one of the words
"""

import sys
from functools import partial

import numpy as np
from measuring import alone, header, random_game, row, timed

from dbce_envs import from_payoffs, make_game
from dbce_solver import solve, task

CASES = {
    "price competition": (partial(make_game, "price_competition"), "no_war"),
    "commons": (partial(make_game, "commons"), "safety"),
    "soccer": (partial(make_game, "soccer"), "safety"),
    "200 x 200 actions": (lambda: from_payoffs(np.random.default_rng(0).random((2, 200, 200))), None),
    "6 hunters, fairness": (partial(make_game, "hunters", n_agents=6), "fairness"),
    "8 hunters": (partial(make_game, "hunters", n_agents=8), "safety"),
    **{f"warehouse, size {n}": (partial(make_game, "warehouse", size=n), "safety") for n in (4, 8, 12, 18)},
    **{f"random, {n} states": (partial(random_game, n, (4, 4), seed=0), "safety") for n in (25, 100, 400, 1000)},
}


def measure(case: str) -> list[str]:
    build, name = CASES[case]
    game = build()
    solution, seconds = timed(solve, game, name and task(game, name))
    accepted = 1e-6 * np.ptp(game.rewards, axis=(0, 1)).min()
    first = next((entry.error for entry in solution.history if entry.max_regret <= accepted), np.nan)
    errors = f"{solution.lower_bound:.3f}", f"{first:.3f}", f"{solution.error:.3f}" if solution.solved else "none"
    return [f"{game.n_states:,}", *errors, f"{seconds:.1f}"]


def main() -> None:
    header(["Game", "States", "Bound", "First", "Error", "CPU s", "MB"])
    for case in CASES:
        if len(sys.argv) == 1 or any(word in case for word in sys.argv[1:]):
            figures, peak = alone(measure, case)
            row(case, *figures, f"{peak:.0f}")


if __name__ == "__main__":
    main()
