"""An env in which a mediator whispers to each agent, so that any learner can find out whether to obey."""

import warnings
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils import BaseParallelWrapper

from dbce_envs import MarkovGameEnv, Simulator
from dbce_envs.importers.adapters import Frame, Simultaneous
from dbce_envs.importers.probe import Probe
from dbce_envs.importers.reader import NOTHING_TO_READ
from dbce_envs.importers.wrappers import wrappers
from dbce_envs.model.policies import policy_of
from dbce_envs.parallel.sampler import Lotteries
from dbce_solver.play.mediator import Policy, generator
from dbce_solver.play.networked import network_in, table_of
from dbce_solver.play.simulated import game_behind, place_of, warn_of_new_state
from dbce_solver.problem.concept import Concept
from dbce_solver.sources import Source, env_of, game_of, resolved


def mediated(source: Source, policy: Policy) -> ParallelEnv[Any, Any, Any]:
    """A PettingZoo parallel env in which each agent also sees the action that a mediator recommends to it.

    An observation is a float32 vector: the agent's usual one, flattened, and then its recommendation, one-hot. Nobody
    has to obey, and nobody sees what the others were told. `certify` takes this env with the policies learned in it.

    Args:
        source: a game or a parallel env. If the policy was learned from a `Simulator` that has a `state` or labels,
            give that simulator.
        policy: what the mediator draws its joint actions from: a `Solution`, an `(S, A)` array, `"random"`, or a
            result of `neural.solve`.
    """
    if not (concept := Concept.of(policy)).kind.tells_only_best_replies:
        message = (
            f"This policy is meant as a {concept}. In a mediated env the agents hear their advice before they "
            "choose, and pay no fine, so they may gain by disobeying."
        )
        warnings.warn(message, stacklevel=2)
    source = resolved(source)
    if isinstance(source, ParallelEnv | AECEnv) and not isinstance(source.unwrapped, MarkovGameEnv):
        source = Simulator(source, discount=getattr(getattr(policy, "game", None), "discount", 0.99))
    return MediatedSimulator(source, policy) if isinstance(source, Simulator) else MediatedGame(source, policy)


class Mediated(BaseParallelWrapper[Any, Any, Any]):
    """Once the game is over there is no recommendation, and its part of an observation is all zeros."""

    def __init__(self, env: ParallelEnv[Any, Any, Any], counts: tuple[int, ...]) -> None:
        super().__init__(env)
        self._counts, self._rng = counts, generator(None)
        self._seats = {agent: seat for seat, agent in enumerate(env.possible_agents)}
        self.observation_spaces = {agent: self._space(agent) for agent in self._seats}

    def observation_space(self, agent: Any) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        if seed is not None:
            self._rng = generator(seed).spawn(1)[0]
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._told(observations, self._first_advice(observations, infos)), infos

    def step(self, actions: dict[Any, Any]) -> tuple[Any, Any, Any, Any, Any]:
        observations, *rest = result = self.env.step(actions)
        return self._told(observations, self._next_advice(result)), *rest  # type: ignore[return-value]

    def heard(self, agent: Any, observation: Any, told: int | None) -> NDArray[np.float32]:
        """What an agent observes if it is `told` the action of this number."""
        advice = np.zeros(self._counts[self._seats[agent]], np.float32)
        if told is not None:
            advice[told] = 1.0
        flat: Any = spaces.flatten(self.env.observation_space(agent), observation)
        return np.concatenate([flat, advice], dtype=np.float32)

    def _first_advice(self, observations: Any, infos: Any) -> int | None:
        """A joint action for the state after a reset."""
        raise NotImplementedError

    def _next_advice(self, result: tuple[Any, Any, Any, Any, Any]) -> int | None:
        """One for the state after a step, unless the game is over."""
        raise NotImplementedError

    def _told(self, observations: Any, joint: int | None) -> dict[Any, NDArray[np.float32]]:
        parts = [None] * len(self._counts) if joint is None else list(map(int, np.unravel_index(joint, self._counts)))
        heard = {}
        for agent, seen in observations.items():
            try:
                heard[agent] = self.heard(agent, seen, parts[self._seats[agent]])
            except (*NOTHING_TO_READ, ValueError):  # many envs show nonsense to an agent whose episode is over
                if agent in self.env.agents:
                    raise
                heard[agent] = np.zeros(spaces.flatdim(self.observation_spaces[agent]), np.float32)
        return heard

    def _space(self, agent: Any) -> spaces.Space[Any]:
        flat, count = spaces.flatten_space(self.env.observation_space(agent)), self._counts[self._seats[agent]]
        if not isinstance(flat, spaces.Box):
            raise ValueError(f"The observations of {agent} cannot be made a vector: {flat}.")
        low, high = np.append(flat.low, np.zeros(count)), np.append(flat.high, np.ones(count))
        return spaces.Box(low.astype(np.float32), high.astype(np.float32))


