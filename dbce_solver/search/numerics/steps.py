"""Projected primal-dual steps on the augmented Lagrangian, compiled. Each costs about as much as the transitions.

For the regrets `R(x)` of the policy `x`, their multipliers `y` and a penalty `c`, a step is

    m = max(y + c R / size, 0),      x <- project(x - stride * gradient / c),      y <- y + rate * (m - y),

with the gradient of `objective + m . R`. It has a direct part, the gains weighted by `m`, and a part that prices how Q
moves: with `w` the derivative of `m . R` by Q, the adjoint `mu` solves

    mu = discount * P' (w + mu x) + sources,      and that part is the sum over agents of  mu(s) Q(s, a).

Each measure of the objective is one more "agent", who pays the price of its quantities and whose `mu` is its visits.
Neither the values nor the adjoint are solved for: each step moves them part of the way to their next sweep. The
adjoint moves before the policy does, and the values after it. With either a step late, the last digits would ring.

The same code runs one search on plain arrays, or `LANES` searches side by side; see `lanes`. The constants were tuned
together, by the error and regret that a fixed number of steps reach on random and structured games of 3 to 200 states.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from numba.extending import register_jitable

from dbce_solver.search.numerics.lanes import filled

STRIDE, MOMENTUM, RATE = 1.7, 0.5, 0.2

VALUE_RATE = 0.9
"""The share of the way to the next sweep. All the way, they would ring in a chain that has cycles."""

LEAST_SIZE, SIZE_OF_GAINS, SIZE_OF_ODDS = 0.2, 0.84, 6.0
"""A regret's `size` stands for its squared slope: by the policy through the gains, and by Q through its odds."""

OBJECTIVE_STIFFNESS, OBJECTIVE_RATE = 0.4, 0.1
"""The penalty on the objective's own rows, as a share of that on regrets; and the rate of their multipliers."""

TINY = 1e-30
"""Keeps what decays from reaching the floats near 0 on which processors are slow."""

Table = Any
"""An array. Numba checks the types of compiled code itself."""

# The steps allocate nothing, so they need no reference counts. Wrappers that nobody calls would double the compiling.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_inner: Callable[[Any], Any] = register_jitable(no_cpython_wrapper=True, **OPTIONS)


class Game(NamedTuple):
    """The rewards, and the `D` distinct rows of the transitions, discounted, for the `N` agents and `M` measures."""

    rewards: Table  # (S, C, A), with C = N + M; 0 for a measure
    row_of: Table  # (S, A)
    starts: Table  # (D + 1,)
    targets: Table  # (links,)
    odds: Table  # (C, links)
    initial: Table  # (S,)


class Swaps(NamedTuple):
    """The `K` pairs of actions that a seat can swap either way, with an entry for each choice of the others."""

    agent: Table  # (S, K); C where one of the two actions does not exist
    slack: Table  # (N,)
    share: Table  # (K,): 1 over the seat's number of actions
    rows: Table  # (K, 2): the rows of the swap from the first action, and from the second
    starts: Table  # (K + 1,)
    first: Table  # (entries,): the joint action with the one action
    second: Table  # (entries,): and with the other


class Factors(NamedTuple):
    """Those of the policy's `Product`, and room for one state's chances."""

    parts: Table  # (A, F)
    starts: Table  # (F + 1,)
    chances: Table  # (M,)
    fitted: Table  # (M,)


class Pieces(NamedTuple):
    """The objective's `Epigraph`, with each piece as a cost of the steps in each measure.

    A measure's density is `mu / (base + divisor . mu)`. The `J` costs that depend on the joint action are listed apart.
    """

    by_state: Table  # (M, P, S)
    by_step: Table  # (J, S, A)
    step_owners: Table  # (J, 2): the measure and the piece of each
    offsets: Table  # (P,)
    terms: Table  # where each term's pieces start, and the last's end
    aims: Table  # likewise for the aims
    caps: Table  # of the limits
    sources: Table  # (M,): they give each `mu` a mean of about 1
    base: Table  # (M,)
    divisor: Table  # (M, S)


