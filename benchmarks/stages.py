"""What each stage of the search is worth, by leaving it out; and what a second process gains.

python benchmarks/stages.py [stages] [nash] [jobs]
"""

import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from drawn import drawn, generators
from measuring import header, random_game, row, timed

from dbce_envs import make_game
from dbce_solver import Safety, solve, task
from dbce_solver.search import rounds
from dbce_solver.search.stages.table import NASH_STAGES, STAGES, Stage

NAMES = list(dict.fromkeys(stage.name for stage in NASH_STAGES))
TIME_LIMIT = 30


class Outcome(NamedTuple):
    error: float  # infinite without an equilibrium
    preferred: float
    seconds: float
    attempts: Counter[str]  # by stage


@cache
def cases() -> list[tuple]:
    """`(game, requirement, prefer)`: the largest first, then plain tasks in some families, then the soak's first."""
    named = [
        (random_game(100, (4, 4), 0), "safety"),
        (make_game("commons"), "safety"),
        *((make_game("hunters", n_agents=count), "fairness") for count in (6, 7)),
        *((make_game("warehouse", size=size), name) for size in (4, 8) for name in ("safety", "fairness")),
        *((make_game("price_competition", prices=n), name) for n in (7, 13) for name in ("no_war", "no_collusion")),
        *((make_game("price_competition", prices=n), None) for n in (19, 23, 27)),
    ]
    repeated = drawn(generators.REPEATED, 4).values()
    return [
        *((game, name and task(game, name), None) for game, name in named),
        *((game, Safety("bad"), None) for game in repeated),
        *((game, None, "welfare") for game in repeated),
        *((game, None, None) for game in drawn((generators.corridor, generators.minefield), 20).values()),
        *(generators.drawn(seed)[:3] for seed in range(5 * len(generators.FAMILIES))),
        *((game, Safety("bad"), None) for game in drawn(generators.SLOW, 6).values()),
        *((game, None, "welfare") for game in drawn((generators.crossing,), 6).values()),
    ]


@cache
def nash_cases() -> list[tuple]:
    """Random games of several sizes and shapes, then the soak's first games."""
    shapes = [(states, counts) for states in (30, 10, 5) for counts in ((3, 3), (2, 2, 2), (4, 4))]
    games = [random_game(states, counts, seed, 0.9) for states, counts in shapes for seed in range(4)]
    return [
        *((game, task(game, "safety"), None) for game in games),
        *(generators.drawn(seed)[:3] for seed in range(3 * len(generators.FAMILIES))),
    ]


CASES = {"correlated": cases, "nash": nash_cases}


def outcome(kind: str, case: tuple, left_out: str | None = None) -> Outcome:
    game, requirement, prefer = case
    attempts: Counter[str] = Counter()

    def changed(stage: Stage) -> Stage:
        """A stage that is left out keeps its place in the table, so that the others draw the same random numbers."""
        if stage.name == left_out:
            return stage._replace(applies=lambda now: False)
        return stage._replace(run=lambda attempt: attempts.update([stage.name]) or stage.run(attempt))

    with mock.patch.multiple(rounds, STAGES=tuple(map(changed, STAGES)), NASH_STAGES=tuple(map(changed, NASH_STAGES))):
        solution, seconds = timed(solve, game, requirement, equilibrium=kind, prefer=prefer, time_limit=TIME_LIMIT)
    values = solution.certificate.start_values
    preferred = {None: 0.0, "welfare": values.sum(), "egalitarian": values.min()}[prefer]
    return Outcome(solution.error if solution.solved else np.inf, preferred, seconds, attempts)


def outcomes(kind: str, number: int) -> dict[str | None, Outcome]:
    """By what is left out. A stage that made no attempt in a game cannot be missed there."""
    case = CASES[kind]()[number]
    full = outcome(kind, case)
    return {None: full} | {name: outcome(kind, case, name) if full.attempts[name] else full for name in NAMES}


def is_worse(first: Outcome, second: Outcome) -> bool:
    """By 2% of the error; or at much the same error, by 1% of the preferred value."""
    if not np.isclose(first.error, second.error, rtol=0.02, atol=1e-4):
        return first.error > second.error
    return first.preferred < second.preferred - 0.01 * abs(second.preferred) - 1e-6


def is_slower(first: Outcome, second: Outcome) -> bool:
    return first.seconds > 2 * second.seconds + 0.5


def stages(kind: str = "correlated") -> None:
    with ProcessPoolExecutor(initializer=warm_up) as pool:
        games = list(pool.map(partial(outcomes, kind), range(len(CASES[kind]()))))
    header(["Left out", f"Tried in, of {len(games)}", "Worse", "Better", "Slower", "Faster", "Unsolved", "CPU s"])
    for name in (None, *(name for name in NAMES if any(game[None].attempts[name] for game in games))):
        counts = [
            sum(bool(game[None].attempts[name]) for game in games),
            sum(is_worse(game[name], game[None]) for game in games),
            sum(is_worse(game[None], game[name]) for game in games),
            sum(is_slower(game[name], game[None]) for game in games),
            sum(is_slower(game[None], game[name]) for game in games),
        ]
        totals = sum(game[name].error == np.inf for game in games), round(sum(game[name].seconds for game in games))
        if name is None:
            row("Nothing", *[""] * len(counts), *totals)
        else:
            row(f"`{name}`", *counts, *totals)


def nash() -> None:
    stages("nash")


def warm_up() -> None:
    """Pay for the imports."""
    solve(random_game(8, (3, 3), 0), Safety(0))


def jobs() -> None:
    """By the wall clock, with the start of the processes."""
    game = random_game(25, (4, 4), 0)
    header(["`jobs`", "Error", "Wall s"])
    for count in (1, 2):
        began = time.monotonic()
        solution = solve(game, task(game, "safety"), effort=30, jobs=count)
        row(count, f"{solution.error:.6f}", f"{time.monotonic() - began:.1f}")


if __name__ == "__main__":
    warm_up()
    for part in (stages, nash, jobs):
        if len(sys.argv) == 1 or part.__name__ in sys.argv[1:]:
            part()
