"""The kinds of game that people bring, with sizes, discounts, penalties and requirements drawn from a seed.

Every game has the label `bad`. All are small enough for the oracle.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import oracle
import scipy.sparse as sp

from dbce_envs import MarkovGame, from_payoffs, from_rule, with_horizon
from dbce_solver import AtLeast, AtMost, DensityFunction, Fairness, Frequency, Requirement, Safety
from dbce_solver.chains.dynamics import may_last_too_long

COMPASS = {"stay": (0, 0), "north": (0, 1), "south": (0, -1), "east": (1, 0), "west": (-1, 0)}


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def discount(rng):
    return pick(rng, 0.5, 0.8, 0.9, 0.9, 0.95, 0.95, 0.99, 0.99, 0.999)


def penalty(rng):
    return pick(rng, 5.0, 100.0, 1e3, 1e6, 1e9)


def coins(chances):
    """Each way that independent coins can fall, with its probability."""
    for heads in itertools.product((0, 1), repeat=len(chances)):
        probability = math.prod(p if head else 1 - p for p, head in zip(chances, heads, strict=True))
        if probability > 0:
            yield probability, heads


def stepped(cell, move, width, height):
    x, y = cell[0] + COMPASS[move][0], cell[1] + COMPASS[move][1]
    return (x, y) if 0 <= x < width and 0 <= y < height else cell


def agents(count, actions):
    return {f"agent{i}": list(actions) for i in range(count)}


def with_bad_states(game, rng):
    states = rng.permutation(game.n_states)[: max(1, game.n_states // 4)]
    return game.replace(labels={"bad": np.isin(np.arange(game.n_states), states) * 1.0})


# Two agents with opposite interests


def tag(rng):
    """A chaser is paid for catching a runner on a grid, which ends the game. The runner may stumble."""
    width, height = pick(rng, (2, 2), (3, 2), (3, 3), (4, 2), (5, 1))
    stumble, prize, unit = pick(rng, 0.0, 0.1, 0.3), pick(rng, 1.0, 1e3), pick(rng, 1.0, 0.01, 7.3)

    def rule(cells, moves):
        for probability, (stumbles,) in coins([stumble]):
            chaser = stepped(cells[0], moves[0], width, height)
            runner = stepped(cells[1], "stay" if stumbles else moves[1], width, height)
            if chaser == runner or (runner, chaser) == cells:
                yield probability, None, [prize, -unit * prize]
            else:
                yield probability, (chaser, runner), [0, 0]

    start, labels = ((0, 0), (width - 1, height - 1)), {"bad": lambda cells: cells[1][0] == width - 1}
    return from_rule(rule, start, agents(2, COMPASS), labels=labels, discount=discount(rng))


def rugby(rng):
    """Each tries to carry the ball over the far line. Running into the other player loses the ball."""
    width, height = pick(rng, (3, 1), (3, 2), (4, 2), (3, 3))
    restarts = rng.random() < 0.3
    start = [(((0, 0), (width - 1, height - 1)), carrier) for carrier in (0, 1)]

    def rule(state, moves):
        for first in (0, 1):
            cells, carrier, scored = list(state[0]), state[1], False
            for player in (first, 1 - first):
                line, forward = ((width - 1, "east"), (0, "west"))[player]
                target = stepped(cells[player], moves[player], width, height)
                if player == carrier and cells[player][0] == line and moves[player] == forward:
                    scored = True
                    break
                if target == cells[1 - player]:
                    carrier = 1 - player
                else:
                    cells[player] = target
            if scored:
                yield 0.5, start[1 - carrier] if restarts else None, [1, -1] if carrier == 0 else [-1, 1]
            else:
                yield 0.5, (tuple(cells), carrier), [0, 0]

    labels = {"bad": lambda state: state[0][state[1]][1] == 0 and state[1] == 0}
    return from_rule(rule, start, agents(2, COMPASS), labels=labels, discount=discount(rng))


def duel(rng):
    """Random moves and whole rewards that sum to a constant, each agent's in its own units. Some states absorb."""
    states, counts = int(rng.integers(2, 16)), pick(rng, (2, 2), (2, 3), (3, 3), (4, 4))
    shape = states, math.prod(counts)
    transitions = np.eye(states)[rng.integers(states, size=(*shape, pick(rng, 1, 2)))].mean(axis=2)
    for state in np.flatnonzero(rng.random(states) < 0.15):
        transitions[state] = np.eye(states)[state]
    won = rng.integers(-2, 3, shape) * np.where(rng.random(shape) < pick(rng, 0, 0.1), penalty(rng), 1)
    rewards = np.stack([won, pick(rng, 0, 10) - pick(rng, 1, 0.1, 300) * won], axis=2)
    return with_bad_states(MarkovGame(transitions, rewards, counts, discount=discount(rng)), rng)


