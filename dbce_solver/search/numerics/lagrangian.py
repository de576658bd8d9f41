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
from dbce_solver.problem.candidate import Candidate
from dbce_solver.problem.deviations import Deviations
from dbce_solver.problem.model import Model
from dbce_solver.problem.objective import Epigraph
from dbce_solver.problem.quantities import Quantities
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
        ceiling: for each lane, the largest multiplier of a regret. At first there is none.
    """

    def __init__(self, starts: Sequence[Candidate], progress: Progress) -> None:
        problem = starts[0].problem
        model, self._objective = problem.model, problem.objective
        states, actions, self._agents = model.rewards.shape
        self._allowed = model.dynamics.allowed
        self._measures = self._objective.quantities.measures
        self._game = _game(model, [measure.dynamics(problem.dynamics) for measure in self._measures])
        columns = self._agents + len(self._measures)
        self._swaps = _swaps(model.deviations, columns)
        self._scales = np.array([states / starts[0].occupancies.chain(each).visits.sum() for each in self._measures])
        points = [self._objective.quantities.smooth(start.occupancies) for start in starts]
        self._take_pieces(points)

        zeros = partial(lanes.zeros, len(starts))
        pieces, rows = len(self._pieces.offsets), len(self._game.starts) - 1
        self._it = steps.Iterate(
            x=zeros(states, actions),
            velocity=zeros(states, actions),
            barred=zeros(states, actions),
            y=zeros(states, model.deviations.n_rows),
            values=zeros(columns, states),
            mu=zeros(columns, states),
            shares=zeros(pieces),
            limit_weights=zeros(len(self._objective.limits)),
            gain_sizes=zeros(states),
            penalty=zeros(1),
            pace=zeros(1),
            adjoint_rate=zeros(1),
            ceiling=zeros(1),
        )
        product = model.deviations.product
        self._factors = steps.Factors(
            parts=_indices(product.parts),
            starts=np.cumsum([0, *product.sizes]),
            chances=zeros(len(product.factor)),
            fitted=zeros(len(product.factor)),
        )
        self._scratch = steps.Scratch(
            ahead=zeros(columns, rows),
            flow=zeros(columns, rows),
            shares=zeros(pieces),
            weights=zeros(pieces),
            totals=zeros(len(self._measures)),
            levels=zeros(len(self._measures), pieces),
            prices=zeros(columns, states),
            regrets=zeros(model.deviations.n_rows),
            odds=zeros(model.deviations.n_rows),
            q=zeros(columns, actions),
            by_q=zeros(columns, actions),
            point=zeros(actions),
        )
        self.penalty = floats(self._it.penalty)[0]
        self.pace = floats(self._it.pace)[0]
        self.adjoint_rate = floats(self._it.adjoint_rate)[0]
        self.ceiling = floats(self._it.ceiling)[0]
        self.ceiling[:] = np.inf
        floats(self._it.barred)[~self._allowed] = BARRED
        self._share_out(points)
        for lane, start in enumerate(starts):
            self.place(lane, start)
        self.penalty[:] = 1.0
        self._advance = _COMPILER.code_for(signature_of(1, 1.0, *self._tables()), progress)
        self.advance(1, 1.0)  # at a pace of 0 it only measures the gains

    def policy(self, lane: int) -> Floats:
        return np.array(floats(self._it.x)[..., lane])

    def is_finite(self) -> Bools:
        """For each lane."""
        return np.asarray(np.isfinite(floats(self._it.x)).all(axis=(0, 1)))

    def is_at_the_ceiling(self, lane: int) -> Bools:
        """`(S,)`: the states that have a multiplier there, or all but."""
        return np.asarray((floats(self._it.y)[..., lane] > 0.9 * self.ceiling[lane]).any(axis=1))

    def alone(self, lane: int, here: Candidate, progress: Progress) -> "Lagrangian":
        """One lane, which is `here`, as a search by itself. Its steps are then quicker."""
        single = Lagrangian([here], progress)
        for name in ("y", "mu", "limit_weights", "penalty"):
            floats(getattr(single._it, name))[..., 0] = floats(getattr(self._it, name))[..., lane]
        single.place(0, here)
        return single

    def advance(self, count: int, rise: float) -> None:
        """Take `count` steps, over which the penalty grows by the factor `rise`."""
        self._advance(count, rise ** (1 / count), *self._tables())

    def refresh(self) -> None:
        """Take new tangents to a curve, where the lanes are now."""
        if self._objective.is_curved and self.is_finite().all():
            points = [self._quantities(lane) for lane in range(len(self.pace))]
            self._take_pieces(points)
            self._share_out(points)

    def place(self, lane: int, here: Candidate) -> None:
        """Put a lane at rest at a policy, with its exact values and density."""
        it, epigraph = self._it, self._epigraph
        floats(it.x)[..., lane] = here.policy
        floats(it.velocity)[..., lane] = 0.0
        floats(it.values)[: self._agents, :, lane] = here.estimate.values.T
        aim_weights = np.append(floats(it.limit_weights)[:, lane], 1.0)
        weights = aim_weights[epigraph.aim[epigraph.term]] * floats(it.shares)[:, lane]
        for m, (measure, costs) in enumerate(self._objective.quantities.costs(weights[None] @ epigraph.slopes).items()):
            chain = here.occupancies.chain(measure)
            mu = self._scales[m] * chain.visits
            q = chain.q(np.broadcast_to(len(mu) / self._total(m, mu) * costs[..., 0], here.policy.shape))
            floats(it.values)[self._agents + m, :, lane] = expectation(here.policy, q)
            floats(it.mu)[self._agents + m, :, lane] = mu

    def pin(self, states: Ints, support: Bools) -> None:
        """Keep these states to the joint actions in their rows of `support`."""
        floats(self._it.barred)[states] = np.where(support & self._allowed[states], 0.0, BARRED)[..., None]
        floats(self._it.y)[states] = 0.0

    def relax(self, penalty: float) -> None:
        """Lower the penalty to at most this."""
        if (self.penalty <= penalty).all():
            return
        np.minimum(self.penalty, penalty, out=self.penalty)
        multipliers = floats(self._it.y)
        np.minimum(multipliers, MOST_MULTIPLIER * self.penalty, out=multipliers)
        floats(self._it.mu)[: self._agents] = 0.0

    def _tables(self) -> tuple[Any, ...]:
        return self._game, self._swaps, self._factors, self._pieces, self._it, self._scratch

    def _total(self, measure: int, mu: Floats) -> float:
        return float(self._pieces.base[measure] + self._pieces.divisor[measure] @ mu)

    def _quantities(self, lane: int) -> Floats:
        """As the steps have them."""
        visits = floats(self._it.mu)[self._agents :, :, lane]
        densities = {each: visits[m] / self._total(m, visits[m]) for m, each in enumerate(self._measures)}
        return self._objective.quantities.totals(densities, self.policy(lane))

    def _take_pieces(self, points: list[Floats]) -> None:
        """Those of the epigraph, with tangents to any curve at each of the `points`."""
        objective = self._objective
        epigraph = objective.epigraph(points[0])
        for x in points[1:] if objective.is_curved else ():
            epigraph = epigraph.joined(objective.epigraph(x).of_terms(objective.curved_terms))
        self._epigraph = epigraph.sorted()
        self._pieces = _pieces(objective.quantities, self._epigraph, self._scales, self._game.row_of.shape)

    def _share_out(self, points: list[Floats]) -> None:
        """Give each term's whole share to its highest pieces."""
        epigraph = self._epigraph
        for lane, x in enumerate(points):
            levels = epigraph.levels(x)
            is_highest = levels == epigraph.highest(levels)[epigraph.term]
            floats(self._it.shares)[:, lane] = is_highest / np.bincount(epigraph.term, is_highest)[epigraph.term]


