"""DBCPI with networks. As with a table, it alternates two steps.

    evaluate   a critic learns Q of the present policy, for each agent's return and each quantity of the requirement;
    improve    the policy takes a mirror step on the fixed-Q problem, and its network is fitted to the result.

The fixed-Q problem's rows are penalised and its error is priced, so in each state the step goes against the slope of

    (prices . Q of the quantities  -  Q of the welfare) / strictness  +  PENALTY * the agents' regrets.

Q is in units of each signal's range, and so are the constants here. They were set on games whose tables are known.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.neural.actor import Actor
from dbce_solver.neural.advisers import ByNetwork
from dbce_solver.neural.conduct import Conduct
from dbce_solver.neural.critic import Critic
from dbce_solver.neural.lane import Lane
from dbce_solver.neural.networks import seeded
from dbce_solver.neural.policy import Policy, played
from dbce_solver.neural.prices import Prices
from dbce_solver.neural.question import Question
from dbce_solver.neural.replay import Batch, Replay
from dbce_solver.neural.results import Checkpoint
from dbce_solver.neural.rows import Inputs, Layout, allowed, with_movers
from dbce_solver.neural.run import Run
from dbce_solver.neural.settings import Schedule
from dbce_solver.neural.tracking import Standing, Tracker
from dbce_solver.problem.correlated import Correlated
from dbce_solver.problem.deviations import Deviations

PENALTY = 20.0
"""Of a regret, beside the other slopes, which are cut to 1. So no error, however large, buys a large regret."""

SOFTNESS = 0.02
"""The penalty grows to its full slope over a gain of this much. A sharp one makes the policy chatter about a tie."""

SLACK = 0.001
"""A gain this small is taken for the critic's noise."""

MOST_WELFARE, WELFARE_SHARE = 0.08, 0.6
"""The welfare's slopes are scaled to the first size, beside a price of 1, so that they break ties and little more. If
actions make little difference to the quantities, they are scaled to the second share of that difference instead."""

NOISE = 0.01
"""Differences in Q that are usually smaller than this may be only the critic's noise, and set no scale."""

TRACE = 1e-9
"""Regrets are those of the advice that is played. This much of the network's own chances is added, so that an action
which is never told has the belief that it would have if it were."""

REVIVAL = 0.01
"""The share of the policy that each step spreads over all actions, at first, so that none is given up for good."""

EXPLORING = 0.75
"""The share of the episodes that explore. They are shorter, and take about half of the steps."""

UNRULY_AGENTS = 1.5
"""The most agents that ignore their advice on a step, on average. Regrets need the steps on which just one does."""

FAR_SIGHT = 0.99
"""The discount with which the critic learns a quantity of the requirement's that has none."""

CRITIC_UPDATES = 2
"""For each of the policy's."""


class Learned(NamedTuple):
    policy: Policy
    curve: tuple[Checkpoint, ...]
    is_hurried: bool


@dataclass(frozen=True)
class Exploring(Conduct):
    """In an episode that explores, agents act at random at a rate that is drawn for it. The others are as advised.

    One that explores is cut on each step with the chance `1 - discount`, so it meets states as often as they matter.
    """

    layout: Layout
    discount: float

    def begin(self, lane: Lane) -> None:
        super().begin(lane)
        if lane.rng.random() < EXPLORING:
            lane.cut_at = lane.rng.geometric(1 - self.discount) if self.discount < 1 else math.inf
            lane.unruliness = lane.rng.random() * min(UNRULY_AGENTS / len(lane.options), 1.0)

    def view(self, lane: Lane) -> Floats:
        return lane.row(self.layout)

    def act(self, lanes: Sequence[Lane], told: Ints) -> Ints:
        actions = told.copy()
        for own, lane in zip(actions, lanes, strict=True):
            for seat, options in enumerate(lane.options if lane.unruliness else ()):
                if lane.rng.random() < lane.unruliness:
                    own[seat] = lane.any_of(options)
        return actions


