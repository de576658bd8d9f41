"""Train Hunters with Stable-Baselines3's PPO through SuperSuit, then certify what it learned.

Needs the extra `integration`: pip install ".[integration]"
"""

import numpy as np
import supersuit
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

import dbce_envs
from dbce_solver import Safety, certify, joint_policy


def train(env, steps=8_000, seed=0):
    """One network for all agents, which is told whose observation it has."""
    envs = supersuit.pettingzoo_env_to_vec_env_v1(supersuit.agent_indicator_v0(env))
    envs = supersuit.concat_vec_envs_v1(envs, 8, base_class="stable_baselines3")
    # PPO(seed=...) fails on SuperSuit's envs, so the two are seeded apart.
    set_random_seed(seed)
    envs.venv.reset(seed=seed)
    gamma = env.unwrapped.model.discount
    model = PPO("MlpPolicy", envs, gamma=gamma, gae_lambda=0.8, n_steps=32, batch_size=256, learning_rate=2e-3)
    return model.learn(steps * env.max_num_agents)


def inputs(model, observations, agent):
    """The network's inputs: `agent_indicator_v0` appends the agent's index, one-hot."""
    indicator = np.zeros((len(observations), model.observation_space.shape[0] - observations.shape[1]), np.float32)
    indicator[:, agent] = 1
    return model.policy.obs_to_tensor(np.hstack([observations, indicator]))[0]


@torch.no_grad()
def learned_policy(env, model):
    def own(agent):
        return lambda seen: model.policy.get_distribution(inputs(model, seen, agent)).distribution.probs.cpu().numpy()

    return joint_policy(env, [own(agent) for agent in range(env.max_num_agents)])


if __name__ == "__main__":
    torch.set_num_threads(1)
    env = dbce_envs.parallel_env("hunters")
    certificate = certify(env, learned_policy(env, train(env)), Safety("unguarded"))
    print("Returns:", certificate.start_values.round(1))
    print("Gains from deviating:", certificate.deviation_gains.round(2))
    print(certificate)
