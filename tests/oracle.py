"""Slow, plain computations that share no code with the solver, and random games to run them on."""

import itertools

import numpy as np
from hypothesis import strategies as st
from scipy.optimize import linprog

from dbce_envs import MarkovGame

KINDS = ("general", "zero_sum", "team", "ties", "one_start", "turns")


def dense(game):
    """With a discount of 1, terminal states lead nowhere."""
    moves = game.transitions.toarray().reshape(game.n_states, -1, game.n_states)
    if game.discount == 1:
        moves[list(game.terminal)] = 0
    return moves


def evaluate(game, policy):
    """Density, values and Q."""
    inverse = np.linalg.inv(np.eye(game.n_states) - game.discount * (policy[:, :, None] * dense(game)).sum(axis=1))
    values = inverse @ (policy[:, :, None] * game.rewards).sum(axis=1)
    return game.initial @ inverse, values, game.rewards + game.discount * dense(game) @ values


def in_the_end(moves):
    """`[s, t]`: the long-run share of t from s, by squaring the lazy chain."""
    chain = (np.eye(len(moves)) + moves) / 2
    for _ in range(500):
        before = chain / chain.sum(axis=1, keepdims=True)
        chain = before @ before
        chain[chain < 1e-150] = 0  # floats near 0 are slow
        if np.allclose(chain, before, rtol=1e-12, atol=0):
            break
    return chain


def share(game, policy, weights, of):
    """Of discounted steps, of steps played or in the long run, or of episodes."""
    if of == "discounted" and game.discount < 1:
        return (1 - game.discount) * weights @ evaluate(game, policy)[0]
    moves = (policy[:, :, None] * game.transitions.toarray().reshape(*policy.shape, -1)).sum(axis=1)
    if of == "episodes":
        moves[weights > 0] = np.eye(game.n_states)[weights > 0]
        return game.initial @ in_the_end(moves) @ weights
    is_played = ~np.isin(np.arange(game.n_states), game.terminal)
    visits = game.initial @ in_the_end(moves) * is_played
    if visits.sum() < 1e-12:  # every run ends
        visited = is_played & ((game.initial > 0) @ reach(moves))
        visits[visited] = game.initial[visited] @ np.linalg.inv(np.eye(visited.sum()) - moves[visited][:, visited])
    return weights @ visits / visits.sum()


def total(game, policy, table):
    """The discounted total of a `table` `(S, A)`."""
    return evaluate(game, policy)[0] @ (policy * table).sum(axis=1)


def chance_of(game, policy, events, by_move=None):
    """That a step ever has an event. `by_move` `(S, A, S)` are the chances of a random one, and of where play goes."""
    moves = game.transitions.toarray().reshape(*policy.shape, -1)
    spared = moves * (1 - events[:, :, None]) if by_move is None else moves - by_move * (events > 0)[:, :, None]
    chain = np.eye(game.n_states + 1)
    chain[:-1] = np.column_stack([(policy[:, :, None] * spared).sum(axis=1), (policy * events).sum(axis=1)])
    return game.initial @ in_the_end(chain)[:-1, -1]


def sum_of_largest(game, policy, terms):
    """Each term is a list of `(table, limit)`, and adds the most that a table's total passes its limit by, or 0."""
    return sum(max(0, *(total(game, policy, table) - limit for table, limit in term)) for term in terms)


def best_plan(game, terms):
    """The least `sum_of_largest` of any policy, and then the highest welfare, as linear programs in the occupancy."""
    states, actions = game.allowed.shape
    unit = max(np.abs(table).max() for term in terms for table, _ in term) or 1
    rows = [np.append(table / unit, -np.eye(len(terms))[k]) for k, term in enumerate(terms) for table, _ in term]
    limits = [limit / unit for term in terms for _, limit in term]
    flow = np.repeat(np.eye(states), actions, axis=1) - game.discount * dense(game).reshape(-1, states).T
    flow = np.pad(flow, ((0, 0), (0, len(terms))))
    bounds = [(0, None if exists else 0) for exists in game.allowed.ravel()] + [(0, None)] * len(terms)
    error = np.append(np.zeros(states * actions), np.ones(len(terms)))
    least = linprog(error, rows, limits, flow, game.initial, bounds).fun
    loss = np.append(-game.rewards.sum(axis=2), np.zeros(len(terms)))
    richest = linprog(loss, [*rows, error], [*limits, least], flow, game.initial, bounds).fun
    return unit * least, None if richest is None else -richest


