"""Train a game with independent PPO in TorchRL, then certify what it learned.

    python examples/train_torchrl.py [GAME [STEPS]]    # by default hunters, for 4,000 steps

Needs the extra `integration`: pip install ".[integration]"
"""

import sys

import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MaskedCategorical, MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import dbce_envs
from dbce_solver import certify, joint_policy, task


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
    masked = not game.allowed.all()
    policy = ProbabilisticActor(
        actor,
        in_keys={"logits": ("agents", "logits")} | ({"mask": ("agents", "action_mask")} if masked else {}),
        out_keys=[wrapped.action_key],
        distribution_class=MaskedCategorical if masked else torch.distributions.Categorical,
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
    game = env.unwrapped.model
    logits = actor(torch.eye(game.n_states)[:, None].expand(-1, game.n_agents, -1))
    missing = [[[name is None for name in menu] for menu in game.actions_in(state)] for state in game.state_names]
    probabilities = logits.masked_fill(torch.tensor(missing), -torch.inf).softmax(-1)
    return joint_policy(env, [own.numpy() for own in probabilities.unbind(1)])


if __name__ == "__main__":
    torch.set_num_threads(1)
    env = dbce_envs.parallel_env(sys.argv[1] if len(sys.argv) > 1 else "hunters")
    networks = train(env, *map(int, sys.argv[2:3]))
    first_task = next((task(env.model, name) for name in env.model.tasks), None)
    certificate = certify(env, learned_policy(env, networks), first_task)
    print("Returns:", certificate.start_values.round(1))
    print("Gains from deviating:", certificate.deviation_gains.round(2))
    print(certificate)
