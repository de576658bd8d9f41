"""What each stage of the search is worth, by leaving it out; and what a second process gains.

python benchmarks/stages.py [stages] [jobs]
"""

import sys
import time
from unittest import mock

import numpy as np
from drawn import drawn, generators
from measuring import header, random_game, row, timed

from dbce_envs import make_game
from dbce_solver import Safety, solve, task
from dbce_solver.search import rounds

FAMILIES = (
    *generators.REPEATED,
    *generators.ACYCLIC,
    *generators.SHARING,
    generators.minefield,
    generators.unstructured,
)
TIME_LIMIT = 8


def stages() -> None:
    """A stage that made no attempt in a game cannot be missed there, so that game is not run again."""
    cases = [(game, Safety("bad")) for game in drawn(FAMILIES, 3).values()]
    large = make_game("commons"), make_game("warehouse", size=4), random_game(100, (4, 4), 0)
    cases += [(game, task(game, "safety")) for game in large]
    full = [timed(solve, *case, time_limit=TIME_LIMIT) for case in cases]
    header(["Left out", f"Worse, of {len(cases)} games", "No equilibrium", "Better", "CPU s"])
    row("Nothing", "", sum(not found.solved for found, _ in full), "", f"{sum(seconds for _, seconds in full):.0f}")
    for stage in rounds.STAGES:
        others = tuple(
            other if other is not stage else other._replace(applies=lambda *_: False) for other in rounds.STAGES
        )
        with mock.patch.object(rounds, "STAGES", others):
            without = [
                timed(solve, *case, time_limit=TIME_LIMIT)
                if any(entry.stage == stage.name for entry in result[0].history)
                else result
                for case, result in zip(cases, full, strict=True)
            ]
        before, after = (
            np.array([found.error if found.solved else np.inf for found, _ in runs]) for runs in (full, without)
        )
        worse, better = (after > 1.02 * before + 0.005).sum(), (before > 1.02 * after + 0.005).sum()
        row(f"`{stage.name}`", worse, np.isinf(after).sum(), better, f"{sum(seconds for _, seconds in without):.0f}")


def jobs() -> None:
    """By the wall clock, with the start of the processes."""
    game = random_game(25, (4, 4), 0)
    header(["`jobs`", "Error", "Wall s"])
    for count in (1, 2):
        began = time.monotonic()
        solution = solve(game, task(game, "safety"), effort=30, jobs=count)
        row(count, f"{solution.error:.6f}", f"{time.monotonic() - began:.1f}")


if __name__ == "__main__":
    solve(random_game(8, (3, 3), 0), Safety(0))  # pays for the imports
    for part in (stages, jobs):
        if len(sys.argv) == 1 or part.__name__ in sys.argv[1:]:
            part()
