"""The truth about a policy, computed from the policy and the model alone."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pettingzoo import AECEnv, ParallelEnv

from dbce_envs import MarkovGame, MarkovGameEnv
from dbce_envs.checks import SUM_TOLERANCE, Floats, frozen, numbers, refuse_rows
from dbce_solver.clock import Clock
from dbce_solver.deviations import Deviations
from dbce_solver.dynamics import Chain, Dynamics
from dbce_solver.estimate import Estimate, Model
from dbce_solver.long_run import RecurrentClass, recurrent_classes
from dbce_solver.lp import Solver
from dbce_solver.requirements import Asked, Requirement, as_requirement
from dbce_solver.stage import lower_bound
from dbce_solver.terms import Error

Source = MarkovGame | ParallelEnv[Any, Any, Any] | AECEnv[Any, Any, Any]
"""A game, or an env (wrapped or not) that plays one."""


class Temptation(NamedTuple):
    """In `state`, `agent` is `told` one action and gains `regret` by playing the one that it `prefers`."""

    state: str
    agent: str
    told: str
    prefers: str
    regret: float


class Certificate:
    """What `certify` returns. Figures are in the game's own units, and each is computed when first read.

    Attributes:
        game, policy, requirement: what was certified.
    """

    def __init__(
        self, game: MarkovGame, policy: Floats, requirement: Requirement | None, bound: float | None = None
    ) -> None:
        self.game, self.policy, self.requirement, self._bound = game, frozen(policy), requirement, bound
        self._chain = Chain(Dynamics.of(game), policy)
        self._error = error_of(game, requirement)

    def __reduce__(self) -> tuple[Any, ...]:
        return Certificate, (self.game, self.policy, self.requirement, self._bound)

    def __repr__(self) -> str:
        return (
            f"Certificate(error={self.error:.6g}, lower_bound={self.lower_bound:.6g}, max_regret={self.max_regret:.3g})"
        )

    @property
    def density(self) -> Floats:
        """`(S,)`: the discounted visits to each state. They sum to `1 / (1 - discount)`."""
        return frozen(self._chain.density)

    @cached_property
    def error(self) -> float:
        """How far the density is from the requirement; 0 without one."""
        return self._error(self.density)

    @cached_property
    def lower_bound(self) -> float:
        """An error that no policy can beat. It is -inf for a function that is not convex and has no stated minimum."""
        if self._bound is None:
            self._bound = lower_bound(self._chain.dynamics, self._error, Solver(Clock()))
        if self._bound > self.error + 10 * self._error.precision:
            raise ValueError(
                f"This policy's error, {self.error:.6g}, is below the bound of {self._bound:.6g} that follows from "
                "the requirement. Its function is not convex, or its gradient or minimum is wrong."
            )
        return min(self._bound, self.error)

    @property
    def meets_bound(self) -> bool:
        """Whether the error equals the lower bound, to rounding."""
        return self.error <= self.lower_bound + self._error.precision

    @cached_property
    def values(self) -> Floats:
        """`(S, N)`: each agent's discounted return from each state."""
        return frozen(self._chain.values(self.game.rewards))

    @property
    def start_values(self) -> Floats:
        """`(N,)`: each agent's discounted return from the start."""
        return self.game.initial @ self.values

    @property
    def max_regret(self) -> float:
        """The most that any agent gains, in any state, by once swapping one recommended action for another."""
        return self._estimate.regret_in_rewards

    @property
    def relative_regret(self) -> float:
        """The same, with each agent's regret as a share of its range of rewards."""
        return self._estimate.regret

    def is_equilibrium(self, tolerance: float = 1e-6) -> bool:
        """Whether `relative_regret` is within the tolerance."""
        return self.relative_regret <= tolerance

    @cached_property
    def worst(self) -> Temptation | None:
        """Where `max_regret` is found; None if it is zero to rounding."""
        if self.relative_regret <= 1e-12:
            return None
        regrets = self._estimate.regrets_in_rewards
        state, row = map(int, np.unravel_index(regrets.argmax(), regrets.shape))
        agent, told, prefers = self._model.deviations.rows[row]
        game, menu = self.game, self.game.actions_in(state)[agent]
        return Temptation(game.state_names[state], game.agent_names[agent], menu[told], menu[prefers], self.max_regret)

    @cached_property
    def deviation_gains(self) -> Floats:
        """`(N,)`: what each agent could gain over the whole game, from the start, by its best way to disobey."""
        gains = [_deviation_gain(self._model, self.policy, agent) for agent in range(self.game.n_agents)]
        return frozen(np.array(gains) * self._model.units.scale)

    @cached_property
    def recurrent_classes(self) -> tuple[RecurrentClass, ...]:
        """The sets of states that play ends up in, with the long-run shares inside each."""
        return recurrent_classes(self._chain)

    @property
    def long_run_shares(self) -> Floats:
        """`(S,)`: the share of steps in each state in the long run, averaged over runs."""
        shares = np.zeros(self.game.n_states)
        for states, within, probability in self.recurrent_classes:
            shares[states] = probability * within
        return shares

    @property
    def max_reg(self) -> float:
        """The paper's MaxReg: the largest regret, weighted by its state's density."""
        return float((self.density[:, None] * self._estimate.regrets_in_rewards).max(initial=0.0))

    @property
    def max_bf(self) -> float:
        """The paper's MaxBF: the largest violation of the Bellman flow constraints by the policy's occupancy."""
        inflow = self.game.discount * ((self.density[:, None] * self.policy).ravel() @ self.game.transitions)
        return float(np.abs(self.density * self.policy.sum(axis=1) - self.game.initial - inflow).max())

    @cached_property
    def _model(self) -> Model:
        return Model.rescaling(self._chain.dynamics, self.game.rewards, Deviations(self.game))

    @cached_property
    def _estimate(self) -> Estimate:
        return Estimate(self.policy, self._chain.q(self._model.rewards), self._model.units, self._model.deviations)


