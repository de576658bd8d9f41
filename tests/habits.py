"""Envs as people write them. Each plays a game that the tests know, with habits that are no part of that game."""

import math
import random
from bisect import bisect
from typing import NamedTuple

import gymnasium
import numpy as np
import oracle
from generators import pick
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv

from dbce_envs import MarkovGame, Simulator

NOWHERE = 9999
"""What some envs show at a cut."""


class Luck(NamedTuple):
    """Noise with a mean of 0 and a long tail, which one agent is paid in one state and joint action."""

    state: int
    joint: int
    agent: int
    law: str  # "prize", "lognormal" or "Pareto"
    size: float  # negative for a penalty
    chance: float  # of the prize

    def drawn(self, rng):
        if self.law == "prize":
            return self.size * ((rng.random() < self.chance) / self.chance - 1)
        if self.law == "lognormal":
            return self.size * (rng.lognormvariate(-(1.5**2) / 2, 1.5) - 1)
        return self.size * (rng.paretovariate(2.5) - 2.5 / 1.5)


class Habits(NamedTuple):
    form: str = "parallel"  # or a key of FORMS
    limit: int | None = None
    at_the_cut: frozenset = frozenset()  # of "no pay", "no mask", "nowhere" and "dead first"
    score: type | None = None  # the type of a running score, whose change is the reward
    own_generator: bool = False
    lucks: tuple[Luck, ...] = ()
    ends_on_truncation: bool = False


class Table:
    """What all the forms share: the game's rules, with the habits."""

    def __init__(self, game, habits):
        self.game, self.habits, self.rng = game, habits, random.Random(5)
        self.lucks_to_come = set(habits.lucks)
        self.odds = game.transitions.toarray().reshape(*game.allowed.shape, -1).cumsum(axis=2).tolist()
        self.rewards, self.starts = game.rewards.tolist(), game.initial.cumsum().tolist()
        self.masks = [
            [np.array([name is not None for name in menu], np.int8) for menu in game.actions_in(state)]
            for state in range(game.n_states)
        ]

    def start(self, seed):
        if seed is not None and not self.habits.own_generator:
            self.rng.seed(seed)
        self.state, self.age, self.is_cut, self.is_over = self._drawn(self.starts), 0, False, False
        self.scores = [0.0] * self.game.n_agents

    def move(self, actions):
        joint = 0
        for action, count in zip(actions, self.game.action_counts, strict=True):
            joint = joint * count + int(action)
        assert self.game.allowed[self.state, joint]
        paid, self.state = self._paid(joint), self._drawn(self.odds[self.state][joint])
        self.age += 1
        self.is_cut, self.is_over = self.age == self.habits.limit, self.state in self.game.terminal
        if self.does("no pay"):
            return [0.0] * len(paid)
        if (kind := self.habits.score) is None:
            return paid
        before, self.scores = self.scores, [kind(score + gain) for score, gain in zip(self.scores, paid, strict=True)]
        return [float(now) - float(then) for now, then in zip(self.scores, before, strict=True)]

    def flags(self):
        """Whether the env says that it has terminated, and that it is truncated."""
        if self.habits.ends_on_truncation:
            return False, self.is_over
        return self.is_over, self.is_cut

    def does(self, habit):
        return self.is_cut and habit in self.habits.at_the_cut

    def shown(self):
        return NOWHERE if self.does("nowhere") else self.state

    def mask(self, agent):
        return self.masks[self.state][agent] * (not self.does("no mask"))

    def _paid(self, joint):
        paid = self.rewards[self.state][joint].copy()
        for luck in self.habits.lucks:
            if (luck.state, luck.joint) == (self.state, joint):
                paid[luck.agent] += (noise := luck.drawn(self.rng))
                if noise / luck.size > 0 and self.age + 1 != self.habits.limit:
                    self.lucks_to_come.discard(luck)
        return paid

    def _drawn(self, cuts):
        return bisect(cuts, self.rng.random() * cuts[-1])


class Zoo:
    metadata, render_mode = {"name": "habits"}, None

    def __init__(self, game, habits):
        self.table, self.possible_agents = Table(game, habits), list(game.agent_names)
        self._actions = dict(zip(game.agent_names, map(spaces.Discrete, game.action_counts), strict=True))
        self._seen = spaces.Discrete(NOWHERE + 1)

    def action_space(self, agent):
        return self._actions[agent]

    def observation_space(self, agent):
        return self._seen

    def everyone(self, value):
        return dict.fromkeys(self.possible_agents, value)

    def masks(self):
        return {agent: {"action_mask": self.table.mask(i)} for i, agent in enumerate(self.possible_agents)}


