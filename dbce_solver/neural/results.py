"""What `neural.solve` and `neural.assess` return."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from dbce_envs.model.checks import Floats
from dbce_envs.model.sheet import Shown
from dbce_solver.neural.policy import Policy
from dbce_solver.neural.settings import Settings
from dbce_solver.requirements import Requirement
from dbce_solver.runtime.clock import Stop

Interval = tuple[float, float]


class PartEstimate(NamedTuple):
    """How play does on one part of a requirement, with 95% intervals.

    Attributes:
        requirement, weight: the part, and what multiplies its error.
        error, error_interval: the part's own, before its `weight`.
        value, value_interval: the figure that the part sets a limit on, or a target for: a share, a cost or a return.
            They are None for a part that compares several figures.
    """

    requirement: Requirement
    weight: float
    error: float
    error_interval: Interval
    value: float | None
    value_interval: Interval | None


class Checkpoint(NamedTuple):
    """A point of the learning curve. Its figures are the learner's own rough estimates, for the policy of that time.

    Attributes:
        env_steps, seconds: so far.
        error: from the latest episodes in which everyone obeyed.
        welfare: the sum of the agents' returns, from the same.
        regret: what the critic thinks that an agent gains on a step by disobeying, after any fine. It is the largest of
            the agents' means over the states that play visits.
    """

    env_steps: int
    seconds: float
    error: float
    welfare: float
    regret: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Measured(Shown):
    """The figures of a policy in episodes that nothing was trained on.

    If a run was stopped before it had any, they are NaN and their intervals have no ends.

    Attributes:
        name, agent_names: of the env.
        requirement, fine, seed: as they were given. A fine that differs by agent is a tuple in their order.
        error, error_interval: the estimate, and a 95% interval.
        values, value_intervals: `(N,)` and `(N, 2)`: each agent's discounted return from the start, if all obey.
        action_shares: for each agent, the share of its moves on which it took each action.
        parts: a `PartEstimate` for each part of the requirement.
        episodes: those that the figures come from.
        env_steps, seconds: of the whole run.
        stopped: `"finished"`, `"time_limit"` or `"interrupted"`.
        remarks: sentences on what the figures leave out.
    """

    name: str
    agent_names: tuple[str, ...]
    requirement: Requirement | None
    fine: Any
    seed: int
    error: float
    error_interval: Interval
    values: Floats
    value_intervals: Floats
    action_shares: tuple[Floats, ...]
    parts: tuple[PartEstimate, ...]
    episodes: int
    env_steps: int
    seconds: float
    stopped: Stop
    remarks: tuple[str, ...]

    def __repr__(self) -> str:
        low, high = self.error_interval
        return f"<neural.{type(self).__name__} of {self.name!r}: error {low:.4g} to {high:.4g}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Assessment(Measured):
    """What `assess` found. An agent may well be able to gain more than its trained deviation does.

    Attributes:
        gains, gain_intervals: `(N,)` and `(N, 2)`: what each agent's deviation adds to its return from the start, after
            any fines. One that does worse than obeying counts as 0. The intervals hold together. The low end of one is
            a lower bound on what the agent can gain. The high end is a bound for this deviation alone.
        deviation_steps: those that each agent's deviation was trained on.
    """

    gains: Floats
    gain_intervals: Floats
    deviation_steps: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Measured):
    """What `solve` learned. Nothing in it shows that the agents want to obey: `assess` tests that.

    Attributes:
        policy: `policy(states, masks=None)` gives `(B, A)` chances of the joint actions, for a batch of the simulator's
            states. For a game, a state is an index. `masks` has a dict for each state, from every agent who moves to a
            flag for each of its actions, or to None if it may take any. If the env has masks or turns and you give
            none, a second network guesses them from the state, and can be wrong.
        curve: a `Checkpoint` for each round of learning.
        settings: those that it was trained with.
    """

    policy: Policy
    curve: tuple[Checkpoint, ...]
    settings: Settings
