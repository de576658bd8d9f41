"""How a search is to run, and where it stands."""

from collections.abc import Callable, Generator
from typing import NamedTuple

import scipy.sparse as sp

from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.problem import Problem
from dbce_solver.runtime.clock import Progress
from dbce_solver.runtime.lp import Solver


class Plan(NamedTuple):
    """How hard to search. The first fields are those of `solve`.

    Attributes:
        knows_game: whether the model is the game that the answer will be judged in, be that a table or an estimate.
            Only then do the search's regrets and bounds hold for the answer. A bonus or imposed play makes it another.
    """

    max_iterations: int = 40
    refine: bool = True
    effort: float = 1.0
    seed: int = 0
    jobs: int = 1
    knows_game: bool = True


class Context(NamedTuple):
    """What every part of a search is handed. The `solver` has the clock."""

    plan: Plan
    solver: Solver
    progress: Progress


class Entry(NamedTuple):
    """A line of the history. The true regret is either known already, or found from the policy after the run."""

    stage: str
    error: float
    regret_or_policy: float | sp.csr_array
    seconds: float
    env_steps: int = 0


class Standing(NamedTuple):
    """The `best` policy so far, the `stage` that found it, and the `history` of all that were found.

    Attributes:
        equilibrium_bound: an error that no equilibrium of the searched game can beat, if that has been worked out.
    """

    best: Candidate
    stage: str
    history: tuple[Entry, ...] = ()
    equilibrium_bound: float | None = None

    def after(self, found: Candidate, stage: str, context: Context) -> "Standing":
        """With one more policy, which may be the best."""
        known = found.estimate.regret_in_rewards if context.plan.knows_game else sp.csr_array(found.policy)
        entry = Entry(stage, found.error.value, known, context.solver.clock.elapsed())
        longer = self._replace(history=(*self.history, entry))
        return longer._replace(best=found, stage=stage) if found.beats(self.best) else longer

    def judged_by(self, problem: Problem) -> "Standing":
        """In another problem of the same model."""
        return self if problem is self.best.problem else self._replace(best=Candidate(problem, self.best.estimate))


Searching = Generator[Standing, None, Standing]
"""A part of the search. It yields each new standing, in case it is cut short, and returns the last."""


def in_order(standing: Standing, problems: list[Problem], part: Callable[[Standing], Searching]) -> Searching:
    """Run a `part` of the search on each of a problem's `aim_by_aim`. The error of one is the next one's limit."""
    standing = yield from part(standing.judged_by(problems[0]))
    for problem in problems[1:]:
        if standing.best.is_equilibrium:
            standing = yield from part(standing.judged_by(standing.best.holding_its_error(problem)))
    return standing
