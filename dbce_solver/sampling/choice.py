"""A policy for the steps so far, and whatever chooses it."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

from dbce_envs.model.checks import Floats
from dbce_solver.posing.request import Posed
from dbce_solver.problem.advice import Advised, incentives_of
from dbce_solver.problem.concept import Concept
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Stop
from dbce_solver.sampling.evidence import Evidence
from dbce_solver.sampling.experience import Experience
from dbce_solver.search.standing import Entry


class Trace(NamedTuple):
    """Of the searches so far: the `stage` that found the policy, their `history`, and whether one was `stopped`."""

    stage: str = "start"
    history: tuple[Entry, ...] = ()
    stopped: Stop = "finished"

    @property
    def has_policy(self) -> bool:
        return self.stage != "start"


class Cap(NamedTuple):
    """An `error` that a baseline must not exceed. The search aims a `leeway` below, so that its interval fits."""

    error: float
    leeway: float = 0.0


@dataclass(frozen=True)
class Choice:
    """A policy of the game that was `seen`, in which the requirement is `posed`.

    Attributes:
        tolerance: at which the policy is to be an equilibrium.
        is_thorough: whether the full search is over, so that later ones need only follow the estimate.
        advised: how the policy comes about, if its agents hear a mediator and need not obey.
        evidence: what the steps show of the policy, once it has been tested.
        hidden: what that test showed the state to hide.
    """

    seen: Experience
    posed: Posed
    policy: Floats
    tolerance: float
    cap: Cap | None = None
    trace: Trace = field(default_factory=Trace)
    is_thorough: bool = False
    advised: Advised | None = None
    evidence: Evidence | None = None
    hidden: str | None = None

    @property
    def concept(self) -> Concept:
        return self.posed.concept

    @property
    def error(self) -> float:
        return self.posed.error.of_policy(self.posed.dynamics, self.policy).value

    @property
    def overshoot(self) -> float:
        """By how much the error's interval passes the cap."""
        if self.cap is None or self.evidence is None:
            return 0.0
        return max(self.evidence.error_interval[1] - self.cap.error, 0.0)

    @property
    def could_give_way(self) -> bool:
        """Whether the policy meets its cap in the estimate, and a lower error is not ruled out."""
        precision = self.posed.error.precision
        return self.cap is not None and self.posed.floor + precision < self.error <= self.cap.error + precision

    def after_a_stop(self, stopped: Stop) -> "Choice":
        """With a note of it, unless the part of the run that has just ended was `"finished"`."""
        return self if stopped == "finished" else replace(self, trace=self.trace._replace(stopped=stopped))

    def incentives(self, model: Model) -> Incentives:
        """Against the policy, in one of the games that the steps leave possible."""
        return incentives_of(model.of_kind(self.concept.kind), self.policy, self.advised)

    def is_equilibrium(self, model: Model) -> bool:
        return self.incentives(model).breach(self.tolerance) is None


class Chooser(Protocol):
    """What gives the learning loop its policies: a search, or agents that were trained elsewhere."""

    def kept(self, seen: Experience, last: Choice | None) -> Choice:
        """The `last` policy in a newer estimate, not yet tested. It is uniform wherever it has nothing to say."""

    def chosen(self, choice: Choice, is_last: bool) -> Choice:
        """A better one for the same estimate, if there is any."""