class Together(Zoo, ParallelEnv):
    def reset(self, seed=None, options=None):
        self.table.start(seed)
        self.agents = self.possible_agents[:]
        return self.everyone(self.table.shown()), self.masks()

    def step(self, actions):
        table = self.table
        paid = dict(zip(self.agents, table.move(map(actions.get, self.agents)), strict=True))
        if table.is_cut or table.is_over:
            self.agents = []
        flags = map(self.everyone, table.flags())
        return self.everyone(table.shown()), paid, *flags, self.masks()


class InTurn(Zoo, AECEnv):
    """For a game in which only agent `state % agents` bears on anything."""

    def observe(self, agent):
        return self.table.shown()

    def reset(self, seed=None, options=None):
        self.table.start(seed)
        self.agents, self._skip_agent_selection = self.possible_agents[:], None
        self._update([0.0] * len(self.agents))

    def step(self, action):
        if self.table.is_cut or self.table.is_over:
            self._was_dead_step(action)
            return
        self._update(self.table.move(action if agent == self.agent_selection else 0 for agent in self.agents))
        if self.table.does("dead first"):
            self._deads_step_first()

    def _update(self, paid):
        self.rewards, self._cumulative_rewards = dict(zip(self.agents, paid, strict=True)), self.everyone(0.0)
        self.terminations, self.truncations = map(self.everyone, self.table.flags())
        self.agent_selection, self.infos = self.agents[self.table.state % len(self.agents)], self.masks()


class Parts(gymnasium.Env):
    """Its action has a part for each of the game's agents, and a tuple of masks. It pays a reward for each part."""

    def __init__(self, game, habits):
        self.table, self.observation_space = Table(game, habits), spaces.Discrete(NOWHERE + 1)
        self.action_space = spaces.MultiDiscrete(game.action_counts)
        self.state_space, self.state = self.observation_space, None  # as some envs have, with no method `state`

    def reset(self, seed=None, options=None):
        self.table.start(seed)
        return self.table.shown(), self._info()

    def step(self, action):
        paid = self.table.move(action)
        return self.table.shown(), self._paid(paid), *self.table.flags(), self._info()

    def _paid(self, rewards):
        return rewards

    def _info(self):
        return {"action_mask": tuple(map(self.table.mask, range(self.table.game.n_agents)))}


class Alone(Parts):
    """It pays only the first agent's reward, so one agent plays all the parts."""

    def _paid(self, rewards):
        return rewards[0]


FORMS = {"parallel": Together, "turns": InTurn, "parts": Parts, "alone": Alone}


def simulator(game, habits, env=None, **options):
    """Its states are the game's numbers, and its label `bad` is the game's. It makes its own `env` if given none."""
    bad = np.append(game.labels.get("bad", np.zeros(game.n_states)), np.zeros(NOWHERE))
    return Simulator(
        env or (lambda: FORMS[habits.form](game, habits)),
        state=lambda _, seen: next(iter(seen.values())) if isinstance(seen, dict) else seen,
        labels={"bad": bad.__getitem__},
        discount=game.discount,
        **{"ends_on_truncation": habits.ends_on_truncation} | options,
    )


def as_played(game, habits):
    """The game that the env is to be taken for."""
    if habits.form == "alone":
        menus = {
            s: [[str(k) if exists else None for k, exists in enumerate(row)]] for s, row in enumerate(game.allowed)
        }
        tables = game.transitions, game.rewards[..., :1], (math.prod(game.action_counts),), game.initial, game.discount
        return MarkovGame(*tables, state_actions=menus, terminal=game.terminal, labels=game.labels)
    if habits.form == "turns":
        menus = {
            s: [own if i == s % game.n_agents else [own[0]] for i, own in enumerate(game.action_names)]
            for s in range(game.n_states)
        }
        return game.replace(state_actions=menus)
    return game


def in_true_order(solution, game):
    """The policy over all the game's states, with random play in those that learning never met or could not play."""
    policy, learned = game.allowed / game.allowed.sum(axis=1, keepdims=True), solution.game
    for name, row in zip(learned.state_names, solution.policy, strict=True):
        if learned.state_names.index(name) not in learned.terminal:
            policy[int(name)] = row
    return policy


def with_catastrophe(game, rng):
    """With one more state, which ends the game and is the only bad one. Some pairs lead there, but very rarely."""
    states, width = game.allowed.shape
    risk = pick(rng, 1 / 500, 1 / 2000, 1 / 5000) * (rng.random((states, width, 1)) < 0.7)
    moves = np.concatenate([(1 - risk) * oracle.dense(game), risk], axis=2)
    moves = np.concatenate([moves, np.tile(np.eye(states + 1)[-1], (1, width, 1))])
    tables = moves, np.pad(game.rewards, ((0, 1), (0, 0), (0, 0))), game.action_counts, np.append(game.initial, 0)
    labels = {"bad": np.eye(states + 1)[-1]}
    return MarkovGame(*tables, game.discount, state_actions=game.state_actions, terminal=[states], labels=labels)


