"""Collect and Explore, from Zhang et al. (2023)."""

import itertools

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import check_size, whole_number


def collect_explore(n_agents: int = 3) -> MarkovGame:
    """A team collects food at home while one member at a time explores.

    States:
        `all_home`, or `out_k` when agent `k` is out. Of the agents at home who choose to explore, one drawn
        uniformly goes out. Whoever was out comes home.

    Actions:
        `collect` or `explore`.

    Rewards:
        The same for all: 0.3 for each agent who collects, plus 1 if anyone goes out.

    Args:
        n_agents: the size of the team.
    """
    n = whole_number("n_agents", n_agents, 2, 1000)
    check_size(n + 1, 2**n, n)
    explores = np.array(list(itertools.product((False, True), repeat=n)))
    out = np.eye(n + 1, n, -1, dtype=bool)
    may_go = explores[None, :, :] & ~out[:, None, :]  # (state, joint action, agent)
    anyone = may_go.any(axis=2, keepdims=True)
    after = np.concatenate([~anyone, may_go], axis=2).reshape(-1, n + 1)
    team_reward = 0.3 * (~explores).sum(axis=1)[None, :, None] + anyone
    return MarkovGame(
        transitions=sp.csr_array(after / after.sum(axis=1, keepdims=True)),
        rewards=np.round(team_reward, 10).repeat(n, axis=2),
        action_counts=(2,) * n,
        name="collect_explore",
        agent_names=[f"forager_{i}" for i in range(n)],
        state_names=["all_home"] + [f"out_{i}" for i in range(n)],
        action_names=[["collect", "explore"]] * n,
        labels={"first_out": out[:, 0], "others_out": out[:, 1:].sum(axis=1)},
        tasks={
            "safety": {"avoid": "first_out"},
            "frequency": {"visit": "first_out", "share": 0.1},
            "fairness": {"balance": ["first_out", "others_out"]},
        },
    )
