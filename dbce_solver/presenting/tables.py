"""The tables of one policy: its labels, the parts of its requirement, and its play."""

import math

import numpy as np

from dbce_envs import MarkovGame
from dbce_envs.model.checks import Floats
from dbce_envs.model.sheet import Table, percent
from dbce_solver.certificate import Certificate
from dbce_solver.certificate.by_name import label_shares, likeliest
from dbce_solver.requirements.limits import Limit

MOST_LABELS, MOST_STATES, MOST_ACTIONS, MOST_COLUMNS = 12, 16, 6, 4
MISSING = "missing"


def label_words(game: MarkovGame, label: str, share: float) -> str:
    """A label of zeros and ones has a share. Any other has a mean."""
    if math.isnan(share):
        return MISSING
    return percent(share) if np.isin(game.labels[label], (0, 1)).all() else f"mean {share:.4g}"


def labels(proof: Certificate, long_run: Floats) -> Table:
    shares = list(label_shares(proof.game, proof.density, long_run).items())
    rows = [[label, *(label_words(proof.game, label, share) for share in own)] for label, own in shares[:MOST_LABELS]]
    note = f"These are the first {MOST_LABELS} of {len(shares):,} labels." * (len(shares) > MOST_LABELS)
    return Table(rows, ["Label", "Discounted", "Long run"], (1, 2), note)


def parts(proof: Certificate) -> Table:
    """A lone part gets no table unless it is a limit, since the error says the same."""
    rows = []
    for part in proof.parts:
        missed = f"error {part.error:.6g}" if part.missed_by is None else f"missed by {100 * part.missed_by:.3g}%"
        name = str(part.requirement) + f" (weight {part.weight:g})" * (part.weight != 1)
        rows.append([name, "" if part.share is None else percent(part.share), "met" if part.met else missed])
    wanted = len(rows) > 1 or any(isinstance(part.requirement, Limit) for part in proof.parts)
    return Table(rows * wanted, ["Requirement", "Share", "Result"], (1,))


def play(proof: Certificate, long_run: Floats) -> Table:
    game, rows = proof.game, []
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
        later = MISSING if math.isnan(long_run[state]) else percent(long_run[state])
        head = [game.state_names[state], f"{proof.density[state]:.3f}", later]
        for chance, *actions in own:
            rows.append([*head, chance, *(actions if side_by_side else [", ".join(actions)])])
            head = [""] * 3
    return Table(rows, ["State", "Density", "Long run", "Chance", *agents], (1, 2, 3), note)
