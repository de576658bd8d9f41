"""What `solve` and the baselines return."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats, frozen
from dbce_envs.model.sheet import Shown
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.by_name import Play, Shares
from dbce_solver.certificate.figures import Temptation
from dbce_solver.certificate.verdict import Status
from dbce_solver.problem.concept import Concept, Equilibrium
from dbce_solver.problem.problem import Preference
from dbce_solver.problem.product import Product
from dbce_solver.requirements import Requirement
from dbce_solver.requirements.parts import Score
from dbce_solver.runtime.clock import Stop as Stop
from dbce_solver.runtime.clock import in_time
from dbce_solver.sampling.evidence import Evidence

_FIGURES = (
    "policy density error lower_bound parts values start_values welfare max_regret relative_regret max_reg max_bf "
    "worst recurrent_classes long_run_shares label_shares cost_totals deviation_gains exploitability"
)
"""The cheapest first, since a deadline leaves those that are not ready as None."""


class ConvergenceWarning(UserWarning):
    """The returned policy is not what was asked for: its status is `"unconverged"`."""


class DefaultSteps(int):
    """A `max_steps` that nobody gave. A run spends a given one differently, so passed back it must still be known."""


@dataclass(frozen=True)
class Settings:
    """The options of `solve`, as a run used them. `solve(source, requirement, **vars(settings))` repeats it."""

    method: str
    prefer: Preference | None
    seed: int
    time_limit: float | None
    tolerance: float
    max_steps: int
    max_iterations: int
    refine: bool
    effort: float
    jobs: int = 1
    equilibrium: Equilibrium = "correlated"
    fine: float | tuple[float, ...] = 0.0


class Iteration(NamedTuple):
    """One policy on the way, with its true error and regret, and the steps and seconds spent until then."""

    stage: str
    error: float
    max_regret: float
    env_steps: int
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Shown):
    """A policy with its certificate, and how it was found. Printing it gives a report.

    Attributes:
        certificate: every figure about the policy. The main ones are also attributes here, with the same meaning.
        status: one of five words, about the kind of `equilibrium` that was asked for. `"optimal"` is an equilibrium
            that is proved to have the least error, and `"equilibrium"` is one that may not have. `"unconverged"` means
            that none was found or shown. `"infeasible"` means that no policy meets a baseline's bound. `"imposed"` is
            the planner's policy, if that is not an equilibrium.
        reason: the status, explained in words.
        algorithm: `"dbce"`, or a baseline's name and parameter.
        stage: the part of the search that found the policy, or `"start"` if none ran.
        stopped: `"finished"`, `"time_limit"` or `"interrupted"`. The last is by Ctrl-C, or by the loss of every process
            that steps the env.
        settings: the options that the run used. Giving them again, as `**vars(settings)`, repeats it.
        env_steps: the steps that the run took.
        seconds: the time that it took.
        history: an entry for each iteration of DBCPI and each attempt of a later stage. Each has the `stage`, the
            true `error` and `max_regret`, and the `env_steps` and `seconds` spent until then.
        bound: for the constrained baseline, its limit on the error.
        modified_regret: for reward modification, `max_regret` in the modified game.
        obstacle: if the error is above the lower bound, who would disobey a policy that reaches it. It has the form
            of the certificate's `worst`, and is not sought in games of over 4 million state-action pairs.
        evidence: what the steps show, if the game was *learned* from a `Simulator` or from an env whose wrappers
            change it. The certificate is then that of the estimated game.
    """

    certificate: Certificate
    status: Status
    reason: str
    algorithm: str
    stage: str
    stopped: Stop
    settings: Settings
    env_steps: int
    seconds: float
    history: tuple[Iteration, ...]
    bound: float | None = None
    modified_regret: float | None = None
    obstacle: Temptation | None = None
    evidence: Evidence | None = None

    @property
    def solved(self) -> bool:
        """Whether the status is `"optimal"` or `"equilibrium"`."""
        return self.status in ("optimal", "equilibrium")

    @property
    def game(self) -> MarkovGame:
        """The game that was solved, or its estimate if it was learned."""
        return self.certificate.game

    @property
    def requirement(self) -> Requirement | None:
        """What was asked."""
        return self.certificate.requirement

    @property
    def equilibrium(self) -> Equilibrium:
        """The kind that the status is about: `"correlated"`, `"coarse"` or `"nash"`."""
        return self.certificate.equilibrium

    @property
    def fine(self) -> float | tuple[float, ...]:
        """What an agent pays each time that it disobeys: one number, or one for each agent."""
        return self.certificate.fine

    @property
    def policy(self) -> Floats:
        """`(S, A)`: the probability of each joint action in each state."""
        return self.certificate.policy

    @property
    def strategies(self) -> tuple[Floats, ...]:
        """Each agent's own policy `(S, its actions)`, in the game's order. The `policy` is their product.

        Raises `ValueError` if the agents do not act independently, as they do in a Nash equilibrium.
        """
        product = Product(self.game.action_counts)
        if (is_broken := product.is_broken(self.policy)).any():
            raise ValueError(
                f"In {self.game.state_names[is_broken.argmax()]} this policy needs a mediator, so the agents have no "
                'strategies of their own. Solve with equilibrium="nash" for a policy that needs none.'
            )
        return tuple(frozen(product.summed(self.policy, agent)) for agent in range(self.game.n_agents))

    @property
    def density(self) -> Floats:
        """`(S,)`: the discounted visits to each state."""
        return self.certificate.density

    @property
    def values(self) -> Floats:
        """`(S, N)`: each agent's discounted return from each state."""
        return self.certificate.values

    @property
    def error(self) -> float:
        """How far the policy is from the requirement."""
        return self.certificate.error

    @property
    def lower_bound(self) -> float:
        """An error that no policy can beat."""
        return self.certificate.lower_bound

    @property
    def max_regret(self) -> float:
        """The most that any agent gains in any state by disobeying once."""
        return self.certificate.max_regret

    @property
    def error_interval(self) -> tuple[float, float] | None:
        """If the game was learned: a range that holds the policy's true error, with 95% confidence."""
        return None if self.evidence is None else self.evidence.error_interval

    @property
    def regret_bound(self) -> float | None:
        """If the game was learned: the most that the true `max_regret` is, with 95% confidence."""
        return None if self.evidence is None else self.evidence.regret_bound

    @property
    def max_reg(self) -> float:
        """The paper's MaxReg. See `Certificate`."""
        return self.certificate.max_reg

    @property
    def max_bf(self) -> float:
        """The paper's MaxBF. See `Certificate`."""
        return self.certificate.max_bf

    @property
    def welfare(self) -> float:
        """The sum of the agents' values from the start."""
        return self.certificate.welfare

    @property
    def parts(self) -> tuple[Score, ...]:
        """How the policy does on each part of the requirement. See `Certificate`."""
        return self.certificate.parts

    @property
    def play(self) -> Play:
        """The policy by name: `play[state][joint action]` is a chance."""
        return self.certificate.play

    @property
    def label_shares(self) -> dict[str, Shares]:
        """Each label's `discounted` and `long_run` share of steps."""
        return self.certificate.label_shares

    def to_pandas(self) -> Any:
        """The policy as a DataFrame. It needs pandas."""
        return self.certificate.to_pandas()

    def to_dict(self) -> dict[str, Any]:
        """The fields and the certificate's figures as plain data, fit for JSON. An infinite one becomes None."""
        game, proof = self.game, self.certificate
        own = "status reason equilibrium fine algorithm stage stopped env_steps seconds bound modified_regret"
        return {
            "game": game.name,
            "requirement": None if self.requirement is None else str(self.requirement),
            **{key: getattr(self, key) for key in own.split()},
            **{key: _plain(in_time(partial(getattr, proof, key))) for key in _FIGURES.split()},
            **{key: _plain(getattr(self, key)) for key in ("obstacle", "error_interval", "regret_bound")},
            "settings": dict(vars(self.settings)),
            "agent_names": list(game.agent_names),
            "state_names": list(game.state_names),
            "history": [iteration._asdict() for iteration in self.history],
        }

    def __repr__(self) -> str:
        return (
            f"Solution(status={self.status!r}, error={self.error:.6g}, lower_bound={self.lower_bound:.6g}, "
            f"max_regret={self.max_regret:.3g}, stage={self.stage!r}, env_steps={self.env_steps}"
            f"{Concept.of(self).as_arguments})"
        )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else [_plain(item) for item in value]
    if isinstance(value, dict) or hasattr(value, "_asdict"):
        return {key: _plain(item) for key, item in (value if isinstance(value, dict) else value._asdict()).items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Requirement) else value
