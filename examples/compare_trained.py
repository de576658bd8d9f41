"""Train independent PPO in TorchRL on lbforaging, and print its row beside DBCE's.

    python examples/compare_trained.py

The env is not one of ours and has no table, so both rows come from its steps, with 95% bounds.
Needs the extra `integration`: pip install ".[integration]"
"""

import gymnasium
import lbforaging  # noqa: F401 (registers its envs)
import torch
from pettingzoo import ParallelEnv
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

from dbce_envs import Simulator
from dbce_solver import Safety, bench


class Foraging(ParallelEnv):
    """Two foragers on a 4 x 4 field must load the food together. This gives lbforaging the form that TorchRL takes."""

    possible_agents, metadata, render_mode = ["agent_0", "agent_1"], {"name": "foraging"}, None

    def __init__(self):
        field = {"field_size": (4, 4), "max_player_level": 1, "disable_env_checker": True}
        self.inner = gymnasium.make("Foraging-5x5-2p-1f-coop-v3", **field)

    def observation_space(self, agent):
        return self.inner.observation_space[0]

    def action_space(self, agent):
        return self.inner.action_space[0]

    def reset(self, seed=None, options=None):
        self.agents = self.possible_agents[:]
        return self.named(self.inner.reset(seed=seed)[0]), self.named([{}, {}])

    def step(self, actions):
        seen, paid, is_over, _, _ = self.inner.step([int(actions[agent]) for agent in self.agents])
        is_cut = is_over and not any(paid)  # lbforaging also calls its time limit a termination
        self.agents = [] if is_over else self.agents
        return tuple(map(self.named, (seen, paid, [is_over and not is_cut] * 2, [is_cut] * 2, [{}, {}])))

    def named(self, values):
        return dict(zip(self.possible_agents, values, strict=True))


def ppo(simulator, requirement, seed, steps=12_000):
    """A method for a sweep. It trains on the rewards alone, and returns a function for each agent."""
    torch.manual_seed(seed)
    env = PettingZooWrapper(Foraging(), group_map={"agents": Foraging.possible_agents})
    env.set_seed(seed)

    def network(outputs, key):
        mlp = MultiAgentMLP(9, outputs, 2, centralized=False, share_params=True, depth=2, num_cells=64)
        return TensorDictModule(mlp, [("agents", "observation")], [("agents", key)])

    actor, critic = network(6, "logits"), network(1, "state_value")
    policy = ProbabilisticActor(
        actor,
        in_keys={"logits": ("agents", "logits")},
        out_keys=[env.action_key],
        distribution_class=torch.distributions.Categorical,
        return_log_prob=True,
    )
    loss = ClipPPOLoss(policy, critic, normalize_advantage=True, normalize_advantage_exclude_dims=[-2])
    keys = {"value": ("agents", "state_value"), "done": ("agents", "done"), "terminated": ("agents", "terminated")}
    loss.set_keys(action=env.action_key, reward=env.reward_key, **keys)
    loss.make_value_estimator(ValueEstimators.GAE, gamma=simulator.discount, lmbda=0.8)
    optimizer = torch.optim.Adam(loss.parameters(), lr=0.003)

    collector = Collector(env, policy, frames_per_batch=500, total_frames=steps, auto_register_policy_transforms=True)
    for batch in collector:
        with torch.no_grad():
            loss.value_estimator(
                batch, params=loss.critic_network_params, target_params=loss.target_critic_network_params
            )
        for _ in range(10):
            losses = loss(batch)
            optimizer.zero_grad()
            (losses["loss_objective"] + losses["loss_critic"] + losses["loss_entropy"]).backward()
            optimizer.step()
        collector.update_policy_weights_()
    collector.shutdown()

    @torch.no_grad()
    def chances(observations):
        """The agents share one network, which takes a row for each of them."""
        logits = actor.module(torch.tensor(observations)[:, None].expand(-1, 2, -1))
        return logits[:, 0].softmax(-1).numpy()

    return dict.fromkeys(Foraging.possible_agents, chances)


if __name__ == "__main__":
    torch.set_num_threads(1)
    on_top = {"top": lambda seen: any(own[3] == 0 for own in seen)}  # an agent's own row is its fourth number
    tasks = {"foraging": (Simulator(Foraging, labels=on_top, discount=0.9), Safety("top"))}
    methods = {"ppo": ppo, "dbce": bench.method("sampled", prefer="welfare")}
    results = bench.compare(tasks, methods, seeds=1, jobs=1)
    for run in results:
        if run.failed:
            raise SystemExit(run.traceback)
        # A rare state may turn up too late for its actions to be tried, and the regret there then has no bound.
        bound = "unknown" if run.regret_bound is None else f"{run.regret_bound:.2g}"
        print(
            f"{run.method:5} {run.status:12} welfare {run.welfare:.2f}, "
            f"error {run.error_low:.2f} to {run.error_high:.2f}, regret {run.max_regret:.2g} (95% bound: {bound})"
        )
