"""One agent's best way to disobey, learned by double Q-learning while the others obey.

The agent sees its own observation and the action that it is told, and nothing else. With no mediator, it is told what
its own policy would have done. So whatever it learns is a policy that it could truly play.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.neural.conduct import Adviser, Conduct
from dbce_solver.neural.critic import Critic
from dbce_solver.neural.lane import Lane
from dbce_solver.neural.networks import ByJointAction, seeded
from dbce_solver.neural.replay import Replay
from dbce_solver.neural.rows import Layout, Scaler, allowed, by_agent
from dbce_solver.neural.run import Run
from dbce_solver.neural.settings import Round, Schedule
from dbce_solver.neural.steps import Steps

MOST_UNRULINESS = 0.6
"""In each episode of learning, the chance of a random action is drawn from 0 to this."""


@dataclass(frozen=True)
class Deviating(Conduct):
    """The agent in this `seat` plays the action of highest Q, and pays its fine when that is not what it was told.

    While it `explores`, half of its episodes start from the advice instead, and it also acts at random.
    """

    seat: int
    layout: Layout
    scaler: Scaler
    network: ByJointAction
    explores: bool

    def begin(self, lane: Lane) -> None:
        super().begin(lane)
        if self.explores:
            lane.unruliness, lane.obeys = MOST_UNRULINESS * lane.rng.random(), lane.rng.random() < 0.5

    def view(self, lane: Lane) -> Floats:
        return np.append(self.layout.row(lane.observation(self.seat)), lane.told[self.seat])

    def act(self, lanes: Sequence[Lane], told: Ints) -> Ints:
        inputs = self.scaler(np.array([lane.view for lane in lanes]))
        q = self.network(torch.from_numpy(inputs).double())[:, 0].numpy()
        flags = by_agent(np.array([lane.flags for lane in lanes]), lanes[0].reader.counts)[self.seat]
        actions = told.copy()
        actions[:, self.seat] = np.where(_exists(flags), q, -np.inf).argmax(axis=1)
        for k, lane in enumerate(lanes if self.explores else ()):
            if lane.rng.random() < lane.unruliness:
                actions[k, self.seat] = lane.any_of(lane.options[self.seat])
            elif lane.obeys:
                actions[k] = told[k]
        return actions


def deviations(run: Run, adviser: Adviser, seat: int, schedule: Schedule) -> Iterator[tuple[Round, Deviating]]:
    """Each round, and the deviation that has been learned by its end."""
    settings, count = schedule.settings, run.reader.counts[seat]
    layout = Layout.of_observations(run.reader, seat)
    replay = Replay(schedule.steps, np.vstack([layout.columns, (0, count)]), 1)
    with seeded(run.rng):
        critic = Critic(replay.scaler.size, [count], 1, settings.width, run.device)

    def deviation(explores: bool) -> Deviating:
        return Deviating(adviser, run.fines, seat, layout, replay.scaler, critic.frozen(), explores)

    for now in schedule.rounds():
        steps = run.envs.carry_on(deviation(explores=True), schedule, now, run.rng)
        replay.add(_own(steps, seat, run.reader.counts))
        for _ in now.updates():
            batch = replay.sample(settings.batch_size, run.rng)
            exists = torch.as_tensor(_exists(batch.next_flags), device=run.device)
            best = critic.latest_q(batch.next_inputs).masked_fill(~exists[:, None], -torch.inf).argmax(2, keepdim=True)
            ahead = critic.q(batch.next_inputs).gather(2, best)[:, :, 0]
            replay.note(batch, critic.learn(batch, ahead, now.learning_rate))
        yield now, deviation(explores=False)


def _own(steps: Steps, seat: int, counts: Sequence[int]) -> Steps:
    """As those of a game in which this agent is alone."""
    columns = {name: getattr(steps, name)[:, [seat]] for name in ("actions", "signals", "onward")}
    return steps._replace(
        **columns, flags=by_agent(steps.flags, counts)[seat], next_flags=by_agent(steps.next_flags, counts)[seat]
    )


def _exists(flags: Bools) -> Bools:
    return allowed(flags, [flags.shape[1]])
