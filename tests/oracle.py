"""Slow, plain computations that share no code with the solver, and random games to run them on."""

import itertools
from typing import NamedTuple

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


class Rules(NamedTuple):
    """The kind of equilibrium, and the fine for disobeying: one number, or one for each agent."""

    equilibrium: str = "correlated"
    fine: object = 0.0


PLAIN = Rules()


def regret_rows(game, q, rules=PLAIN):
    """`{(state, agent, told, played): the gain at each joint action}`. In a coarse row, `told` is None."""
    numbers, rows = np.arange(game.n_joint_actions).reshape(game.action_counts), {}
    for i, (count, fine) in enumerate(zip(game.action_counts, np.broadcast_to(rules.fine, game.n_agents), strict=True)):
        for told, played in itertools.permutations(range(count), 2):
            a, b = numbers.take(told, i).ravel(), numbers.take(played, i).ravel()
            exist = game.allowed[:, a] & game.allowed[:, b]
            gains = np.zeros(game.allowed.shape)
            gains[:, a] = (q[:, b, i] - q[:, a, i] - fine) * exist
            for s in np.flatnonzero(exist.any(axis=1)).tolist():
                key = s, i, None if rules.equilibrium == "coarse" else told, played
                rows[key] = rows.get(key, 0) + gains[s]
    return rows


def regrets(game, policy, rules=PLAIN):
    return {key: row @ policy[key[0]] for key, row in regret_rows(game, evaluate(game, policy)[2], rules).items()}


def independent(game, policy):
    """The policy in which each agent plays its actions as often, but by itself."""
    product = np.ones(policy.shape)
    for own in game.joint_actions.T:
        product *= policy @ (own[:, None] == own)
    return product


def relative_regret(game, policy):
    spread = np.ptp(game.rewards, axis=(0, 1))
    return max([0.0, *(value / (spread[key[1]] or 1) for key, value in regrets(game, policy).items())])


def deciders(game):
    """The agents that have a choice somewhere."""
    return {key[1] for key in regret_rows(game, game.rewards)}


def best_reply(game, policy, agent, least_gain=1e-12):
    """The joint policy that results when an agent disobeys in its best way."""
    return disobedience(game, policy, agent, PLAIN, least_gain)[0]


def disobedience(game, policy, agent, rules=PLAIN, least_gain=1e-12):
    """The same under any rules, and the agent's values after its fines. It improves one reply at a time."""
    joint = np.moveaxis(np.arange(game.n_joint_actions).reshape(game.action_counts), agent, 0)
    having, played, fines = joint.reshape(len(joint), -1), policy, np.zeros(game.n_states)
    replies, seen, paid = np.tile(np.arange(len(having)), (game.n_states, 1)), set(), game.rewards[:, :, agent]
    each, fine = np.arange(len(having)), np.broadcast_to(rules.fine, game.n_agents)[agent]
    while True:
        chain = np.eye(game.n_states) - game.discount * (played[:, :, None] * dense(game)).sum(axis=1)
        values = np.linalg.inv(chain) @ ((played * paid).sum(axis=1) - fines)
        if replies.tobytes() in seen:
            return played, values
        seen.add(replies.tobytes())
        q, played = paid + game.discount * dense(game) @ values, np.zeros(policy.shape)
        for s, own in enumerate(replies):
            odds = policy[s, having]
            worth = odds @ q[s, having].T - fine * odds.sum(axis=1)[:, None] * (each[:, None] != each)
            worth[:, ~game.allowed[s, having].any(axis=1)] = -np.inf
            worth[~odds.any(axis=1)] = np.where(game.allowed[s, having].any(axis=1), 0, -np.inf)
            if rules.equilibrium == "coarse":
                is_told = odds.any(axis=1)
                options = [each, *(np.full(len(each), action) for action in each)]
                best = max(options, key=lambda option: worth[each, option][is_told].sum())
                most = worth[each, best][is_told].sum()
                if most > worth[each, own][is_told].sum() + least_gain * (1 + abs(most)):
                    own[:] = best
            else:
                most = worth.max(axis=1)
                own[:] = np.where(most > worth[each, own] + least_gain * (1 + abs(most)), worth.argmax(axis=1), own)
            np.add.at(played[s], having[own], odds)
            fines[s] = fine * odds[own != each].sum()


def reach(moves):
    """`[s, t]`: whether `moves` lead from s to t."""
    leads = np.eye(len(moves)) + (moves > 0)
    for _ in range(len(moves).bit_length()):
        leads = np.sign(leads @ leads)
    return leads > 0


def is_equilibrium(game, policy, tolerance=1e-6, rounding=1e-11, rules=PLAIN):
    """The definition, state by state. A gain from disobeying throughout below `rounding` of the values is none.

    The best way to disobey may lead by less than 1e-12 and yet have far more at stake, so a failure gets a finer look.
    """
    if rules.equilibrium == "nash" and not np.allclose(policy, independent(game, policy), rtol=1e-6, atol=1e-25):
        return False
    return any(_is_equilibrium(game, policy, tolerance, rounding, least_gain, rules) for least_gain in (1e-12, 0.0))


def _is_equilibrium(game, policy, tolerance, rounding, least_gain, rules):
    values, once = evaluate(game, policy)[1], regrets(game, policy, rules)
    concerned = (game.initial > 0) @ reach((dense(game) * game.allowed[:, :, None]).sum(axis=1))
    for agent in range(game.n_agents):
        played, disobeying = disobedience(game, policy, agent, rules, least_gain)
        plays = policy, played
        chains, paid = [(play[:, :, None] * dense(game)).sum(axis=1) for play in plays], game.rewards[:, :, agent]
        gains = disobeying - values[:, agent]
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


def least_of_largest(game, slopes, offsets, q=None, rounding=0, rules=PLAIN):
    """The least of max(slopes @ density + offsets) over occupancies, as one LP; with `q`, under its regret rows."""
    states, actions = game.allowed.shape
    density = np.repeat(np.eye(states), actions, axis=1)
    rows, limits = [np.append(slope @ density, -1) for slope in np.array(slopes)], [-offset for offset in offsets]
    for (s, *_), gains in ({} if q is None else regret_rows(game, q, rules)).items():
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
