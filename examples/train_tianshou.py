"""Train Hunters with independent DQN in Tianshou, then certify what it learned.

Needs the extra `integration`: pip install ".[integration]"
"""

import copy
import logging

import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.multiagent.marl import MultiAgentOffPolicyAlgorithm
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv, PettingZooEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

import dbce_envs
from dbce_solver import Safety, certify, joint_policy


def train(env, steps=4_000, seed=0):
    """A Q-network for each agent of an AEC env."""
    torch.manual_seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (Tianshou explores with NumPy's global generator)
    game, turns, copies = env.unwrapped.model, env.max_num_agents, 8
    envs = DummyVectorEnv([lambda: PettingZooEnv(copy.deepcopy(env))] * copies)
    envs.seed(seed)

    def learner(agent):
        network = Net(state_shape=game.n_states, action_shape=env.action_space(agent).n, hidden_sizes=[32])
        return DQN(
            # The agents' own policies are never told that they are in training, so eps_training would explore nothing.
            policy=DiscreteQLearningPolicy(model=network, action_space=env.action_space(agent), eps_inference=0.2),
            optim=AdamOptimizerFactory(lr=0.01),
            # Tianshou counts each agent's turn as a step, and the game pays on the last. With a horizon shorter than
            # a whole round, only the last agent would ever see a reward.
            n_step_return_horizon=turns,
            gamma=game.discount ** (1 / turns),
            target_update_freq=10,
        )

    learners = {agent: learner(agent) for agent in env.possible_agents}
    team = MultiAgentOffPolicyAlgorithm(algorithms=list(learners.values()), env=PettingZooEnv(env))
    team.run_training(
        OffPolicyTrainerParams(
            training_collector=Collector(team, envs, VectorReplayBuffer(6_000, copies), exploration_noise=True),
            max_epochs=1,
            epoch_num_steps=steps * turns,
            collection_step_num_env_steps=10 * copies * turns,
            update_step_num_gradient_steps_per_sample=0.025,
            batch_size=128 * turns,
            verbose=False,
            show_progress=False,
        )
    )
    return {agent: dqn.policy.model for agent, dqn in learners.items()}


@torch.no_grad()
def learned_policy(env, networks):
    def greedy(network):
        return lambda seen: network(seen)[0].argmax(-1).numpy()

    return joint_policy(env, {agent: greedy(network) for agent, network in networks.items()})


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.getLogger("tianshou.data.stats").setLevel(logging.ERROR)  # it warns of a return for each agent
    env = dbce_envs.env("hunters")
    certificate = certify(env, learned_policy(env, train(env)), Safety("unguarded"))
    print("Returns:", certificate.start_values.round(1))
    print("Gains from deviating:", certificate.deviation_gains.round(2))
    print(certificate)
