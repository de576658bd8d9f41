"""Alternating price competition, after Maskin and Tirole (1988)."""

import numpy as np
import scipy.sparse as sp

from dbce_envs.model import MarkovGame
from dbce_envs.model.checks import Floats, check_size, whole_number
from dbce_envs.model.costs import SpareCosts
from dbce_envs.registry import register_game
from dbce_envs.rendering import Canvas, Moment, Scene, colours, has_names

HIGHEST, WAR_BELOW, COLLUSION_FROM = 1.1, 0.5, 0.8


def price_competition(prices: int = 12) -> MarkovGame:
    """Two firms take turns to set a price, and the cheaper one gets the market.

    States:
        Whose turn it is, and the rival's price that still stands: `firm_0_faces_0.5`. Labels: `war` (that price is
        below 0.5) and `collusion` (it is 0.8 or more). The discount is 0.95.

    Actions:
        A price, for the firm whose turn it is. The other can only `wait`.

    Rewards:
        At the lower price `p` the demand is `2 - p`, and goods cost nothing to make. The cheaper firm earns
        `p * (2 - p)`, and at equal prices each earns half. A monopoly would charge 1. The cost `undercuts` is 1 if
        the new price is below the rival's.

    Args:
        prices: how many prices there are, evenly spaced from 0 to 1.1.
    """
    n = whole_number("prices", prices, 2)
    check_size(2 * n, n**2, 2)
    grid, offers = _grid(n), _offers(n)
    mover, standing, *chosen = np.indices((2, n, n, n))  # the state's two parts, then the joint action's
    posted = np.stack([np.where(mover == i, chosen[i], standing) for i in (0, 1)], axis=-1)
    low = posted.min(axis=-1, keepdims=True)
    sells = posted == low
    after = (1 - mover) * n + np.where(mover == 0, *chosen)
    return MarkovGame(
        transitions=sp.identity(2 * n, format="csr")[after.ravel()],
        rewards=np.round(grid[low] * (2 - grid[low]) * sells / sells.sum(axis=-1, keepdims=True), 12).reshape(
            2 * n, -1, 2
        ),
        action_counts=(n, n),
        discount=0.95,
        name="price_competition",
        agent_names=["firm_0", "firm_1"],
        state_names=_states(n),
        action_names=[offers] * 2,
        labels={"war": np.tile(grid < WAR_BELOW, 2), "collusion": np.tile(grid >= COLLUSION_FROM, 2)},
        costs=SpareCosts({"undercuts": (np.where(mover == 0, *chosen) < standing).reshape(2 * n, -1)}),
        tasks={"no_war": {"avoid": "war"}, "no_collusion": {"avoid": "collusion"}},
        state_actions={s: [offers, ["wait"]] if s < n else [["wait"], offers] for s in range(2 * n)},
    )


def _grid(n: int) -> Floats:
    return np.linspace(0, HIGHEST, n).round(12)


def _offers(n: int) -> list[str]:
    return [f"{price:g}" for price in _grid(n).round(3)]


def _states(n: int) -> list[str]:
    return [f"firm_{i}_faces_{offer}" for i in (0, 1) for offer in _offers(n)]


class Market(Scene):
    """Two shops, and their prices on one scale."""

    @staticmethod
    def fits(game: MarkovGame) -> bool:
        return has_names(game, _states(game.n_states // 2), _offers(game.n_states // 2))

    def lines(self, moment: Moment) -> list[str]:
        (mover, posted), rows = self._posted(moment), []
        for i, price in enumerate(posted):
            bar = "?" if price is None else f"{'#' * round(20 * price):<22} {price:.3g}"
            rows.append(f"  firm {i}  {bar:<28}  {'to move' if i == mover else self._mood(price)}")
        return rows

    def draw(self, canvas: Canvas, moment: Moment) -> None:
        def height(price: float) -> float:
            return 170 - 140 * price / HIGHEST

        mover, posted = self._posted(moment)
        canvas.box(132, height(HIGHEST) - 10, 120, 160, colours.WHITE)
        zones = (("collusion", HIGHEST, COLLUSION_FROM, colours.GOLD), ("price war", WAR_BELOW, 0, colours.ALARM))
        for words, high, low, colour in zones:
            top, bottom = height(high) - 10 * (low > 0), height(low) + 10 * (low == 0)
            canvas.box(132, top, 120, bottom - top, colour)
            canvas.text(192, (top + bottom) / 2, words, size=10.5)
        known = [price for price in posted if price is not None]
        for i, (x, side, price) in enumerate(zip((48, 336), (-1, 1), posted, strict=True)):
            colour = colours.of_agent(i)
            canvas.box(x - 34, 72, 68, 62, colours.WHITE, edge=colours.RULE)
            canvas.polygon([(x - 40, 76), (x - 32, 54), (x + 32, 54), (x + 40, 76)], colour)
            canvas.figure(x, 112, i)
            if i == mover:
                canvas.text(x, 40, "to move", colour, bold=True)
            if price is None:
                continue
            y = height(price)
            canvas.polygon([(192 + side * 46, y), (192 + side * 61, y - 9), (192 + side * 61, y + 9)], colour)
            canvas.box(192 + side * 81 - 21, y - 9, 42, 18, colour)
            canvas.text(192 + side * 80, y, f"{price:.3g}", colours.WHITE, 11, bold=True, room=42)
            if len(known) == 2 and price == min(known):
                for k in range(4 // known.count(price)):
                    canvas.disc(x - 24 + 16 * k, 148, 4, colours.MUTED)
                    canvas.box(x - 30 + 16 * k, 153, 12, 14, colours.MUTED, 4)

    def _posted(self, moment: Moment) -> tuple[int, list[float | None]]:
        """Whose turn it is, and each firm's price. At the start the mover has none."""
        grid = _grid(self.game.n_states // 2).tolist()
        mover, standing = divmod(moment.state, len(grid))
        own = grid[moment.move.origin % len(grid)] if moment.move else None
        return mover, [own, grid[standing]] if mover == 0 else [grid[standing], own]

    def _mood(self, price: float | None) -> str:
        return "" if price is None else "PRICE WAR" * (price < WAR_BELOW) + "COLLUSION" * (price >= COLLUSION_FROM)


register_game("price_competition", price_competition, Market)
