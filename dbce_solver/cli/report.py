"""A solution or a game, in the game's own words."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from rich import box
from rich.table import Table
from rich.text import Text

from dbce_envs import MarkovGame
from dbce_envs.model import names
from dbce_envs.model.coverage import CAVEAT
from dbce_solver import Certificate, Solution
from dbce_solver.cli.terminal import console, plain, print_table
from dbce_solver.solving.methods import METHODS

MOST_STATES, MOST_ACTIONS, MOST_CLASSES = 16, 6, 4
COLOURS = {"optimal": "bold green", "equilibrium": "bold cyan", "unconverged": "bold red", "infeasible": "bold red"}


def report(solution: Solution, *more: tuple[str, str]) -> None:
    """Print a solution, with any `more` facts about it."""
    out, game = console(), solution.game
    out.print(plain(f"{game.name}: {solution.requirement or 'any equilibrium'}", "bold"), "")
    status = plain(solution.status, COLOURS[solution.status]) + plain(f". {solution.reason}")
    print_table(_grid([("Status", status), *more, *_estimate(game, solution.reason), *_facts(solution)]))
    print_table(_policy(solution.certificate))
    if (playing := game.n_states - len(game.terminal)) > MOST_STATES:
        out.print(f"These are the {MOST_STATES} most visited of {playing:,} states; --json has them all.")


def describe(game: MarkovGame) -> None:
    """Print what a game consists of."""
    data, out = game_data(game), console()
    starts = (f"{state} {_percent(odds)}" for state, odds in data["start"].items())
    even = len(data["start"]) == game.n_states - len(game.terminal) and len(set(data["start"].values())) == 1
    facts = {
        "States": f"{game.n_states:,}: {names.listing(game.state_names)}",
        "Terminal": names.listing(data["terminal"]),
        "Actions": "\n".join(f"{agent}: {names.listing(actions)}" for agent, actions in data["actions"].items()),
        "Discount": f"{game.discount:g}",
        "Start": "uniform" if even else names.listing(starts),
        "Labels": names.listing(game.labels),
        "Tasks": names.listing(game.tasks),
    }
    out.print(plain(f"{game.name}: a valid game", "bold"))
    print_table(_grid([*((key, words) for key, words in facts.items() if words), *_estimate(game)]))


def solution_data(solution: Solution) -> dict[str, Any]:
    """What `--json` prints: the solution's fields, the policy by name as `play`, and `estimate`."""
    game = solution.game
    play = {
        game.state_names[state]: [
            {"actions": game.joint_action_names(state, a), "probability": solution.policy[state, a]}
            for a in np.flatnonzero(solution.policy[state]).tolist()
        ]
        for state in np.setdiff1d(np.arange(game.n_states), game.terminal)
    }
    return solution.to_dict() | {"play": play, "estimate": _estimate_data(game)}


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
        "tasks": game.tasks,
        "estimate": _estimate_data(game),
    }


def _estimate_data(game: MarkovGame) -> dict[str, Any] | None:
    if (coverage := game.coverage) is None:
        return None
    return {"note": CAVEAT} | coverage._asdict() | {"states": [row._asdict() for row in coverage.states]}


def _estimate(game: MarkovGame, said: str = "") -> Iterator[tuple[str, str]]:
    if (coverage := game.coverage) is not None:
        if CAVEAT not in said:
            yield "Estimate", CAVEAT
        worst = (f"{row.state} ({row.fewest:,})" for row in coverage.states)
        yield "Coverage", f"{coverage} Fewest tries: {names.listing(worst, most=4)}."


def _grid(facts: Iterable[tuple[str, str | Text]]) -> Table:
    table = Table(box=None, show_header=False, padding=(0, 2, 0, 0))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for key, words in facts:
        table.add_row(key, plain(words) if isinstance(words, str) else words)
    return table


