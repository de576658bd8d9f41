"""The PettingZoo envs, and the sampler that draws their steps."""

from dbce_envs.parallel.env import MarkovGameEnv, Observation

__all__ = ["MarkovGameEnv", "Observation"]
