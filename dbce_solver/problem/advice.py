"""Agents who hear a mediator's recommendation, and answer it as they please.

Their joint policy does not say all that they know. One who always dares still knows whether it was told to swerve, and
so something of what the others were told. To find what it can gain, it is given an action for each pair of what it was
told and what it plays. The usual regrets of that wider game then condition on both.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dbce_envs.model.checks import Floats
from dbce_solver.chains.dynamics import Chain, Dynamics
from dbce_solver.problem.incentives import Breach, Incentives
from dbce_solver.problem.kind import Reply
from dbce_solver.problem.model import Model


class Advised(NamedTuple):
    """The mediator's `advice` `(S, A)`, and each agent's `answers` `(S, told, played)`, which are chances."""

    advice: Floats
    answers: tuple[Floats, ...]

    def played(self, widened: int | None = None) -> Floats:
        """The joint policy. The actions of a `widened` agent are numbered `told * count + played`."""
        states = len(self.advice)
        table = self.advice.reshape(states, *(own.shape[1] for own in self.answers))
        for agent, own in enumerate(self.answers):
            told = np.moveaxis(table, agent + 1, -1)
            rows = told.reshape(states, -1, own.shape[1])
            answered = rows[..., None] * own[:, None] if agent == widened else rows @ own
            table = np.moveaxis(answered.reshape(*told.shape[:-1], -1), -1, agent + 1)
        return table.reshape(states, -1)

    def obeyed_by(self, agent: int) -> Floats:
        """The joint policy if this agent does as it is told."""
        answers, own = list(self.answers), self.answers[agent]
        answers[agent] = np.broadcast_to(np.eye(own.shape[1]), own.shape)
        return Advised(self.advice, tuple(answers)).played()


class AdvisedIncentives(Incentives):
    """Each agent's figures come from the game in which it is the widened one."""

    def __init__(self, model: Model, advised: Advised) -> None:
        super().__init__(model, advised.played())
        self._views = [Incentives(_widened(model, i), advised.played(i)) for i in range(len(advised.answers))]

    @cached_property
    def replies(self) -> list[Reply]:
        """For each recommendation, the best action, and what it gains over the agent's own answer."""
        replies = []
        for agent, (view, count) in enumerate(zip(self._views, self._deviations.counts, strict=True)):
            action = view.replies[agent].action.reshape(-1, count, count)
            regret = view.replies[agent].regret.reshape(-1, count, count)
            best = np.take_along_axis(action, regret.argmax(axis=2)[..., None], axis=2)[..., 0]
            replies.append(Reply(best % count, regret.sum(axis=2)))
        return replies

    @property
    def gains(self) -> Floats:
        return np.stack([view.gains[:, agent] for agent, view in enumerate(self._views)], axis=1)

    def breach(self, tolerance: float) -> Breach | None:
        return next(filter(None, (view.breach(tolerance) for view in self._views)), None)

    def is_content_from_the_start(self, tolerance: float) -> bool:
        return all(view.is_content_from_the_start(tolerance) for view in self._views)


def incentives_of(model: Model, policy: Floats, advised: Advised | None, chain: Chain | None = None) -> Incentives:
    """`advised` is how the `policy` comes about, if its agents know more than their own actions."""
    return Incentives(model, policy, chain) if advised is None else AdvisedIncentives(model, advised)


def _widened(model: Model, agent: int) -> Model:
    """The same game, with a copy of each of the agent's actions for each thing that it can be told."""
    dynamics, counts = model.dynamics, model.deviations.counts
    count = counts[agent]
    joint = np.arange(dynamics.n_actions).reshape(counts).take(np.tile(np.arange(count), count), axis=agent)
    pairs = dynamics.n_actions * np.arange(dynamics.n_states)[:, None] + joint.ravel()
    allowed = dynamics.allowed[:, joint.ravel()]
    wider = Dynamics(dynamics.transitions[pairs.ravel()], dynamics.discount, dynamics.initial, allowed)
    return Model.from_tables(wider, model.rewards[:, joint.ravel()], joint.shape)
