"""What the stages after DBCPI add, on 20 random games of 5 to 20 states with a safety requirement.

python benchmarks/random_games.py
"""

import itertools

import numpy as np
from measuring import header, random_game, row, timed

from dbce_solver import solve, task

SHAPES = itertools.product((5, 8, 12, 16, 20), ((2, 2), (3, 3), (4, 4), (2, 2, 2)))
RUNS = {
    "plain DBCPI (`refine=False`)": {"refine": False},
    "default": {},
    "default, another seed": {"seed": 1},
}


def main() -> None:
    games = [random_game(states, counts, seed) for seed, (states, counts) in enumerate(SHAPES)]
    results = {name: [timed(solve, g, task(g, "safety"), **options) for g in games] for name, options in RUNS.items()}
    errors = {
        name: np.array([run.error if run.certificate.is_equilibrium() else np.inf for run, _ in runs])
        for name, runs in results.items()
    }
    best = np.min(list(errors.values()), axis=0)
    header(["Run", "Equilibria (1e-6)", "Within 1% of the best", "Mean error", "Worst regret", "Mean s", "Slowest s"])
    for name, runs in results.items():
        solutions, seconds = zip(*runs, strict=True)
        counts = np.isfinite(errors[name]).sum(), (errors[name] <= 1.01 * best).sum()
        error, regret = np.mean([s.error for s in solutions]), max(s.certificate.relative_regret for s in solutions)
        row(name, *counts, f"{error:.2f}", f"{regret:.1g}", f"{np.mean(seconds):.1f}", f"{max(seconds):.1f}")


if __name__ == "__main__":
    main()
