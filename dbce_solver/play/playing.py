"""Two ways to play a joint policy: through an env step by step, or from the model with all episodes at once."""

import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv

from dbce_envs import MarkovGame, MarkovGameEnv, Simulator
from dbce_envs.importers.probe import Probe
from dbce_envs.model import names
from dbce_envs.model.agents import by_agent
from dbce_envs.model.checks import Floats, whole_number
from dbce_envs.parallel.env import costs_of_step, state_after_step
from dbce_envs.parallel.sampler import Lotteries, Stepper, drawn_costs
from dbce_solver.play.mediator import Policy, generator
from dbce_solver.play.networked import Wanderer, network_in, table_of
from dbce_solver.play.simulated import played
from dbce_solver.play.trajectories import Indices, Trajectories, from_the_table
from dbce_solver.sources import Source, env_of, game_of

Agent = Callable[[Any, int], int]
"""Chooses an action from an agent's own observation and the action recommended to it."""

BATCH = 8192
"""The most episodes that move together, so that the arrays of one step stay in the processor's cache."""


def sample(
    source: Source, policy: Policy, *, episodes: int = 1, steps: int | None = None, seed: int | None = 0
) -> Trajectories:
    """Draw many episodes at once from the model. They have the distribution of `rollout` in an env without wrappers.

    Args:
        source: a game, or an env that plays one. The env is not stepped, so wrappers play no part.
        policy: a `Solution`, an `(S, A)` array or `"random"`.
        episodes: how many.
        steps: the most in an episode. By default the env's `max_cycles`, or 250 for a game.
        seed: the same arguments and seed give the same episodes. None draws a seed.
    """
    game, env = game_of(source), _env(source, steps)
    if env is not env.unwrapped:
        warnings.warn("sample() skips the env's wrappers; rollout() honours them.", stacklevel=2)
    choices, stepper, rng = Lotteries(table_of(game, policy)), Stepper(game), generator(seed)
    states, actions, rewards = _room(env, episodes, steps)
    parts = game.joint_actions.astype(np.int32)
    for first in range(0, episodes, BATCH):
        batch = slice(first, min(first + BATCH, episodes))
        states[0, batch] = now = stepper.start(batch.stop - first, rng)
        for t in range(len(actions)):
            chosen = choices.draw(now, rng)
            now, rewards[t, batch] = stepper.step(now, chosen, rng)
            states[t + 1, batch] = now
            parts.take(chosen, axis=0, out=actions[t, batch], mode="clip")  # the default mode would copy `out`

    terminal, lengths = np.isin(np.arange(game.n_states), game.terminal), np.full(episodes, len(actions))
    if game.terminal:
        over = terminal[states[:-1]]
        actions[over] = -1
        lengths -= over.sum(axis=0)
    run = Trajectories(game, states.T, actions.swapaxes(0, 1), rewards.swapaxes(0, 1), lengths, terminal[states[-1]])
    return replace(run, reported=from_the_table(run, partial(drawn_costs, rng=rng))) if game.cost_chances else run


