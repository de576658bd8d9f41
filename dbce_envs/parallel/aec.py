"""The turn-by-turn (AEC) form of a `MarkovGameEnv`."""

from typing import Any

from pettingzoo import AECEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper
from pettingzoo.utils.wrappers import OrderEnforcingWrapper

from dbce_envs.parallel.env import MarkovGameEnv, checked_action


class _CheckedTurns(parallel_to_aec_wrapper[str, Any, Any]):
    """Refuses a bad action on its own turn. PettingZoo's wrapper would keep it and fail on the last agent's."""

    def step(self, action: Any) -> None:
        agent = self.agent_selection
        if not (self.terminations[agent] or self.truncations[agent]):
            checked_action(self.unwrapped.model, self.unwrapped.state_index, agent, action)
        elif action is not None:
            raise ValueError(f"The episode has ended, so the only action of {agent} is None, not {action!r}.")
        super().step(action)


def to_aec(env: MarkovGameEnv) -> AECEnv[str, Any, Any]:
    """Let the agents choose one after another. The game moves when the last has chosen."""
    return OrderEnforcingWrapper(_CheckedTurns(env))
