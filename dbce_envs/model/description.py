"""What a game consists of, in its own words: as plain data, and as a sheet."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dbce_envs.model import names
from dbce_envs.model.coverage import CAVEAT
from dbce_envs.model.game import MarkovGame
from dbce_envs.model.sheet import Sheet, Table, percent, sheet_of


def game_data(game: MarkovGame) -> dict[str, Any]:
    menus = dict.fromkeys(map(game.actions_in, np.setdiff1d(np.arange(game.n_states), game.terminal).tolist()))
    return {
        "game": game.name,
        "agent_names": game.agent_names,
        "state_names": game.state_names,
        "terminal": [game.state_names[state] for state in game.terminal],
        "actions": {
            agent: list(dict.fromkeys(action for menu in menus for action in menu[i] if action is not None))
            for i, agent in enumerate(game.agent_names)
        },
        "discount": game.discount,
        "start": {game.state_names[state]: game.initial[state] for state in np.flatnonzero(game.initial)},
        "labels": list(game.labels),
        "costs": list(game.costs),
        "tasks": game.tasks,
        "estimate": estimate_data(game),
    }


def estimate_data(game: MarkovGame) -> dict[str, Any] | None:
    if (coverage := game.coverage) is None:
        return None
    return {"note": CAVEAT} | coverage._asdict() | {"states": [row._asdict() for row in coverage.states]}


def estimate_facts(game: MarkovGame, said: str = "") -> Iterator[tuple[str, str]]:
    """That the game is an estimate, unless that was `said` already, and how good a one."""
    if (coverage := game.coverage) is not None:
        if CAVEAT not in said:
            yield "Estimate", CAVEAT
        worst = (f"{row.state} ({row.fewest:,})" for row in coverage.states)
        yield "Coverage", f"{coverage} Fewest tries: {names.listing(worst, most=4)}."


@sheet_of.register
def _(game: MarkovGame) -> Sheet:
    data = game_data(game)
    starts = (f"{state} {percent(odds)}" for state, odds in data["start"].items())
    even = len(data["start"]) == game.n_states - len(game.terminal) and len(set(data["start"].values())) == 1
    actions = (f"{agent}: {names.listing(own)}" for agent, own in data["actions"].items())
    facts = {
        "States": f"{game.n_states:,}: {names.listing(game.state_names)}",
        "Terminal": names.listing(data["terminal"]),
        "Actions": names.listing(actions, separator="\n"),
        "Discount": f"{game.discount:.15g}",
        "Start": "uniform" if even else names.listing(starts),
        "Labels": names.listing(game.labels),
        "Costs": names.listing(game.costs),
        "Tasks": names.listing(game.tasks),
    }
    return Sheet(game.name, [Table([*(fact for fact in facts.items() if fact[1]), *estimate_facts(game)])])