class Iterate(NamedTuple):
    """What the steps change."""

    x: Table  # (S, A)
    velocity: Table  # (S, A)
    barred: Table  # (S, A): huge where a joint action may not be played
    y: Table  # (S, rows)
    values: Table  # (C, S)
    mu: Table  # (C, S)
    shares: Table  # (P,): the multipliers of the pieces, within each term
    limit_weights: Table  # the multipliers of the limits
    gain_sizes: Table  # (S,)
    penalty: Table  # this and the next three have one entry each; see `Lagrangian`
    pace: Table
    adjoint_rate: Table
    ceiling: Table


class Scratch(NamedTuple):
    """What one part of a step hands to the next."""

    ahead: Table  # (C, D): the values after each row of the transitions
    flow: Table  # (C, D): the adjoint that leaves by each
    shares: Table  # (P,): of the pieces in this step
    weights: Table  # (P,): the same, times the weight of the piece's aim
    totals: Table  # (M,): what divides each measure's `mu`
    levels: Table  # (M, P): what each measure adds to each piece
    prices: Table  # (C, S): what each measure pays in each state
    regrets: Table  # (rows,), of one state; and then their multipliers
    odds: Table  # (rows,), likewise: the chance that a row is told
    q: Table  # (C, A), of one state
    by_q: Table  # (C, A), likewise
    point: Table  # (A,), likewise


def advance(
    steps: int, rise: float, game: Game, swaps: Swaps, factors: Factors, pieces: Pieces, it: Iterate, work: Scratch
) -> None:
    """Take so many steps, and multiply the penalty by the `rise` after each."""
    for _ in range(steps):
        _weigh_objective(pieces, it, work)
        _look_ahead(game, it, work)
        _price_regrets(game, swaps, it, work)
        _sweep_adjoint(game, pieces, it, work)
        _move_policy(game, factors, pieces, it, work)
        it.penalty[0] *= rise


@_inner
def _weigh_objective(pieces: Pieces, it: Iterate, work: Scratch) -> None:
    """Find the pieces' `weights` in this step, and from them the `prices`.

    The shares climb by the same rule as the regrets' multipliers, so a kink is held and not crossed back and forth.
    """
    measures, count, states = pieces.by_state.shape
    agents, zero, shares = len(it.mu) - measures, filled(it.x, 0.0), work.shares
    stiffness = OBJECTIVE_STIFFNESS * float(states) * it.penalty[0] / _measure(pieces, it, work)

    for aim in range(len(pieces.aims) - 1):
        first, last = pieces.aims[aim], pieces.aims[aim + 1]
        total, weight = zero, zero + 1.0
        for p in range(first, last):
            shares[p] = zero + pieces.offsets[p]
            for m in range(measures):
                shares[p] += work.levels[m, p]
            total += shares[p] * it.shares[p]
        if aim < len(pieces.caps):
            weight = max(it.limit_weights[aim] + stiffness * (total - pieces.caps[aim]), TINY)
            it.limit_weights[aim] += OBJECTIVE_RATE * (weight - it.limit_weights[aim])
        for p in range(first, last):
            shares[p] = it.shares[p] + stiffness / max(weight, 1.0) * shares[p]
            work.weights[p] = weight

    for term in range(len(pieces.terms) - 1):
        _project(shares, pieces.terms[term], pieces.terms[term + 1])
    for p in range(count):
        it.shares[p] += OBJECTIVE_RATE * (shares[p] + TINY - it.shares[p])
        work.weights[p] *= shares[p]

    for m in range(measures):
        mean = zero
        for p in range(count):
            mean += work.levels[m, p] * work.weights[p]
        scale = float(states) / work.totals[m]
        for s in range(states):
            price = zero - mean * pieces.divisor[m, s]
            for p in range(count):
                price += pieces.by_state[m, p, s] * work.weights[p]
            work.prices[agents + m, s] = scale * price