def certify(source: Source, policy: ArrayLike, requirement: Asked = None) -> Certificate:
    """Score any joint policy `(S, A)` in a game, or in the game that an env plays."""
    game = game_of(source)
    return Certificate(game, checked_policy(game, policy), as_requirement(requirement))


def game_of(source: Source) -> MarkovGame:
    if isinstance(source, MarkovGame):
        return source
    if isinstance(base := getattr(source, "unwrapped", None), MarkovGameEnv):
        return base.model
    raise TypeError(
        f"Expected a MarkovGame or an env that plays one, such as dbce_envs.parallel_env('hunters'), not {source!r}."
    )


def error_of(game: MarkovGame, requirement: Requirement | None) -> Error:
    return Error([] if requirement is None else requirement.terms(game), game.n_states, 1 / (1 - game.discount))


def checked_policy(game: MarkovGame, given: ArrayLike) -> Floats:
    """A copy of `given`, if it has a distribution over the existing joint actions for each state."""
    policy = numbers("A policy", given)
    if policy.shape != game.allowed.shape:
        raise ValueError(
            f"A policy of {game.name} has shape {game.allowed.shape} (states, joint actions), not {policy.shape}."
        )
    sums = policy.sum(axis=1)
    for problem, wrong in (
        ("be finite and not negative", ~(np.isfinite(policy) & (policy >= 0)).all(axis=1)),
        ("sum to 1 in each state", np.abs(sums - 1) > SUM_TOLERANCE),
        ("be 0 for actions that do not exist", ((policy != 0) & ~game.allowed).any(axis=1)),
    ):
        refuse_rows(
            f"A policy's probabilities must {problem}",
            np.flatnonzero(wrong),
            lambda s: f"state {s} ({game.state_names[s]}): {np.array2string(policy[s], precision=4, threshold=16)}",
        )
    return np.asarray(policy / np.where(np.abs(sums - 1) > 1e-12, sums, 1.0)[:, None])


def _deviation_gain(model: Model, policy: Floats, agent: int) -> float:
    """Policy iteration in the MDP of one agent, which sees the state and its own recommendation."""
    deviations, rewards = model.deviations, model.rewards[:, :, agent]
    count, own = deviations.action_counts[agent], deviations.joint_actions[:, agent]
    having = np.argsort(own, kind="stable").reshape(count, -1)  # [a]: the joint actions in which it plays a
    absent = model.dynamics.allowed[:, having].sum(axis=2) == 0
    states = np.arange(len(policy))[:, None, None]
    obedient = values = Chain(model.dynamics, policy).values(rewards)
    while True:
        q = rewards + model.dynamics.ahead(values)
        worth = policy[:, having] @ q[:, having].transpose(0, 2, 1)  # (state, told, played)
        reply = np.where(absent[:, None], -np.inf, worth).argmax(axis=2)
        played = np.zeros(policy.shape)
        np.add.at(played, (states, having[reply]), policy[:, having])
        better = Chain(model.dynamics, played).values(rewards)
        if (better - values).max() <= 1e-13 * model.dynamics.mass**2:
            return max(float(model.dynamics.initial @ (better - obedient)), 0.0)
        values = better
