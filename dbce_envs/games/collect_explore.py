"""Collect and Explore, from Zhang et al. (2023)."""

import itertools

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import check_size, whole_number
from dbce_envs.model.costs import SpareCosts
from dbce_envs.registry import register_game
from dbce_envs.rendering import HEIGHT, Canvas, Moment, Scene, colours, has_names

ACTIONS, COLLECT = ("collect", "explore"), 0


def collect_explore(n_agents: int = 3) -> MarkovGame:
    """A team collects food at home while one member at a time explores.

    States:
        `all_home`, or `out_k` when agent `k` is out. Of the agents at home who choose to explore, one drawn
        uniformly goes out. Whoever was out comes home.

    Actions:
        `collect` or `explore`.

    Rewards:
        The same for all: 0.3 for each agent who collects, plus 1 if anyone goes out. The cost `trips` is 1 if anyone
        does.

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
        state_names=_states(n),
        action_names=[ACTIONS] * n,
        labels={"first_out": out[:, 0], "others_out": out[:, 1:].sum(axis=1)},
        costs=SpareCosts({"trips": anyone[:, :, 0]}),
        tasks={
            "safety": {"avoid": "first_out"},
            "frequency": {"visit": "first_out", "share": 0.1},
            "fairness": {"balance": ["first_out", "others_out"]},
        },
    )


def _states(n: int) -> list[str]:
    return ["all_home"] + [f"out_{i}" for i in range(n)]


class Camp(Scene):
    """A camp among berry bushes, and the mountains beyond."""

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        return has_names(game, _states(game.n_agents), ACTIONS, game.n_agents)

    def lines(self, moment: Moment) -> list[str]:
        explorer = moment.state - 1
        home = " ".join("." if i == explorer else str(i) for i in range(self.game.n_agents))
        return [f"  home       [ {home} ]", f"  exploring  ^ {'.' if explorer < 0 else explorer} ^"]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        canvas.box(8, 8, 244, HEIGHT - 16, colours.GRASS, 10)
        canvas.polygon([(96, 74), (130, 22), (164, 74)], colours.WOOD)
        canvas.polygon([(120, 74), (130, 48), (140, 74)], colours.INK)
        for x in (52.0, 208.0):
            for dx, dy in ((-13, 0), (13, 0), (0, -10), (0, 1)):
                canvas.disc(x + dx, 59 + dy, 14, colours.LEAF)
            for dx, dy in ((-15, 2), (-4, -12), (8, -6), (17, 5), (0, 6)):
                canvas.disc(x + dx, 59 + dy, 2.5, colours.BAD)
        for x, top in ((298, 34), (338, 18)):
            slope = 36 / (78 - top)
            canvas.polygon([(x - 36, 78), (x, top), (x + 36, 78)], colours.STONE)
            canvas.polygon([(x - 14 * slope, top + 14), (x, top), (x + 14 * slope, top + 14)], colours.WHITE)
        canvas.text(130, 170, "home", colours.MUTED)
        canvas.text(318, 170, "exploring", colours.MUTED)

        spots, size = canvas.crowd(self.game.n_agents, 127, 120, 232)
        for i, (x, y) in enumerate(spots):
            if i == moment.state - 1:
                canvas.figure(314, 120, i, 1.15)
                canvas.line([(332, 142), (332, 92)], colours.WOOD, 2)
                canvas.polygon([(333, 92), (353, 100), (333, 108)], colours.of_agent(i))
                continue
            canvas.figure(x, y, i, size)
            if moment.move and moment.move.actions[i] == COLLECT:
                for dx in (12, 17):
                    canvas.disc(x + dx * size, y + 9 * size, 3 * size, colours.BAD)
                canvas.box(x + 8 * size, y + 10 * size, 13 * size, 9 * size, colours.WOOD, 2 * size)


register_game("collect_explore", collect_explore, Camp)