def _facts(solution: Solution) -> Iterator[tuple[str, str]]:
    proof, game, settings = solution.certificate, solution.game, solution.settings
    if solution.requirement is not None:
        least = f"lower bound {_figure(proof.lower_bound)}" if math.isfinite(proof.lower_bound) else "no lower bound"
        yield "Error", f"{_figure(proof.error)} ({least}; densities sum to {1 / (1 - game.discount):g})"
    if (worst := proof.worst) is None:
        yield "Regret", "0"
    else:
        where = f"in {worst.state}, {worst.agent} is told {worst.told} and prefers {worst.prefers}"
        yield "Regret", f"{worst.regret:.2g}" + f": {where}" * (not proof.is_equilibrium())
    noise = 1e-12 * np.maximum(np.abs(proof.values).max(axis=0), np.abs(game.rewards).max(axis=(0, 1)))
    earned = np.where(np.abs(proof.start_values) > noise, proof.start_values, 0.0)
    values = (f"{agent} {value:.6g}" for agent, value in zip(game.agent_names, earned, strict=True))
    yield "Values", names.listing(values)
    if not proof.is_equilibrium():
        gainer = game.agent_names[proof.deviation_gains.argmax()]
        yield "Deviating", f"gains at most {proof.deviation_gains.max():.3g} over the whole game ({gainer})"
    if all(states[0] in game.terminal for states, _, _ in proof.recurrent_classes):
        last = (f"{game.state_names[states[0]]} ({_percent(odds)})" for states, _, odds in proof.recurrent_classes)
        yield "Ends in", names.listing(last, most=MOST_CLASSES)
    elif len(proof.recurrent_classes) > 1:
        ends = (
            f"{_percent(probability)} of runs stay in {names.listing((game.state_names[s] for s in states), most=4)}"
            for states, _, probability in proof.recurrent_classes
        )
        yield "Runs differ", names.listing(ends, most=MOST_CLASSES, separator="\n")
    source = f"{solution.env_steps:,} steps ({settings.method})" if METHODS[settings.method].samples else "the model"
    yield "Found by", f"stage {solution.stage}, with Q from {source}, in {solution.seconds:.1f} s"


def _policy(proof: Certificate) -> Table:
    game, long_run = proof.game, proof.long_run_shares
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("State", overflow="fold")
    for title in ("Density", "Long run", "Chance"):
        table.add_column(title, justify="right", no_wrap=True)
    side_by_side = game.n_agents <= 4
    for title in game.agent_names if side_by_side else [f"{game.agent_names[0]} to {game.agent_names[-1]}"]:
        table.add_column(plain(title), overflow="fold")
    playing = np.setdiff1d(np.arange(game.n_states), game.terminal)
    shown = playing if len(playing) <= MOST_STATES else playing[np.argsort(-proof.density[playing], kind="stable")]
    for state in shown[:MOST_STATES]:
        odds = proof.policy[state]
        head = [game.state_names[state], f"{proof.density[state]:.3f}", _percent(long_run[state])]
        likely = [a for a in np.argsort(-odds.round(9), kind="stable") if odds[a] > 1e-5]
        rows = [[_percent(odds[a]), *game.joint_action_names(state, a)] for a in likely[:MOST_ACTIONS]]
        if np.ptp(odds[game.allowed[state]]) < 1e-9 and len(likely) > 1:
            rows = [["100%", *["at random"] * (game.n_agents if side_by_side else 1)]]
        elif rest := likely[MOST_ACTIONS:]:
            rows.append([_percent(odds[rest].sum()), f"({len(rest)} more)"])
        for chance, *actions in rows:
            table.add_row(*map(plain, [*head, chance, *(actions if side_by_side else [", ".join(actions)])]))
            head = [""] * 3
    return table


def _figure(number: float) -> str:
    return f"{round(number, 6) + 0.0:.6g}"


def _percent(share: float) -> str:
    return "<0.1%" if 1e-6 < share < 0.0005 else f"{100 * share:.1f}".removesuffix(".0") + "%"