def dbcpi(run: Run, schedule: Schedule) -> Iterator[Learned]:
    """The policy at first, and after each round."""
    question, counts, settings, rng = run.question, run.reader.counts, run.settings, run.rng
    layout, heads, half = Layout.of_states(run.reader), len(question.quantities), (settings.batch_size + 1) // 2
    replay, tracker, prices = Replay(schedule.steps, layout.columns, heads), Tracker(question, counts), Prices(question)
    with seeded(rng):
        critic = Critic(replay.scaler.size + len(counts), counts, heads, settings.width, run.device)
        actor = Actor(run.reader, layout, replay.scaler.size, settings.width, run.device)

    def q_in(inputs: Inputs, flags: Bools) -> Floats:
        return critic.q(with_movers(inputs, flags, counts)).cpu().numpy()

    @torch.no_grad()
    def evaluate(inputs: Inputs, flags: Bools) -> tuple[Floats, Floats]:
        return q_in(inputs, flags), played(actor.log_chances(inputs, flags)).cpu().numpy()

    learned = Learned(actor.policy(replay.scaler), (), is_hurried=False)
    yield learned
    for now in schedule.rounds():
        # Play, and see where the policy stands.
        run.progress("Learning", now.done)
        conduct = Exploring(ByNetwork(learned.policy), 0.0, layout, question.discounts.max())
        steps = run.envs.carry_on(conduct, schedule, now, rng)
        replay.add(steps)
        tracker.add(steps)
        standing = tracker.standing(replay, evaluate, rng) if now.is_warm else None

        ranges, regrets = replay.ranges[: len(counts)], []
        kind = Correlated(slack=run.fines / ranges + SLACK)
        for update in now.updates():
            # Evaluate the policy.
            batch = replay.sample(settings.batch_size, rng)
            ahead = np.einsum("bka,ba->bk", *evaluate(batch.next_inputs, batch.next_flags))
            lesson = _for_the_critic(batch, question, standing, replay, counts)
            replay.note(batch, critic.learn(lesson, ahead, now.learning_rate))
            if standing is None or update % CRITIC_UPDATES:
                continue

            # Take states for the fixed-Q problem: half from where play goes, and half from wherever it has been.
            visits = standing.visits.some(half, rng)
            inputs = np.vstack([visits.inputs, batch.inputs[half:]])
            flags = np.vstack([visits.flags, batch.flags[half:]])
            q, logs = q_in(inputs, flags), actor.log_chances(inputs, flags)
            chances, advice = logs.detach().cpu().double().exp().numpy(), played(logs).cpu().numpy()
            deviations = Deviations(kind, counts, allowed(flags, counts))

            # Find its slopes.
            x = standing.moved(visits, q[:half], advice[:half])
            share_of_round = min(CRITIC_UPDATES / now.n_updates, 1.0)
            error = prices.updated(run.envs.extremes.clipped(x), standing.reach, share_of_round) @ q
            welfare = ranges / ranges.sum() @ q[:, : len(counts)]
            if question.asked:
                welfare = as_a_tie_break(welfare, q[:, question.asked], deviations.allowed)
            aim = bounded(error - welfare, chances) / settings.strictness
            penalty, regret = penalty_slopes(deviations, advice + TRACE * chances, q)
            regrets.append(ranges * regret[:half].mean(axis=0))

            # Improve the policy.
            wanted = mirror_step(chances, aim + penalty, deviations.allowed, REVIVAL * (1 - now.done))
            actor.fit(logs, wanted, now.learning_rate)
            actor.fit_guesses(batch.inputs, batch.flags, now.learning_rate)

        curve = learned.curve if standing is None or not regrets else (*learned.curve, _point(run, standing, regrets))
        learned = Learned(actor.policy(replay.scaler), curve, learned.is_hurried or now.is_hurried)
        yield learned


def as_a_tie_break(welfare: Floats, asked: Floats, is_allowed: Bools) -> Floats:
    """The welfare's slopes `(B, A)`, made small beside those of the quantities that are `asked` about, `(B, n, A)`."""

    def size(slopes: Floats) -> float:
        return max(math.sqrt(slopes.var(axis=1, where=is_allowed).mean()), NOISE)

    wanted = min(MOST_WELFARE, WELFARE_SHARE * max(map(size, asked.swapaxes(0, 1))))
    return welfare * wanted / size(welfare)


def penalty_slopes(deviations: Deviations, chances: Floats, q: Floats) -> tuple[Floats, Floats]:
    """The slopes `(B, A)` of the penalty by the policy, and the agents' regrets `(B, N)`.

    Each action that an agent is told is penalised by Huber's function of what the agent then gains by its best reply.
    """
    slopes, regrets = np.zeros(chances.shape), np.zeros((len(chances), len(deviations.counts)))
    for seat in deviations.choosing:
        reply = deviations.reply(chances, q[:, seat], seat)
        told = deviations.grid(chances, seat).sum(axis=(1, 3))
        steepness = np.minimum(reply.regret / np.where(told > 0, told, 1) / SOFTNESS, 1)
        own = deviations.grid(deviations.regret_slopes(q[:, seat], reply, seat), seat)
        slopes += PENALTY * (steepness[:, None, :, None] * own).reshape(slopes.shape)
        regrets[:, seat] = reply.regret.sum(axis=1)
    return slopes, regrets


def mirror_step(chances: Floats, slopes: Floats, is_allowed: Bools, revival: float) -> Floats:
    """Multiplicative weights, with a fixed share for every action."""
    revived = chances + revival * is_allowed / is_allowed.sum(axis=1, keepdims=True)
    weights = revived * np.exp(-bounded(slopes, chances))
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def bounded(slopes: Floats, chances: Floats) -> Floats:
    """Each state's slopes less their mean under the policy, which changes no step, and then cut to a size of 1."""
    return np.asarray(np.clip(slopes - (chances * slopes).sum(axis=1, keepdims=True), -1, 1))


def _for_the_critic(
    batch: Batch, question: Question, standing: Standing | None, replay: Replay, counts: tuple[int, ...]
) -> Batch:
    """A mean over the steps is lowered by steps that are below it, so its signal is measured from there."""
    means = 0.0 if standing is None else np.where(question.is_per_step, standing.x / replay.ranges, 0.0)
    is_far_sighted = (question.discounts == 1) & (np.arange(len(question.discounts)) >= len(counts))
    return batch._replace(
        inputs=with_movers(batch.inputs, batch.flags, counts),
        signals=batch.signals - means,
        onward=batch.onward * np.where(is_far_sighted, FAR_SIGHT, 1.0),
    )


def _point(run: Run, standing: Standing, regrets: list[Floats]) -> Checkpoint:
    x, regret = run.envs.extremes.clipped(standing.x), float(np.mean(regrets, axis=0).max())
    welfare = float(x[: len(run.reader.agents)].sum())
    return Checkpoint(run.steps_before + run.envs.taken, run.clock.elapsed(), run.question.error(x), welfare, regret)
