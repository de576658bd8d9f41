"""Projected primal-dual steps on the augmented Lagrangian, compiled. Each costs about as much as the transitions.

For the regrets `R(x)` of the policy `x`, their multipliers `y` and a penalty `c`, a step is

    m = max(y + c R / size, 0),      x <- project(x - stride * gradient / c),      y <- y + rate * (m - y),

with the gradient of `objective + m . R`. It has a direct part, the gains weighted by `m`, and a part that prices how Q
moves: with `w` the derivative of `m . R` by Q, the adjoint `mu` solves

    mu = discount * P' (w + mu x) + sources,      and that part is the sum over agents of  mu(s) Q(s, a).

The error is the value of one more "agent", the last, who is paid the density's price and whose `mu` is the density.
Neither the values nor the adjoint are solved for: each step moves them part of the way to their next sweep.

Every number that belongs to a search has `LANES` copies; see `lanes`. The constants were tuned together, by the error
and regret that a fixed number of steps reach on random and structured games of 8 to 160 states.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numba

from dbce_solver.search.numerics.lanes import lanes

STRIDE, MOMENTUM, RATE = 2.1, 0.26, 0.1

VALUE_RATE, ADJOINT_RATE = 0.78, 0.25
"""The share of the way to the next sweep. All the way, they would ring in a chain that has cycles."""

LEAST_SIZE, SIZE_OF_GAINS, SIZE_OF_ODDS = 0.2, 0.84, 3.0
"""A regret's `size` stands for its squared slope: by the policy through the gains, and by Q through its odds."""

OBJECTIVE_STIFFNESS = 0.4
"""The penalty on the objective's own rows, as a share of that on regrets."""

TINY = 1e-30
"""Keeps what decays from reaching the floats near 0 on which processors are slow."""

Table = Any
"""An array. Numba checks the types of compiled code itself."""

# The steps allocate nothing, so they need no reference counts. Wrappers that nobody calls would double the compiling.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_inner: Callable[[Any], Any] = numba.njit(**_INNER_OPTIONS)


class Moves(NamedTuple):
    """The `D` distinct rows of the transitions, discounted, for each of the `C = N + 1` agents."""

    row_of: Table  # (S, A)
    starts: Table  # (D + 1,)
    targets: Table  # (links,)
    odds: Table  # (C, links)


class Swaps(NamedTuple):
    """The `K` pairs of actions that a seat can swap, with an entry for each choice of the others."""

    agent: Table  # (S, K); the error's "agent" where one of the two actions does not exist
    share: Table  # (K,): 1 over the seat's number of actions
    starts: Table  # (K + 1,)
    first: Table  # (entries,): the joint action with the one action
    second: Table  # (entries,): and with the other


class Objective(NamedTuple):
    """Each term of the error, and the preference, is the largest of a group of affine pieces."""

    slopes: Table  # (P, S), by the density with a mean of 1
    loss_slopes: Table  # (L, N), by the values from the start; with none, the objective is the error
    offsets: Table  # (P + L,)
    groups: Table  # where each group starts, and the last ends
    cap: float  # on the error, if the objective is the preference
    initial: Table  # (S,)
    density_scale: float  # makes the density's mean 1


class Iterate(NamedTuple):
    """What the steps change, in lanes."""

    x: Table  # (S, A)
    velocity: Table  # (S, A)
    barred: Table  # (S, A): huge where a joint action does not exist
    y: Table  # (S, K, 2)
    values: Table  # (C, S)
    mu: Table  # (C, S)
    shares: Table  # (P + L,): the multipliers of the pieces
    gain_sizes: Table  # (S,)
    settings: Table  # by the indices below


PENALTY, RISE, PACE, CAP_MULTIPLIER = range(4)


class Scratch(NamedTuple):
    ahead: Table  # (C, D): the values after each row of the transitions
    flow: Table  # (C, D): the adjoint that leaves by each
    q: Table  # (C, A)
    by_q: Table  # (C, A)
    gradient: Table  # (A,)
    shares: Table  # (P + L,)


