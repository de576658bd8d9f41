"""Chicken, with the payoffs of Aumann (1974)."""

from math import cos, pi, sin

from dbce_envs.model import MarkovGame
from dbce_envs.model.costs import SpareCosts
from dbce_envs.registry import register_game
from dbce_envs.rendering import HEIGHT, WIDTH, Canvas, Moment, Scene, colours, has_names

ACTIONS, SWERVE, DARE = ("swerve", "dare"), 0, 1


def chicken() -> MarkovGame:
    """Two drivers swerve or dare; a mediator can pay them more than any Nash equilibrium does.

    States:
        `road` alone. The discount is 0, so only one round counts.

    Actions:
        `swerve` or `dare`.

    Rewards:
        6 each if both swerve, 0 if both dare, else 7 to the one who dares and 2 to the other. The correlated
        equilibrium of highest welfare has both swerve half of the time, never crashes, and pays 5.25 each. The cost
        `crashes` is 1 if both dare.
    """
    return MarkovGame(
        transitions=[[[1.0]] * 4],
        rewards=[[(6, 6), (2, 7), (7, 2), (0, 0)]],
        action_counts=(2, 2),
        discount=0.0,
        name="chicken",
        agent_names=["driver_0", "driver_1"],
        state_names=["road"],
        action_names=[ACTIONS] * 2,
        costs=SpareCosts({"crashes": [[0, 0, 0, 1]]}),
    )


class Road(Scene):
    """Two cars that meet on one road."""

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        return has_names(game, ["road"], ACTIONS)

    def lines(self, moment: Moment) -> list[str]:
        first, second = moment.move.actions if moment.move else (None, None)
        left = {None: "0>-------", DARE: "-------0>", SWERVE: "---------"}[first]
        right = {None: "-------<1", DARE: "<1-------", SWERVE: "---------"}[second]
        middle = "*" if first == second == DARE else "-"
        return [
            " " * 12 + "<1_/" * (second == SWERVE),
            f"  {left}{middle}{right}" + "  CRASH" * (middle == "*"),
            " " * 7 + "\\_0>" * (first == SWERVE),
        ]

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        canvas.box(0, 0, WIDTH, HEIGHT, colours.GRASS)
        canvas.box(0, 66, WIDTH, 60, colours.RULE)
        for dash in range(8, WIDTH, 32):
            canvas.box(dash, 95, 16, 2, colours.WHITE)
        for i, side in enumerate((-1, 1)):
            action = moment.move.actions[i] if moment.move else None
            x = WIDTH / 2 + side * (150 if action is None else 30)
            y = 96 - side * 54 * (action == SWERVE)
            if action is not None:
                track = [(WIDTH / 2 + side * 180, 96.0), (x + side * 90, 96.0), (x + side * 40, y), (x, y)]
                canvas.line(track, colours.of_agent(i), 2)
            for dx in (-15, 15):
                canvas.box(x + dx - 6, y - 17, 12, 34, colours.INK, 2)
            canvas.box(x - 27, y - 14, 54, 28, colours.of_agent(i), 8)
            canvas.box(x - side * 12 - 4, y - 10, 8, 20, colours.WHITE, 3)
            canvas.text(x + side * 7, y, str(i), colours.WHITE, 14, bold=True)
        if moment.move and moment.move.actions == (DARE, DARE):
            spikes = ((k * pi / 8, 11 if k % 2 else 27) for k in range(16))
            canvas.polygon([(WIDTH / 2 + r * cos(turn), 96 + r * sin(turn)) for turn, r in spikes], colours.GOLD)
            canvas.text(WIDTH / 2, 42, "CRASH", colours.BAD, 16, bold=True)


register_game("chicken", chicken, Road)
