"""Any Markov game as a Gymnasium env for one learner, who chooses either the joint action or one agent's."""

from dbce_envs.gym.single import AgentEnv, JointEnv
from dbce_envs.gym.vector import AgentVectorEnv, JointVectorEnv

__all__ = ["AgentEnv", "AgentVectorEnv", "JointEnv", "JointVectorEnv"]