def regret_rows(game, q):
    """`{(state, agent, told, played): the gain at each joint action}`."""
    numbers, rows = np.arange(game.n_joint_actions).reshape(game.action_counts), {}
    for i, count in enumerate(game.action_counts):
        for told, played in itertools.permutations(range(count), 2):
            a, b = numbers.take(told, i).ravel(), numbers.take(played, i).ravel()
            exist = game.allowed[:, a] & game.allowed[:, b]
            gains = np.zeros(game.allowed.shape)
            gains[:, a] = (q[:, b, i] - q[:, a, i]) * exist
            rows |= {(s, i, told, played): gains[s] for s in np.flatnonzero(exist.any(axis=1)).tolist()}
    return rows


def regrets(game, policy):
    return {key: row @ policy[key[0]] for key, row in regret_rows(game, evaluate(game, policy)[2]).items()}


def relative_regret(game, policy):
    spread = np.ptp(game.rewards, axis=(0, 1))
    return max([0.0, *(value / (spread[key[1]] or 1) for key, value in regrets(game, policy).items())])


def deciders(game):
    """The agents that have a choice somewhere."""
    return {key[1] for key in regret_rows(game, game.rewards)}


def best_reply(game, policy, agent, least_gain=1e-12):
    """The joint policy that results when an agent disobeys in its best way, by improving one reply at a time."""
    joint = np.moveaxis(np.arange(game.n_joint_actions).reshape(game.action_counts), agent, 0)
    having, played = joint.reshape(len(joint), -1), policy
    replies, seen = np.tile(np.arange(len(having)), (game.n_states, 1)), set()
    while True:
        q = evaluate(game, played)[2][:, :, agent]
        seen.add(replies.tobytes())
        played = np.zeros(policy.shape)
        for s, told in np.ndindex(replies.shape):
            worth = np.where(game.allowed[s, having].any(axis=1), q[s, having] @ policy[s, having[told]], -np.inf)
            if worth.max() > worth[replies[s, told]] + least_gain * (1 + abs(worth.max())):
                replies[s, told] = worth.argmax()
            played[s, having[replies[s, told]]] += policy[s, having[told]]
        if replies.tobytes() in seen:
            return played


def reach(moves):
    """`[s, t]`: whether `moves` lead from s to t."""
    leads = np.eye(len(moves)) + (moves > 0)
    for _ in range(len(moves).bit_length()):
        leads = np.sign(leads @ leads)
    return leads > 0


def is_equilibrium(game, policy, tolerance=1e-6, rounding=1e-11):
    """The definition, state by state. A gain from disobeying throughout below `rounding` of the values is none.

    The best way to disobey may lead by less than 1e-12 and yet have far more at stake, so a failure gets a finer look.
    """
    return any(_is_equilibrium(game, policy, tolerance, rounding, least_gain) for least_gain in (1e-12, 0.0))


