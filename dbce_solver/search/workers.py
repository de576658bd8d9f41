"""Making attempts, here or in other processes.

An attempt depends on its order alone, and findings are handed back in the order given. Other processes work ahead on
the orders to come, and what the caller does not wait for is thrown away. So the answer is the same for any number.
It also stays the same if a process is lost: the orders that are still open are then carried out here.
"""

import time
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.problem.candidate import Candidate
from dbce_solver.runtime.blas import one_blas_thread
from dbce_solver.runtime.clock import Clock, OutOfTime, Progress, Stop, last_of, silent, within
from dbce_solver.runtime.lp import Solver, SolverError
from dbce_solver.runtime.pools import cause_of, cores, handed_over
from dbce_solver.search.stages.attempt import Attempt, Survey
from dbce_solver.search.stages.table import Stage

ALONE = 1.0
"""The work that is done before other processes are started, which takes about as long."""

AHEAD = 4
"""The most findings that may wait for each process. A short attempt must not leave it idle behind a long one."""

OVERHEAD = 2e-3
"""The work of any attempt, however little its stage does."""

WORK_DONE = "work done"
"""In place of an activity, this says that the amount is the work of the attempt so far."""


class Order(NamedTuple):
    stage: Stage
    leader: Floats
    seed: int
    effort: float
    place: int
    round: int


class Finding(NamedTuple):
    policy: Floats | None
    work: float
    stopped: Stop
    failure: SolverError | None  # which ended the attempt, but not the search


class Workers(ExitStack):
    """Leaving its `with` block ends the processes."""

    def __init__(self, jobs: int, clock: Clock) -> None:
        super().__init__()
        self._jobs, self._clock, self._began = jobs, clock, clock.work
        self._executor: Executor | None = None

    def findings(
        self, survey: Survey, orders: Iterator[Order], watch: Progress
    ) -> Generator[tuple[Order, Finding], None, None]:
        """`watch` is told the work of the attempt in hand, under the activity `WORK_DONE`."""
        while self._jobs == 1 or self._clock.work < self._began + ALONE:
            if (order := next(orders, None)) is None:
                return
            yield order, _attempted(survey, order, watch)
        unanswered = deque[Order]()
        try:
            yield from self._shared(survey, orders, unanswered, watch)
        except (BrokenExecutor, OSError, MemoryError) as error:  # a process died, could not start, or had no room
            # The likeliest cause is a lack of memory, which new processes would meet again.
            self._jobs = 1
            self.close()
            message = f"A worker process failed, so the search goes on in one process. {cause_of(error)}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
            yield from self.findings(survey, chain(unanswered, orders), watch)

    def _shared(
        self, survey: Survey, orders: Iterator[Order], unanswered: deque[Order], watch: Progress
    ) -> Iterator[tuple[Order, Finding]]:
        """`unanswered` always holds the orders that have been drawn and not yet handed back."""
        if self._executor is None:
            self._executor = self.enter_context(cores(self._jobs)).executor
        # An order is given out only when a process is free, so that few are left running when the caller stops.
        futures = deque[Future[Finding]]()
        deadline = time.time() + self._clock.remaining()
        while True:
            running = [future for future in futures if not future.done()]
            room = min(self._jobs - len(running), AHEAD * self._jobs - len(futures))
            for order in islice(orders, room):
                unanswered.append(order)
                futures.append(self._executor.submit(_attempted_elsewhere, survey, order, deadline))
                running += handed_over(futures[-1])
            if not futures:
                return
            if futures[0].done():
                finding = futures.popleft().result()
                yield unanswered.popleft(), finding
                continue
            wait(running, timeout=0.1, return_when=FIRST_COMPLETED)
            watch(WORK_DONE, 0.0)
            if time.time() > deadline + 1:  # by then they should have answered with what they have
                raise OutOfTime


def _attempted(survey: Survey, order: Order, watch: Progress) -> Finding:
    clock, failure = Clock(watch=lambda work: watch(WORK_DONE, work)), None

    def best_so_far() -> Iterator[Candidate]:
        nonlocal failure
        rng, best = np.random.default_rng([order.seed, order.place]), None
        try:
            attempt = Attempt(survey, survey.scored(order.leader), order.round, order.effort, rng, Solver(clock), watch)
            for candidate in order.stage.run(attempt):
                if best is None or candidate.beats(best):
                    yield (best := candidate)
        except SolverError as error:
            failure = error

    best, stopped = last_of(best_so_far())
    return Finding(None if best is None else best.policy, clock.work + OVERHEAD, stopped, failure)


def _attempted_elsewhere(survey: Survey, order: Order, deadline: float) -> Finding:
    with one_blas_thread(), within(deadline - time.time()):
        return _attempted(survey, order, silent)