# Repeated games, whose state is the last joint action


def repeated(payoffs, peace, rng):
    """`payoffs` has an axis for each agent's action, and a last one for who is paid. Play starts in `peace`."""
    counts = payoffs.shape[:-1]
    size, start = math.prod(counts), int(np.ravel_multi_index(peace, counts))
    transitions = sp.vstack([sp.eye(size)] * size, format="csr")
    rewards = np.broadcast_to(payoffs.reshape(size, -1), (size, size, len(counts)))
    labels = {"bad": 1.0 * (np.arange(size) != start)}
    return MarkovGame(transitions, rewards, counts, start, discount(rng), labels=labels)


def cournot(rng):
    """Firms choose quantities, and the price falls with their sum. Peace is an equal share of the monopoly's."""
    firms, levels = pick(rng, (2, 3), (2, 5), (2, 7), (3, 3), (3, 4))
    quantities = np.linspace(1 / (2 * firms), pick(rng, 1.0, 1.3) / (firms + 1), levels)
    made = np.stack(np.meshgrid(*[quantities] * firms, indexing="ij"), axis=-1)
    return repeated(made * (1 - made.sum(axis=-1, keepdims=True)), (0,) * firms, rng)


def bertrand(rng):
    """Two firms choose prices, and customers choose between them and staying at home by a logit rule."""
    prices, noise = np.linspace(1.3, 2.0, rng.integers(3, 9)), rng.uniform(0.15, 0.35)
    asked = np.stack(np.meshgrid(prices, prices, indexing="ij"), axis=-1)
    appeal = np.exp((2 - asked) / noise)
    profits = (asked - 1) * appeal / (1 + appeal.sum(axis=-1, keepdims=True))
    return repeated(profits, (int(profits[..., 0].diagonal().argmax()),) * 2, rng)


def donation(rng):
    """Each gift costs its giver, and does the others more good. With two agents it is the prisoner's dilemma."""
    count, levels = pick(rng, (2, 2), (2, 4), (3, 2), (3, 3), (4, 2))
    gifts = np.stack(np.meshgrid(*[np.arange(levels)] * count, indexing="ij"), axis=-1)
    received = (gifts.sum(axis=-1, keepdims=True) - gifts) / (count - 1)
    return repeated(rng.uniform(1.1, 3) * received - gifts, (levels - 1,) * count, rng)


# Games that never go back


def contest(rng):
    """Teams pay for a chance to climb a rung, and those who reach the top first share a prize."""
    teams, rungs = pick(rng, (2, 3), (2, 6), (2, 9), (3, 3), (3, 4))
    chances, prize = pick(rng, (0.0, 0.6), (0.1, 0.4, 0.7), (0.02, 0.2, 0.3)), rng.uniform(1, 8) * rungs

    def rule(heights, efforts):
        for probability, climbs in coins([chances[effort] for effort in efforts]):
            after = np.add(heights, climbs)
            winners, costs = after == rungs, 0.5 * np.array(efforts) ** 1.5
            if winners.any():
                yield probability, None, prize * winners / winners.sum() - costs
            else:
                yield probability, tuple(after.tolist()), -costs

    labels = {"bad": lambda heights: max(heights) > min(heights) + 1}
    return from_rule(rule, (0,) * teams, agents(teams, range(len(chances))), labels=labels, discount=discount(rng))