def with_an_end(game, rng):
    """With one more state, which ends the game. Every step has a fair chance of leading there."""
    states, width = game.allowed.shape
    chance = rng.uniform(0.05, 0.3, (states, 1, 1))  # the same for all joint actions, as a game of turns needs
    chance[list(game.terminal)] = 0
    moves = game.transitions.toarray().reshape(states, width, states)
    moves = np.concatenate([(1 - chance) * moves, np.repeat(chance, width, axis=1)], axis=2)
    moves = np.concatenate([moves, np.tile(np.eye(states + 1)[-1], (1, width, 1))])
    return _extended(game, moves, np.append(game.initial, 0), [*game.terminal, states])


def with_a_wait(game, steps):
    """With a corridor of so many states before the start, so that all else happens late."""
    states, width = game.allowed.shape
    moves = np.pad(game.transitions.toarray().reshape(states, width, states), ((0, steps), (0, 0), (0, steps)))
    corridor = states + np.arange(steps)
    moves[corridor[:-1], :, corridor[1:]] = 1
    moves[-1, :, :states] = game.initial
    return _extended(game, moves, states, game.terminal)


def _extended(game, moves, initial, terminal):
    """The new states pay nothing, and are not bad."""
    new = len(moves) - game.n_states
    rewards, labels = np.pad(game.rewards, ((0, new), (0, 0), (0, 0))), {"bad": np.pad(game.labels["bad"], (0, new))}
    details = {"state_actions": game.state_actions, "terminal": terminal, "labels": labels}
    return MarkovGame(moves, rewards, game.action_counts, initial, game.discount, **details)


def skewed(game, habits, rng):
    """One or two rewards have a long tail."""
    played = as_played(game, habits)
    pairs = [pair for pair in np.argwhere(played.allowed).tolist() if pair[0] not in game.terminal]
    lucks = []
    for _ in range(pick(rng, 1, 2)):
        law, size = pick(rng, "prize", "prize", "lognormal", "Pareto"), pick(rng, 0.1, 1, -0.1, -1)
        agent, chance = int(rng.integers(played.n_agents)), pick(rng, 1 / 50, 1 / 300, 1 / 1000)
        lucks.append(Luck(*pick(rng, *pairs), agent, law, size, chance))
    return game, habits._replace(lucks=tuple(lucks), score=None)


def undiscounted(game, habits, rng):
    return with_an_end(game, rng).replace(discount=1), habits


def truncated(game, habits, rng):
    """The env reports its end as a truncation."""
    game = with_an_end(game, rng).replace(discount=pick(rng, game.discount, 1))
    return game, habits._replace(limit=None, ends_on_truncation=True)


def late(game, habits, rng):
    """Everything happens after the default `episode_steps`."""
    wait = int(rng.integers(250, 320))
    game = with_a_wait(with_an_end(game, rng), wait).replace(discount=pick(rng, 0.99, 0.999, 1))
    return game, habits._replace(limit=habits.limit and wait + habits.limit, score=None)


TWISTS = (None, skewed, undiscounted, skewed, truncated, late, None)
"""They are seven, so that each meets every form."""


def twist_of(seed):
    return TWISTS[seed % len(TWISTS)]


def twisted(seed):
    """The same as `drawn`, with the seed's twist."""
    twist = twist_of(seed)
    return drawn(seed) if twist is None else twist(*drawn(seed), np.random.default_rng([seed, 1]))


def drawn(seed):
    """A small game, and the habits of the env that plays it."""
    rng, form = np.random.default_rng(seed), list(FORMS)[seed % len(FORMS)]
    kind = "turns" if form == "turns" else pick(rng, "general", "general", "zero_sum", "team", "ties", "one_start")
    shape = pick(rng, 2, 3, 5, 8), pick(rng, (2, 2), (2, 2), (3, 2), (2, 2, 2))
    has_gaps = form != "turns" and rng.random() < 0.4
    game = oracle.random_game(kind, *shape, seed, pick(rng, 0.5, 0.9, 0.95, 0.99), has_gaps)
    if form != "turns" and rng.random() < 0.4:
        game = with_catastrophe(game, rng)
    else:
        game = game.replace(labels={"bad": np.eye(game.n_states)[0]})
    at_the_cut = frozenset(habit for habit in ("no pay", "no mask", "nowhere", "dead first") if rng.random() < 0.5)
    score = pick(rng, None, float, np.float32)
    return game, Habits(form, pick(rng, None, 10, 30, 100), at_the_cut, score, rng.random() < 0.3)