@_inner
def _measure(pieces: Pieces, it: Iterate, work: Scratch) -> Any:
    """Find the `totals` and the `levels`. Returns the sum of the squares of the measures' `mu`."""
    measures, count, states = pieces.by_state.shape
    agents, zero = len(it.mu) - measures, filled(it.x, 0.0)
    squares = zero
    for m in range(measures):
        c, total = agents + m, zero + pieces.base[m]
        for s in range(states):
            total += pieces.divisor[m, s] * it.mu[c, s]
            squares += it.mu[c, s] * it.mu[c, s]
        work.totals[m] = total
        for p in range(count):
            level = zero
            for s in range(states):
                level += pieces.by_state[m, p, s] * it.mu[c, s]
            work.levels[m, p] = level / total
    for j in range(len(pieces.by_step)):
        m, p, level = pieces.step_owners[j, 0], pieces.step_owners[j, 1], zero
        for s in range(states):
            cost = zero
            for a in range(it.x.shape[1]):
                cost += pieces.by_step[j, s, a] * it.x[s, a]
            level += cost * it.mu[agents + m, s]
        work.levels[m, p] += level / work.totals[m]
    return squares


@_inner
def _look_ahead(game: Game, it: Iterate, work: Scratch) -> None:
    for c in range(len(it.values)):
        for d in range(len(game.starts) - 1):
            ahead = filled(it.x, 0.0)
            for k in range(game.starts[d], game.starts[d + 1]):
                ahead += game.odds[c, k] * it.values[c, game.targets[k]]
            work.ahead[c, d] = ahead
            work.flow[c, d] = filled(it.x, 0.0)


@_inner
def _price_regrets(game: Game, swaps: Swaps, it: Iterate, work: Scratch) -> None:
    """Move the multipliers. Their slopes by the policy go to its velocity, and those by Q to the adjoint's flow."""
    states, columns, actions = game.rewards.shape
    q, by_q, gradient = work.q, work.by_q, work.point
    regrets, odds, multipliers = work.regrets, work.odds, work.regrets
    zero, penalty, ceiling = filled(it.x, 0.0), it.penalty[0], it.ceiling[0]
    rate = RATE * it.pace[0]
    stride = STRIDE * it.pace[0] / penalty
    for s in range(states):
        for a in range(actions):
            gradient[a] = zero
        for c in range(columns):
            for a in range(actions):
                q[c, a] = work.ahead[c, game.row_of[s, a]] + game.rewards[s, c, a]
                by_q[c, a] = it.mu[c, s] * it.x[s, a]

        for r in range(len(regrets)):
            regrets[r] = odds[r] = zero
        gain_size = zero
        for k in range(len(swaps.share)):
            i = swaps.agent[s, k]
            if i == columns:
                continue
            forth = back = odds_forth = odds_back = squares = zero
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
            regrets[swaps.rows[k, 0]] += forth - swaps.slack[i] * odds_forth
            regrets[swaps.rows[k, 1]] += back - swaps.slack[i] * odds_back
            odds[swaps.rows[k, 0]] += odds_forth
            odds[swaps.rows[k, 1]] += odds_back

        size = LEAST_SIZE + SIZE_OF_GAINS * it.gain_sizes[s]
        it.gain_sizes[s] = gain_size
        for r in range(len(regrets)):
            pushed = it.y[s, r] + penalty * regrets[r] / (size + SIZE_OF_ODDS * odds[r] * odds[r])
            multipliers[r] = min(max(pushed, TINY), ceiling)
            it.y[s, r] += rate * (multipliers[r] - it.y[s, r])

        for k in range(len(swaps.share)):
            i = swaps.agent[s, k]
            if i == columns:
                continue
            m_forth, m_back, slack = multipliers[swaps.rows[k, 0]], multipliers[swaps.rows[k, 1]], swaps.slack[i]
            for e in range(swaps.starts[k], swaps.starts[k + 1]):
                a = swaps.first[e]
                b = swaps.second[e]
                gain = q[i, b] - q[i, a]
                shift = m_forth * it.x[s, a] - m_back * it.x[s, b]
                gradient[a] += m_forth * (gain - slack)
                gradient[b] -= m_back * (gain + slack)
                by_q[i, b] += shift
                by_q[i, a] -= shift

        for c in range(columns):
            for a in range(actions):
                work.flow[c, game.row_of[s, a]] += by_q[c, a]
        for a in range(actions):
            it.velocity[s, a] = MOMENTUM * it.velocity[s, a] - stride * gradient[a]


