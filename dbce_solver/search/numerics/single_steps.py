"""The primal-dual steps of `steps`, for one policy of a large game, in NumPy.

They differ in taking two full sweeps of the values and of the adjoint in each step. That makes them stable enough to
reach the last digits, which the compiled steps leave to the interior-point method. Tables have the states last, so
that NumPy's inner loops are long.
"""

import math

import numpy as np
import scipy.sparse as sp

from dbce_envs.model.checks import Bools, Floats, Ints
from dbce_solver.core.goal import Candidate
from dbce_solver.core.model import Model
from dbce_solver.search.numerics.assembly import MOST_ENTRIES

SWEEPS = 2
STRIDE, MOMENTUM, RATE = 2.0, 0.5, 0.15


def step_work(model: Model) -> float:
    """The cost of one step; see `Clock`. It is infinite if the multipliers and transitions would not fit in memory."""
    pairs, agents, links = model.dynamics.allowed.size, model.rewards.shape[2], model.dynamics.transitions.nnz
    multipliers = model.dynamics.n_states * sum(count**2 for count in model.deviations.counts)
    if multipliers + (agents + 1) * links > MOST_ENTRIES:
        return math.inf
    return float(2.5e-4 + 7e-9 * (agents + 1) * links + 1.7e-9 * pairs * (sum(model.deviations.counts) + 8 * agents))


class SingleSteps:
    """If the goal serves a preference, that is the objective, and the error must stay below its cap.

    Attributes:
        pace: scales the steps.
    """

    def __init__(self, model: Model, start: Candidate) -> None:
        cap = start.goal.enough if start.goal.serves_preference else None
        dynamics, deviations = model.dynamics, model.deviations
        states, actions, agents = model.rewards.shape
        self._model = model
        self.pace = 1.0
        by_action = np.arange(states * actions).reshape(states, actions).T.ravel()
        self._ahead = dynamics.discount * _moves(model, by_action, start.goal.dynamics.transitions)
        self._back = sp.csr_array(self._ahead.T)
        self._rewards = np.zeros((agents + 1, actions, states))
        self._rewards[:-1] = deviations.seated(model.rewards).T
        self._having = {k: deviations.matrix(np.arange(actions)[None], k)[0] for k in deviations.choosing}
        self._y = {k: np.zeros((len(having), len(having), states)) for k, having in self._having.items()}
        self._barred = np.where(dynamics.allowed.T, 0.0, 1e9)
        self._mu = np.zeros((agents + 1, states))
        self._aims = Aims(model, start, cap)
        self.restart(start)

    @property
    def policy(self) -> Floats:
        return np.ascontiguousarray(self._x.T)

    def restart(self, here: Candidate) -> None:
        """Go on from a policy, with its exact values and density, and with steps sized for its gains."""
        estimate, deviations = here.estimate, self._model.deviations
        self._x = np.ascontiguousarray(here.policy.T)
        self._velocity = np.zeros(self._x.shape)
        self._aims.refresh(here)
        self._rewards[-1] = self._aims.price
        own = here.chain.values(self._rewards[-1].T)
        self._values = np.vstack([deviations.seated(estimate.values).T, own])
        self._mu[-1] = here.chain.density * self._aims.per_state
        # A state's regrets count in units of its gains, so that one step length suits all states.
        q = np.where(deviations.allowed[..., None], estimate.seated_q, np.nan)
        sizes = np.full(len(q), 1e-12)
        for seat, having in self._having.items():
            rows = np.ma.masked_invalid(q[:, :, seat][:, having])
            sizes += 2 * (rows.var(axis=1) * rows.count(axis=1)).sum(axis=1).filled(0)
        self._weights = 1 / np.maximum(sizes, max(float(np.median(sizes)), 0.1))

    def pin(self, states: Ints, support: Bools) -> None:
        """Keep these states to the joint actions in their rows of `support`."""
        self._barred[:, states] = np.where(support.T, 0.0, 1e9)
        for y in self._y.values():
            y[:, :, states] = 0

    def relax(self, penalty: float) -> None:
        """Prepare for a fall to this penalty. It lengthens the steps, which large multipliers would throw off."""
        for y in self._y.values():
            np.minimum(y, penalty / 20, out=y)
        self._mu[:-1] = 0.0

    def step(self, penalty: float) -> None:
        x, shape = self._x, self._rewards.shape
        for _ in range(SWEEPS):
            q = (self._ahead @ self._values.ravel()).reshape(shape)
            q += self._rewards
            self._values = np.einsum("nas,as->ns", q, x)

        gradient, by_q, stiffness = np.zeros(x.shape), self._mu[:, None] * x, penalty * self._weights
        for seat, having in self._having.items():
            odds, worth, y = x[having], q[seat][having], self._y[seat]
            m = np.einsum("acs,bcs->abs", odds, worth)
            obeying = m.reshape(-1, shape[2])[:: len(having) + 1]
            m -= obeying.copy()[:, None]
            m *= stiffness
            m += y
            np.maximum(m, 0, out=m)
            y += self.pace * RATE * (m - y)
            obeying -= m.sum(axis=1)
            gradient[having] += np.einsum("abs,bcs->acs", m, worth)
            by_q[seat][having] += np.einsum("abs,acs->bcs", m, odds)

        weight, sources = self._aims.advance(self._mu[-1], self._values[:-1], penalty)
        self._rewards[-1] = self._aims.price
        for sweep in range(SWEEPS):
            last, self._mu = self._mu, (self._back @ by_q.ravel()).reshape(sources.shape) + sources
            if sweep < SWEEPS - 1:
                by_q += (self._mu - last)[:, None] * x
        gradient += np.einsum("nas,ns->as", q[:-1], self._mu[:-1]) + q[-1] * (weight * self._mu[-1])

        gradient *= -self.pace * STRIDE / penalty
        self._x = _projected(x + gradient + MOMENTUM * self._velocity - self._barred, x > 0)
        self._velocity = self._x - x


