"""What a mediator is worth: the least error found with each kind of equilibrium, and the least fine.

    python benchmarks/mediator.py

Each error is the least of a few seeds, from the game's table. A star marks one that is proved the least of its kind.
"""

from measuring import header, row, timed

from dbce_solver import Solution, bench, least_fine, solve

GAMES = ("fair_gamble", "hunters", "collect_explore", "commons")
KINDS = ("nash", "correlated", "coarse")
SEEDS = 5


def least_of(solutions: list[Solution]) -> str:
    if not (solved := [each for each in solutions if each.solved]):
        return "none found"
    best = min(solved, key=lambda each: each.error)
    return f"{best.error:.3f}" + "\\*" * (best.status == "optimal")


def main() -> None:
    header(["Task", "Nash", "Correlated", "Coarse", "Any policy", "Least fine"])
    for name, (game, asked) in bench.tasks_of(*GAMES).items():
        runs = [[timed(solve, game, asked, equilibrium=kind, seed=seed)[0] for seed in range(SEEDS)] for kind in KINDS]
        fined = least_fine(game, asked)
        row(name, *map(least_of, runs), f"{fined.lower_bound:.3f}", f"{fined.fine:.3g}")


if __name__ == "__main__":
    main()
