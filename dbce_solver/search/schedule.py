"""Making attempts, here or in other processes.

An attempt is planned without the results of the few before it. So those can run side by side, and the answer is the
same if they do not.
"""

import math
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from dbce_envs.model.checks import Floats
from dbce_solver.core.clock import Clock, OutOfTime, last_look, within
from dbce_solver.core.estimate import Estimate
from dbce_solver.core.goal import Candidate
from dbce_solver.core.lp import SolverError
from dbce_solver.core.search import Progress, Run, Search
from dbce_solver.pools import cores
from dbce_solver.search.attempts import Action, Attempt, Problem
from dbce_solver.search.purses import Kind, Kinds, Purses

AT_ONCE = 4
"""The most attempts that are planned and not yet judged, and so the most cores that can be used."""


class Job(NamedTuple):
    action: Action
    leader: Floats
    number: int
    seed: list[int]
    allowance: float


class Outcome(NamedTuple):
    policy: Floats | None
    stage: str
    work: float
    trouble: BaseException | None


class Schedule:
    """Runs the phases of one search. It starts other processes only when a phase has attempts to share."""

    def __init__(self, search: Search, seed: int, jobs: int, stack: ExitStack) -> None:
        self._search, self._clock, self._seed, self._jobs, self._stack = search, search.clock, seed, jobs, stack
        self._numbers = Counter[Action]()
        self._executor: Executor | None = None

    def run(
        self, activity: str, problem: Problem, kinds: Kinds, most: float, done: Callable[[Candidate], bool]
    ) -> None:
        """Make attempts until the best policy is `done`, every purse is empty, or `most` work is spent."""
        search, began, purses = self._search, self._clock.work, Purses(kinds, self._search.leader)
        waiting, numbers = deque[tuple[Kind, Callable[[], Outcome]]](), self._numbers

        def tell(_: str, work: float) -> None:
            spent = self._clock.work - began + work
            search.run.tell(activity, spent / min(most, spent + purses.total + 1e-9))

        while not done(search.leader):
            room = most - (self._clock.work - began) - sum(kind.forecast for kind, _ in waiting)
            if len(waiting) < AT_ONCE and (kind := purses.draw(room)):
                job = Job(kind.action, search.leader.policy, numbers[kind.action], [self._seed, numbers.total()], room)
                numbers[kind.action] += 1
                waiting.append((kind, self._start(problem, job, tell)))
            elif not waiting:
                return
            else:
                kind, finish = waiting.popleft()
                if purses.is_worth(kind):
                    before, outcome = search.leader, finish()
                    found = self.take(problem, outcome)
                    tell("", 0.0)
                    if _gain(before, search.leader, problem.cap) > 3e-3:
                        purses.reward(kind, search.leader)
                    else:
                        failed = found is None or not found.is_equilibrium
                        agrees = found is not None and not failed and _gain(found, before, problem.cap) < 1e-4
                        purses.settle(kind, outcome.work, agrees, failed and before.is_equilibrium)

    def once(self, problem: Problem, action: Action, leader: Floats) -> None:
        self.take(problem, _made(problem, Job(action, leader, 0, [self._seed], math.inf), None))

    def take(self, problem: Problem, outcome: Outcome) -> Candidate | None:
        """Offer what an attempt found, and pass on whatever cut it short."""
        search, found = self._search, None
        if outcome.policy is not None:
            with last_look():
                found = search.offer(Candidate(search.goal, Estimate.of(problem.model, outcome.policy)), outcome.stage)
                search.record(found, outcome.stage)
        if isinstance(outcome.trouble, SolverError):
            message = f"One attempt to improve the policy was given up. {outcome.trouble}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        elif outcome.trouble is not None:
            raise outcome.trouble
        self._clock.charge(outcome.work)
        return found

    def _start(self, problem: Problem, job: Job, tell: Progress) -> Callable[[], Outcome]:
        if self._jobs == 1:
            return partial(_made, problem, job, tell)
        if self._executor is None:
            self._executor = self._stack.enter_context(cores(min(self._jobs, AT_ONCE))).executor
        future = self._executor.submit(_made_elsewhere, problem, job, time.time() + self._clock.remaining())

        def result() -> Outcome:
            while not wait([future], timeout=0.1).done:
                with suppress(OutOfTime):  # the attempt has the same deadline, and will answer with what it has
                    tell("", 0.0)
                if self._clock.elapsed() > self._clock.limit + 1:
                    raise OutOfTime
            return future.result()

        return result


@contextmanager
def scheduled(search: Search, seed: int, jobs: int) -> Iterator[Schedule]:
    with ExitStack() as stack:
        yield Schedule(search, seed, jobs, stack)


def _gain(old: Candidate, new: Candidate, cap: float | None) -> float:
    """How much better `new` is, as a share of the error or of the loss that a range of rewards makes."""
    if not (old.is_equilibrium and new.is_equilibrium):
        return float(new.is_equilibrium)
    if cap is not None:
        return 10 * (old.loss - new.loss) if old.is_enough else 1.0
    return (old.error - new.error) / max(abs(old.error), old.scale.tie)


def _made(problem: Problem, job: Job, tell: Progress | None) -> Outcome:
    run, trouble = Run(Clock(), tell, q_is_true=True), None
    attempt = Attempt(problem, run, *job[1:])
    try:
        job.action(attempt)
    except (OutOfTime, KeyboardInterrupt, SolverError) as error:
        trouble = error
    best = attempt.search.best
    return Outcome(None if best is None else best.policy, attempt.search.stage, run.clock.work + 2e-3, trouble)


def _made_elsewhere(problem: Problem, job: Job, deadline: float) -> Outcome:
    with threadpool_limits(1), within(deadline - time.time()):  # type: ignore[no-untyped-call]
        return _made(problem, job, None)
