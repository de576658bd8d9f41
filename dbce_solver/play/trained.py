"""Policies that were made elsewhere, as joint policies of a game or of a simulator's estimate."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces

from dbce_envs import MarkovGame
from dbce_envs.importers.action_sets import ActionSet
from dbce_envs.model.checks import Bools, Floats
from dbce_envs.model.policies import checked_chances, multiplied, policy_of
from dbce_solver.chains.dynamics import distribution
from dbce_solver.play.joint import BATCH, OwnPolicies, in_order
from dbce_solver.play.mediated import MediatedGame, MediatedSimulator
from dbce_solver.play.networked import network_in
from dbce_solver.play.simulated import game_behind, place_of, warn_of_new_state
from dbce_solver.play.watching import Watcher, batched, chances_of
from dbce_solver.problem.advice import Advised
from dbce_solver.sampling.experience import Experience
from dbce_solver.sampling.player import playable
from dbce_solver.sources import game_of

Function = Callable[[Any], Any]

Ask = Callable[[int, int, Bools], Floats]
"""From an agent, an action that it is told, and the states in which it can be told that, to its `(S, actions)`."""


def advised_in_game(env: MediatedGame, functions: list[Function]) -> Advised:
    """What learners do with each recommendation. They see the state one-hot, as the unwrapped env shows it."""
    game = game_of(env)
    if spaces.flatdim(env.env.observation_space(game.agent_names[0])) != game.n_states:
        raise ValueError("A wrapper changes what the agents observe. To certify them, give `mediated` a Simulator.")

    def ask(agent: int, told: int, where: Bools) -> Floats:
        name, count = game.agent_names[agent], game.action_counts[agent]
        table, actions = np.zeros((game.n_states, count)), ActionSet(name, spaces.Discrete(count))
        for states in np.split(np.flatnonzero(where), range(BATCH, where.sum(), BATCH)):
            seen = np.zeros((len(states), game.n_states + count), np.float32)
            seen[np.arange(len(states)), states] = seen[:, game.n_states + told] = 1.0
            table[states] = chances_of(name, actions, functions[agent](seen), len(states))
        return table

    playing = np.ones((game.n_states, game.n_agents), bool)
    playing[list(game.terminal)] = False
    return _advised(game, env.advice, ask, playing)


def advised_in_estimate(
    env: MediatedSimulator, functions: list[Function], watcher: Watcher, seen: Experience
) -> Advised:
    def ask(agent: int, told: int, where: Bools) -> Floats:
        hear = partial(env.heard, watcher.agents[agent], told=told)
        return watcher.table(
            agent, lambda views: functions[agent](np.array(list(map(hear, views)))), seen.places, where
        )

    return _advised(seen.game, joint_in_estimate(env.policy, watcher, seen), ask, _playing(watcher, seen))


def own_in_estimate(functions: list[Function], watcher: Watcher, seen: Experience) -> Floats:
    """The joint policy of agents who each follow a function of their own observations."""
    tables, playing = [], _playing(watcher, seen)
    for agent, function in enumerate(functions):
        table = watcher.table(agent, partial(_in_a_batch, function), seen.places, playing[:, agent])
        table[~playing[:, agent], 0] = 1.0  # the one action of an agent who is absent
        tables.append(table)
    return multiplied(seen.game, tables)


def joint_in_estimate(policy: Any, watcher: Watcher, seen: Experience) -> Floats:
    """A solution's policy in the states that it knows, and random play in any others."""
    joint = distribution(seen.game.allowed)
    game, live = game_behind(watcher, policy), np.flatnonzero(playable(seen.game).any(axis=1))
    if (network := network_in(policy)) is not None:
        known = [watcher.seen[place] for place in seen.places[live]]
        joint[live] = network.chances_in([each.given for each in known], [each.options for each in known])
    if game is None:
        return joint
    own = policy_of(game, policy)
    for state in live:
        there = watcher.seen[seen.places[state]]
        if (place := place_of(game, there)) is None:
            warn_of_new_state(there)
        else:
            joint[state] = own[place]
    return policy_of(seen.game, joint)


def _advised(game: MarkovGame, advice: Floats, ask: Ask, playing: Bools) -> Advised:
    """Nobody is asked about a recommendation that it never gets. `playing` `(S, N)` says who moves where."""
    answers = []
    for agent, count in enumerate(game.action_counts):
        own = np.tile(np.eye(count), (game.n_states, 1, 1))
        for told in range(count):
            is_told = playing[:, agent] & (advice @ (game.joint_actions[:, agent] == told) > 0)
            if is_told.any():
                own[is_told, told] = checked_chances(game, agent, ask(agent, told, is_told), is_told)[is_told]
        answers.append(distribution(own))
    return Advised(advice, tuple(answers))


def functions_of(agents: Sequence[Any], policies: OwnPolicies) -> list[Function]:
    functions = []
    for agent, given in zip(agents, in_order(agents, policies), strict=True):
        if not callable(given):
            raise TypeError(f"Here the policy of {agent} must be a function of a batch of its observations.")
        functions.append(given)
    return functions


def _playing(watcher: Watcher, seen: Experience) -> Bools:
    """`(S, N)`: who moves in each state."""
    return np.array([list(map(bool, watcher.seen[place].options)) for place in seen.places])


def _in_a_batch(function: Function, observations: list[Any]) -> Any:
    return function(batched(observations))
