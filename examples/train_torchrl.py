"""Train Hunters with independent PPO in TorchRL, then certify what it learned.

Needs the extra `integration`: pip install ".[integration]"
"""

import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import dbce_envs
from dbce_solver import Safety, certify, joint_policy


def train(env, steps=4_000, seed=0):
    """An actor and a critic for each agent. Both map `(batch, agents, states)` to `(batch, agents, outputs)`."""
    torch.manual_seed(seed)
    game = env.unwrapped.model
    wrapped = PettingZooWrapper(env, group_map={"agents": env.possible_agents})
    wrapped.set_seed(seed)

    def network(outputs, key):
        mlp = MultiAgentMLP(game.n_states, outputs, game.n_agents, centralized=False, share_params=False, depth=1)
        return TensorDictModule(mlp, [("agents", "observation")], [("agents", key)])

    actor, critic = network(game.action_counts[0], "logits"), network(1, "state_value")
    policy = ProbabilisticActor(
        actor,
        in_keys=[("agents", "logits")],
        out_keys=[wrapped.action_key],
        distribution_class=torch.distributions.Categorical,
        return_log_prob=True,
    )
    ppo = ClipPPOLoss(
        policy, critic, entropy_bonus=False, normalize_advantage=True, normalize_advantage_exclude_dims=[-2]
    )
    ppo.set_keys(
        action=wrapped.action_key,
        reward=wrapped.reward_key,
        value=("agents", "state_value"),
        done=("agents", "done"),
        terminated=("agents", "terminated"),
    )
    ppo.make_value_estimator(ValueEstimators.GAE, gamma=game.discount, lmbda=0.8)
    optimizer = torch.optim.Adam(ppo.parameters(), lr=0.01)

    collector = Collector(
        wrapped, policy, frames_per_batch=250, total_frames=steps, auto_register_policy_transforms=True
    )
    for batch in collector:
        with torch.no_grad():
            ppo.value_estimator(batch, params=ppo.critic_network_params, target_params=ppo.target_critic_network_params)
        for _ in range(8):
            losses = ppo(batch)
            optimizer.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"]).backward()
            optimizer.step()
        collector.update_policy_weights_()
    collector.shutdown()
    return actor.module, critic.module


@torch.no_grad()
def learned_policy(env, networks):
    actor, _ = networks
    states = torch.eye(env.unwrapped.model.n_states)
    probabilities = actor(states[:, None].expand(-1, env.max_num_agents, -1)).softmax(-1)
    return joint_policy(env, [own.numpy() for own in probabilities.unbind(1)])


if __name__ == "__main__":
    torch.set_num_threads(1)
    env = dbce_envs.parallel_env("hunters")
    certificate = certify(env, learned_policy(env, train(env)), Safety("unguarded"))
    print("Returns:", certificate.start_values.round(1))
    print("Gains from deviating:", certificate.deviation_gains.round(2))
    print(certificate)
