"""`dbce check`."""

from dataclasses import replace
from typing import Annotated

import typer

from dbce_envs.model.description import game_data
from dbce_envs.model.sheet import sheet_of
from dbce_solver import Certificate, Solution
from dbce_solver.certificate.verdict import verdict
from dbce_solver.cli import arguments
from dbce_solver.cli.flags import flag, option
from dbce_solver.cli.report import print_json, report
from dbce_solver.cli.terminal import console
from dbce_solver.problem.concept import Concept
from dbce_solver.saving import storage
from dbce_solver.solving.settings import settings_from


def command(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A saved solution, a saved game, a table or a .nfg file.")
    ],
    concept: arguments.ConceptFlags,
    tolerance: Annotated[
        float | None, option("Options", f"{arguments.TOLERANCE} By default the solution's own.", "SHARE")
    ] = None,
    encoding: arguments.Encoding = None,
    as_json: arguments.Json = False,
) -> None:
    """Certify a saved solution again, from its policy and game alone. For a game or table, show what was read.

    Exit status: 0 a sound game, or an equilibrium whose stored status is true; 1 any other solution; 2 bad input.
    """
    game, stored = arguments.chosen_game(file, {"encoding": encoding} if encoding else {}, storage.load_unchecked)
    if stored is None:
        if tolerance is not None:
            raise ValueError(f"--tolerance is for solutions, and {file} is a game.")
        if concept:
            raise ValueError(f"{flag(next(iter(concept)))} is for solutions, and {file} is a game.")
        if as_json:
            print_json(game_data(game))
        else:
            sheet_of(game)._replace(title=f"{game.name}: a valid game").print(console())
        return

    if tolerance is not None:
        stored = replace(stored, settings=settings_from("exact", vars(stored.settings) | {"tolerance": tolerance}))
        stored.certificate.tolerance = tolerance
    if concept:
        stored = _as_another_kind(stored, Concept.checked(**arguments.solver_options(concept, stored)))
    solution = storage.rechecked(stored)
    true = solution.status == stored.status
    words = f"the stored status is {'true' if true else 'NOT true'} at a tolerance of {stored.settings.tolerance:g}"
    if concept:
        words += f", for a {Concept.of(stored)}"
    report(solution, as_json, ("Checked", words), stored_status=stored.status, stored_status_is_true=true)
    raise typer.Exit(0 if true and solution.solved else 1)


def _as_another_kind(stored: Solution, concept: Concept) -> Solution:
    """With the stored status, which has yet to be checked. The stored reason is of the kind that was asked for then."""
    if stored.evidence is not None:
        raise ValueError(
            "This solution was learned, and its steps were not kept, so it can be checked only as what it was solved "
            "for. To judge it as another kind, certify it in its Simulator."
        )
    tolerance = stored.settings.tolerance
    proof = Certificate(stored.game, stored.policy, stored.requirement, tolerance=tolerance, concept=concept)
    settings = replace(stored.settings, equilibrium=proof.equilibrium, fine=proof.fine)
    _, reason = verdict(proof, tolerance, stored.bound)
    return replace(stored, certificate=proof, settings=settings, reason=reason, obstacle=None)
