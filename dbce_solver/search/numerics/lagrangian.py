"""A game and several policies in the form that the compiled `steps` work on.

Importing this module imports Numba, so it is done only when the primal-dual stage runs.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from numba.core import event

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.clock import Progress, time_left
from dbce_solver.core.dynamics import Dynamics, distinct_rows
from dbce_solver.core.goal import Candidate
from dbce_solver.core.model import Model
from dbce_solver.search.numerics import lanes, steps
from dbce_solver.search.numerics.lanes import floats

BARRED = 1e9

MOST_MULTIPLIER = 0.05
"""As a share of a penalty that has been lowered. The steps are longer then, and larger ones would throw them off."""

COMPILER_PASSES = 250
"""About how many times the compiler reports, for the progress bar."""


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
        self._game = _game(model, self._goal.dynamics)
        self._swaps = _swaps(model)
        self._density_scale = states / model.dynamics.mass
        self._objective = self._tangents([start.chain.density for start in starts])

        zeros = partial(lanes.zeros, len(starts))
        columns, pieces, rows = agents + 1, len(self._objective.offsets), len(self._game.starts) - 1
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
        with _compiler_watched(progress):
            self.advance(1, 1.0)  # at a pace of 0 it only measures the gains

    def policy(self, lane: int) -> Floats:
        return np.array(floats(self._it.x)[..., lane])

    def is_finite(self) -> Bools:
        """For each lane."""
        return np.asarray(np.isfinite(floats(self._it.x)).all(axis=(0, 1)))

    def advance(self, count: int, rise: float) -> None:
        """Take `count` steps, over which the penalty grows by the factor `rise`."""
        floats(self._it.settings)[steps.RISE] = rise ** (1 / count)
        _advance()(count, self._game, self._swaps, self._objective, self._it, self._scratch)

    def refresh(self) -> None:
        """Take new tangents to a curved error, where the lanes are now."""
        if not self._goal.error.exact and self.is_finite().all():
            self._objective = self._tangents(list(floats(self._it.mu)[-1].T / self._density_scale))
            self._share_out()

    def place(self, lane: int, here: Candidate) -> None:
        """Put a lane at rest at a policy, with its exact values and density."""
        it, costs = self._it, self._model.dynamics.mass * here.price
        floats(it.x)[..., lane] = here.policy
        floats(it.velocity)[..., lane] = 0.0
        floats(it.values)[..., lane] = np.vstack([here.estimate.values.T, here.chain.solve(costs, False)])
        floats(it.mu)[-1, :, lane] = self._density_scale * here.chain.density

    def pin(self, states: Ints, support: Bools) -> None:
        """Keep these states to the joint actions in their rows of `support`."""
        floats(self._it.barred)[states] = np.where(support, 0.0, BARRED)[..., None]
        floats(self._it.y)[states] = 0.0

    def relax(self, penalty: float) -> None:
        """Lower the penalty to at most this."""
        np.minimum(self.penalty, penalty, out=self.penalty)
        multipliers = floats(self._it.y)
        np.minimum(multipliers, MOST_MULTIPLIER * self.penalty, out=multipliers)
        floats(self._it.mu)[:-1] = 0.0

    def _tangents(self, densities: list[Floats]) -> steps.Objective:
        goal, dynamics = self._goal, self._model.dynamics
        found = [goal.error.pieces(density) for density in (densities[:1] if goal.error.exact else densities)]
        slopes, offsets, group = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(group, kind="stable")
        loss_slopes, loss_offsets = goal.losses(self._model.units)
        losses = len(loss_offsets) if goal.serves_preference else 0
        group = np.append(group[order], np.full(losses, group.max() + 1))
        return steps.Objective(
            slopes=np.ascontiguousarray(dynamics.mass * slopes[order]),
            loss_slopes=np.array(loss_slopes[:losses], order="C"),
            offsets=np.append(offsets[order], loss_offsets[:losses]),
            groups=np.searchsorted(group, np.arange(group.max() + 2)),
            cap=float(min(goal.enough / goal.error.unit, BARRED)),
            density_scale=self._density_scale,
        )

    def _share_out(self) -> None:
        """Give each term's whole share to its largest piece, and share the preference's evenly."""
        objective, shares = self._objective, floats(self._it.shares)
        pieces, states = objective.slopes.shape
        levels = np.zeros(shares.shape)
        levels[:pieces] = objective.slopes @ floats(self._it.mu)[-1] / states + objective.offsets[:pieces, None]
        for group in map(slice, objective.groups[:-1], objective.groups[1:]):
            is_largest = levels[group] == levels[group].max(axis=0)
            shares[group] = is_largest / is_largest.sum(axis=0)


def _game(model: Model, true: Dynamics) -> steps.Game:
    """The agents' values follow the model's own transitions, and the density the `true` ones."""
    own = model.dynamics
    states, actions, agents = model.rewards.shape
    rewards = np.zeros((states, agents + 1, actions))
    rewards[:, :-1] = model.rewards.swapaxes(1, 2)
    pairs, row_of = distinct_rows(own, true)
    both = sp.csr_array(own.transitions[pairs] + 1j * true.transitions[pairs])
    return steps.Game(
        rewards=rewards,
        row_of=_indices(row_of),
        starts=_indices(both.indptr),
        targets=_indices(both.indices),
        odds=own.discount * np.array([*[both.data.real] * agents, both.data.imag]),
        initial=np.array(own.initial),
    )


def _swaps(model: Model) -> steps.Swaps:
    deviations = model.deviations
    row_seat, starts, row, told, played = deviations.entries
    kept = told[starts] < played[starts]  # a swap stands for the rows in both directions
    exists = np.logical_or.reduceat(deviations.possible, starts, axis=1)[:, kept]
    return steps.Swaps(
        agent=_indices(np.where(exists, deviations.seats[:, row_seat[kept]], len(deviations.counts))),
        share=1 / np.array(deviations.counts)[row_seat[kept]],
        starts=_indices(np.append(0, np.bincount(row)[kept].cumsum())),
        first=_indices(told[kept[row]]),
        second=_indices(played[kept[row]]),
    )


def _indices(table: Any) -> Any:
    """Compiled code need not check an unsigned index for counting from the end."""
    return np.array(table, np.uint32, order="C")


@cache
def _advance() -> Any:
    return steps.compiled()


class _Watcher(event.Listener):
    def __init__(self, progress: Progress) -> None:
        self._progress, self._passes = progress, 0

    def on_start(self, _: Any) -> None:
        self._passes += 1
        self._progress("Compiling, which is done once", min(self._passes / COMPILER_PASSES, 1.0))
        time_left()

    def on_end(self, _: Any) -> None:
        """Only the starts are counted."""


@contextmanager
def _compiler_watched(progress: Progress) -> Iterator[None]:
    """Between the compiler's passes, report progress and keep the deadline."""
    with event.install_listener("numba:run_pass", _Watcher(progress)):
        yield
