"""Small games for the tests of the measures, and an LP for those in which every policy is an equilibrium."""

import numpy as np
import oracle
from scipy.optimize import linprog

from dbce_envs import MarkovGame, from_rule


def patrol(steps=20):
    """Nobody cares what is played. With no `steps` it never ends."""

    def rule(state, actions):
        step = state[0] + 1 if steps else 0
        return [(1, None if steps and step == steps else (step, actions[0]), [0, 0])]

    actions = {robot: ["patrol", "charge"] for robot in ("first", "second")}
    return from_rule(rule, (0, "patrol"), actions, labels={"charger": lambda state: state[1] == "charge"})


def cliff():
    """Hurrying pays 1 and falls once in ten. The game ends one step after a fall, or else after five steps."""

    def rule(state, actions):
        if state == "fallen":
            return [(1, None, [0])]
        after = None if state == 4 else state + 1
        return [(0.9, after, [1]), (0.1, "fallen", [1])] if actions[0] == "hurry" else [(1, after, [0])]

    return from_rule(rule, 0, {"walker": ["hurry", "creep"]}, labels={"fell": lambda state: state == "fallen"})


def random_game(seed, counts=(2, 2), ends=True, paid=False, discount=0.9):
    """Five states of which the first two are `bad`, and a terminal one that every step may lead to if it `ends`."""
    rng, actions = np.random.default_rng(seed), int(np.prod(counts))
    moves = np.zeros((6, actions, 6))
    moves[:5, :, :5] = 0.002 + 0.99 * rng.dirichlet(np.full(5, 0.3), (5, actions))
    leaving = ends * rng.uniform(0.05, 0.4, (5, actions))
    moves[:5] *= 1 - leaving[..., None]
    moves[:5, :, 5], moves[5, :, 5] = leaving, 1
    rewards = paid * rng.random((6, actions, len(counts)))
    rewards[5] = 0
    return MarkovGame(moves, rewards, counts, 4, discount, terminal=[5], labels={"bad": 1.0 * (np.arange(6) < 2)})


def extreme_share(game, label, of, sign=1):
    """The least share of any policy, or with a `sign` of -1 the most, by an LP over undiscounted occupancies."""
    weights, (states, actions) = game.labels[label], game.allowed.shape
    is_stop = np.isin(np.arange(states), game.terminal) | (weights > 0) * (of == "episodes")
    moves = (oracle.dense(game) * ~is_stop[:, None, None]).reshape(-1, states)
    flow, costs = np.repeat(np.eye(states), actions, axis=1) - moves.T, sign * weights.repeat(actions)
    if of == "episodes":
        return sign * linprog(costs, A_eq=flow, b_eq=game.initial).fun
    # Charnes and Cooper: the occupancy is scaled to one step played, and the last variable scales the start.
    rows = np.block([[flow, -game.initial[:, None]], [1.0 * ~is_stop.repeat(actions), 0]])
    return sign * linprog(np.append(costs, 0), A_eq=rows, b_eq=np.eye(states + 1)[-1]).fun