@_inner
def _project(point: Table, first: int, last: int) -> None:
    """Put a slice on the simplex: cut all entries by the same amount, found by Newton's method, and clip them at 0."""
    cut = point[first]
    for k in range(first + 1, last):
        cut = max(cut, point[k])
    cut -= 1.0
    for _ in range(3):
        excess = lanes(-1.0)
        count = lanes(0.0)
        for k in range(first, last):
            is_above = point[k] > cut
            excess += is_above * point[k]
            count += is_above
        cut = excess / count
    total = lanes(0.0)
    for k in range(first, last):
        point[k] = max(point[k] - cut, 0.0)
        total += point[k]
    scale = 1.0 / total
    for k in range(first, last):
        point[k] *= scale


@_inner
def _weigh_objective(objective: Objective, it: Iterate, shares: Table) -> Any:
    """Fill in the pieces' `shares` for this step, and return the weight of the error.

    The shares climb by the same rule as the regrets' multipliers, so a kink is held and not crossed back and forth.
    """
    pieces, states = objective.slopes.shape
    losses, agents = objective.loss_slopes.shape
    squares = lanes(0.0)
    for s in range(states):
        squares += it.mu[agents, s] * it.mu[agents, s]
    stiffness = OBJECTIVE_STIFFNESS * float(states) * it.settings[PENALTY] / squares

    error = lanes(0.0)
    for p in range(pieces):
        level = lanes(0.0)
        for s in range(states):
            level += objective.slopes[p, s] * it.mu[agents, s]
        shares[p] = level / float(states) + objective.offsets[p]
        error += shares[p] * it.shares[p]
    weight = lanes(1.0)
    if losses:
        weight = max(it.settings[CAP_MULTIPLIER] + stiffness * (error - objective.cap), TINY)
        it.settings[CAP_MULTIPLIER] += RATE * (weight - it.settings[CAP_MULTIPLIER])
    for p in range(pieces):
        shares[p] = it.shares[p] + stiffness / max(weight, 1.0) * shares[p]

    for k in range(losses):
        level = lanes(objective.offsets[pieces + k])
        for i in range(agents):
            for s in range(states):
                level += objective.loss_slopes[k, i] * objective.initial[s] * it.values[i, s]
        shares[pieces + k] = it.shares[pieces + k] + stiffness * level

    for group in range(len(objective.groups) - 1):
        _project(shares, objective.groups[group], objective.groups[group + 1])
    for p in range(pieces + losses):
        it.shares[p] += RATE * (shares[p] + TINY - it.shares[p])
    return weight


@_inner
def _price_regrets(s: int, swaps: Swaps, it: Iterate, q: Table, by_q: Table, gradient: Table) -> None:
    """Move the multipliers of a state's regrets, and add their slopes by the policy and by Q."""
    penalty = it.settings[PENALTY]
    rate = RATE * it.settings[PACE]
    size = LEAST_SIZE + SIZE_OF_GAINS * it.gain_sizes[s]
    gain_size = lanes(0.0)
    for k in range(len(swaps.share)):
        i = swaps.agent[s, k]
        if i == len(q) - 1:
            continue
        forth = back = odds_forth = odds_back = squares = lanes(0.0)
        for e in range(swaps.starts[k], swaps.starts[k + 1]):
            a = swaps.first[e]
            b = swaps.second[e]
            gain = q[i, b] - q[i, a]
            forth += it.x[s, a] * gain
            back -= it.x[s, b] * gain
            odds_forth += it.x[s, a]
            odds_back += it.x[s, b]
            squares += gain * gain
        gain_size += swaps.share[k] * squares
        m_forth = max(it.y[s, k, 0] + penalty * forth / (size + SIZE_OF_ODDS * odds_forth * odds_forth), TINY)
        m_back = max(it.y[s, k, 1] + penalty * back / (size + SIZE_OF_ODDS * odds_back * odds_back), TINY)
        it.y[s, k, 0] += rate * (m_forth - it.y[s, k, 0])
        it.y[s, k, 1] += rate * (m_back - it.y[s, k, 1])
        for e in range(swaps.starts[k], swaps.starts[k + 1]):
            a = swaps.first[e]
            b = swaps.second[e]
            gain = q[i, b] - q[i, a]
            shift = m_forth * it.x[s, a] - m_back * it.x[s, b]
            gradient[a] += m_forth * gain
            gradient[b] -= m_back * gain
            by_q[i, b] += shift
            by_q[i, a] -= shift
    it.gain_sizes[s] = gain_size


