"""Processes that each keep something of their own for a whole run, such as an env, and that may be lost on the way."""

import uuid
import warnings
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from functools import partial
from typing import NamedTuple, NoReturn, TypeVar

from dbce_solver.runtime.pools import Team, cause_of, handed_over, submitted

Result = TypeVar("Result")


class NoWorkersLeftWarning(RuntimeWarning):
    """A run that was learning from steps ended early, since all the processes that took them were lost."""


def is_wanted(jobs: int, scheduler: str | None, can_copy: bool, stacklevel: int) -> bool:
    """Whether other processes are to take an env's steps. If they are asked for and cannot, it warns."""
    is_asked_for = jobs > 1 or scheduler is not None
    if is_asked_for and not can_copy:
        message = "One process takes all the steps. To use more, give the Simulator a function that makes the env."
        warnings.warn(message, stacklevel=stacklevel + 1)
    return is_asked_for and can_copy


class Member(NamedTuple):
    executor: Executor
    key: Hashable  # of what it keeps


class Staff:
    """A process that is lost takes only its present job with it, and the other `members` go on."""

    def __init__(self, team: Team) -> None:
        self._team = team
        self._everyone = [Member(executor, uuid.uuid4()) for executor in team.executors]
        self.members = self._everyone
        self.has_worked = False

    def results(self, jobs: Sequence[Callable[[Hashable], Result]], go: Callable[[], object]) -> list[Result]:
        """Each member does one of the jobs, which is given its key. `go` may raise an error to end the wait."""
        pairs = zip(self.members, jobs, strict=True)
        futures = handed_over(*(submitted(executor, partial(job, key)) for (executor, key), job in pairs))
        try:
            self._team.check()
            while wait(futures, timeout=0.05).not_done:
                go()
                self._team.check()
        except BrokenExecutor as loss:
            self._give_up(loss)
        return self._of_the_living(futures)

    def dismiss(self, job: Callable[[Hashable], None]) -> None:
        """Give everyone a last job. A worker that is still busy is not waited for."""
        futures = [submitted(executor, partial(job, key)) for executor, key in self._everyone]
        wait(handed_over(*futures), timeout=0.2)

    def _of_the_living(self, futures: Sequence[Future[Result]]) -> list[Result]:
        """The others are dropped."""
        results: dict[Member, Result] = {}
        losses = []
        for member, future in zip(self.members, futures, strict=True):
            try:
                results[member] = future.result()
            except self._team.losses as loss:
                losses.append(loss)
        if not results:
            self._give_up(losses[0])
        if losses:
            message = f"A worker process was lost, so the others take its steps. {cause_of(losses[0])}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        self.members, self.has_worked = list(results), True
        return list(results.values())

    def _give_up(self, loss: Exception) -> NoReturn:
        """End the run as Ctrl-C would. The env may be what took the processes down, so this one does not step it."""
        if not self.has_worked:  # there is nothing to keep
            raise loss
        message = f"Every worker process was lost, so the run ends with the best policy so far. {cause_of(loss)}"
        warnings.warn(message, NoWorkersLeftWarning, stacklevel=1)
        raise KeyboardInterrupt from loss