def bargaining(rng):
    """Two agents take turns to offer a split of a shrinking cake, until one accepts or the rounds run out."""
    rounds, slices, shrink = int(rng.integers(2, 9)), int(rng.integers(2, 7)), pick(rng, 1.0, 0.9, 0.6)

    def actions(state):
        turn, offer = state
        mover = turn % 2 if offer is None else 1 - turn % 2
        own = list(range(slices + 1)) if offer is None else ["accept", "refuse"]
        return {f"agent{i}": own if i == mover else ["wait"] for i in (0, 1)}

    def rule(state, moves):
        turn, offer = state
        if offer is None:
            return [(1, (turn, moves[turn % 2]), [0, 0])]
        if "accept" in moves:
            return [(1, None, [shrink**turn * offer, shrink**turn * (slices - offer)])]
        return [(1, (turn + 1, None) if turn + 1 < rounds else None, [0, 0])]

    labels = {"bad": lambda state: state[1] in (0, slices) or state[0] > 0}
    return from_rule(rule, (0, None), actions, labels=labels, discount=discount(rng))


def ladder(rng):
    """Random rewards, a few of them ruinous. Each joint action stays in its state or moves further down."""
    states, counts = int(rng.integers(2, 40)), pick(rng, (2, 2), (3, 3), (2, 3), (2, 2, 2))
    shape = states, math.prod(counts)
    drops = rng.integers(0, 4, (*shape, pick(rng, 1, 2)))
    transitions = np.eye(states)[np.minimum(np.arange(states)[:, None, None] + drops, states - 1)].mean(axis=2)
    rewards = rng.random((*shape, len(counts)))
    rewards[rng.random(rewards.shape) < pick(rng, 0, 0.05)] = -penalty(rng)
    return with_bad_states(MarkovGame(transitions, rewards, counts, 0, discount(rng)), rng)


# Shared roads, servers and stocks


def undercutting(rng):
    """Two shops take turns to set a price, and the cheaper one sells all that is wanted."""
    prices = np.linspace(0, 1, rng.integers(3, 11))

    def actions(state):
        return {f"shop{i}": list(range(len(prices))) if i == state[0] else ["wait"] for i in (0, 1)}

    def rule(state, moves):
        mover, standing = state
        asked = prices[[moves[0], standing] if mover == 0 else [standing, moves[1]]]
        sellers = asked == asked.min()
        return [(1, (1 - mover, moves[mover]), asked * (1.2 - asked) * sellers / sellers.sum())]

    start = [(mover, standing) for mover in (0, 1) for standing in range(len(prices))]
    return from_rule(rule, start, actions, labels={"bad": lambda s: prices[s[1]] < 0.4}, discount=discount(rng))


def server(rng):
    """Clients with backlogs share a server, which answers only if it is asked by one of them alone."""
    clients, capacity = pick(rng, (2, 2), (2, 5), (3, 1), (3, 2), (4, 1))
    load, fee = rng.uniform(0.4, 1.1) / clients, rng.uniform(0, 0.5)

    def actions(backlogs):
        return {f"client{i}": ["idle", "ask"] if backlog else ["idle"] for i, backlog in enumerate(backlogs)}

    def rule(backlogs, moves):
        asks = np.array(moves) == "ask"
        served = asks & (asks.sum() == 1)
        for probability, arrivals in coins([load] * clients):
            after = np.minimum(np.add(backlogs, arrivals) - served, capacity)
            yield probability, tuple(after.tolist()), served - fee * asks

    labels = {"bad": lambda backlogs: capacity in backlogs}
    return from_rule(rule, (0,) * clients, actions, labels=labels, discount=discount(rng))


