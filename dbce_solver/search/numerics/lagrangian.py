"""A game and several policies in the form that the compiled `steps` work on.

Importing this module imports Numba, so it is done only when the primal-dual stage runs.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from numba.core import event

from dbce_envs.model.checks import Bools, Floats
from dbce_solver.core.clock import Progress, time_left
from dbce_solver.core.dynamics import Dynamics
from dbce_solver.core.goal import Candidate
from dbce_solver.core.model import Model
from dbce_solver.search.numerics import steps
from dbce_solver.search.numerics.lanes import LaneArray

BARRED = 1e9

COMPILER_PASSES = 150
"""About how many times the compiler reports, for the progress bar."""


class Lagrangian:
    """One search for each of `LANES` starts. Tables of all of them have the lanes as their last axis.

    Attributes:
        penalty, pace: `(LANES,)`, to be set by the caller. The pace scales the steps.
    """

    def __init__(self, model: Model, starts: Sequence[Candidate], progress: Progress) -> None:
        self._model, self._goal = model, starts[0].goal
        states, actions, agents = model.rewards.shape
        self._rewards = np.zeros((states, agents + 1, actions))
        self._rewards[:, :-1] = model.rewards.swapaxes(1, 2)
        self._moves, self._swaps = _moves(model.dynamics, self._goal.dynamics, agents), _swaps(model)
        self._density_scale = states / model.dynamics.mass
        self._objective = self._tangents([start.chain.density for start in starts])

        zeros, pieces, rows = LaneArray.zeros, len(self._objective.offsets), len(self._moves.starts) - 1
        self._it = steps.Iterate(
            x=zeros(states, actions),
            velocity=zeros(states, actions),
            barred=zeros(states, actions),
            y=zeros(states, len(self._swaps.share), 2),
            values=zeros(agents + 1, states),
            mu=zeros(agents + 1, states),
            shares=zeros(pieces),
            gain_sizes=zeros(states),
            settings=zeros(4),
        )
        self._scratch = steps.Scratch(
            ahead=zeros(agents + 1, rows),
            flow=zeros(agents + 1, rows),
            q=zeros(agents + 1, actions),
            by_q=zeros(agents + 1, actions),
            gradient=zeros(actions),
            shares=zeros(pieces),
        )
        self.penalty, self.pace = self._it.settings.floats[steps.PENALTY], self._it.settings.floats[steps.PACE]
        self._it.barred.floats[~model.dynamics.allowed] = BARRED
        for lane, start in enumerate(starts):
            self._place(lane, start)
        self._share_out()
        self.penalty[:] = 1.0
        with _compiler_watched(progress):
            self.advance(1, 1.0)  # at a pace of 0 it only measures the gains

    def policy(self, lane: int) -> Floats:
        return np.array(self._it.x.floats[..., lane])

    def is_finite(self) -> Bools:
        """`(LANES,)`."""
        return np.asarray(np.isfinite(self._it.x.floats).all(axis=(0, 1)))

    def advance(self, count: int, rise: float) -> None:
        """Take `count` steps, over which the penalty grows by the factor `rise`."""
        tables = self._rewards, self._moves, self._swaps, self._objective, self._it, self._scratch
        self._it.settings.floats[steps.RISE] = rise ** (1 / count)
        _advance()(count, *tables)

    def refresh(self) -> None:
        """Take new tangents to a curved error, where the lanes are now."""
        if not self._goal.error.exact and self.is_finite().all():
            self._objective = self._tangents(list(self._it.mu.floats[-1].T / self._density_scale))
            self._share_out()

    def _place(self, lane: int, here: Candidate) -> None:
        """Start a lane from a policy, with its exact values and density."""
        it, costs = self._it, self._model.dynamics.mass * here.price
        it.x.floats[..., lane] = here.policy
        it.values.floats[..., lane] = np.vstack([here.estimate.values.T, here.chain.solve(costs, False)])
        it.mu.floats[-1, :, lane] = self._density_scale * here.chain.density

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
            initial=np.array(dynamics.initial),
            density_scale=self._density_scale,
        )

    def _share_out(self) -> None:
        """Give each term's whole share to its largest piece, and share the preference's evenly."""
        objective, shares = self._objective, self._it.shares.floats
        pieces, states = objective.slopes.shape
        levels = np.zeros(shares.shape)
        levels[:pieces] = objective.slopes @ self._it.mu.floats[-1] / states + objective.offsets[:pieces, None]
        for group in map(slice, objective.groups[:-1], objective.groups[1:]):
            is_largest = levels[group] == levels[group].max(axis=0)
            shares[group] = is_largest / is_largest.sum(axis=0)


def _moves(own: Dynamics, true: Dynamics, agents: int) -> steps.Moves:
    """The agents' values follow their `own` transitions, and the density the `true` ones."""
    probe = np.random.default_rng(0).random(own.n_states)
    marks = own.transitions @ probe + 1j * (true.transitions @ probe)
    _, first, row_of = np.unique(marks, return_index=True, return_inverse=True)
    order = np.argsort(first)
    both = sp.csr_array(own.transitions[first[order]] + 1j * true.transitions[first[order]])
    odds = own.discount * np.array([*[both.data.real] * agents, both.data.imag])
    row_of = np.argsort(order)[row_of].reshape(own.allowed.shape)
    return steps.Moves(_indices(row_of), _indices(both.indptr), _indices(both.indices), odds)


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
