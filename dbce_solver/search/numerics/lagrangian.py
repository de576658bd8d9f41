"""A game and several policies in the form that the compiled `steps` work on.

Importing this module imports Numba, so it is done only when the primal-dual stage runs.
"""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.chains.dynamics import Dynamics, distinct_rows, expectation
from dbce_solver.problem.goal import Candidate
from dbce_solver.problem.model import Model
from dbce_solver.runtime.clock import Progress
from dbce_solver.search.numerics import lanes, steps
from dbce_solver.search.numerics.compiling import Compiler, Recipe, signature_of
from dbce_solver.search.numerics.lanes import floats

BARRED = 1e9

MOST_MULTIPLIER = 0.05
"""As a share of a penalty that has been lowered. The steps are longer then, and larger ones would throw them off."""

_COMPILER = Compiler(Recipe(steps.advance, steps.OPTIONS, sources=[steps.__file__, lanes.__file__]))


class Lagrangian:
    """A search from each of the `starts`, of which there is one or `LANES`. Tables have the lanes as their last axis.

    Attributes:
        penalty, pace, adjoint_rate: for each lane, to be set by the caller. The pace scales the steps. The rate is the
            share of the way that the adjoint moves to its next sweep. A low one damps the first, long steps, and a
            high one keeps the last digits from ringing.
    """

    def __init__(self, model: Model, starts: Sequence[Candidate], progress: Progress) -> None:
        self._model, self._goal = model, starts[0].goal
        states, actions, agents = model.rewards.shape
        measures = self._goal.error.measures
        self._game = _game(model, [measure.dynamics(self._goal.dynamics) for measure in measures])
        self._swaps = _swaps(model, agents + len(measures))
        self._scales = np.array([states / chain.visits.sum() for chain in starts[0].densities.chains])
        self._objective = self._tangents([start.densities.smooth for start in starts])

        zeros = partial(lanes.zeros, len(starts))
        columns = agents + len(measures)
        pieces = len(self._objective.offsets)
        rows = len(self._game.starts) - 1
        self._it = steps.Iterate(
            x=zeros(states, actions),
            velocity=zeros(states, actions),
            barred=zeros(states, actions),
            y=zeros(states, len(self._swaps.share), 2),
            values=zeros(columns, states),
            mu=zeros(columns, states),
            shares=zeros(pieces),
            gain_sizes=zeros(states),
            settings=zeros(5),
        )
        self._scratch = steps.Scratch(
            ahead=zeros(columns, rows),
            flow=zeros(columns, rows),
            shares=zeros(pieces),
            totals=zeros(len(measures)),
            levels=zeros(len(measures), pieces),
            weights=zeros(columns),
            sources=zeros(columns),
            prices=zeros(columns, states),
            q=zeros(columns, actions),
            by_q=zeros(columns, actions),
            point=zeros(actions),
        )
        self.penalty = floats(self._it.settings)[steps.PENALTY]
        self.pace = floats(self._it.settings)[steps.PACE]
        self.adjoint_rate = floats(self._it.settings)[steps.ADJOINT_RATE]
        floats(self._it.barred)[~model.dynamics.allowed] = BARRED
        for lane, start in enumerate(starts):
            self.place(lane, start)
        self._share_out()
        self.penalty[:] = 1.0
        self._advance = _COMPILER.code_for(signature_of(1, *self._tables()), progress)
        self.advance(1, 1.0)  # at a pace of 0 it only measures the gains

    def policy(self, lane: int) -> Floats:
        return np.array(floats(self._it.x)[..., lane])

    def is_finite(self) -> Bools:
        """For each lane."""
        return np.asarray(np.isfinite(floats(self._it.x)).all(axis=(0, 1)))

    def advance(self, count: int, rise: float) -> None:
        """Take `count` steps, over which the penalty grows by the factor `rise`."""
        floats(self._it.settings)[steps.RISE] = rise ** (1 / count)
        self._advance(count, *self._tables())

    def refresh(self) -> None:
        """Take new tangents to a curved error, where the lanes are now."""
        if not self._goal.error.exact and self.is_finite().all():
            self._objective = self._tangents(list(self._densities().T))
            self._share_out()

    def place(self, lane: int, here: Candidate) -> None:
        """Put a lane at rest at a policy, with its exact values and density."""
        it, chains = self._it, here.densities.chains
        floats(it.x)[..., lane] = here.policy
        floats(it.velocity)[..., lane] = 0.0
        agents = here.estimate.values.shape[1]
        floats(it.values)[:agents, :, lane] = here.estimate.values.T
        for m, (chain, price) in enumerate(zip(chains, np.split(here.price, len(chains)), strict=True)):
            mu = self._scales[m] * chain.visits
            total = self._objective.base[m] + self._objective.divisor[m] @ mu
            q = chain.q(np.broadcast_to(len(mu) / total * price[:, None], here.policy.shape))
            floats(it.values)[agents + m, :, lane] = expectation(here.policy, q)
            floats(it.mu)[agents + m, :, lane] = mu

    def pin(self, states: Ints, support: Bools) -> None:
        """Keep these states to the joint actions in their rows of `support`."""
        floats(self._it.barred)[states] = np.where(support, 0.0, BARRED)[..., None]
        floats(self._it.y)[states] = 0.0

    def relax(self, penalty: float) -> None:
        """Lower the penalty to at most this."""
        np.minimum(self.penalty, penalty, out=self.penalty)
        multipliers = floats(self._it.y)
        np.minimum(multipliers, MOST_MULTIPLIER * self.penalty, out=multipliers)
        floats(self._it.mu)[: -len(self._scales)] = 0.0

    def _tables(self) -> tuple[Any, ...]:
        return self._game, self._swaps, self._objective, self._it, self._scratch

    def _densities(self) -> Floats:
        """`(M * S, lanes)`, as the steps have them."""
        objective, mu = self._objective, floats(self._it.mu)[-len(self._scales) :]
        totals = objective.base[:, None] + np.einsum("ms,msl->ml", objective.divisor, mu)
        return np.asarray(mu / totals[:, None]).reshape(-1, mu.shape[2])

    def _tangents(self, densities: list[Floats]) -> steps.Objective:
        goal, states = self._goal, self._model.dynamics.n_states
        found = [goal.error.pieces(density) for density in (densities[:1] if goal.error.exact else densities)]
        slopes, offsets, group = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(group, kind="stable")
        loss_slopes, loss_offsets = goal.losses(self._model.units)
        losses = len(loss_offsets) if goal.serves_preference else 0
        group = np.append(group[order], np.full(losses, group.max() + 1))
        divisor = np.array([measure.divisor(states) for measure in goal.error.measures])
        return steps.Objective(
            slopes=np.array(np.split(slopes[order], len(divisor), axis=1), order="C"),
            sources=self._scales,
            base=np.where(divisor.any(axis=1), 0.0, self._scales),
            divisor=divisor,
            loss_slopes=np.array(loss_slopes[:losses], order="C"),
            offsets=np.append(offsets[order], loss_offsets[:losses]),
            groups=np.searchsorted(group, np.arange(group.max() + 2)),
            cap=float(min(goal.enough / goal.error.unit, BARRED)),
        )

    def _share_out(self) -> None:
        """Give each term's whole share to its largest piece, and share the preference's evenly."""
        objective, shares = self._objective, floats(self._it.shares)
        pieces = objective.slopes.shape[1]
        levels = np.zeros(shares.shape)
        levels[:pieces] = np.hstack(list(objective.slopes)) @ self._densities() + objective.offsets[:pieces, None]
        for group in map(slice, objective.groups[:-1], objective.groups[1:]):
            is_largest = levels[group] == levels[group].max(axis=0)
            shares[group] = is_largest / is_largest.sum(axis=0)


