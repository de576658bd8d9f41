"""The smallest fine for disobeying at which a requirement is met.

A higher fine only adds equilibria, so the fine is found by bisection. The planner's policy gives the first upper end.
Each search that succeeds brings that end down to the least fine of its own policy, and is the start of the next.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dbce_envs import MarkovGame, Simulator
from dbce_solver.posing.request import Algorithm
from dbce_solver.problem.concept import Concept, check_can_fine
from dbce_solver.problem.model import Model
from dbce_solver.requirements import Asked, Requirement, as_requirement
from dbce_solver.requirements.parts import IdleRequirementWarning
from dbce_solver.runtime.blas import one_blas_thread
from dbce_solver.runtime.clock import Clock, Progress, Stop, last_of, silent
from dbce_solver.solution import ConvergenceWarning, Settings, Solution
from dbce_solver.solving.finish import Draft, finish, warn_of_slips
from dbce_solver.solving.progress import reporter
from dbce_solver.solving.run import run
from dbce_solver.solving.settings import settings_from
from dbce_solver.sources import Source, game_of, resolved, warn_of_unseen
from dbce_solver.tolerances import TOLERANCE

NAME = "least_fine"

PRECISION = 0.005
"""The share of the fine to which a search is worth closing in. Where each solve is exact, it goes on to `TOLERANCE`."""

MOST_TRIES = 40
"""Any fine at all may do, and then the two ends never meet."""

WARM_EFFORT = 0.25
"""The effort of a search from the last policy that succeeded, as a share of that with no fine."""


def least_fine(
    source: Source, requirement: Asked, *, progress: Progress | bool | None = None, **options: Any
) -> Solution:
    """Find the smallest fine for disobeying at which an equilibrium meets the requirement.

    If the planner cannot meet it either, the aim is the planner's error, which is usually the lower bound. All agents
    face the same fine. The result is exact for a game of one round with a mediator. Otherwise the search is local, as
    in `solve`, so a smaller fine may do. The `reason` says what the fine achieves, or that none was found.

    Args:
        source: a game, its name, or an env that plays one. Its table is read. For a `Simulator`, give
            `solve(simulator).game`.
        requirement: what is to be met.
        progress: as for `solve`.
        options: those of `solve`, except `fine`. A `time_limit` is for the whole search.

    Returns:
        A `Solution` under that fine, which is its `fine`. That is 0 if none is needed.
    """
    if (asked := as_requirement(requirement)) is None:
        raise ValueError("The least fine needs a requirement. With none, every game has an equilibrium without a fine.")
    if "fine" in options:
        raise TypeError("least_fine finds the fine, so it takes no `fine`.")
    if isinstance(source := resolved(source), Simulator):
        raise TypeError("least_fine needs a table. Learn one first: least_fine(solve(simulator).game, requirement).")
    if (settings := settings_from("exact", options)).method != "exact":
        raise ValueError(f"The least fine is found from the table, so the method is 'exact', not {settings.method!r}.")
    warn_of_unseen(source, "least_fine uses the game's own table, so it ignores a wrapper.", 2)
    warn_of_slips(game_of(source), asked, stacklevel=2)
    with one_blas_thread(), reporter(progress) as report:
        return _Search(game_of(source), asked, settings, report).solution()


class _Search:
    def __init__(self, game: MarkovGame, requirement: Requirement, settings: Settings, progress: Progress) -> None:
        self._game, self._requirement, self._settings, self._progress = game, requirement, settings, progress
        self._clock = Clock(settings.time_limit)
        self._stopped: Stop = "finished"

    def solution(self) -> Solution:
        draft, stopped = last_of(self._drafts())
        draft = draft or Draft(self._game, self._settings, None, "start", stopped)
        draft = draft._replace(stopped=self._stopped if stopped == "finished" else stopped)
        return finish(draft, self._requirement, Algorithm(NAME), self._clock, stacklevel=3)

    def _drafts(self) -> Iterator[Draft]:
        """Yield the best answer so far."""
        free = self._solved(Algorithm(NAME), self._progress, fine=0.0, prefer=self._settings.prefer)
        if free.solved and free.certificate.meets_bound:
            yield self._draft(free, 0.0, _aim_in_words(free))
            return
        yield self._draft(free, 0.0, None)
        check_can_fine(self._game)
        plan = self._solved(Algorithm(NAME, is_imposed=True), prefer="welfare")
        if plan.stopped != "finished" and not plan.certificate.meets_bound:
            return
        if _is_as_good(free, plan):
            yield self._draft(free, 0.0, _aim_in_words(plan))
        elif math.isfinite(plan.certificate.least_fine):
            yield from self._bisection(plan)

    def _bisection(self, plan: Solution) -> Iterator[Draft]:
        best, low, high, aim = plan, 0.0, plan.certificate.least_fine, _aim_in_words(plan)
        yield self._draft(best, high, aim)
        kind = Concept.of(self._settings).kind
        precision = TOLERANCE if Model.of(self._game).has_fixed_gains and not kind.is_independent else PRECISION
        enough = plan.lower_bound if plan.certificate.meets_bound else plan.error
        effort = WARM_EFFORT * self._settings.effort
        for _ in range(MOST_TRIES):
            if high - low <= precision * high:
                break
            self._progress("Lowering the fine", math.log(1 - low / high) / math.log(precision))
            middle = (low + high) / 2
            found = self._solved(Algorithm(NAME, enough, start=best.policy), fine=middle, effort=effort, jobs=1)
            if _is_as_good(found, plan):
                best, high = found, min(middle, found.certificate.least_fine)
                yield self._draft(best, high, aim)
            else:
                low = middle
        if self._settings.prefer is not None:
            found = self._solved(Algorithm(NAME, enough, start=best.policy), fine=high, prefer=self._settings.prefer)
            yield self._draft(found if _is_as_good(found, plan) else best, high, aim)

    def _solved(self, algorithm: Algorithm, progress: Progress = silent, **changes: Any) -> Solution:
        """One run, which may take a third of the time that is left."""
        if self._stopped == "interrupted":
            raise KeyboardInterrupt
        seconds = self._clock.remaining() / 3
        options = vars(self._settings) | {"prefer": None, "time_limit": seconds if math.isfinite(seconds) else None}
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            warnings.simplefilter("ignore", IdleRequirementWarning)
            found = run(self._game, self._requirement, algorithm, progress, **options | changes)
        if found.stopped != "finished":
            self._stopped = found.stopped
        return found

    def _draft(self, found: Solution, fine: float, aim: str | None) -> Draft:
        """`aim` is what the policy achieves, in words; None if it falls short."""
        if aim is None:
            remark = "No fine was found at which the error is as low as it can be, so this is the answer without one."
        elif fine == 0:
            remark = f"Even without a fine, {aim}."
        else:
            remark = f"The fine of {fine:.6g} is the smallest found at which {aim}."
        settings = replace(self._settings, fine=fine)
        return Draft(self._game, settings, found.policy, found.stage, "finished", remarks=(remark,))


def _is_as_good(found: Solution, plan: Solution) -> bool:
    """Whether it is an equilibrium with as low an error as the planner's."""
    if plan.certificate.meets_bound:
        return found.solved and found.certificate.meets_bound
    return found.solved and found.error <= plan.error + found.certificate.error_precision


def _aim_in_words(plan: Solution) -> str:
    if all(part.met for part in plan.parts):
        return "the requirement is met"
    if plan.certificate.meets_bound:
        return "the error reaches its lower bound"
    who = "independent agents" if plan.equilibrium == "nash" else "agents"
    return f"the error is as low as was found for {who} who have to obey"
