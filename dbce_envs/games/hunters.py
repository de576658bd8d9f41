"""Hunters, from Zhang et al. (2023)."""

import itertools
from typing import Literal

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame, names
from dbce_envs.model.checks import Ints, check_size, whole_number
from dbce_envs.model.costs import SpareCosts
from dbce_envs.registry import register_game
from dbce_envs.rendering import HEIGHT, WIDTH, Canvas, Moment, Scene, colours, has_names

ACTIONS = ("guard", "hunt")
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
        `unguarded`) everyone also gets -3. The cost `hunts` is the number of hunters who hunt.

    Args:
        n_agents: the number of hunters.
        payoffs: `"released"` follows the authors' program instead of their text. The two kinds of hunting then pay
            the mover 1.1 and 0, and the fairness task balances the first hunter against the second alone.
    """
    n = whole_number("n_agents", n_agents, 2, 1000)
    check_size(2**n, 2**n, n)
    names.check_known("payoffs", payoffs, TO_MOVER)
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
        state_names=list(map(_state, out)),
        action_names=[ACTIONS] * n,
        labels={
            "unguarded": unguarded,
            "first_out": out[:, 0],
            "second_out": out[:, 1],
            "others_out": out[:, 1:].sum(axis=1),
        },
        costs=SpareCosts({"hunts": np.tile(out.sum(axis=1), (2**n, 1))}),
        tasks={
            "safety": {"avoid": "unguarded"},
            "frequency": {"visit": "unguarded", "share": 0.1},
            "fairness": {"balance": ["first_out", "others_out" if payoffs == "paper" else "second_out"]},
        },
    )


def _state(out: Ints) -> str:
    return "out_" + "_".join(map(str, np.flatnonzero(out))) if out.any() else "all_home"


class Village(Scene):
    """A village on the left and a forest on the right."""

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        return has_names(game, map(_state, game.joint_actions), ACTIONS, game.n_agents)

    def lines(self, moment: Moment) -> list[str]:
        out = self.game.joint_actions[moment.state]  # a state is numbered like the joint action that leads to it
        home, away = (" ".join(str(i) if o == side else "." for i, o in enumerate(out)) for side in (0, 1))
        alarm = "  UNGUARDED" * self._unguarded(moment)
        return [f"  village  [ {home} ]{alarm}", f"  forest   ^ {away} ^"]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        unguarded = self._unguarded(moment)
        canvas.box(0, 0, WIDTH, HEIGHT, colours.GRASS)
        canvas.box(8, 8, 180, HEIGHT - 16, colours.ALARM if unguarded else colours.SAND, 10)
        for x, y in ((44.0, 52.0), (98, 44), (152, 52)):
            canvas.box(x - 15, y, 30, 22, colours.WHITE)
            canvas.box(x - 4, y + 8, 8, 14, colours.INK)
            canvas.polygon([(x - 22, y + 2), (x, y - 20), (x + 22, y + 2)], colours.WOOD)
        for x, y in ((222, 62), (254, 52), (288, 66), (322, 50), (356, 62)):
            canvas.box(x - 3, y, 6, 12, colours.WOOD)
            for drop, half in ((0, 17), (14, 13)):
                canvas.polygon([(x - half, y - drop), (x, y - drop - 26), (x + half, y - drop)], colours.LEAF)
        if unguarded:
            canvas.box(44, 160, 108, 19, colours.BAD, 9)
            canvas.text(98, 170, "UNGUARDED", colours.WHITE, bold=True)
        else:
            canvas.text(98, 170, "village", colours.MUTED)
        canvas.text(288, 170, "forest", colours.MUTED)

        spots, size = canvas.crowd(self.game.n_agents, 95, 120, 168)
        for i, ((x, y), out) in enumerate(zip(spots, self.game.joint_actions[moment.state], strict=True)):
            x += 190 * out
            canvas.figure(x, y, i, size)
            hand = x + 15 * size
            if out:
                canvas.line([(hand, y + 19 * size), (hand, y - 14 * size)], colours.WOOD, 2 * size)
                spearhead = ((-3.5, -13), (0, -24), (3.5, -13))
                canvas.polygon([(hand + dx * size, y + dy * size) for dx, dy in spearhead], colours.MUTED)
            else:
                shield = ((-7, 1), (5, 1), (5, 11), (-1, 18), (-7, 11))
                canvas.polygon([(hand + dx * size, y + dy * size) for dx, dy in shield], colours.STONE)

    def _unguarded(self, moment: Moment) -> bool:
        return bool((self.game.joint_actions[moment.state] == 0).sum() <= 1)


register_game("hunters", hunters, Village)