class MediatedGame(Mediated):
    """Of an env that has a table. `advice` is the mediator's policy."""

    def __init__(self, source: Source, policy: Policy) -> None:
        self._game = game_of(source)
        super().__init__(env_of(source), self._game.action_counts)
        self.advice = table_of(self._game, policy)
        self._lotteries = Lotteries(self.advice)

    def _first_advice(self, observations: Any, infos: Any) -> int | None:
        return self._advice_now()

    def _next_advice(self, result: tuple[Any, Any, Any, Any, Any]) -> int | None:
        return None if all(result[2].values()) else self._advice_now()

    def _advice_now(self) -> int:
        base: Any = self.env.unwrapped
        return int(self._lotteries.draw_one(base.state_index, self._rng.random))


class MediatedSimulator(Mediated):
    """Of an env that has no table. In a state that the `policy` never saw, it warns and recommends at random."""

    def __init__(self, simulator: Simulator, policy: Policy) -> None:
        self.simulator, self.policy = simulator, policy
        self._probe = Probe(simulator)
        adapter = self._probe.adapter
        if not (isinstance(adapter, Simultaneous) and isinstance(adapter.env, ParallelEnv)):
            hint = " pettingzoo.utils.aec_to_parallel converts an AEC env." if isinstance(adapter.env, AECEnv) else ""
            raise TypeError(f"A mediator needs a PettingZoo parallel env, not {type(adapter.env).__name__}.{hint}")
        super().__init__(adapter.env, self._probe.counts)
        self._adapter, self._game = adapter, game_behind(self._probe, policy)
        self._network = network_in(policy)
        self._lotteries = None if self._game is None else Lotteries(policy_of(self._game, policy))

    def step(self, actions: dict[Any, Any]) -> tuple[Any, Any, Any, Any, Any]:
        """If a truncation ends the game, learners are told of a termination, so that they value nothing after it."""
        observations, rewards, ended, cut, infos = super().step(actions)
        if self.simulator.ends_on_truncation:
            ended, cut = {agent: ended[agent] or cut[agent] for agent in ended}, dict.fromkeys(cut, False)
        return observations, rewards, ended, cut, infos

    def _first_advice(self, observations: Any, infos: Any) -> int | None:
        return self._advice_in(self._adapter.after_reset(observations, infos))

    def _next_advice(self, result: tuple[Any, Any, Any, Any, Any]) -> int | None:
        return self._advice_in(self._probe.read(self._adapter.after_step(*result)))

    def _advice_in(self, frame: Frame) -> int | None:
        if not any(frame.playing):
            return None
        if self._network is not None:
            if frame.is_blank:
                return None
            return self._network.draw(self._probe.state_in(frame), self._probe.options_in(frame), self._rng)
        state = self._probe.number(frame, goes_on=not frame.cut_short)
        seen = self._probe.seen[state]
        if self._lotteries is not None and (place := place_of(self._game, seen)) is not None:
            return int(self._lotteries.draw_one(place, self._rng.random))
        if frame.cut_short:
            return None
        if self._lotteries is not None:
            warn_of_new_state(seen)
        return int(self._rng.choice(self._probe.menus[state]))


def mediator_in(source: Source) -> Mediated | None:
    """The layer that `mediated` made, if the source has one."""
    layers = [source, *wrappers(source)] if isinstance(source, ParallelEnv | AECEnv) else []
    return next((layer for layer in layers if isinstance(layer, Mediated)), None)