def _game(model: Model, measured: list[Dynamics]) -> steps.Game:
    """The agents' values follow the model's own transitions, and each density those that it is `measured` in."""
    states, actions, agents = model.rewards.shape
    rewards = np.zeros((states, agents + len(measured), actions))
    rewards[:, :agents] = model.rewards.swapaxes(1, 2)
    pairs, row_of = distinct_rows(model.dynamics, *measured)
    moves = {each: each.discount * each.transitions[pairs] for each in (model.dynamics, *measured)}
    links = reduce(operator.add, (each.transitions[pairs] for each in moves))
    rows = np.repeat(np.arange(len(pairs)), np.diff(links.indptr))
    odds = {each: np.asarray(own[rows, links.indices]).ravel() for each, own in moves.items()}
    return steps.Game(
        rewards=rewards,
        row_of=_indices(row_of),
        starts=_indices(links.indptr),
        targets=_indices(links.indices),
        odds=np.array([odds[each] for each in (*[model.dynamics] * agents, *measured)]),
        initial=np.array(model.dynamics.initial),
    )


def _swaps(model: Model, nobody: int) -> steps.Swaps:
    deviations = model.deviations
    row_seat, starts, row, told, played = deviations.entries
    kept = told[starts] < played[starts]  # a swap stands for the rows in both directions
    exists = np.logical_or.reduceat(deviations.possible, starts, axis=1)[:, kept]
    return steps.Swaps(
        agent=_indices(np.where(exists, deviations.seats[:, row_seat[kept]], nobody)),
        share=1 / np.array(deviations.counts)[row_seat[kept]],
        starts=_indices(np.append(0, np.bincount(row)[kept].cumsum())),
        first=_indices(told[kept[row]]),
        second=_indices(played[kept[row]]),
    )


def _indices(table: Any) -> Any:
    """Compiled code need not check an unsigned index for counting from the end."""
    return np.array(table, np.uint32, order="C")
