"""Time and memory against a game's shape: lopsided actions, many agents and dense transitions.

python benchmarks/shapes.py [WORD ...]     only the games whose names hold one of the words

Rewards are uniform. A game of several states is asked to avoid the first fifth of them. The time covers solving and
writing the report, and the peak is that of the whole process, so it also covers building the game.
"""

import math
import sys
from functools import partial

import numpy as np
from measuring import alone, header, random_game, row, timed

from dbce_envs import MarkovGame, MarkovGameEnv, from_payoffs
from dbce_solver import solve, task

TIME_LIMIT = 60


def one_shot(*counts: int) -> MarkovGame:
    return from_payoffs(*np.random.default_rng(0).random((len(counts), *counts)))


def dense_game(states: int, counts: tuple[int, ...]) -> MarkovGame:
    """Every joint action can lead to every state."""
    rng, actions = np.random.default_rng(0), math.prod(counts)
    transitions = rng.dirichlet(np.ones(states), (states, actions))
    rewards = rng.random((states, actions, len(counts)))
    tasks = {"safety": {"avoid": list(range(states // 5))}}
    return MarkovGame(transitions, rewards, counts, discount=0.9, tasks=tasks)


CASES = {
    "24,000 x 2 actions": (partial(one_shot, 24_000, 2), "exact"),
    "1,000,000 x 2 actions": (partial(one_shot, 1_000_000, 2), "exact"),
    "2 x 500,000 actions": (partial(one_shot, 2, 500_000), "sampled"),
    "1,500 x 1,500 actions": (partial(one_shot, 1500, 1500), "exact"),
    "10,000 x 2 actions, 10 states": (partial(random_game, 10, (10_000, 2), seed=0), "exact"),
    "19 agents with 2 actions": (partial(one_shot, *[2] * 19), "exact"),
    "8 agents with 5 actions": (partial(one_shot, *[5] * 8), "sampled"),
    "1,000 agents of whom 2 choose, 20 states": (partial(random_game, 20, (2, 2, *[1] * 998), seed=0), "exact"),
    "dense, 1,000 states, 2 x 2 actions": (partial(dense_game, 1000, (2, 2)), "exact"),
    "dense, 140 states, 50 x 50 actions": (partial(dense_game, 140, (50, 50)), "exact"),
}


def report(game: MarkovGame, method: str) -> str:
    """Solves the game and writes its report. Returns the status."""
    source = game if method == "exact" else MarkovGameEnv(game)
    requirement = task(game, "safety") if game.tasks else None
    solution = solve(source, requirement, time_limit=TIME_LIMIT)
    str(solution)
    return solution.status + (", at the time limit" if solution.stopped == "time_limit" else "")


def measure(case: str) -> list[str]:
    build, method = CASES[case]
    status, seconds = timed(report, build(), method)
    return [method, status, f"{seconds:.1f}"]


def main() -> None:
    header(["Game", "Method", "Status", "CPU s", "MB"])
    for case in CASES:
        if len(sys.argv) == 1 or any(word in case for word in sys.argv[1:]):
            figures, peak = alone(measure, case)
            row(case, *figures, f"{peak:,.0f}")


if __name__ == "__main__":
    main()
