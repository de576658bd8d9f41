"""Joint policies as users give them."""

from typing import Any

import numpy as np

from dbce_envs.model import names
from dbce_envs.model.checks import SUM_TOLERANCE, Floats, numbers, refuse_rows
from dbce_envs.model.game import MarkovGame


def policy_of(game: MarkovGame, given: Any) -> Floats:
    """A checked `(S, A)` copy of an array or of a solution's or certificate's policy; or `"random"` play."""
    if isinstance(given, str):
        names.check_known("policy", given, ["random"])
        return np.asarray(game.allowed / game.allowed.sum(axis=1, keepdims=True))
    if getattr(given, "game", game).action_counts != game.action_counts:
        raise ValueError(f"This policy is for {given.game!r}, and cannot be played in {game!r}.")
    policy = numbers("A policy", getattr(given, "policy", given))
    if policy.shape != game.allowed.shape:
        raise ValueError(
            f"A policy of {game.name} must have shape {game.allowed.shape} (states, joint actions), not {policy.shape}."
        )

    def where(state: int) -> str:
        return f"state {state} ({game.state_names[state]}): {np.array2string(policy[state], precision=4, threshold=16)}"

    sums = np.abs(policy).sum(axis=1)
    for problem, wrong in (
        ("be finite and not be negative", ~(np.isfinite(policy) & (policy >= 0)).all(axis=1)),
        ("sum to 1 in each state", np.abs(sums - 1) > SUM_TOLERANCE),
        ("be 0 for actions that do not exist", ((policy != 0) & ~game.allowed).any(axis=1)),
    ):
        refuse_rows(f"A policy's probabilities must {problem}", np.flatnonzero(wrong), where)
    return np.asarray(policy / np.where(np.abs(sums - 1) > 1e-12, sums, 1.0)[:, None])