def _is_equilibrium(game, policy, tolerance, rounding, least_gain):
    values, once = evaluate(game, policy)[1], regrets(game, policy)
    concerned = (game.initial > 0) @ reach((dense(game) * game.allowed[:, :, None]).sum(axis=1))
    for agent in range(game.n_agents):
        plays = policy, best_reply(game, policy, agent, least_gain)
        chains, paid = [(play[:, :, None] * dense(game)).sum(axis=1) for play in plays], game.rewards[:, :, agent]
        gains = evaluate(game, plays[1])[1][:, agent] - values[:, agent]
        for s in np.flatnonzero(concerned & (gains > rounding * (1 + np.abs(values[:, agent])))):
            collected = paid[(sum(plays) > 0) & reach(sum(chains))[s, :, None]]
            distances = np.abs(paid - (1 - game.discount) * values[s, agent])
            stake = max(
                np.linalg.solve(np.eye(game.n_states) - game.discount * chain, (play * distances).sum(axis=1))[s]
                for play, chain in zip(plays, chains, strict=True)
            )
            regret = max([0, *(value for key, value in once.items() if key[:2] == (s, agent))])
            if regret > tolerance * np.ptp(collected) or gains[s] > max(tolerance, min(10 * tolerance, 0.01)) * stake:
                return False
    return True


def least_of_largest(game, slopes, offsets, q=None, rounding=0):
    """The least of max(slopes @ density + offsets) over occupancies, as one LP; with `q`, under its regret rows."""
    states, actions = game.allowed.shape
    density = np.repeat(np.eye(states), actions, axis=1)
    rows, limits = [np.append(slope @ density, -1) for slope in np.array(slopes)], [-offset for offset in offsets]
    for (s, *_), gains in ({} if q is None else regret_rows(game, q)).items():
        rows.append(np.append(np.kron(np.eye(states)[s], gains * (np.abs(gains) > rounding)), 0))
        limits.append(0)
    flow = np.column_stack([density - game.discount * dense(game).reshape(-1, states).T, np.zeros(states)])
    bounds = [(0, None if exists else 0) for exists in game.allowed.ravel()] + [(None, None)]
    return linprog(np.eye(states * actions + 1)[-1], rows, limits, flow, game.initial, bounds).fun


def random_game(kind, states, counts, seed, discount=0.9, gaps=False):
    """With `gaps`, some actions do not exist in some states."""
    rng, joint = np.random.default_rng(seed), np.array(list(itertools.product(*map(range, counts))))
    shape = (states, len(joint), len(counts))
    transitions, rewards = rng.dirichlet(np.full(states, 0.2), shape[:2]), rng.random(shape)
    if kind == "zero_sum":
        rewards -= rewards.mean(axis=2, keepdims=True)
    if kind in ("team", "ties"):
        rewards = np.broadcast_to(rng.integers(3, size=shape)[..., : 1 if kind == "team" else None], shape)
    if kind in ("ties", "one_start"):
        transitions = np.eye(states)[rng.integers(states, size=shape[:2])]
    if kind == "turns":
        mover = np.arange(states)[:, None], joint[:, np.arange(states) % len(counts)].T
        transitions, rewards = transitions[mover], rewards[mover]

    def menu(count):
        sure = rng.integers(count)
        return [f"a{k}" if k == sure or rng.random() < 0.6 else None for k in range(count)]

    menus = {s: [menu(count) for count in counts] for s in range(states)} if gaps else None
    start = states - 1 if kind == "one_start" else None
    return MarkovGame(transitions, rewards, counts, start, discount, state_actions=menus)


def random_policy(game, seed):
    weights = np.random.default_rng(seed).random(game.allowed.shape) * game.allowed
    return weights / weights.sum(axis=1, keepdims=True)


def games(kinds=KINDS, discounts=(0, 0.5, 0.9, 0.99)):
    counts = st.sampled_from([(2, 2), (3, 2), (3,), (1, 3), (3, 3), (2, 2, 2), (1,)])
    return st.builds(
        random_game,
        st.sampled_from(kinds),
        st.sampled_from([4, 3, 5, 2, 1]),
        counts,
        st.integers(0, 10**6),
        st.sampled_from(discounts),
        st.booleans(),
    )


def one_shot(*payoffs):
    rewards = np.stack(payoffs, axis=-1).reshape(1, -1, len(payoffs))
    return MarkovGame(np.ones((1, rewards.shape[1], 1)), rewards, np.shape(payoffs[0]), discount=0)