class Aims:
    """The objective, as a price on the density and a weight on each agent's value.

    Each term of the error, and the preference, is the largest of some pieces. Their shares climb by the same rule as
    the regrets' multipliers, so a kink is held and not crossed back and forth.
    """

    def __init__(self, model: Model, start: Candidate, cap: float | None) -> None:
        self._model, self._goal, self._cap = model, start.goal, cap
        self.per_state = model.dynamics.n_states / model.dynamics.mass  # makes the mean density 1
        self._loss_slopes, self._loss_offsets = start.goal.losses(model.units)
        self._loss_shares = np.full(len(self._loss_offsets), 1 / len(self._loss_offsets))
        self._shares, self._weight = np.zeros(0), 0.0
        self._sources = np.zeros((model.rewards.shape[2] + 1, model.dynamics.n_states))
        self._sources[-1] = self.per_state * model.dynamics.initial

    def refresh(self, here: Candidate) -> None:
        """Take tangents here, and find how strongly the policy moves them."""
        density = here.chain.density
        self._pieces = slopes, offsets, term = self._goal.error.pieces(density)
        self._terms = [np.flatnonzero(term == k) for k in range(term.max() + 1)]
        if not len(self._shares):
            self._shares = _shares(np.zeros(len(term)), 1e9 * (slopes @ density + offsets), self._terms)
        self.price = self._goal.dynamics.mass * self._shares @ slopes
        self._give = 2 / np.mean((density * self.per_state) ** 2) / 5

    def advance(self, density: Floats, values: Floats, penalty: float) -> tuple[float, Floats]:
        """The weight of the error, and the adjoint's sources `(N + 1, S)`."""
        (slopes, offsets, _), dynamics, stiffness = self._pieces, self._goal.dynamics, penalty * self._give
        levels, weight = slopes @ density / self.per_state + offsets, 1.0
        if self._cap is not None:
            over = self._shares @ levels - self._cap / self._goal.error.unit
            weight = max(self._weight + stiffness * over, 0.0) if np.isfinite(over) else 0.0
            self._weight += RATE * (weight - self._weight)
            starts = dynamics.initial @ self._model.deviations.by_agent(values.T)
            shares = _shares(self._loss_shares, stiffness * (self._loss_slopes @ starts + self._loss_offsets), None)
            self._loss_shares += RATE * (shares - self._loss_shares)
            by_agent = dynamics.n_states * shares @ self._loss_slopes
            self._sources[:-1] = by_agent[self._model.deviations.seats.T] * dynamics.initial
        shares = _shares(self._shares, stiffness / max(weight, 1.0) * levels, self._terms)
        self._shares += RATE * (shares - self._shares)
        self.price = dynamics.mass * shares @ slopes
        return weight, self._sources


def _shares(shares: Floats, levels: Floats, groups: list[Ints] | None) -> Floats:
    """`shares + levels`, with each group of them projected on a simplex."""
    found = shares + levels
    for group in groups or [np.arange(len(found))]:
        ranked = np.sort(found[group])[::-1]
        found[group] = np.maximum(found[group] - ((ranked.cumsum() - 1) / np.arange(1, len(group) + 1)).max(), 0)
    return found


def _projected(point: Floats, guess: Bools) -> Floats:
    """Each column on the simplex, by Newton's method for the cut from a `guess` at its support."""
    point -= point.max(axis=0)
    cut = np.maximum((np.einsum("as,as->s", point, guess) - 1) / guess.sum(axis=0), -1)
    for _ in range(2):
        above = point > cut
        cut = (np.einsum("as,as->s", point, above) - 1) / above.sum(axis=0)
    point -= cut
    np.maximum(point, 0, out=point)
    point /= point.sum(axis=0)
    return point


def _moves(model: Model, pairs: Ints, of_density: sp.csr_array) -> sp.csr_array:
    """From the seats' values and the error's `(N + 1, S)`, to their means after each of `pairs` `(N + 1, A, S)`."""
    states, actions, agents = model.rewards.shape
    moves, seats = model.dynamics.transitions[pairs], model.deviations.seats
    origin, seat_of = np.repeat(pairs // actions, np.diff(moves.indptr)), np.argsort(seats)
    shape, own = (len(pairs), (agents + 1) * states), of_density[pairs]
    columns = (seat_of[moves.indices, seats[origin, k]] * states + moves.indices for k in range(agents))
    blocks = [sp.csr_array((moves.data, column.astype(np.int32), moves.indptr), shape) for column in columns]
    return sp.csr_array(
        sp.vstack([*blocks, sp.csr_array((own.data, own.indices + agents * states, own.indptr), shape)])
    )
