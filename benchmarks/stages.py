"""What each stage of the search is worth, by leaving it out; and what a second process gains.

python benchmarks/stages.py [stages] [jobs]
"""

import sys
import time
from collections import Counter
from typing import NamedTuple
from unittest import mock

import numpy as np
from drawn import generators
from measuring import header, random_game, row, timed

from dbce_envs import make_game
from dbce_solver import Safety, Solution, solve, task
from dbce_solver.search import rounds
from dbce_solver.search.stages.table import STAGES, Stage

DRAWN = 10 * len(generators.FAMILIES)
TIME_LIMIT = 120


class Outcome(NamedTuple):
    solution: Solution
    seconds: float
    attempts: Counter[str]  # by stage


def cases() -> list[generators.Case]:
    """The first games of the soak, and larger ones."""
    larger = [
        (make_game("commons"), "safety"),
        (make_game("price_competition", prices=7), "no_collusion"),
        (make_game("price_competition"), "no_war"),
        (make_game("hunters", n_agents=6), "fairness"),
        *((make_game("warehouse", size=size), "safety") for size in (4, 6, 8)),
        *((random_game(states, (4, 4), 0), "safety") for states in (100, 700)),
    ]
    asked = [generators.Case(game, task(game, name), None, None) for game, name in larger]
    return [*map(generators.drawn, range(DRAWN)), *asked]


def outcome(case: generators.Case, left_out: str | None = None) -> Outcome:
    attempts: Counter[str] = Counter()

    def changed(stage: Stage) -> Stage:
        """A stage that is left out keeps its place in the table, so that the others draw the same random numbers."""
        if stage.name == left_out:
            return stage._replace(applies=lambda now: False)
        return stage._replace(run=lambda attempt: attempts.update([stage.name]) or stage.run(attempt))

    with mock.patch.object(rounds, "STAGES", tuple(map(changed, STAGES))):
        solution, seconds = timed(solve, case.game, case.requirement, prefer=case.prefer, time_limit=TIME_LIMIT)
    return Outcome(solution, seconds, attempts)


def is_worse(first: Solution, second: Solution) -> bool:
    """By 2% of the error; or at much the same error, by 1% of the preferred value."""
    if not (first.solved and second.solved):
        return second.solved
    if abs(first.error - second.error) > 0.02 * min(first.error, second.error) + 1e-4:
        return first.error > second.error
    if first.settings.prefer is None:
        return False
    value = np.sum if first.settings.prefer == "welfare" else np.min
    ours, theirs = (value(each.certificate.start_values) for each in (first, second))
    return bool(theirs - ours > 0.01 * max(abs(ours), abs(theirs)) + 1e-6)


def stages() -> None:
    """A stage that made no attempt in a game cannot be missed there, so that game is not run again."""
    games = cases()
    full = [outcome(case) for case in games]
    header(["Left out", f"Tried in, of {len(games)} games", "Worse", "Better", "No equilibrium", "CPU s"])
    row("Nothing", "", "", "", *totals(full))
    for name in dict.fromkeys(stage.name for stage in STAGES):
        tried = [k for k, each in enumerate(full) if each.attempts[name]]
        without = [outcome(games[k], name) if k in tried else each for k, each in enumerate(full)]
        worse = sum(is_worse(without[k].solution, full[k].solution) for k in tried)
        better = sum(is_worse(full[k].solution, without[k].solution) for k in tried)
        row(f"`{name}`", len(tried), worse, better, *totals(without))


def totals(outcomes: list[Outcome]) -> tuple[int, str]:
    return sum(not each.solution.solved for each in outcomes), f"{sum(each.seconds for each in outcomes):.0f}"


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