def rollout(
    source: Source,
    policy: Policy,
    *,
    episodes: int = 1,
    steps: int | None = None,
    seed: int | None = 0,
    agents: Mapping[Any, Agent] | None = None,
) -> Trajectories:
    """Play episodes through the PettingZoo API, with a `Mediator` recommending the actions.

    Actions, observations, rewards, costs and the end of an episode all pass through the env's wrappers. The state is
    read beneath them, whatever they show. The actions recorded are those given to the outermost wrapper.

    Args:
        source: a parallel or AEC env, wrapped or not, which is reset and stepped; a game; or a `Simulator`. In a
            state of a simulator that the policy's game lacks, play is at random, with a warning.
        policy: a `Solution`, an `(S, A)` array, `"random"`, or a result of `neural.solve`. With the last, the game of a
            simulator's trajectories has just the states that were played.
        episodes: how many.
        steps: the most in an episode, which the env may end sooner. By default its `max_cycles`, or 250 for a game.
        seed: of the mediator and of the env's first reset. None draws one.
        agents: for those who decide for themselves, a function `(observation, recommended action) -> action`.
            The others do as they are told.
    """
    if isinstance(source, Simulator):
        most = source.episode_steps if steps is None else whole_number("steps", steps, 1)
        needs_no_table = isinstance(policy, str) or network_in(policy) is not None
        with closing(Wanderer(source) if needs_no_table else Probe(source)) as probe:
            room = _arrays(episodes, most, len(probe.agents))
            return played(probe, policy, room, _deciding(agents or {}, probe.agents), generator(seed))
    game, env, rng = game_of(source), _env(source, steps), generator(seed)
    base, choices = env.unwrapped, Lotteries(table_of(game, policy))
    draw, parts = generator(seed).spawn(1)[0].random, game.joint_actions.tolist()  # as a `Mediator` draws
    assert isinstance(base, MarkovGameEnv)
    deciding = _checked_agents(game, env, agents or {})
    states, actions, rewards = _room(env, episodes, steps)
    lengths, terminated = np.zeros(episodes, np.intp), np.zeros(episodes, bool)
    costs = np.zeros((len(game.costs), episodes, len(actions)))
    for episode in range(episodes):
        seen, _ = env.reset(seed=None if episode else int(rng.integers(2**31)))
        states[0, episode] = state = base.state_index
        for t in range(len(actions)):
            chosen = dict(zip(game.agent_names, parts[choices.draw_one(state, draw)], strict=True))
            for agent, decide in deciding.items():
                chosen[agent] = decide(seen[agent], chosen[agent])
            seen, paid, ended, cut_short, infos = env.step(chosen.copy())
            states[t + 1, episode] = state = state_after_step(base)
            actions[t, episode] = list(chosen.values())
            rewards[t, episode] = [paid[agent] for agent in chosen]
            costs[:, episode, t] = costs_of_step(base, infos)
            if any(ended.values()) or any(cut_short.values()) or not env.agents:
                break
        lengths[episode], terminated[episode] = t + 1, any(ended.values())
        states[t + 1 :, episode], actions[t + 1 :, episode], rewards[t + 1 :, episode] = state, -1, 0
    reported = dict(zip(game.costs, costs, strict=True))
    return Trajectories(game, states.T, actions.swapaxes(0, 1), rewards.swapaxes(0, 1), lengths, terminated, reported)


def _env(source: Source, steps: int | None) -> ParallelEnv[str, Any, Any]:
    return env_of(source) if steps is None else env_of(source, max_cycles=None)


def _checked_agents(game: MarkovGame, env: ParallelEnv[str, Any, Any], agents: Mapping[str, Agent]) -> dict[str, Agent]:
    if set(env.possible_agents) != set(game.agent_names):
        raise ValueError(
            f"The env's agents are {names.listing(env.possible_agents)}, "
            f"but its game's are {names.listing(game.agent_names)}."
        )
    return _deciding(agents, game.agent_names)


def _deciding(agents: Mapping[str, Agent], known: Sequence[str]) -> dict[str, Agent]:
    if not isinstance(agents, Mapping) or not all(map(callable, agents.values())):
        raise TypeError("agents must map names to functions of an observation and a recommended action.")
    return by_agent(known, agents)


def _room(env: ParallelEnv[str, Any, Any], episodes: int, steps: int | None) -> tuple[Indices, Indices, Floats]:
    """Empty states, actions and rewards, with time as the first axis so that one step's entries lie together."""
    base = env.unwrapped
    assert isinstance(base, MarkovGameEnv)
    if steps is None and base.max_cycles is None:
        raise ValueError("This env has no max_cycles, so steps must say when an episode stops.")
    return _arrays(episodes, base.max_cycles if steps is None else steps, base.model.n_agents)


def _arrays(episodes: int, most: int | None, agents: int) -> tuple[Indices, Indices, Floats]:
    steps, episodes = whole_number("steps", most, 1), whole_number("episodes", episodes, 1)
    shape = (steps, episodes, agents)
    size = steps * episodes * (4 + 12 * shape[2])
    # Most systems grant more memory than they have, and end the process once it is used.
    if size < (os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else sys.maxsize):
        with suppress(MemoryError):
            return np.empty((steps + 1, episodes), np.int32), np.empty(shape, np.int32), np.empty(shape)
    raise ValueError(f"{episodes:,} episodes of {steps:,} steps take {size // 10**6:,} MB, and do not fit in memory.")
