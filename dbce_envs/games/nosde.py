"""NoSDE, from Zinkevich, Greenwald and Littman (2005)."""

from math import pi, sin

import numpy as np

from dbce_envs.model import MarkovGame
from dbce_envs.registry import register_game
from dbce_envs.rendering import HEIGHT, WIDTH, Canvas, Moment, Scene, colours, has_names

STATES, ACTIONS = ("turn_0", "turn_1"), ("keep", "send")
BALL = (120, 264)


def nosde() -> MarkovGame:
    """Two players pass a turn back and forth; no stationary deterministic policy is an equilibrium.

    States:
        `turn_0` and `turn_1`. Only the action of the player whose turn it is counts. The discount is 3/4.

    Actions:
        `keep` the turn or `send` it.

    Rewards:
        In `turn_0`, (1, 0) for keeping and (0, 3) for sending. In `turn_1`, (3, 1) and (0, 0).
        In every equilibrium player 0 sends with probability 2/3 and player 1 with 5/12,
        and the values in `turn_0` are 4 and 16/3.
    """
    return MarkovGame(
        transitions=np.eye(2)[[[0, 0, 1, 1], [1, 0, 1, 0]]],
        rewards=[[(1, 0), (1, 0), (0, 3), (0, 3)], [(3, 1), (0, 0), (3, 1), (0, 0)]],
        action_counts=(2, 2),
        discount=0.75,
        name="nosde",
        agent_names=["player_0", "player_1"],
        state_names=STATES,
        action_names=[ACTIONS] * 2,
    )


class Catch(Scene):
    """Two players, and the turn as a ball."""

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        return has_names(game, STATES, ACTIONS)

    def lines(self, moment: Moment) -> list[str]:
        flight = ("<------", "------>")[moment.state] if self._sent(moment) else " " * 7
        ends = ("(o)", "   ") if moment.state == 0 else ("   ", "(o)")
        return [f"  0 {ends[0]} {flight} {ends[1]} 1"]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        canvas.box(0, 140, WIDTH, HEIGHT - 140, colours.GRASS)
        for i, x in enumerate((82, 302)):
            canvas.figure(x, 108, i, 2)
        here, there = BALL[moment.state], BALL[1 - moment.state]
        if self._sent(moment):
            way = (k / 20 for k in (*range(1, 18), 19))
            canvas.arrow([(there + (here - there) * f, 106 - 66 * sin(pi * f)) for f in way], colours.MUTED)
        canvas.disc(here, 114, 13, colours.GOLD, colours.WOOD)
        verb = "has" if moment.move is None else "is sent" if self._sent(moment) else "keeps"
        canvas.text(WIDTH / 2, 170, f"{self.game.agent_names[moment.state]} {verb} the turn", colours.MUTED)

    def _sent(self, moment: Moment) -> bool:
        return moment.move is not None and moment.move.origin != moment.state


register_game("nosde", nosde, Catch, title="NoSDE")