def _pieces(quantities: Quantities, epigraph: Epigraph, sources: Floats, shape: tuple[int, int]) -> steps.Pieces:
    by_state, by_step, owners = np.zeros((len(sources), len(epigraph.term), shape[0])), [], []
    for p, slope in enumerate(epigraph.slopes):
        for m, costs in enumerate(quantities.costs(slope[None]).values()):
            if costs.shape[1] == 1:
                by_state[m, p] = costs[:, 0, 0]
            else:
                by_step.append(costs[..., 0])
                owners.append((m, p))
    divisor = np.array([measure.divisor(shape[0]) for measure in quantities.measures])
    return steps.Pieces(
        by_state=by_state,
        by_step=np.array(by_step).reshape(-1, *shape),
        step_owners=np.array(owners, np.intp).reshape(-1, 2),
        offsets=epigraph.offsets,
        terms=np.searchsorted(epigraph.term, np.arange(len(epigraph.aim) + 1)),
        aims=np.searchsorted(epigraph.aim[epigraph.term], np.arange(len(epigraph.caps) + 1)),
        caps=epigraph.caps[:-1].copy(),
        sources=sources,
        base=np.where(divisor.any(axis=1), 0.0, sources),
        divisor=divisor,
    )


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


def _swaps(deviations: Deviations, nobody: int) -> steps.Swaps:
    """The entries of the deviations, with each swap beside its opposite. The two share their gains."""
    row, seat, told, played = deviations.entries
    actions = deviations.allowed.shape[1]
    keys = told * actions + played
    order = np.argsort(keys)
    opposite = order[np.searchsorted(keys, played * actions + told, sorter=order)]

    kept = np.flatnonzero(told < played)
    rows = np.column_stack([row[kept], row[opposite[kept]]])
    starts = np.flatnonzero(np.diff(rows, axis=0, prepend=-1).any(axis=1))
    exists = np.logical_or.reduceat(deviations.possible[:, kept], starts, axis=1)
    seats = seat[kept[starts]]
    return steps.Swaps(
        agent=_indices(np.where(exists, deviations.seats[:, seats], nobody)),
        slack=np.full(len(deviations.counts), deviations.kind.slack, float),
        share=1 / np.array(deviations.counts)[seats],
        rows=_indices(rows[starts]),
        starts=_indices(np.append(starts, len(kept))),
        first=_indices(told[kept]),
        second=_indices(played[kept]),
    )


def _indices(table: Any) -> Any:
    """Compiled code need not check an unsigned index for counting from the end."""
    return np.array(table, np.uint32, order="C")
