"""The paper's baselines, independent Q-learners and a planner. All are certified on the original game.

The paper's run the loop of `solve`, with its options, and maximise welfare unless `prefer` says otherwise.
"""

import math
from typing import Any

from dbce_envs import MarkovGame, Simulator
from dbce_envs.model.checks import Floats, real_number
from dbce_solver.posing.request import Algorithm
from dbce_solver.requirements import Asked, Requirement, avoided_weights
from dbce_solver.solution import Solution
from dbce_solver.solving.independent import q_learners
from dbce_solver.solving.run import run
from dbce_solver.sources import Source

__all__ = ["constrained", "planner", "q_learners", "reward_modified", "utilitarian"]


def utilitarian(source: Source, requirement: Asked = None, **options: Any) -> Solution:
    """Find the equilibrium of highest welfare. The requirement only scores the result. Options are `solve`'s."""
    return run(source, requirement, Algorithm("utilitarian", math.inf), **_preferring(options))


def constrained(source: Source, requirement: Asked, bound: float, **options: Any) -> Solution:
    """Find the equilibrium of highest welfare among those whose error is at most `bound`. Options are `solve`'s.

    This is the paper's CM. The status is `"infeasible"` if the lower bound proves that no policy meets `bound`, and
    `"unconverged"` if one might but none was found. Either way, the policy is the closest found.
    """
    bound = real_number("bound", bound)
    return run(source, requirement, Algorithm(f"constrained({bound:g})", bound, bound), **_preferring(options))


def reward_modified(source: Source, requirement: Requirement, penalty: float, **options: Any) -> Solution:
    """Run `utilitarian` on the game in which every agent loses `penalty` in the states to avoid.

    This is the paper's RM. The sign of `penalty` is ignored. The result is certified on the original game, and its
    `modified_regret` is its regret in the modified one.

    For a cost to avoid, or a `Budget`, everyone loses `penalty` times the cost of each step. For a `Guarantee` everyone
    gets `penalty` times that agent's reward. For `EqualReturns` they lose it times the widest gap between the rewards.
    """
    penalty = abs(real_number("penalty", penalty))

    def bonus(game: MarkovGame) -> Floats:
        if (weights := avoided_weights(game, requirement)) is None:
            raise ValueError(
                "Reward modification needs states to avoid, as in Safety(states), or a limit on a cost or on returns, "
                f"not: {requirement}."
            )
        return -penalty * weights

    algorithm = Algorithm(f"reward_modified({penalty:g})", math.inf, bonus=bonus)
    return run(source, requirement, algorithm, **_preferring(options))


def planner(source: Source, requirement: Asked = None, **options: Any) -> Solution:
    """The policy of least error and then highest welfare, if everyone had to obey. It is found from the table.

    For one agent this is the constrained MDP. The status is `"imposed"` unless the policy happens to be an equilibrium,
    and `certificate.deviation_gains` shows what each agent gives up by obeying.
    """
    if isinstance(source, Simulator):
        raise TypeError("The planner needs a table. Learn one first: planner(solve(simulator).game, requirement).")
    if (method := options.get("method") or "exact") != "exact":
        raise ValueError(f"The planner reads the table, so its method is 'exact', not {method!r}.")
    return run(source, requirement, Algorithm("planner", is_imposed=True), **_preferring(options | {"method": method}))


def _preferring(options: dict[str, Any]) -> dict[str, Any]:
    return options | {"prefer": options.get("prefer") or "welfare"}
