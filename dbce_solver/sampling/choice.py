"""A policy for the steps so far, and whatever chooses it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from dbce_envs.model.checks import Floats
from dbce_solver.problem.advice import Advised, incentives_of
from dbce_solver.problem.goal import Goal
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Clock, OutOfTime, Stop, stop_of, within
from dbce_solver.sampling.evidence import Evidence
from dbce_solver.sampling.experience import Experience
from dbce_solver.search.history import Entry


@dataclass(frozen=True)
class Choice:
    """A policy of the game that was `seen`.

    Attributes:
        goal, floor: what is asked in that game, and the least error of any policy in it.
        tolerance: at which the policy is to be an equilibrium.
        cap: an error that a baseline must not exceed.
        leeway: by which the search stays below the cap, so that the error's interval does too.
        is_thorough: whether the full search is over, so that later ones need only follow the estimate.
        stage, history, stopped: of the searches so far.
        advised: how the policy comes about, if its agents hear a mediator and need not obey.
        evidence: what the steps show of the policy, once it has been tested.
        hidden: what that test showed the state to hide.
    """

    seen: Experience
    policy: Floats
    goal: Goal
    floor: float
    tolerance: float
    cap: float | None = None
    leeway: float = 0.0
    is_thorough: bool = False
    stage: str = "start"
    history: tuple[Entry, ...] = ()
    stopped: Stop = "finished"
    advised: Advised | None = None
    evidence: Evidence | None = None
    hidden: str | None = None

    @property
    def error(self) -> float:
        return self.goal.error.of_policy(self.goal.dynamics, self.policy)

    @property
    def overshoot(self) -> float:
        """By how much the error's interval passes the cap."""
        if self.cap is None or self.evidence is None:
            return 0.0
        return max(self.evidence.error_interval[1] - self.cap, 0.0)

    @property
    def could_give_way(self) -> bool:
        """Whether the policy meets its cap in the estimate, and a lower error is not ruled out."""
        precision = self.goal.error.precision
        return self.cap is not None and self.floor + precision < self.error <= self.cap + precision

    def incentives(self, model: Model) -> Incentives:
        """Against the policy, in one of the games that the steps leave possible."""
        return incentives_of(model, self.policy, self.advised)

    def is_equilibrium(self, model: Model) -> bool:
        return self.incentives(model).breach(self.tolerance) is None


class Chooser(Protocol):
    """What gives the learning loop its policies: a search, or agents that were trained elsewhere."""

    def kept(self, seen: Experience, last: Choice | None) -> Choice:
        """The `last` policy in a newer estimate, not yet tested. It is uniform wherever it has nothing to say."""

    def chosen(self, choice: Choice, is_last: bool) -> Choice:
        """A better one for the same estimate, if there is any."""


class Learned(NamedTuple):
    """The answer of a run, or None if it was `stopped` before it had any."""

    choice: Choice | None
    stopped: Stop


def last_of(choices: Iterator[Choice], clock: Clock) -> Learned:
    """The last choice that there is time for."""
    choice = None
    try:
        with within(clock.remaining()):
            for choice in choices:
                if choice.stopped == "interrupted":
                    break
    except (OutOfTime, KeyboardInterrupt) as error:
        return Learned(choice, stop_of(error))
    return Learned(choice, "finished" if choice is None else choice.stopped)
