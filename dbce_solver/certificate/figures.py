"""The truth about a policy, computed from the policy and the model alone."""

import warnings
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats, frozen
from dbce_envs.model.policies import policy_of
from dbce_envs.model.sheet import Shown
from dbce_solver.certificate import by_name
from dbce_solver.certificate.budgeted import best_within_budgets, own_budgets
from dbce_solver.certificate.fines import least_fine_for
from dbce_solver.chains.dynamics import Chain, expectation
from dbce_solver.chains.long_run import RecurrentClass, classes_and_passing_visits, long_run_shares
from dbce_solver.chains.state_reduction import unbounded
from dbce_solver.fixed_q.solving import lower_bound
from dbce_solver.problem.advice import Advised, incentives_of
from dbce_solver.problem.concept import PLAIN, Concept, Equilibrium
from dbce_solver.problem.incentives import Incentives
from dbce_solver.problem.model import Model
from dbce_solver.problem.problem import Problem
from dbce_solver.problem.quantities import Occupancies
from dbce_solver.problem.sums import Sum
from dbce_solver.requirements import Asked, Requirement, States, as_requirement, error_of
from dbce_solver.requirements.counting import Of, checked_of, measure_of, share_of
from dbce_solver.requirements.parts import Score, scores, with_infinity
from dbce_solver.runtime.clock import Clock
from dbce_solver.runtime.lp import Solver
from dbce_solver.sampling.evidence import Evidence
from dbce_solver.search.bounds import equilibrium_bound
from dbce_solver.sources import Source, game_of, warn_of_unseen
from dbce_solver.tolerances import ROUNDING, TOLERANCE

IGNORES_WRAPPERS = "certify uses the game's own table, so it ignores a wrapper. To include one, certify a Simulator."


class Temptation(NamedTuple):
    """In `state`, `agent` is `told` one action and gains `regret` by playing the one that it `prefers`."""

    state: str
    agent: str
    told: str
    prefers: str
    regret: float


