"""The sheet of a frontier."""

from dbce_envs import MarkovGame
from dbce_envs.model.description import estimate_facts
from dbce_envs.model.sheet import Sheet, Table, sheet_of
from dbce_solver.certificate.wording import asked_words, value_words
from dbce_solver.presenting.results import alert, figure, title, welfare
from dbce_solver.presenting.tables import label_words, measure_shown
from dbce_solver.problem.concept import Concept
from dbce_solver.requirements.counting import WHOLES, Of, is_a_set
from dbce_solver.requirements.limits import Limit
from dbce_solver.requirements.parts import Score, has_units, names_in, of_part
from dbce_solver.solution import Solution
from dbce_solver.solving.frontier import Frontier

MOST_COLUMNS = 4
_STOPS = {"finished": "", "time_limit": " The time limit cut the search short.", "interrupted": " It was interrupted."}


@sheet_of.register
def frontier_sheet(front: Frontier) -> Sheet:
    if not front:
        return Sheet(f"No equilibrium was found for: {front.requirement}.{_STOPS[front.stopped]}", [])
    first, game = front[0], front[0].game
    asked = [k for k, part in enumerate(first.parts) if part.value is not None][:MOST_COLUMNS]
    named = {name for k in asked for name in names_in(first.parts[k].requirement)}
    others = [label for label in game.labels if label not in named][: MOST_COLUMNS - len(asked)]
    of = measure_shown(first.certificate)
    rows = []
    for k, point in enumerate(front):
        figures = figure(point.error, point.certificate, 4), welfare(point.certificate)
        loss = f"{front[-1].welfare - point.welfare:.3g}"
        shares = [label_words(game, label, _share(point, label, of)) for label in others]
        rows.append([str(k), *figures, loss, *(_part_words(game, point.parts[k]) for k in asked), *shares])
    titles = [*(asked_words(game, first.parts[k].requirement) for k in asked), *others]
    note = "Loss is how much less welfare a point has than the last one."
    if of != "discounted" and others:
        note += f" The labels' shares are of {WHOLES[of]}."
    elif others or any(_is_a_discounted_share(game, first.parts[k]) for k in asked):
        note += " Shares are discounted, unless their column says otherwise."
    if len(front) == 1:
        note = "No equilibrium was found that trades a higher error for more welfare."
    points = Table(rows, ["Point", "Error", "Welfare", "Loss", *titles], range(4 + len(titles)), note)
    concept = Concept.of(first)
    kind = "equilibrium" if concept.is_plain else concept
    facts = [
        ("Point 0", f"{first.status}. {first.reason}"),
        *estimate_facts(game, first.reason),
        ("Search", f"{front.seconds:.1f} s. Every point is a certified {kind}.{_STOPS[front.stopped]}"),
    ]
    return Sheet(title(first.certificate), [points, Table(facts)], alert(first))


def _part_words(game: MarkovGame, part: Score) -> str:
    is_missed = isinstance(part.requirement, Limit) and not part.met
    return value_words(game, part) + (" missed" if is_missed else "")


def _is_a_discounted_share(game: MarkovGame, part: Score) -> bool:
    return of_part(game, part.requirement) == "discounted" and not has_units(game, part.requirement)


def _share(point: Solution, label: str, of: Of) -> float:
    """A label with weights has no chance per episode, so it gets its mean over the steps."""
    has_weights = not is_a_set(point.game.labels[label])
    return point.certificate.share(label, "steps" if of == "episodes" and has_weights else of)
