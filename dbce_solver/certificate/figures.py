"""The truth about a policy, computed from the policy and the model alone."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats, frozen
from dbce_envs.model.policies import policy_of
from dbce_solver.certificate.long_run import RecurrentClass, recurrent_classes
from dbce_solver.core.clock import Clock
from dbce_solver.core.deviations import Deviations
from dbce_solver.core.dynamics import Chain, Dynamics
from dbce_solver.core.estimate import Estimate, Model
from dbce_solver.core.lp import Solver
from dbce_solver.core.stage import lower_bound
from dbce_solver.requirements import Asked, Requirement, as_requirement, error_of
from dbce_solver.sources import Source, game_of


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
        self.game, self.policy, self.requirement, self._lower_bound = game, frozen(policy), requirement, bound
        self._chain = Chain(Dynamics.of(game), policy)
        self._error = error_of(game, requirement)

    def __reduce__(self) -> tuple[Any, ...]:
        return Certificate, (self.game, self.policy, self.requirement, self._lower_bound)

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
        if self._lower_bound is None:
            self._lower_bound = lower_bound(self._chain.dynamics, self._error, Solver(Clock()))
        if self._lower_bound > self.error and self._lower_bound > self.error + 10 * self.error_precision:
            raise ValueError(
                f"This policy's error, {self.error:.6g}, is below the bound of {self._lower_bound:.6g} that follows "
                "from the requirement. Its function is not convex, or its gradient or minimum is wrong."
            )
        return min(self._lower_bound, self.error)

    @property
    def meets_bound(self) -> bool:
        """Whether the error equals the lower bound, to rounding."""
        return self.error <= self.lower_bound + self.error_precision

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
        return max(0.0, float((self.density[:, None] * self._estimate.regrets_in_rewards).max(initial=0.0)))

    @property
    def max_bf(self) -> float:
        """The paper's MaxBF: the largest violation of the Bellman flow constraints by the policy's occupancy."""
        inflow = self.game.discount * ((self.density[:, None] * self.policy).ravel() @ self.game.transitions)
        return float(np.abs(self.density * self.policy.sum(axis=1) - self.game.initial - inflow).max())

    @cached_property
    def error_precision(self) -> float:
        """Errors that differ by less count as equal."""
        return self._error.near(self.density).precision

    @cached_property
    def _model(self) -> Model:
        return Model.rescaling(self._chain.dynamics, self.game.rewards, Deviations(self.game))

    @cached_property
    def _estimate(self) -> Estimate:
        return Estimate(self.policy, self._chain.q(self._model.rewards), self._model.units, self._model.deviations)


def certify(source: Source, policy: ArrayLike, requirement: Asked = None) -> Certificate:
    """Score any joint policy `(S, A)` in a game, or in the game that an env plays."""
    game = game_of(source)
    return Certificate(game, policy_of(game, policy), as_requirement(requirement))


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