def bridge(rng):
    """Lorries drive round loops that share a weak bridge, and brakes can fail. Two on the bridge at once is ruin."""
    lorries, loop = pick(rng, (2, 3), (2, 5), (2, 8), (3, 3), (3, 4))
    failure, ruin, ends = pick(rng, 0.0, 0.01, 0.1), penalty(rng), rng.random() < 0.5

    def rule(places, moves):
        for probability, rolls in coins([1.0 if move == "drive" else failure for move in moves]):
            after = np.add(places, rolls) % loop
            crossing = after == loop - 1
            if crossing.sum() > 1:
                yield probability, None if ends else (0,) * lorries, -ruin * crossing
            else:
                yield probability, tuple(after.tolist()), 1.0 * crossing * rolls

    labels = {"bad": lambda places: sum(place >= loop - 2 for place in places) > 1}
    return from_rule(rule, (0,) * lorries, agents(lorries, ["brake", "drive"]), labels=labels, discount=discount(rng))


def pasture(rng):
    """Herders graze a pasture that grows back by how much is left."""
    herders, size, herds = pick(rng, (2, 8, 3), (2, 20, 4), (3, 12, 2), (3, 15, 3), (4, 10, 2))
    regrowth = rng.uniform(0.3, 0.9)

    def rule(grass, cattle):
        eaten = np.array(cattle) * min(1, grass / max(sum(cattle), 1))
        left = max(grass - sum(cattle), 0)
        for probability, (rain, sun) in coins([0.5, regrowth]):
            yield probability, min(size, left + rain + sun * math.ceil(left / 3)), np.log1p(eaten)

    labels = {"bad": lambda grass: grass <= size // 4}
    return from_rule(rule, size, agents(herders, range(herds)), labels=labels, discount=discount(rng))


def corridor(rng):
    """Two robots swap ends of a narrow floor, and pay for bumping. The first to arrive ends the game."""
    width, height = pick(rng, (3, 2), (4, 2), (3, 3))
    bump, homes = pick(rng, 1.0, penalty(rng)), ((0, 0), (width - 1, 0))

    def rule(cells, moves):
        after = tuple(stepped(cell, move, width, height) for cell, move in zip(cells, moves, strict=True))
        if after[0] == after[1] or after[::-1] == cells:
            return [(1, cells, [-bump, -bump])]
        arrived = np.array([after[0] == homes[1], after[1] == homes[0]])
        return [(1, None if arrived.any() else after, 10.0 * arrived)]

    labels = {"bad": lambda cells: (1, 0) in cells}
    return from_rule(rule, homes, agents(2, COMPASS), labels=labels, discount=discount(rng))


def crossing(rng):
    """Two robots race along the diagonals of a wide floor, again and again, from anywhere on it."""
    side, bump = pick(rng, 4, 5, 6, 7), pick(rng, 0.5, 1.0, 2.0)
    homes, goals = ((0, 0), (side - 1, 0)), ((side - 1, side - 1), (0, side - 1))

    def rule(cells, moves):
        after = tuple(stepped(cell, move, side, side) for cell, move in zip(cells, moves, strict=True))
        if after[0] == after[1] or after[::-1] == cells:
            return [(1, cells, [-bump, -bump])]
        arrived = np.array([cell == goal for cell, goal in zip(after, goals, strict=True)])
        return [(1, homes if arrived.any() else after, 10.0 * arrived)]

    labels = {"bad": lambda cells: (side // 2, side // 2) in cells}
    game = from_rule(rule, homes, agents(2, list(COMPASS)[1:]), labels=labels, discount=pick(rng, 0.9, 0.95))
    return game.replace(initial=np.full(game.n_states, 1 / game.n_states))


def race(rng):
    """Two firms pay for chances of progress, and can also slip back. The first to finish takes the prize."""
    length, setback, prize = pick(rng, 12, 18), rng.uniform(0.03, 0.15), rng.uniform(2, 6)
    chances = np.array([0.05, 0.3, 0.5])

    def rule(places, efforts):
        odds = [{1: chances[effort], -1: setback, 0: 1 - chances[effort] - setback} for effort in efforts]
        for moves in itertools.product((1, -1, 0), repeat=2):
            after = np.maximum(np.add(places, moves), 0)
            won = after == length
            paid = prize * length * won / max(won.sum(), 1) - 0.4 * np.square(efforts)
            yield odds[0][moves[0]] * odds[1][moves[1]], None if won.any() else tuple(after.tolist()), paid

    labels = {"bad": lambda places: abs(places[0] - places[1]) > 1}
    return from_rule(rule, (0, 0), agents(2, range(3)), labels=labels, discount=pick(rng, 0.9, 0.95, 0.99))


def inventory(rng):
    """One shopkeeper orders stock against random demand."""
    shelf, demand = int(rng.integers(2, 25)), rng.uniform(0.3, 0.8)
    delivery, storage = pick(rng, 0.0, 1.0), pick(rng, 0.0, 0.05)

    def rule(stock, orders):
        held = stock + orders[0]
        for probability, wanted in coins([demand] * 3):
            sold = min(held, sum(wanted))
            yield probability, held - sold, [2 * sold - orders[0] - delivery * (orders[0] > 0) - storage * held]

    def actions(stock):
        return {"keeper": list(range(shelf - stock + 1))}

    return from_rule(rule, 0, actions, labels={"bad": lambda stock: stock == 0}, discount=discount(rng))


# No structure


def minefield(rng):
    """A tiny game of whole rewards, many of them ruinous, at any discount."""
    states, counts = int(rng.integers(1, 7)), pick(rng, (2, 2), (2, 2), (2, 3), (3, 3), (2, 2, 2))
    game = oracle.random_game(pick(rng, "general", "ties", "turns"), states, counts, int(rng.integers(2**31)))
    rewards = np.round(3 * game.rewards)
    # A reward decides whether it is ruinous, so that a game of turns stays one.
    scattered = (1e4 * (game.rewards + (game.transitions @ rng.random(states)).reshape(states, -1, 1))) % 1
    rewards[scattered < pick(rng, 0.05, 0.15, 0.3)] = -pick(rng, 1e3, 1e6, 1e9, 1e12)
    transitions = oracle.dense(game)
    if rng.random() < 0.5:
        transitions = np.eye(states)[transitions.argmax(axis=2)]
    patience = pick(rng, 0.5, 0.9, 0.99, 0.999, 0.9999, 0.99999)
    return with_bad_states(game.replace(transitions=transitions, rewards=rewards, discount=patience), rng)


def unstructured(rng):
    """One of the oracle's random games, in which some actions may be missing."""
    states, counts = int(rng.integers(2, 21)), pick(rng, (2, 2), (3, 2), (3, 3), (4, 4), (2, 2, 2))
    seed, gaps = int(rng.integers(2**31)), rng.random() < 0.3
    return with_bad_states(oracle.random_game(pick(rng, *oracle.KINDS), states, counts, seed, discount(rng), gaps), rng)


def one_shot(rng):
    """A game in strategic form, with many ties or none."""
    counts = pick(rng, (2, 2), (5, 5), (12, 12), (40, 2), (3, 3, 3), (2,) * 5)
    payoffs = rng.random((len(counts), *counts))
    if rng.random() < 0.5:
        payoffs = np.floor(3 * payoffs)
    payoffs[rng.random(payoffs.shape) < pick(rng, 0, 0.1)] = -penalty(rng)
    return with_bad_states(from_payoffs(*payoffs, discount=pick(rng, 0.0, 0.9)), rng)


ZERO_SUM = (tag, rugby, duel)
REPEATED = (cournot, bertrand, donation)
ACYCLIC = (contest, bargaining, ladder)
SHARING = (undercutting, server, bridge, pasture, corridor)
SLOW = (crossing, race)
"""Too large for the soak. The stages' benchmark has them."""
FAMILIES = (*ZERO_SUM, *REPEATED, *ACYCLIC, *SHARING, inventory, minefield, unstructured, one_shot)


class Case(NamedTuple):
    """A game and what is asked of it. `error` computes the requirement's error from a policy, by its definition."""

    game: MarkovGame
    requirement: Requirement | None
    prefer: str | None
    error: object


def rules_of(seed, game):
    """A kind of equilibrium and a fine, other than the default. The fine is in proportion to the ordinary rewards."""
    rng = np.random.default_rng([seed, 1])
    equilibrium = pick(rng, "nash", "nash", "coarse", "correlated")
    if may_last_too_long(game):
        return oracle.Rules(pick(rng, "nash", "coarse"))
    if equilibrium != "correlated" and rng.random() < 0.7:
        return oracle.Rules(equilibrium)
    sizes = np.abs(game.rewards - np.median(game.rewards, axis=(0, 1)))
    size = float(np.percentile(sizes[sizes > 0], 25)) if sizes.any() else 1.0
    return oracle.Rules(equilibrium, pick(rng, 0.03 * size, 0.5 * size, tuple(size * rng.random(game.n_agents))))


def family_of(seed):
    return FAMILIES[seed % len(FAMILIES)]


def drawn(seed):
    rng = np.random.default_rng(seed)
    game = family_of(seed)(rng)
    bad, mass = game.labels["bad"], 1 / (1 - game.discount)
    share, other = pick(rng, 0.02, 0.1, 0.4), int(rng.integers(game.n_states))
    requirement, error = pick(
        rng,
        (None, lambda density: 0.0),
        (Safety("bad"), lambda density: bad @ density),
        (Safety("bad"), lambda density: bad @ density),
        (Frequency("bad", share), lambda density: abs(bad @ density - share * mass)),
        (Fairness("bad", other), lambda density: abs(bad @ density - density[other])),
        (
            AtMost("bad", share) + AtLeast(other, 0.05),
            lambda density: max(bad @ density - share * mass, 0) + max(0.05 * mass - density[other], 0),
        ),
        (
            DensityFunction(lambda own: (own[0] / mass - share) ** 2, ["bad"], convex=True),
            lambda density: (bad @ density / mass - share) ** 2,
        ),
    )
    prefer = pick(rng, None, None, None, "welfare", "egalitarian")
    if rng.random() < 0.6:
        return Case(game, requirement, prefer, lambda policy: error(oracle.evaluate(game, policy)[0]))
    return in_episodes(game, prefer, rng)


def in_episodes(game, prefer, rng):
    """A case with the undiscounted measures. A small game may get a horizon, and then no discount."""
    if game.allowed.size <= 1000 and game.n_states <= 40 and rng.random() < 0.5:
        game = with_horizon(game, pick(rng, 2, 4, 7)).replace(discount=pick(rng, 1, 1, game.discount))
    target, other = pick(rng, 0.02, 0.1, 0.4), int(rng.integers(game.n_states))
    first, second = pick(rng, "steps", "episodes"), pick(rng, "steps", "episodes", "discounted")
    whole = 1 / (1 - game.discount) if second == "discounted" and game.discount < 1 else 1

    def bad(policy):
        return oracle.share(game, policy, game.labels["bad"], first)

    def there(policy, of):
        return oracle.share(game, policy, np.eye(game.n_states)[other], of)

    requirement, error = pick(
        rng,
        (Safety("bad", of=first), bad),
        (AtMost("bad", target, of=first), lambda policy: max(bad(policy) - target, 0)),
        (Frequency("bad", target, of=first), lambda policy: abs(bad(policy) - target)),
        (Fairness("bad", other, of=first), lambda policy: abs(bad(policy) - there(policy, first))),
        (
            AtMost("bad", target, of=first) + AtLeast(other, 0.05, of=second),
            lambda policy: max(bad(policy) - target, 0) + whole * max(0.05 - there(policy, second), 0),
        ),
    )
    return Case(game, requirement, prefer, error)
