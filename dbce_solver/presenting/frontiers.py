"""The sheet of a frontier."""

from dbce_envs.model.description import estimate_facts
from dbce_envs.model.sheet import Sheet, Table, sheet_of
from dbce_solver.presenting.results import alert, figure, title, welfare
from dbce_solver.presenting.tables import label_words
from dbce_solver.solving.frontier import Frontier

MOST_LABELS = 4
_STOPS = {"finished": "", "time_limit": " The time limit cut the search short.", "interrupted": " It was interrupted."}


@sheet_of.register
def frontier_sheet(front: Frontier) -> Sheet:
    if not front:
        return Sheet(f"No equilibrium was found for: {front.requirement}.{_STOPS[front.stopped]}", [])
    first, game = front[0], front[0].game
    labels, rows = list(game.labels)[:MOST_LABELS], []
    for k, point in enumerate(front):
        shares = [(1 - game.discount) * float(game.labels[label] @ point.density) for label in labels]
        figures = figure(point.error, point.certificate, 4), welfare(point.certificate)
        cost = f"{front[-1].welfare - point.welfare:.3g}"
        rows.append([str(k), *figures, cost, *map(label_words, [game] * len(labels), labels, shares)])
    note = "Cost is the welfare given up against the last point." + " Shares are discounted." * bool(labels)
    if len(front) == 1:
        note = "No equilibrium was found that trades a higher error for more welfare."
    points = Table(rows, ["Point", "Error", "Welfare", "Cost", *labels], range(4 + len(labels)), note)
    facts = [
        ("Point 0", f"{first.status}. {first.reason}"),
        *estimate_facts(game, first.reason),
        ("Search", f"{front.seconds:.1f} s. Every point is a certified equilibrium.{_STOPS[front.stopped]}"),
    ]
    return Sheet(title(first.certificate), [points, Table(facts)], alert(first))