@_inner
def _sweep_adjoint(game: Game, pieces: Pieces, it: Iterate, work: Scratch) -> None:
    rate, agents = it.adjoint_rate[0], len(it.mu) - len(pieces.sources)
    for c in range(len(it.mu)):
        source = pieces.sources[c - agents] if c >= agents else 0.0
        for s in range(len(game.initial)):
            it.mu[c, s] += rate * (source * game.initial[s] + TINY - it.mu[c, s])
        for d in range(len(game.starts) - 1):
            flow = rate * work.flow[c, d]
            for k in range(game.starts[d], game.starts[d + 1]):
                it.mu[c, game.targets[k]] += game.odds[c, k] * flow


@_inner
def _move_policy(game: Game, factors: Factors, pieces: Pieces, it: Iterate, work: Scratch) -> None:
    """Add the adjoint's part of the gradient, step, and sweep the values under the new policy."""
    states, columns, actions = game.rewards.shape
    q, point, agents = work.q, work.point, columns - len(pieces.sources)
    stride = STRIDE * it.pace[0] / it.penalty[0]
    for s in range(states):
        for a in range(actions):
            point[a] = it.x[s, a] + it.velocity[s, a] - it.barred[s, a]
        for c in range(columns):
            for a in range(actions):
                q[c, a] = work.ahead[c, game.row_of[s, a]] + game.rewards[s, c, a]
        for j in range(len(pieces.by_step)):
            m, p = pieces.step_owners[j, 0], pieces.step_owners[j, 1]
            price = float(states) * work.weights[p] / work.totals[m]
            for a in range(actions):
                q[agents + m, a] += price * pieces.by_step[j, s, a]
        for c in range(columns):
            weight = stride * it.mu[c, s]
            for a in range(actions):
                point[a] -= weight * q[c, a]
        if len(factors.starts) == 2:
            _project(point, 0, actions)
        else:
            _project_on_products(point, it.x, s, factors)
        for a in range(actions):
            it.velocity[s, a] = point[a] - it.x[s, a]
            it.x[s, a] = point[a]

        for c in range(columns):
            value = work.prices[c, s]
            for a in range(actions):
                value += q[c, a] * point[a]
            it.values[c, s] += VALUE_RATE * (value - it.values[c, s])


@_inner
def _project_on_products(point: Table, x: Table, s: int, factors: Factors) -> None:
    """Make it a product that is near, by one sweep of alternating least squares from the state's own."""
    parts, starts, chances, fitted = factors
    (actions, count), zero = parts.shape, filled(point, 0.0)
    for m in range(len(chances)):
        chances[m] = fitted[m] = zero
    for a in range(actions):
        for f in range(count):
            chances[parts[a, f]] += x[s, a]

    for f in range(count):
        squares = zero
        for a in range(actions):
            others = zero + 1.0
            for g in range(count):
                if g != f:
                    others *= chances[parts[a, g]]
            fitted[parts[a, f]] += others * point[a]
            squares += others * others
        scale = float(starts[f + 1] - starts[f]) / squares
        for m in range(starts[f], starts[f + 1]):
            chances[m] = scale * fitted[m]
        _project(chances, starts[f], starts[f + 1])

    for a in range(actions):
        point[a] = zero + 1.0
        for f in range(count):
            point[a] *= chances[parts[a, f]]


@_inner
def _project(point: Table, first: int, last: int) -> None:
    """Put a slice on the simplex: cut all entries by the same amount, found by Newton's method, and clip them at 0."""
    zero = filled(point, 0.0)
    cut = point[first]
    for k in range(first + 1, last):
        cut = max(cut, point[k])
    cut -= 1.0
    for _ in range(3):
        excess = zero - 1.0
        count = zero
        for k in range(first, last):
            is_above = point[k] > cut
            excess += is_above * point[k]
            count += is_above
        cut = excess / count
    total = zero
    for k in range(first, last):
        point[k] = max(point[k] - cut, 0.0)
        total += point[k]
    scale = 1.0 / total
    for k in range(first, last):
        point[k] *= scale
