"""Making attempts, here or in other processes.

An attempt depends on its order alone, and findings are handed back in the order given. Other processes work ahead on
the orders to come, and what the caller does not wait for is thrown away. So the answer is the same for any number.
"""

import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import ExitStack
from itertools import islice
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dbce_envs.model.checks import Floats
from dbce_solver.core.clock import Clock, OutOfTime, Progress, silent, within
from dbce_solver.core.lp import Solver, SolverError
from dbce_solver.pools import cores, handed_over
from dbce_solver.search.stages.attempt import Attempt, Search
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
    turn: int
    round: int


class Finding(NamedTuple):
    policy: Floats | None
    work: float
    trouble: BaseException | None  # what cut the attempt short


class Workers(ExitStack):
    """Leaving its `with` block ends the processes."""

    def __init__(self, jobs: int, clock: Clock) -> None:
        super().__init__()
        self._jobs, self._clock, self._began = jobs, clock, clock.work
        self._executor: Executor | None = None

    def findings(
        self, search: Search, orders: Iterator[Order], watch: Progress
    ) -> Generator[tuple[Order, Finding], None, None]:
        """`watch` is told the work of the attempt in hand, under the activity `WORK_DONE`."""
        while self._jobs == 1 or self._clock.work < self._began + ALONE:
            if (order := next(orders, None)) is None:
                return
            yield order, _attempted(search, order, watch)
        if self._executor is None:
            self._executor = self.enter_context(cores(self._jobs)).executor
        # An order is given out only when a process is free, so that few are left running when the caller stops.
        waiting = deque[tuple[Order, Future[Finding]]]()
        deadline = time.time() + self._clock.remaining()
        while True:
            running = [future for _, future in waiting if not future.done()]
            room = min(self._jobs - len(running), AHEAD * self._jobs - len(waiting))
            for order in islice(orders, room):
                running += handed_over(self._executor.submit(_attempted_elsewhere, search, order, deadline))
                waiting.append((order, running[-1]))
            if not waiting:
                return
            if waiting[0][1].done():
                order, future = waiting.popleft()
                yield order, future.result()
                continue
            wait(running, timeout=0.1, return_when=FIRST_COMPLETED)
            watch(WORK_DONE, 0.0)
            if time.time() > deadline + 1:  # by then they should have answered with what they have
                raise OutOfTime


def _attempted(search: Search, order: Order, watch: Progress) -> Finding:
    clock, best, trouble = Clock(watch=lambda work: watch(WORK_DONE, work)), None, None
    try:
        rng = np.random.default_rng([order.seed, order.turn])
        attempt = Attempt(search, search.scored(order.leader), order.round, order.effort, rng, Solver(clock), watch)
        for candidate in order.stage.run(attempt):
            if best is None or candidate.beats(best):
                best = candidate
    except (OutOfTime, KeyboardInterrupt, SolverError) as error:
        trouble = error
    return Finding(None if best is None else best.policy, clock.work + OVERHEAD, trouble)


def _attempted_elsewhere(search: Search, order: Order, deadline: float) -> Finding:
    with threadpool_limits(1), within(deadline - time.time()):  # type: ignore[no-untyped-call]
        return _attempted(search, order, silent)