def advance(
    steps: int, rewards: Table, moves: Moves, swaps: Swaps, objective: Objective, it: Iterate, work: Scratch
) -> None:
    """Take so many steps, and raise the penalty after each. `rewards` `(S, C, A)` are 0 for the error."""
    states, columns, actions = rewards.shape
    pieces, last = len(objective.slopes), columns - 1
    q, by_q, gradient = work.q, work.by_q, work.gradient
    for _ in range(steps):
        error_weight = _weigh_objective(objective, it, work.shares)
        stride = STRIDE * it.settings[PACE] / it.settings[PENALTY]

        for c in range(columns):
            for d in range(len(moves.starts) - 1):
                ahead = lanes(0.0)
                for k in range(moves.starts[d], moves.starts[d + 1]):
                    ahead += moves.odds[c, k] * it.values[c, moves.targets[k]]
                work.ahead[c, d] = ahead
                work.flow[c, d] = lanes(0.0)

        for s in range(states):
            price = lanes(0.0)
            for p in range(pieces):
                price += objective.slopes[p, s] * work.shares[p]
            for a in range(actions):
                gradient[a] = lanes(0.0)
            for c in range(columns):
                mu = it.mu[c, s]
                weight = mu * error_weight if c == last else mu
                value = price if c == last else lanes(0.0)
                for a in range(actions):
                    worth = work.ahead[c, moves.row_of[s, a]] + rewards[s, c, a]
                    q[c, a] = worth
                    value += worth * it.x[s, a]
                    by_q[c, a] = mu * it.x[s, a]
                    gradient[a] += weight * worth
                it.values[c, s] += VALUE_RATE * (value - it.values[c, s])
            _price_regrets(s, swaps, it, q, by_q, gradient)
            for c in range(columns):
                for a in range(actions):
                    work.flow[c, moves.row_of[s, a]] += by_q[c, a]

            for a in range(actions):
                gradient[a] = it.x[s, a] - stride * gradient[a] + MOMENTUM * it.velocity[s, a] - it.barred[s, a]
            _project(gradient, 0, actions)
            for a in range(actions):
                it.velocity[s, a] = gradient[a] - it.x[s, a]
                it.x[s, a] = gradient[a]

        for c in range(columns):
            source = lanes(objective.density_scale if c == last else 0.0)
            for k in range(0 if c == last else len(objective.loss_slopes)):
                source += float(states) * objective.loss_slopes[k, c] * work.shares[pieces + k]
            for s in range(states):
                it.mu[c, s] += ADJOINT_RATE * (source * objective.initial[s] + TINY - it.mu[c, s])
            for d in range(len(moves.starts) - 1):
                flow = ADJOINT_RATE * work.flow[c, d]
                for k in range(moves.starts[d], moves.starts[d + 1]):
                    it.mu[c, moves.targets[k]] += moves.odds[c, k] * flow
        it.settings[PENALTY] *= it.settings[RISE]


def compiled() -> Any:
    """`advance` as machine code, which Numba makes at the first call or reads from its cache."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(advance)
    except RuntimeError:
        message = "No folder can hold the compiled search, so every process compiles it again. Set NUMBA_CACHE_DIR."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
        return numba.njit(**_OPTIONS)(advance)
