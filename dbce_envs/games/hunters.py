"""Hunters, from Zhang et al. (2023)."""

import itertools
from typing import Literal

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import check_size, whole_number

# What a move pays: guard, hunt from the village, hunt while out.
TO_MOVER = {"paper": (0.5, 1.0, 0.5), "released": (0.5, 1.1, 0.0)}
TO_EACH_OTHER = (0.5, 0.1, -0.5)
RAID = -3.0


def hunters(n_agents: int = 3, payoffs: Literal["paper", "released"] = "paper") -> MarkovGame:
    """Hunters choose between guarding their village and hunting for themselves.

    States:
        Who is out, which is the last joint action: `all_home`, `out_0`, `out_0_2` and so on.

    Actions:
        `guard` or `hunt`.

    Rewards:
        Each hunter's move pays the mover and each other hunter: 0.5 and 0.5 for guarding, 1 and 0.1 for hunting
        from the village, 0.5 and -0.5 for hunting while out. With at most one hunter in the village (the label
        `unguarded`) everyone also gets -3.

    Args:
        n_agents: the number of hunters.
        payoffs: `"released"` follows the authors' program instead of their text. The two kinds of hunting then pay
            the mover 1.1 and 0, and the fairness task balances the first hunter against the second alone.
    """
    n = whole_number("n_agents", n_agents, 2, 1000)
    check_size(2**n, 2**n, n)
    if payoffs not in TO_MOVER:
        raise ValueError(names.unknown("payoffs", payoffs, TO_MOVER))
    out = np.array(list(itertools.product((0, 1), repeat=n)), dtype=np.int8)
    move = out[None, :, :] * (1 + out[:, None, :])  # (state, joint action, hunter): an index into the payoffs
    given = np.take(TO_EACH_OTHER, move)
    unguarded = n - out.sum(axis=1) <= 1
    rewards = np.take(TO_MOVER[payoffs], move) + given.sum(axis=2, keepdims=True) - given
    return MarkovGame(
        transitions=sp.kron(np.ones((2**n, 1)), sp.identity(2**n), format="csr"),
        rewards=np.round(rewards + RAID * unguarded[:, None, None], 10),
        action_counts=(2,) * n,
        name="hunters",
        agent_names=[f"hunter_{i}" for i in range(n)],
        state_names=["all_home"] + ["out_" + "_".join(map(str, np.flatnonzero(row))) for row in out[1:]],
        action_names=[["guard", "hunt"]] * n,
        labels={
            "unguarded": unguarded,
            "first_out": out[:, 0],
            "second_out": out[:, 1],
            "others_out": out[:, 1:].sum(axis=1),
        },
        tasks={
            "safety": {"avoid": "unguarded"},
            "frequency": {"visit": "unguarded", "share": 0.1},
            "fairness": {"balance": ["first_out", "others_out" if payoffs == "paper" else "second_out"]},
        },
    )