class Certificate(Shown):
    """What `certify` returns. Figures are in the game's own units, and each is computed when first read.

    Attributes:
        game, policy, requirement: what was certified.
        evidence: what the steps show, if the game is an estimate from a `Simulator`. See `error_interval`.
        advised: how the policy comes about, if its agents hear a mediator and need not obey. See `mediated`.
        equilibrium, fine: the kind of equilibrium that the policy is judged as, and the fine for disobeying. All
            regrets and gains are of that kind's ways to disobey, after the fine.
        tolerance: at which `is_equilibrium` judges by default. It is that of the solution or of the evidence, if there
            is one, and otherwise 1e-6.

    With a discount of 1, a figure that grows for ever in endless play is infinite.
    """

    def __init__(
        self,
        game: MarkovGame,
        policy: Floats,
        requirement: Requirement | None,
        bound: float | None = None,
        evidence: Evidence | None = None,
        advised: Advised | None = None,
        tolerance: float | None = None,
        equilibrium_bound: float | None = None,
        concept: Concept = PLAIN,
    ) -> None:
        self.game, self.policy, self.requirement, self._lower_bound = game, frozen(policy), requirement, bound
        self.evidence, self.advised, self._equilibrium_bound = evidence, advised, equilibrium_bound
        self.tolerance: float = tolerance or (evidence and evidence.tolerance) or TOLERANCE
        self._concept = concept.in_game(game)
        self.equilibrium: Equilibrium = self._concept.equilibrium
        self.fine: float | tuple[float, ...] = self._concept.fine
        self._model = Model.of(game, self._concept.kind)
        self._chain = Chain(self._model.dynamics, policy)
        self._asked = error_of(game, requirement)

    def __reduce__(self) -> tuple[Any, ...]:
        given = self.game, self.policy, self.requirement, self._lower_bound, self.evidence, self.advised, self.tolerance
        return Certificate, (*given, self._equilibrium_bound, self._concept)

    def __repr__(self) -> str:
        figures = f"error={self.error:.6g}, lower_bound={self.lower_bound:.6g}, max_regret={self.max_regret:.3g}"
        return f"Certificate({figures}{self._concept.as_arguments})"

    @property
    def density(self) -> Floats:
        """`(S,)`: the discounted visits to each state. They sum to `1 / (1 - discount)`.

        With a discount of 1 they are the expected visits in an episode, and the state in which it ends counts once.
        """
        return frozen(self._unbounded(self._chain.density))

    @cached_property
    def step_shares(self) -> Floats:
        """`(S,)`: each state's share of the steps played if the game ends, and else of those in the long run."""
        steps = measure_of(self.game, "steps", [])
        return frozen(steps.chain(self._chain.dynamics, self.policy).exact_density)

    @property
    def discounted_shares(self) -> Floats:
        """`(S,)`: the density as shares. With a discount of 1 they are the `step_shares`."""
        return self.step_shares if self.game.discount == 1 else (1 - self.game.discount) * self.density

    def share(self, states: States, of: Of = "discounted") -> float:
        """The share of play in these states, counted as a requirement with this `of` would count it.

        For a cost or a label that is not all zeros and ones, it is the mean over the steps.
        """
        return share_of(self.game, checked_of(of), states, Occupancies(self._chain.dynamics, self.policy))

    @property
    def ends(self) -> bool:
        """Whether play under this policy can reach a terminal state."""
        terminal = self.game.terminal
        return bool(terminal) and any(states[0] in terminal for states, _, _ in self.recurrent_classes)

    @cached_property
    def error(self) -> float:
        """How far the policy is from the requirement; 0 without one."""
        return with_infinity(self.game, self.requirement, self._error.value)

    @property
    def error_interval(self) -> tuple[float, float] | None:
        """If the game was learned: a range that holds the policy's true error, with 95% confidence."""
        return None if self.evidence is None else self.evidence.error_interval

    @property
    def regret_bound(self) -> float | None:
        """If the game was learned: the most that the true `max_regret` is, with 95% confidence."""
        return None if self.evidence is None else self.evidence.regret_bound

    @cached_property
    def lower_bound(self) -> float:
        """An error that no policy can beat. It is -inf for a function that is not convex and has no stated minimum."""
        if self._lower_bound is None:
            self._lower_bound = lower_bound(self._chain.dynamics, self._asked, Solver(Clock()))
        excess = self._lower_bound - self.error
        if excess > 0 and excess > 10 * self._error.coarse_precision:
            raise ValueError(
                f"This policy's error, {self.error:.6g}, is below the bound of {self._lower_bound:.6g} that follows "
                "from the requirement. Its function is not convex, or its gradient or minimum is wrong."
            )
        return min(self._lower_bound, self.error)

    @cached_property
    def equilibrium_bound(self) -> float:
        """An error that no exact equilibrium of this kind can beat.

        It is their least error if one agent makes all the choices, or two with opposite interests. Otherwise it is the
        least error without the actions that pay an agent far less, at best, than it can make sure of by itself.
        Where play can last 1e9 steps, it may be only the `lower_bound`. The other kinds, and fines, keep as much of
        this as still holds for them.
        """
        if self.meets_bound:
            return self.lower_bound
        if self._equilibrium_bound is None:
            problem = Problem(self._model, self._model.dynamics, self._asked)
            self._equilibrium_bound = equilibrium_bound(problem, self.policy, Solver(Clock()))
        return max(self._equilibrium_bound, self.lower_bound)

    @property
    def meets_bound(self) -> bool:
        """Whether the error equals the lower bound, to rounding."""
        return self.error <= self.lower_bound + self.error_precision

    @cached_property
    def values(self) -> Floats:
        """`(S, N)`: each agent's discounted return from each state."""
        return frozen(self._unbounded(self._values))

    @property
    def start_values(self) -> Floats:
        """`(N,)`: each agent's discounted return from the start."""
        return self._unbounded(self.game.initial @ self._values)

    @property
    def welfare(self) -> float:
        """The sum of the agents' values from the start."""
        return float(self.start_values.sum())

    @cached_property
    def value_precision(self) -> Floats:
        """`(N,)`: the rounding in `start_values`. It comes from the rewards that play meets, and from no other."""
        played = self.policy.nonzero()
        occupancy = self._chain.density[played[0]] * self.policy[played]
        return frozen(ROUNDING * occupancy @ np.abs(self.game.rewards[played]))

    @property
    def max_regret(self) -> float:
        """The most that any agent gains, in any state, by once swapping one recommended action for another."""
        return float(self._regrets.max())

    @property
    def relative_regret(self) -> float:
        """The same, with each agent's regret as a share of its whole range of rewards. The status does not use it."""
        ranges = np.array([np.ptp(self.game.rewards[:, :, agent]) for agent in range(self.game.n_agents)])
        return float((self._regrets / np.where(ranges > 0, ranges, 1.0)).max())

    def is_equilibrium(self, tolerance: float | None = None) -> bool:
        """Whether no agent can gain more than the tolerance allows, as a share of what it has at stake.

        Its stake is the rewards that it collects by obeying or by its best way to disobey. Only the states that some
        play can reach from the start count.

        With no argument this is the certificate's own verdict: at its `tolerance`, and False if the game was learned
        and the steps leave a doubt. Given a tolerance, it judges the game as it stands, even if that is an estimate.
        """
        return self.objection(tolerance) is None

    def objection(self, tolerance: float | None = None) -> str | None:
        """Why the policy is not an equilibrium, in the game's words; None if it is one. See `is_equilibrium`."""
        if (breach := self._incentives.breach(self.tolerance if tolerance is None else tolerance)) is None:
            return self.evidence.doubt if self.evidence is not None and tolerance is None else None
        state, agent = self.game.state_names[breach.state], self.game.agent_names[breach.agent]
        if breach.how == "correlated":
            return f"in {state}, the agents' actions are not independent"
        if breach.how == "unseen":
            gain = f"a gain of {breach.gain:.2g} for {agent}" if np.isfinite(breach.gain) else "any gain"
            return f"from {state}, play lasts so long that rounding could hide {gain}"
        return f"in {state}, {agent} gains {self._unbounded(breach.gain):.2g} by disobeying {breach.how}"

    @cached_property
    def worst(self) -> Temptation | None:
        """Where `max_regret` is found, or None if it is zero to rounding.

        In its `state`, its `agent` is `told` one action and gains `regret` by playing the one that it `prefers`. In a
        coarse equilibrium it plays that whatever it is told, and `told` is the advice that it is gladdest to leave.
        """
        regrets = self._incentives.regrets
        if not regrets.any() or not (regrets := regrets * (regrets > self._incentives.rounding)).any():
            return None
        state, agent = map(int, np.unravel_index(regrets.argmax(), regrets.shape))
        reply, game, menu = self._incentives.replies[agent], self.game, self.game.actions_in(state)[agent]
        told = int(reply.regret[state].argmax())
        words = game.state_names[state], game.agent_names[agent], str(menu[told]), str(menu[reply.action[state, told]])
        return Temptation(*words, float(self._regrets[state, agent]))

    @cached_property
    def deviation_gains(self) -> Floats:
        """`(N,)`: what each agent could gain over the whole game, from the start, by its best way to disobey."""
        return frozen(self._unbounded(self.game.initial @ self._incentives.gains))

    @property
    def exploitability(self) -> float:
        """The sum of the `deviation_gains`. For agents who act independently it is also called NashConv."""
        return float(self.deviation_gains.sum())

    @cached_property
    def gains_within_budgets(self) -> Floats:
        """`(N,)`: as `deviation_gains`, if each agent has to keep the budgets that are its own when it disobeys.

        Those are the requirement's parts `Budget(..., agent=...)`. If the policy itself breaks one, the gain may be
        negative, and it is -inf if no way to keep them is found. It is exact for budgets that are discounted as the
        rewards are. For others it is the best found, which a warning says. With a discount of 1, the game must end.
        """
        gains = np.array(self.deviation_gains)
        for agent in range(self.game.n_agents):
            if (budgets := own_budgets(self.game, self.requirement, agent)) is not None:
                advice = self.policy if self.advised is None else self.advised.obeyed_by(agent)
                best = best_within_budgets(self._model, advice, agent, error_of(self.game, budgets))
                gains[agent] = min(gains[agent], self._unbounded(best - self.game.initial @ self._values[:, agent]))
        return frozen(gains)

    @cached_property
    def least_fine(self) -> float:
        """The least fine, the same for all agents, under which the policy is an equilibrium of this kind.

        It stands in place of any `fine` that was given. It is infinite if no fine is shown to do, as for a Nash
        equilibrium whose agents are not independent. If the game was learned, it is that of the estimate.
        """
        if self.advised is not None:
            raise ValueError("Agents in a mediated env answer the advice as they please, so they face no fine.")
        return least_fine_for(self._model, self._chain, self.tolerance)

    @property
    def recurrent_classes(self) -> tuple[RecurrentClass, ...]:
        """Each set of `states` that play can end up in, with its `probability` and the long-run `shares` inside it."""
        return self._long_run[0]

    @property
    def long_run_shares(self) -> Floats:
        """`(S,)`: the share of steps in each state in the long run, averaged over runs."""
        return long_run_shares(self.recurrent_classes, self.game.n_states)

    @cached_property
    def parts(self) -> tuple[Score, ...]:
        """How the policy does on each part of the requirement.

        Each entry has the part's `requirement`, `weight` and `error`, and whether it is `met`. It also has the `share`
        of play in the part's states, and the share that it is `missed_by`, both counted as the part counts. Its
        `value` is the figure that the part is about, which for a budget or a return is in the game's own units.
        """
        return tuple(scores(self.game, self.requirement, self._chain))

    @property
    def play(self) -> by_name.Play:
        """The policy by name: `play[state][joint action]` is a chance. It has no terminal states and no zeros."""
        return by_name.play(self.game, self.policy)

    @property
    def label_shares(self) -> dict[str, by_name.Shares]:
        """Each label's `discounted` and `long_run` share of steps."""
        return by_name.label_shares(self.game, self.discounted_shares, self.long_run_shares)

    @cached_property
    def cost_totals(self) -> dict[str, by_name.Totals]:
        """Each cost's `discounted` total, and its mean `per_step` and `per_episode`, as a `Budget` counts them.

        The last is None unless every episode ends under this policy.
        """
        totals = {}
        for name, table in self.game.costs.items():
            own, (classes, passing) = expectation(self.policy, table), self._long_run
            per_step = float(own @ (self.step_shares if self.ends else self.long_run_shares))
            all_end = all(states[0] in self.game.terminal for states, _, _ in classes)
            discounted = float(self._unbounded(own @ self._chain.density))
            totals[name] = by_name.Totals(discounted, per_step, float(own @ passing) if all_end else None)
        return totals

    def to_pandas(self) -> Any:
        """The play as a DataFrame, with each state's density and shares. It needs pandas."""
        return by_name.play_frame(self.game, self.policy, self.density, self.discounted_shares, self.long_run_shares)

    @property
    def max_reg(self) -> float:
        """The paper's MaxReg: the largest regret, weighted by its state's density."""
        regrets = self._regrets.max(axis=1)
        counts = (self.density > 0) & (regrets > 0)
        return float((self.density[counts] * regrets[counts]).max(initial=0.0))

    @property
    def max_bf(self) -> float:
        """The paper's MaxBF: the largest violation of the Bellman flow constraints by the policy's occupancy."""
        density = self._chain.density
        inflow = self.game.discount * ((density[:, None] * self.policy).ravel() @ self._chain.dynamics.transitions)
        violations = np.abs(density * self.policy.sum(axis=1) - self.game.initial - inflow)
        return float(violations[np.isfinite(self.density)].max(initial=0.0))

    @cached_property
    def error_precision(self) -> float:
        """Errors that differ by less count as equal."""
        return self._error.precision

    @cached_property
    def _error(self) -> Sum:
        return self._asked.of_policy(self._chain.dynamics, self.policy, self._chain)

    @cached_property
    def _long_run(self) -> tuple[tuple[RecurrentClass, ...], Floats]:
        return classes_and_passing_visits(self._chain)

    @cached_property
    def _incentives(self) -> Incentives:
        return incentives_of(self._model, self.policy, self.advised, self._chain)

    @cached_property
    def _values(self) -> Floats:
        if self._chain.is_rough:
            message = "Play lasts too long for its values to be computed, so those that are given may be far out."
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return self._chain.values(self.game.rewards)

    @property
    def _regrets(self) -> Floats:
        return self._unbounded(self._incentives.regrets)

    def _unbounded(self, figures: Floats | float) -> Floats:
        """With infinity where the figures hold what stands for it."""
        return unbounded(figures) if self._chain.dynamics.is_endless else np.asarray(figures)


def certify(source: Source, policy: ArrayLike, requirement: Asked = None) -> Certificate:
    """The part of `dbce_solver.certify` that scores a joint policy `(S, A)` from a game's table."""
    game = game_of(source)
    warn_of_unseen(source, IGNORES_WRAPPERS, 2)
    return Certificate(game, policy_of(game, policy), as_requirement(requirement))
