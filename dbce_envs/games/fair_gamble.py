"""Fair Gamble, from Zhang et al. (2023)."""

import itertools

import numpy as np

from dbce_envs.model import MarkovGame
from dbce_envs.outcomes import Outcomes
from dbce_envs.registry import register_game
from dbce_envs.rendering import WIDTH, Canvas, Moment, Scene, colours, has_names

STATES, ACTIONS = ("lobby", "game_1", "game_2", "game_3"), ("pick_0", "pick_1", "pick_2")
STAKES = (0.0, 0.0, 0.5, 1.0)
ROOMS = ((107, 8), (8, 108), (134, 108), (260, 108))
PICKS = ("", "first > second", "equal picks", "first < second")


def fair_gamble() -> MarkovGame:
    """Two gamblers pick numbers that decide which of three fair games they play.

    States:
        `lobby`, `game_1`, `game_2` and `game_3`. From the lobby, a first pick above the second leads to game 1,
        equal picks to game 2, and one below to game 3. Every game leads back to the lobby.

    Actions:
        Pick 0, 1 or 2.

    Rewards:
        On leaving a game, a fair coin moves its stake (0, 0.5 or 1) from one gambler to the other.
        Every expected reward is 0, so every policy is an equilibrium.
    """
    rows = []
    for pair, (state, first, second) in enumerate(itertools.product(range(4), range(3), range(3))):
        after = 0 if state else 2 - np.sign(first - second)
        wins = (STAKES[state], -STAKES[state]) if STAKES[state] else (0.0,)
        rows += [(pair, 1 / len(wins), after, (win, 0.0 - win)) for win in wins]
    return MarkovGame.from_outcomes(
        Outcomes(*map(np.array, zip(*rows, strict=True))),
        n_states=4,
        action_counts=(3, 3),
        name="fair_gamble",
        agent_names=["gambler_0", "gambler_1"],
        state_names=STATES,
        action_names=[ACTIONS] * 2,
        tasks={
            "safety": {"avoid": "game_3"},
            "frequency": {"visit": "game_3", "share": 0.1},
            "fairness": {"balance": ["game_1", "game_2"]},
        },
    )


class Casino(Scene):
    """A lobby that leads to three tables."""

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        paid = game.outcomes
        return (
            has_names(game, STATES, ACTIONS)
            and paid is not None
            and np.array_equal(abs(paid.rewards[:, 0]), np.take(STAKES, paid.pair // game.n_joint_actions))
        )

    def lines(self, moment: Moment) -> list[str]:
        return [
            f"  {name:<6}  [ {'0 1' if room == moment.state else '. .'} ]" + f"  stake {STAKES[room]:g}" * (room > 0)
            for room, name in enumerate(self.game.state_names)
        ]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        move = moment.move
        for room, (x, y) in enumerate(ROOMS):
            width, here = 116 if room else 170, room == moment.state
            middle = x + width / 2
            canvas.box(x, y, width, 76 if room else 64, colours.WHITE if here else colours.PAPER, 8, colours.RULE)
            if room:
                canvas.text(middle, y + 12, f"game {room}: stake {STAKES[room]:g}", colours.MUTED, 10.5)
                canvas.disc(middle, y + 48, 19, colours.LEAF, colours.WOOD)
                for coin in range(round(2 * STAKES[room])):
                    canvas.disc(middle + 12 * coin - 12 * STAKES[room] + 6, y + 48, 7, colours.GOLD, colours.WOOD)
                path, used = [(WIDTH / 2 + 60 * (room - 2), 74), (middle, y - 2)], move and room == moment.state
                if move and room == move.origin:
                    path, used = path[::-1], True
                canvas.arrow(path, colours.INK if used else colours.RULE)
                if here and move:
                    canvas.text(*{1: (54, 84), 2: (236, 94), 3: (332, 84)}[room], PICKS[room], colours.MUTED, 10.5)
            else:
                canvas.text(middle, y + 12, "lobby", colours.MUTED, 10.5)
            for i, side in enumerate((-1, 1) if here else ()):
                canvas.figure(middle + 37 * side, y + (47 if room else 37), i)
                if move and move.rewards[i] > 0:
                    canvas.disc(middle + 60 * side, y + 44, 8, colours.GOLD, colours.WOOD)


register_game("fair_gamble", fair_gamble, Casino)
