"""A commons that several agents harvest, and that regrows at random."""

import itertools

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import TRANSITION_LIMIT, Floats, check_size, whole_number
from dbce_envs.model.costs import SpareCosts
from dbce_envs.registry import register_game
from dbce_envs.rendering import WIDTH, Canvas, Moment, Scene, colours, has_names

ACTIONS = ("rest", "harvest")
OFFSPRING = (0.15, 0.35, 0.5)  # the chances that a unit dies, stays or doubles
FIRST_PRICE = 2.0


def commons(n_agents: int = 3, levels: int = 10) -> MarkovGame:
    """Fishers share a stock that regrows at random, and is gone for good once it runs out.

    States:
        The units in stock and who has just harvested: `stock_10`, `stock_4_after_0_2` and so on. Play starts with a
        full stock, and ends in `collapsed` when none is left. After the harvest each unit dies (15%), stays (35%) or
        doubles (50%). Labels: `first_earned` (what the last harvest paid fisher 0) and `others_earned` (what it paid
        the others on average). The discount is 0.95.

    Actions:
        `rest` or `harvest` a unit. If there are too few units, those who harvest share them equally.

    Rewards:
        A unit pays 2 to fisher 0, and 1 to any other. The cost `harvests` is the number of units taken.

    Args:
        n_agents: the number of fishers.
        levels: the most units that the stock can hold.
    """
    n, levels = whole_number("n_agents", n_agents, 2, 1000), whole_number("levels", levels, 2, 200)
    width = 2**n
    check_size(1 + levels * width, width, n)
    whole_number("This game's number of transition probabilities", (levels * width) ** 2, 0, TRANSITION_LIMIT)
    takes = np.array(list(itertools.product((0, 1), repeat=n)))  # (joint action, fisher)
    stock = np.append(np.arange(1, levels + 1).repeat(width), 0)  # (state,)
    caught = np.minimum(stock[:, None], takes.sum(axis=1))  # (state, joint action)
    grown = sp.csr_array(_regrowth(levels))[(stock[:, None] - caught).ravel()].tocoo()
    after = np.where(grown.col == 0, len(stock) - 1, (grown.col - 1) * width + grown.row % width)
    shares = takes / np.maximum(takes.sum(axis=1, keepdims=True), 1)
    took = np.vstack([np.tile(takes, (levels, 1)), np.zeros(n)])  # (state, fisher)
    return MarkovGame(
        transitions=sp.csr_array((grown.data, (grown.row, after)), shape=(caught.size, len(stock))),
        rewards=caught[:, :, None] * shares * np.append(FIRST_PRICE, np.ones(n - 1)),
        action_counts=(2,) * n,
        initial=f"stock_{levels}",
        discount=0.95,
        name="commons",
        agent_names=[f"fisher_{i}" for i in range(n)],
        state_names=_states(n, levels),
        action_names=[ACTIONS] * n,
        labels={"first_earned": FIRST_PRICE * took[:, 0], "others_earned": took[:, 1:].mean(axis=1)},
        costs=SpareCosts({"harvests": caught}),
        tasks={"safety": {"avoid": "collapsed"}, "fairness": {"balance": ["first_earned", "others_earned"]}},
        terminal=["collapsed"],
    )


def _regrowth(levels: int) -> Floats:
    """Row `k` is the distribution of the next stock, if `k` units are left."""
    table, odds = np.zeros((levels + 1, levels + 1)), np.ones(1)
    for row in table:
        np.add.at(row, np.minimum(np.arange(len(odds)), levels), odds)
        odds = np.convolve(odds, OFFSPRING)
    return table


def _states(n: int, levels: int) -> list[str]:
    takers = ["".join(f"_{i}" for i in range(n) if takes[i]) for takes in itertools.product((0, 1), repeat=n)]
    return [f"stock_{k}{who and '_after'}{who}" for k in range(1, levels + 1) for who in takers] + ["collapsed"]


class Lake(Scene):
    """A lake with a fish for each unit, and the fishers on its shore."""

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        n, levels = game.n_agents, game.n_states // game.n_joint_actions
        return set(game.action_counts) == {2} and levels > 0 and has_names(game, _states(n, levels), ACTIONS, n)

    def lines(self, moment: Moment) -> list[str]:
        stock, levels, took = self._read(moment)
        fishers = " ".join(str(i) if takes else "." for i, takes in enumerate(took))
        return [
            f"  stock      [{'#' * stock:.<{levels}}]" + "  COLLAPSED" * (stock == 0),
            f"  harvested  [ {fishers} ]",
        ]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        stock, levels, took = self._read(moment)
        canvas.box(8, 92, WIDTH - 16, 92, colours.WATER if stock else colours.ALARM, 24)
        rows = round((levels / 8) ** 0.5) or 1
        columns = -(-levels // rows)
        pitch = min(340 / columns, 110 / rows, 56)
        for k in range(levels if stock else 0):
            x = WIDTH / 2 + (k % columns - (columns - 1) / 2) * pitch
            y = 132 + (k // columns - (rows - 1) / 2) * 0.58 * pitch
            _fish(canvas, x, y, 0.4 * pitch, colours.INK if k < stock else colours.PAPER)
        if stock:
            canvas.text(WIDTH / 2, 173, f"stock {stock} of {levels}", size=11)
        else:
            canvas.box(WIDTH / 2 - 56, 127, 112, 22, colours.BAD, 11)
            canvas.text(WIDTH / 2, 138, "COLLAPSED", colours.WHITE, bold=True)

        pitch = min((WIDTH - 24) / len(took), 90)
        size = min(pitch / 62, 1.15)
        for i, takes in enumerate(took):
            x = WIDTH / 2 + (i - (len(took) - 1) / 2) * pitch - 10 * size
            canvas.figure(x, 84 - 19 * size, i, size)
            if takes:
                tip = x + 32 * size, 84 - 58 * size
                canvas.line([(x + 11 * size, 84 - 14 * size), tip], colours.WOOD, 2 * size)
                canvas.line([tip, (tip[0], tip[1] + 32 * size)], colours.MUTED)
                _fish(canvas, tip[0] + 2 * size, tip[1] + 36 * size, 11 * size, colours.INK)

    def _read(self, moment: Moment) -> tuple[int, int, list[int]]:
        """The stock, its limit, and who has just harvested."""
        levels = self.game.n_states // self.game.n_joint_actions
        level, last = divmod(moment.state, self.game.n_joint_actions)
        took = moment.move.actions if moment.move else self.game.joint_actions[last]
        return 0 if level == levels else level + 1, levels, list(took)


def _fish(canvas: Canvas, x: float, y: float, size: float, colour: str) -> None:
    half = ((-1, 0), (-0.7, 0.32), (-0.25, 0.45), (0.2, 0.32), (0.58, 0.07), (1, 0.42), (0.85, 0))
    outline = [*half, *((dx, -dy) for dx, dy in reversed(half))]
    canvas.polygon([(x + dx * size, y + dy * size) for dx, dy in outline], colour)
    canvas.disc(x - 0.62 * size, y - 0.08 * size, 0.08 * size, colours.WHITE)


register_game("commons", commons, Lake)
