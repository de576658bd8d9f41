"""The tables of one policy: its labels and costs, the parts of its requirement, and its play."""

import math

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_envs.model.sheet import Table, percent
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.by_name import likeliest
from dbce_solver.certificate.wording import asked_words, miss_words, share_words, value_words
from dbce_solver.requirements.counting import Of, is_a_set
from dbce_solver.requirements.limits import Limit
from dbce_solver.requirements.parts import Score, has_units, of_part
from dbce_solver.runtime.clock import in_time
from dbce_solver.tolerances import DUST

MOST_LABELS, MOST_STATES, MOST_ACTIONS, MOST_COLUMNS = 12, 16, 6, 4
MISSING = "missing"


def label_words(game: MarkovGame, label: str, share: float) -> str:
    """A label of zeros and ones has a share. Any other has a mean."""
    if math.isnan(share):
        return MISSING
    return share_words(share) if is_a_set(game.labels[label]) else f"mean {share:.4g}"


def measure_shown(proof: Certificate) -> Of:
    """The measure in which to speak of what was not asked about: that of the first share that was."""
    shares = (part.requirement for part in proof.parts if not has_units(proof.game, part.requirement))
    return next((of_part(proof.game, part) for part in shares), "discounted")


def result_words(game: MarkovGame, part: Score) -> str:
    if part.met:
        return "met"
    return f"error {part.error:.6g}" if (miss := miss_words(game, part)) is None else f"missed by {miss}"


def labels(proof: Certificate, long_run: Floats, ends: bool) -> Table:
    """If play `ends`, the long run says only where, so its place goes to what an episode shows."""
    game = proof.game
    shown = list(game.labels)[:MOST_LABELS]

    def column(shares: Floats) -> list[str]:
        return [label_words(game, label, float(game.labels[label] @ shares)) for label in shown]

    def chance(label: str) -> str:
        if not is_a_set(game.labels[label]):
            return ""
        found = in_time(lambda: proof.share(label, "episodes"))
        return MISSING if found is None else share_words(found)

    columns = {"Discounted": column(proof.discounted_shares)} if game.discount < 1 else {}
    if ends:
        steps = in_time(lambda: proof.step_shares)
        columns["Steps played"] = [MISSING] * len(shown) if steps is None else column(steps)
        columns["Episodes"] = [chance(label) for label in shown]
    else:
        columns["Long run"] = column(long_run)
    rows = [list(row) for row in zip(shown, *columns.values(), strict=True)]
    note = f"These are the first {MOST_LABELS} of {len(game.labels):,} labels." * (len(game.labels) > MOST_LABELS)
    return Table(rows, ["Label", *columns], range(1, 1 + len(columns)), note)


def costs(proof: Certificate) -> Table:
    """In their own units. With a discount of 1, the total is that of an episode."""
    game, totals = proof.game, in_time(lambda: proof.cost_totals)
    shown = list(game.costs)[:MOST_LABELS]
    if totals is None:
        return Table([[name, MISSING] for name in shown], ["Cost", "Total"], (1,))
    columns = {"Discounted total" if game.discount < 1 else "Total": "discounted", "Per step": "per_step"}
    if game.discount < 1 and all(own.per_episode is not None for own in totals.values()):
        columns["Per episode"] = "per_episode"
    rows = []
    for name in shown:
        rounding = DUST * np.abs(game.costs[name]).max()
        figures = (getattr(totals[name], field) for field in columns.values())
        rows.append([name, *(f"{figure if abs(figure) > rounding else 0:.4g}" for figure in figures)])
    note = f"These are the first {MOST_LABELS} of {len(game.costs):,} costs." * (len(game.costs) > MOST_LABELS)
    return Table(rows, ["Cost", *columns], range(1, 1 + len(columns)), note)


def parts(proof: Certificate) -> Table:
    """A lone discounted part gets no table unless it is a limit, since the error says the same."""
    rows = []
    for part in proof.parts:
        name = asked_words(proof.game, part.requirement) + f" (weight {part.weight:g})" * (part.weight != 1)
        rows.append([name, value_words(proof.game, part), result_words(proof.game, part)])
    is_wanted = len(rows) > 1 or any(
        isinstance(part.requirement, Limit) or of_part(proof.game, part.requirement) != "discounted"
        for part in proof.parts
    )
    figure = "Value" if any(has_units(proof.game, part.requirement) for part in proof.parts) else "Share"
    return Table(rows if is_wanted else [], ["Requirement", figure, "Result"], (1,))


def play(proof: Certificate, long_run: Floats, ends: bool) -> Table:
    game, rows = proof.game, []
    steps = in_time(lambda: proof.step_shares) if ends else None
    shares, title = (long_run, "Long run") if steps is None else (steps, "Steps played")
    side_by_side = game.n_agents <= MOST_COLUMNS
    agents = game.agent_names if side_by_side else [f"{game.agent_names[0]} to {game.agent_names[-1]}"]
    playing = np.setdiff1d(np.arange(game.n_states), game.terminal)
    shown, note = playing, ""
    if len(playing) > MOST_STATES:
        shown = playing[np.argsort(-proof.density[playing].round(9), kind="stable")[: MOST_STATES // 2]]
        note = f"These are the {len(shown)} most visited of {len(playing):,} states."
    for state in shown.tolist():
        odds = proof.policy[state]
        likely = likeliest(odds * (odds > 1e-5))
        own = [[percent(odds[action]), *game.joint_action_names(state, action)] for action in likely[:MOST_ACTIONS]]
        if np.ptp(odds[game.allowed[state]]) < 1e-9 and game.allowed[state].sum() > 1:
            own = [["100%", *["at random"] * len(agents)]]
        elif len(rest := likely[MOST_ACTIONS:]):
            own.append([percent(odds[rest].sum()), f"({len(rest)} more)"])
        elif not own:  # the play is spread so thinly that no joint action is worth naming
            own = [["100%", f"({np.count_nonzero(odds):,} joint actions)"]]
        later = MISSING if math.isnan(shares[state]) else percent(shares[state])
        head = [game.state_names[state], f"{proof.density[state]:.3f}", later]
        for chance, *actions in own:
            rows.append([*head, chance, *(actions if side_by_side else [", ".join(actions)])])
            head = [""] * 3
    return Table(rows, ["State", "Density", title, "Chance", *agents], (1, 2, 3), note)
